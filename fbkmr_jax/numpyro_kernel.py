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
from fbkmr_jax.sampling.chain import ChainState, refresh, step
from fbkmr_jax.sampling.likelihood import Target, draw_effects
from fbkmr_jax.sampling.warm_start import JITTER, find_optimum, start_chain, tuning_at
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.stages.problem import Problem


class BKMRState(NamedTuple):
    z: dict[str, Any]  # the current draw, by site
    chain: ChainState
    warmup_left: Any
    rng_key: Any


class BKMRKernel(MCMCKernel):
    """The sampler of `fit`, with the dense solver, for `numpyro.infer.MCMC`.

    `MCMC.run` takes the arguments of `bkmr_model`, and the draws are `beta`, `sigma2`, `lambda`, `r`, `eta`, `h`
    (at the rows) and, with subjects, `lambda_subject`. It runs in JAX's current precision, so call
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

    sample_field = "z"

    def __init__(self, model: Callable[..., None] = bkmr_model) -> None:
        if model is not bkmr_model:
            raise DataError("BKMRKernel samples only bkmr_model. Pass its options to MCMC.run, or use NUTS.")
        self._target: Target | None = None
        self._restore: tuple[Any, ...] = ()

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: tuple, model_kwargs: dict[str, Any]
    ) -> BKMRState:
        if init_params is not None:
            raise DataError("BKMRKernel finds its own start by optimisation. Leave init_params out.")
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((model_args, model_kwargs))):
            raise DataError("BKMRKernel checks and prepares its data, which must not be traced by jit or vmap.")
        inputs = check_inputs(*model_args, **model_kwargs)
        model, scale = inputs.specification.model, inputs.specification.outcome_scale
        problem = Problem(
            Rows(inputs.z, np.c_[inputs.x, inputs.y / scale], np.ones(len(inputs.y)), inputs.subject), model
        )
        if problem.null_space.size and not model.binary:
            raise DataError("The columns of X are collinear, so beta has no proper posterior. Remove one of them.")
        target, latent = problem.dense_target(), problem.initial_latent()
        self._target, self._restore = target, (problem.shift, problem.transform, scale, len(inputs.y))
        with jax.ensure_compile_time_eval():
            tuning = tuning_at(jax.tree.map(np.asarray, find_optimum(target, latent)), model)
        template = start_chain(np.random.default_rng(0), model, tuning, latent)

        def start(key: jax.Array) -> BKMRState:
            own_key, chain_key, jitter_key = jax.random.split(key, 3)
            chain = jax.tree.map(jnp.asarray, template)
            theta = tuning.mean + JITTER * np.sqrt(np.diag(tuning.covariance)) * jax.random.normal(
                jitter_key, tuning.mean.shape
            )
            chain = chain._replace(
                key=jax.random.bits(chain_key, (2,), jnp.uint32), position=chain.position._replace(theta=theta)
            )
            chain = refresh(self._arrays(), chain)
            return BKMRState(self._draw(own_key, chain), chain, jnp.asarray(num_warmup), own_key)

        return jax.jit(start if is_prng_key(rng_key) else jax.vmap(start))(rng_key)

    def sample(self, state: BKMRState, model_args: tuple, model_kwargs: dict[str, Any]) -> BKMRState:
        return (self._iterate if is_prng_key(state.rng_key) else jax.vmap(self._iterate))(state)

    def _iterate(self, state: BKMRState) -> BKMRState:
        rng_key, draw_key = jax.random.split(state.rng_key)
        chain = step(self._arrays(), state.chain, state.warmup_left > 0)
        return BKMRState(self._draw(draw_key, chain), chain, jnp.maximum(state.warmup_left - 1, 0), rng_key)

    def _arrays(self) -> Target:
        return jax.tree.map(jnp.asarray, self._target)

    def _draw(self, key: jax.Array, chain: ChainState) -> dict[str, Any]:
        shift, transform, scale, rows = self._restore
        target = self._arrays().with_outcome(chain.latent)
        scales = target.model.scales(chain.position)
        beta, sigma2, surface = draw_effects(key, target, scales, target.solver.factorise(scales))
        sites = {
            "beta": scale * (shift + transform @ beta),
            "sigma2": scale**2 * sigma2,
            "lambda": scales.lambda_,
            "r": scales.r,
            "eta": chain.position.eta.astype(int),
            "h": scale * jnp.sqrt(sigma2) * surface.at_rows[:rows],
        }
        if target.model.subject_prior is not None:
            sites["lambda_subject"] = scales.lambda_subject
        return {name: value for name, value in sites.items() if value.size}
