"""Where chains begin: near an optimum of the marginal posterior on a few rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.model.model import Model, Position
from fbkmr_jax.model.part import Array
from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.sampling.adaptation import Tuning, initial_tuning
from fbkmr_jax.sampling.chain import ChainState
from fbkmr_jax.sampling.likelihood import Target, log_posterior
from fbkmr_jax.sampling.moves import moves_for

STEPS = 50
LEARNING_RATE = 0.25
JITTER = 0.7  # in units of the tuning's sd
FEW_EXPOSURES = 8  # up to this many start included


class Optimum(NamedTuple):
    """The optimum with every exposure included, and the prior's moments. All are (coordinates,)."""

    theta: Array
    values: Array  # theta on the parameters' own scale
    prior_mean: Array
    prior_sd: Array
    prior_values: Array  # prior_mean on the parameters' own scale


def find_optimum(target: Target) -> Optimum:
    import optax  # slow to import, and not needed once this program is in the cache

    model = target.model
    grid = jnp.linspace(-30, 30, 6001)[:, None]
    _, densities = model.constrain(grid * jnp.ones(model.coordinates))
    weights = jax.nn.softmax(jnp.nan_to_num(densities, nan=-jnp.inf, posinf=-jnp.inf), axis=0)
    prior_mean = (weights * grid).sum(0)
    prior_sd = jnp.sqrt((weights * (grid - prior_mean) ** 2).sum(0) + 1e-4)

    optimiser = optax.chain(optax.zero_nans(), optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, STEPS, 0.2)))
    gradient = jax.grad(lambda theta: -log_posterior(target, Position(theta, jnp.ones(len(model.group), bool))))

    def descend(_: jax.Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        updates, state = optimiser.update(gradient(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    theta, _ = jax.lax.fori_loop(0, STEPS, descend, (prior_mean, optimiser.init(prior_mean)))
    return Optimum(theta, model.constrain(theta)[0], prior_mean, prior_sd, model.constrain(prior_mean)[0])


def tuning_at(optimum: Optimum, model: Model) -> Tuning:
    return initial_tuning(optimum.theta, optimum.prior_mean, optimum.prior_sd, len(model.group))


def start_chain(rng: np.random.Generator, model: Model, tuning: Tuning) -> ChainState:
    """A chain jittered about the tuning's mean."""
    theta = tuning.mean + JITTER * np.sqrt(np.diag(tuning.covariance)) * rng.standard_normal(len(tuning.mean))
    included = model.group == ALWAYS
    if model.selects:
        # With many exposures, start with the few that matter most: the full model is slow to leave.
        promise = (theta[model.coordinate_of[: len(included)]] + np.log(tuning.inclusion + 1e-3)) * ~included
        best = [max(np.flatnonzero(model.group == g), key=promise.__getitem__) for g in range(model.group.max() + 1)]
        count = len(best) if len(best) <= FEW_EXPOSURES else FEW_EXPOSURES // 2
        included[sorted(best, key=promise.__getitem__)[-count:]] = True
        included |= ~model.is_exposure
    tally = np.zeros((len(moves_for(model)), 3), np.int32)
    return ChainState(Position(theta, included), tuning, None, np.float64(0), tally, np.zeros(3))
