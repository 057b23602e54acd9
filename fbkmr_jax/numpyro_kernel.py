"""The sampler as a NumPyro kernel."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from fbkmr_jax.errors import DataError
from fbkmr_jax.inference.planner import Planner, Rules
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.start import optimised_start
from fbkmr_jax.inference.workbench import Workbench
from fbkmr_jax.numpyro_model import bkmr_model, check_inputs
from fbkmr_jax.options import DEFAULT_MAX_RANK
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.runtime.progress import Progress
from fbkmr_jax.runtime.workers import Workers
from fbkmr_jax.sampling.chain import ChainState, Levels, Script, advance
from fbkmr_jax.sampling.exact import POWER
from fbkmr_jax.sampling.likelihood import draw_sigma2, drawing, posterior_shape
from fbkmr_jax.sampling.moves import TAIL_DEGREES, UNIFORMS, Noise
from fbkmr_jax.sampling.script import EDGE, REACHES
from fbkmr_jax.sampling.warm_start import JITTER, start_chain
from fbkmr_jax.solvers.interface import Rows

STEPS_A_TEST = 3


class BKMRState(NamedTuple):
    z: dict[str, Any]  # the current draw, by site
    chain: ChainState
    warmup_left: Any
    rng_key: Any  # the only source of randomness, since `MCMC` replaces it on resuming


class Posterior(NamedTuple):
    """A target, and the way back from its units to the data's."""

    levels: Levels
    beta_shift: Any  # (covariates,)
    beta_transform: Any  # (covariates, covariates)
    outcome_scale: Any
    real_rows: Any  # (n,) positions among the padded rows


class BKMRKernel(MCMCKernel):
    """The sampler of `fit`, with the dense solver, for `numpyro.infer.MCMC`.

    `MCMC.run` takes the arguments of `bkmr_model`. The draws are `lambda`, `r`, `eta`, `h` (at the rows) and, where
    the model has them, `beta`, `sigma2`, `lambda_subject` and `dispersion`. It runs in JAX's current precision, so call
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
        self.model = model

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: tuple, model_kwargs: dict[str, Any]
    ) -> BKMRState:
        if init_params is not None:
            raise DataError("BKMRKernel finds its own start by optimisation. Leave init_params out.")
        posterior, template = _prepare(model_args, model_kwargs)

        def start(key: jax.Array) -> BKMRState:
            return _start(posterior, template, num_warmup, key)

        return start(rng_key) if is_prng_key(rng_key) else jax.vmap(start)(rng_key)

    def sample(self, state: BKMRState, model_args: tuple, model_kwargs: dict[str, Any]) -> BKMRState:
        posterior, _ = _prepare(model_args, model_kwargs)
        return (_iterate if is_prng_key(state.rng_key) else jax.vmap(_iterate, (None, 0)))(posterior, state)


def _prepare(model_args: tuple, model_kwargs: dict[str, Any]) -> tuple[Posterior, ChainState]:
    """The posterior, and a chain to start from. `MCMC` calls this under a trace, so it is done in another thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_posterior, check_inputs(*model_args, **model_kwargs)).result()


def _posterior(inputs: Any) -> tuple[Posterior, ChainState]:
    specification, count, rng = inputs.specification, len(inputs.y), np.random.default_rng(0)
    model, scale, observed = specification.model, specification.outcome_scale, inputs.observed
    # The stand-in needs an intercept where the model has no level.
    x = inputs.x if model.family.has_level else np.c_[np.ones(count), inputs.x]
    data = Data(Rows(inputs.z, np.c_[x, inputs.y / scale], np.ones(count), inputs.subject), observed)
    problem, bench = Problem(data, model), Workbench(place("cpu", "float64"), Workers(), Workers(), Progress())
    if model.family.has_variance and (problem.null_space.size or problem.degrees_of_freedom < 1):
        raise DataError("The columns of X are collinear, or as many as the rows. Remove some of them.")
    start = optimised_start(data, model, bench, rng)
    planner = Planner(problem, Rules(specification.selection, "dense", DEFAULT_MAX_RANK, False), None, bench, (0,))
    planner.sketch(planner.needs(start.cloud, start.typical_r))
    target, chain = problem.dense_target(), start_chain(rng, problem.model, start.tuning)
    levels = Levels(target)
    if problem.stand_in is not None:
        levels, chain = Levels(target, target, problem.exact()), chain._replace(normals=np.zeros(target.normals))
    return Posterior(levels, problem.shift, problem.transform, scale, np.arange(count)), chain


@jax.jit
def _start(posterior: Posterior, template: ChainState, num_warmup: Any, key: jax.Array) -> BKMRState:
    rng_key, jitter_key, draw_key = jax.random.split(key, 3)
    tuning = template.tuning
    jitter = JITTER * jnp.sqrt(jnp.diagonal(tuning.covariance)) * jax.random.normal(jitter_key, tuning.mean.shape)
    chain = template._replace(position=template.position._replace(theta=tuning.mean + jitter))
    return BKMRState(_draw_sites(posterior, chain, draw_key), chain, jnp.asarray(num_warmup, jnp.int32), rng_key)


@jax.jit
def _iterate(posterior: Posterior, state: BKMRState) -> BKMRState:
    rng_key, step_key, draw_key = jax.random.split(state.rng_key, 3)
    chain, _ = advance(posterior.levels, state.chain, _one_cycle(posterior.levels, step_key), state.warmup_left > 0)
    return BKMRState(_draw_sites(posterior, chain, draw_key), chain, jnp.maximum(state.warmup_left - 1, 0), rng_key)


def _one_cycle(levels: Levels, key: jax.Array) -> Script:
    keys, steps = jax.random.split(key, 5), 2 if levels.exact is None else 1 + STEPS_A_TEST
    uniform = jax.random.uniform(keys[0], (steps, 2 + UNIFORMS), minval=EDGE, maxval=1 - EDGE)
    normal = jax.random.normal(keys[1], (steps, 2 * levels.cheap.model.coordinates + TAIL_DEGREES))
    return Script(
        cycles=2,
        ends=jnp.array([1, steps]),
        direct=jnp.zeros(2, bool),
        threshold=jax.random.uniform(keys[2], (2,)),
        reach=jax.random.choice(keys[3], jnp.array(REACHES), (2,)),
        normals=None if levels.exact is None else jax.random.normal(keys[4], (2, levels.cheap.normals)),
        noise=Noise(uniform[:, 0], uniform[:, 1], uniform[:, 2:], normal),
    )


def _draw_sites(posterior: Posterior, chain: ChainState, key: jax.Array) -> dict[str, Any]:
    (target, _, exact, _), scale = posterior.levels, posterior.outcome_scale
    family, scales, (variance_key, normals_key) = (
        target.model.family,
        target.model.scales(chain.position),
        jax.random.split(key),
    )
    factor = target.solver.factorise(scales)
    sigma2 = draw_sigma2(target, factor, jax.random.gamma(variance_key, posterior_shape(target)))
    normals = jax.random.normal(normals_key, (target.normals,)) if exact is None else chain.normals
    coefficients, surface = drawing(target, scales, factor, sigma2)(normals, None)
    sites = {
        "lambda": scales.lambda_,
        "r": scales.r,
        "eta": chain.position.eta.astype(int),
        "h": scale * jnp.sqrt(sigma2) * surface.values[posterior.real_rows],
    }
    beta, extras = jnp.split(coefficients, [len(posterior.beta_shift)])
    if len(beta := (scale * (posterior.beta_shift + posterior.beta_transform @ beta))[int(not family.has_level) :]):
        sites["beta"] = beta
    if family.has_variance:
        sites["sigma2"] = scale**2 * sigma2
    if target.model.subject_prior is not None:
        sites["lambda_subject"] = scales.lambda_subject
    if exact is not None:
        sites |= zip(
            (*family.parameters, "lambda_subject"), (exact.centre + exact.spread @ extras) ** POWER, strict=False
        )
    return sites
