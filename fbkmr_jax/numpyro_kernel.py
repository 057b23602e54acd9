"""The sampler as a NumPyro kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from fbkmr_jax.errors import DataError
from fbkmr_jax.model.numpyro_model import bkmr_model, check_inputs
from fbkmr_jax.sampling.chain import ChainState, step
from fbkmr_jax.sampling.likelihood import Target, draw_effects, likelihood_of
from fbkmr_jax.sampling.warm_start import JITTER, find_optimum, start_chain, tuning_at
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.stages.problem import Problem


class BKMRState(NamedTuple):
    z: dict[str, Any]  # the current draw, by site
    chain: ChainState
    warmup_left: Any
    rng_key: Any  # the only source of randomness, since `MCMC` replaces it on resuming


class Posterior(NamedTuple):
    """A target, and the way back from its units to the data's."""

    target: Target
    beta_shift: Any  # (covariates,)
    beta_transform: Any  # (covariates, covariates)
    outcome_scale: Any
    real_rows: Any  # (n,) positions among the padded rows


class BKMRKernel(MCMCKernel):
    """The sampler of `fit`, with the dense solver, for `numpyro.infer.MCMC`.

    `MCMC.run` takes the arguments of `bkmr_model`. The draws are `lambda`, `r`, `eta`, `h` (at the rows) and, where
    the model has them, `beta`, `sigma2` and `lambda_subject`. It runs in JAX's current precision, so call
    `numpyro.enable_x64()` first.

    Parameters
    ----------
    model : callable
        `bkmr_model`, the only model that these steps are valid for.

    Examples
    --------
    >>> mcmc = MCMC(BKMRKernel(), num_warmup=500, num_samples=1000)
    >>> mcmc.run(jax.random.key(0), y, Z, X, selection=False)
    """

    # The kernel holds no data: `MCMC` reuses compiled steps, and would go on sampling an earlier run's.
    sample_field = "z"

    def __init__(self, model: Callable[..., None] = bkmr_model) -> None:
        if model is not bkmr_model:
            raise DataError("BKMRKernel samples only bkmr_model. Pass its options to MCMC.run, or use NUTS.")

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: tuple, model_kwargs: dict[str, Any]
    ) -> BKMRState:
        if init_params is not None:
            raise DataError("BKMRKernel finds its own start by optimisation. Leave init_params out.")
        posterior, latent = _prepare(model_args, model_kwargs)
        model = posterior.target.model
        # Parallel chains call this under a trace, and the tuning is built on the host.
        with jax.ensure_compile_time_eval():
            optimum = jax.tree.map(np.asarray, find_optimum(posterior.target, latent))
        template = start_chain(np.random.default_rng(0), model, tuning_at(optimum, model), latent)

        def start(key: jax.Array) -> BKMRState:
            return _start(posterior, template, num_warmup, key)

        return start(rng_key) if is_prng_key(rng_key) else jax.vmap(start)(rng_key)

    def sample(self, state: BKMRState, model_args: tuple, model_kwargs: dict[str, Any]) -> BKMRState:
        posterior, _ = _prepare(model_args, model_kwargs)
        return (_iterate if is_prng_key(state.rng_key) else jax.vmap(_iterate, (None, 0)))(posterior, state)


def _prepare(model_args: tuple, model_kwargs: dict[str, Any]) -> tuple[Posterior, np.ndarray | None]:
    """The posterior, and a first latent outcome if it has one."""
    inputs = check_inputs(*model_args, **model_kwargs)
    model, scale, count = inputs.specification.model, inputs.specification.outcome_scale, len(inputs.y)
    problem = Problem(Rows(inputs.z, np.c_[inputs.x, inputs.y / scale], np.ones(count), inputs.subject), model)
    if not model.binary and (problem.null_space.size or problem.degrees_of_freedom < 1):
        raise DataError("The columns of X are collinear, or as many as the rows. Remove some of them.")
    posterior = Posterior(problem.dense_target(), problem.shift, problem.transform, scale, np.arange(count))
    return posterior, problem.initial_latent()


@jax.jit
def _start(posterior: Posterior, template: ChainState, num_warmup: Any, key: jax.Array) -> BKMRState:
    rng_key, jitter_key, draw_key = jax.random.split(key, 3)
    tuning = template.tuning
    jitter = JITTER * jnp.sqrt(jnp.diagonal(tuning.covariance)) * jax.random.normal(jitter_key, tuning.mean.shape)
    chain = template._replace(position=template.position._replace(theta=tuning.mean + jitter))
    return BKMRState(*_draw_sites(posterior, chain, draw_key), jnp.asarray(num_warmup, jnp.int32), rng_key)


@jax.jit
def _iterate(posterior: Posterior, state: BKMRState) -> BKMRState:
    rng_key, step_key, draw_key = jax.random.split(state.rng_key, 3)
    chain = state.chain._replace(key=jax.random.bits(step_key, (2,), jnp.uint32))
    chain = step(posterior.target, chain, state.warmup_left > 0)
    return BKMRState(*_draw_sites(posterior, chain, draw_key), jnp.maximum(state.warmup_left - 1, 0), rng_key)


def _draw_sites(posterior: Posterior, chain: ChainState, key: jax.Array) -> tuple[dict[str, Any], ChainState]:
    """Draw beta, sigma2 and h. The same factorisation gives the chain its likelihood."""
    target, scale = posterior.target.with_outcome(chain.latent), posterior.outcome_scale
    scales = target.model.scales(chain.position)
    factor = target.solver.factorise(scales)
    beta, sigma2, surface = draw_effects(key, target, scales, factor)
    sites = {
        "lambda": scales.lambda_,
        "r": scales.r,
        "eta": chain.position.eta.astype(int),
        "h": scale * jnp.sqrt(sigma2) * surface.at_rows[posterior.real_rows],
    }
    if len(beta):
        sites["beta"] = scale * (posterior.beta_shift + posterior.beta_transform @ beta)
    if not target.model.binary:
        sites["sigma2"] = scale**2 * sigma2
    if target.model.subject_prior is not None:
        sites["lambda_subject"] = scales.lambda_subject
    value = likelihood_of(target, factor)
    return sites, chain._replace(log_likelihood=jnp.where(jnp.isnan(value), -jnp.inf, value))
