"""Metropolis-Hastings proposals for the model's parameters and the inclusion of its inputs.

Every move maps (randoms, position, tuning, model) to a proposed position and the log ratio of the reverse to the
forward proposal density. How often each is tried depends on the tuning alone, never on the position; which input
it picks may depend on both.

The moves know no parameter by name. An input's r is `theta[model.coordinate_of]`, mapped to the real line.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, logsumexp

from fbkmr_jax.model.model import LAMBDA, Model, Position
from fbkmr_jax.model.part import Array
from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.numerics.arrays import cholesky, solve_lower
from fbkmr_jax.sampling.adaptation import Tuning

TAIL_DEGREES = 8
UNIFORMS = 5
VARIANCE_FLOOR = 1e-6
WIDENING = 0.1  # of the fitted variances: a proposal that is too narrow does more harm than one too wide
# A fresh value comes from the chain's experience, from the prior, or from far beyond both.
FRESH_WEIGHTS = (0.6, 0.3, 0.1)
# However rarely an input was in the model during warm-up, or out of it, it is flipped as if that were this often.
LEAST_INCLUSION = 0.04
LEAST_HASTE = 0.4  # of a settled input's flips against an open one's: its PIP needs fewer, but its r still needs some
LAMBDA_SHIFT = 1.3  # in its sds, for a model that grows by a factor of e
LOGISTIC_SCALE = 0.6  # per unit of sd


class Randoms(NamedTuple):
    """One step's random numbers."""

    choose: Array
    accept: Array
    uniform: Array  # (UNIFORMS,)
    normal: Array  # (2 * coordinates + TAIL_DEGREES,)


class Move(NamedTuple):
    name: str
    propose: Callable[[Randoms, Position, Tuning, Model], tuple[Position, jax.Array]]
    frequency: Callable[[Tuning, Model], Array]


def pick(uniform: jax.Array, weights: jax.Array) -> jax.Array:
    """An index drawn in proportion to the weights; 0 if they are all zero."""
    totals = jnp.tri(len(weights)) @ weights.astype(uniform.dtype)
    return jnp.argmax((totals >= uniform * totals[-1]) & (weights > 0)).astype(jnp.int32)


def joint(randoms: Randoms, position: Position, tuning: Tuning, model: Model) -> tuple[Position, jax.Array]:
    """Move all active coordinates by a Crank-Nicolson step that leaves a fitted multivariate t invariant.

    Short steps make a random walk, and the longest an independence sampler.
    """
    size, active = model.coordinates, model.active(position.included)
    identity = jnp.eye(size)
    covariance = tuning.covariance * (1 + WIDENING * identity) + VARIANCE_FLOOR * identity
    root = cholesky(jnp.where(active[:, None] & active, covariance, identity))
    white = solve_lower(root, jnp.where(active, position.theta - tuning.mean, 0))
    # The t is a scale mixture of normals: draw the scale given the position, and step under that normal.
    chi_square = jnp.append(active, np.ones(TAIL_DEGREES, bool)) @ randoms.normal[size:] ** 2
    scale = jnp.sqrt((TAIL_DEGREES + white @ white) / chi_square)
    step = jnp.exp(tuning.log_step)
    proposed = jnp.sqrt(1 - step**2) * white + step * scale * active * randoms.normal[:size]
    theta = jnp.where(active, tuning.mean + root @ proposed, position.theta)
    tail_ratio = (TAIL_DEGREES + proposed @ proposed) / (TAIL_DEGREES + white @ white)
    return position._replace(theta=theta), (TAIL_DEGREES + active.sum()) / 2 * jnp.log(tail_ratio)


def single(randoms: Randoms, position: Position, tuning: Tuning, model: Model) -> tuple[Position, jax.Array]:
    """A random walk in one active coordinate, at a random scale: it works however poor the tuning is."""
    coordinate = _pick_coordinate(randoms, position, model)
    sd = jnp.sqrt(tuning.covariance[coordinate, coordinate] + 0.01 * tuning.prior_sd[coordinate] ** 2)
    theta = position.theta.at[coordinate].add(1.5 * sd * jnp.exp(0.7 * randoms.normal[0]) * randoms.normal[1])
    return position._replace(theta=theta), jnp.zeros(())


def flip(randoms: Randoms, position: Position, tuning: Tuning, model: Model) -> tuple[Position, jax.Array]:
    """The birth or death of one input. If another of its group is included, it takes that one's place, and its r."""
    (theta, included), weights = position, _flip_weights(position.included, tuning, model)
    chosen = pick(randoms.uniform[0], weights)
    dies, rivals = included[chosen], included & (model.group == model.group[chosen])
    rival, replaces = jnp.argmax(rivals), rivals.any() & ~dies
    own, rivals_own = jnp.asarray(model.coordinate_of)[jnp.array([chosen, rival])]

    fresh = jnp.where(dies, theta[own], _draw_fresh(randoms.uniform[1:3], tuning, own))
    log_ratio = jnp.where(replaces, 0, jnp.where(dies, 1, -1) * _log_fresh(fresh, tuning, own))
    theta = theta.at[own].set(jnp.where(replaces, theta[rivals_own], fresh))
    proposed = (included & ~rivals).at[chosen].set(~dies)
    back = _flip_weights(proposed, tuning, model)
    log_ratio += jnp.log(_chance(back, jnp.where(replaces, rival, chosen)) / _chance(weights, chosen))

    # The empty model and the others can want lambdas a thousandfold apart, so a jump between them redraws it.
    crosses = ~(included & model.is_exposure).any() | ~(proposed & model.is_exposure).any()
    # Otherwise the more inputs share h, the smaller lambda tends to be. The reverse flip undoes this shift.
    growth = jnp.log(jnp.maximum(proposed.sum(), 1) / jnp.maximum(included.sum(), 1)).astype(theta.dtype)
    shift = growth * jnp.sqrt(tuning.covariance[LAMBDA, LAMBDA]) * LAMBDA_SHIFT * jnp.abs(randoms.normal[0])
    theta = theta.at[LAMBDA].add(jnp.where(crosses, 0, -shift))
    theta, of_lambda = _redraw_lambda(crosses, randoms, theta, tuning)
    return Position(theta, proposed), log_ratio + of_lambda


def swap(randoms: Randoms, position: Position, tuning: Tuning, model: Model) -> tuple[Position, jax.Array]:
    """Hand one included exposure's r to an excluded one: the way between correlated exposures."""
    theta, included = position

    def leaving(included: Array) -> jax.Array:
        return _flip_weights(included, tuning, model) * (included & model.is_exposure)

    def entering(included: Array, leaves: Array) -> jax.Array:
        taken = ((model.group[:, None] == model.group) & included.at[leaves].set(False)).any(1)
        return _flip_weights(included, tuning, model) * (~included & model.is_exposure & ~taken)

    leaves = pick(randoms.uniform[0], leaving(included))
    enters = pick(randoms.uniform[1], entering(included, leaves))
    source, target = jnp.asarray(model.coordinate_of)[jnp.array([leaves, enters])]
    proposed = Position(theta.at[target].set(theta[source]), included.at[leaves].set(False).at[enters].set(True))
    forth = _chance(leaving(included), leaves) * _chance(entering(included, leaves), enters)
    back = _chance(leaving(proposed.included), enters) * _chance(entering(proposed.included, enters), leaves)
    proposed = jax.tree.map(lambda new, old: jnp.where(forth > 0, new, old), proposed, position)
    return proposed, jnp.where(forth > 0, jnp.log(back / forth), -jnp.inf)


def redraw(randoms: Randoms, position: Position, tuning: Tuning, model: Model) -> tuple[Position, jax.Array]:
    """A fresh value for one active coordinate, and half the time for lambda: the way to and from rough curves."""
    theta, coordinate = position.theta, _pick_coordinate(randoms, position, model)
    fresh = _draw_fresh(randoms.uniform[1:3], tuning, coordinate)
    log_ratio = _log_fresh(theta[coordinate], tuning, coordinate) - _log_fresh(fresh, tuning, coordinate)
    theta, of_lambda = _redraw_lambda((coordinate != LAMBDA) & (randoms.normal[0] > 0), randoms, theta, tuning)
    return position._replace(theta=theta.at[coordinate].set(fresh)), log_ratio + of_lambda


def _redraw_lambda(wanted: Array, randoms: Randoms, theta: Array, tuning: Tuning) -> tuple[jax.Array, jax.Array]:
    fresh = jnp.where(wanted, _draw_fresh(randoms.uniform[3:5], tuning, LAMBDA), theta[LAMBDA])
    return theta.at[LAMBDA].set(fresh), _log_fresh(theta[LAMBDA], tuning, LAMBDA) - _log_fresh(fresh, tuning, LAMBDA)


def _pick_coordinate(randoms: Randoms, position: Position, model: Model) -> jax.Array:
    """An active one."""
    visits = np.repeat([block.visits for block in model.blocks], [block.size for block in model.blocks])
    return pick(randoms.uniform[0], model.active(position.included) * visits)


def _flip_weights(included: Array, tuning: Tuning, model: Model) -> jax.Array:
    """An input is offered the other state as often as it has been seen there, so few flips are wasted."""
    share = jnp.clip(tuning.inclusion, LEAST_INCLUSION, 1 - LEAST_INCLUSION)
    return (model.group != ALWAYS) * 2 * _haste(share) * jnp.where(included, 1 - share, share)


def flip_share(inclusion: Array) -> Array:
    """Each input's mean weight among the flips, if it is included this often."""
    share = inclusion.clip(LEAST_INCLUSION, 1 - LEAST_INCLUSION)
    return 4 * _haste(share) * share * (1 - share)


def _haste(share: Array) -> Array:
    return LEAST_HASTE + (1 - LEAST_HASTE) * 4 * share * (1 - share)


def _openness(tuning: Tuning, model: Model) -> jax.Array:
    return (model.group != ALWAYS) @ flip_share(tuning.inclusion)


def _chance(weights: jax.Array, index: Array) -> jax.Array:
    """That of `pick`; NaN if the weights are all zero."""
    return weights[index] / weights.sum()


def _fresh_components(tuning: Tuning, coordinate: Array) -> tuple[jax.Array, jax.Array]:
    prior_mean, prior_sd = tuning.prior_mean[coordinate], tuning.prior_sd[coordinate]
    sd = jnp.sqrt(tuning.covariance[coordinate, coordinate] + VARIANCE_FLOOR)
    locations = jnp.stack([tuning.mean[coordinate], prior_mean, prior_mean])
    return locations, LOGISTIC_SCALE * jnp.stack([sd, prior_sd, 4 * prior_sd])


def _draw_fresh(uniform: jax.Array, tuning: Tuning, coordinate: Array) -> jax.Array:
    locations, scales = _fresh_components(tuning, coordinate)
    return (locations + scales * logit(uniform[1]))[pick(uniform[0], jnp.array(FRESH_WEIGHTS))]


def _log_fresh(value: jax.Array, tuning: Tuning, coordinate: Array) -> jax.Array:
    locations, scales = _fresh_components(tuning, coordinate)
    return logsumexp(jax.scipy.stats.logistic.logpdf(value, locations, scales) + jnp.log(jnp.array(FRESH_WEIGHTS)))


def moves_for(model: Model) -> tuple[Move, ...]:
    """The moves that a model needs. The first is the one whose step is adapted."""
    continuous = (Move("joint", joint, lambda *_: 4.0), Move("single", single, lambda *_: 0.6))
    jumps = (
        Move("flip", flip, lambda tuning, model: 0.5 + 3.0 * _openness(tuning, model)),
        Move("swap", swap, lambda tuning, model: 0.5 * _openness(tuning, model)),
    )
    return (*continuous, *(jumps if model.selects else ()), Move("redraw", redraw, lambda *_: 0.6))
