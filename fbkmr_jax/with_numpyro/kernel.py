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
from fbkmr_jax.inference.chains import Chains
from fbkmr_jax.inference.collecting import term_values
from fbkmr_jax.inference.planner import Planner, Rules
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.inference.start import optimised_start
from fbkmr_jax.model.model import Model
from fbkmr_jax.model.parameters import Parameter
from fbkmr_jax.model.part import Array, Part, static
from fbkmr_jax.options.records import DEFAULT_MAX_RANK
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.sampling.chain import ChainState, Segment, Targets, advance
from fbkmr_jax.sampling.exact import POWER
from fbkmr_jax.sampling.likelihood import draw_sigma2, drawing, posterior_shape
from fbkmr_jax.sampling.segments import REACHES, PendingSteps
from fbkmr_jax.sampling.warm_start import JITTER, start_chain
from fbkmr_jax.solvers.dense import DenseSolver
from fbkmr_jax.solvers.rows import rows_with_terms
from fbkmr_jax.with_numpyro.inputs import ModelInputs, check_inputs, shown
from fbkmr_jax.with_numpyro.model import bkmr_model

STEPS_A_TEST = 3


class BKMRState(NamedTuple):
    z: dict[str, Any]  # the current draw, by site
    chain: ChainState
    warmup_left: Any
    rng_key: Any  # the only source of randomness, since `MCMC` replaces it on resuming


class Posterior(Part):
    """A target, and the way back from its units to the data's."""

    targets: Targets
    model: Model  # with any variance that the chain does not move
    outcome_scale: Array
    beta_shift: Array  # (covariates,)
    beta_transform: Array  # (covariates, covariates)
    real_rows: Array  # (n,) positions among the padded rows
    of_terms: tuple[tuple[Parameter, ...], ...] = static()
    of_kernel: tuple[Parameter, ...] = static()


class BKMRKernel(MCMCKernel):
    """The sampler of `fit`, with the dense solver, for `numpyro.infer.MCMC`.

    `MCMC.run` takes the arguments of `bkmr_model`. The draws are `lambda`, `r`, `eta`, `h` (at the rows) and, where
    the model has them, `beta`, `sigma2` and the other rows of a fit's summary. It runs in JAX's current precision, so
    call `numpyro.enable_x64()` first.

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

        with jax.default_matmul_precision("highest"):  # an accelerator would otherwise round float32 further
            return start(rng_key) if is_prng_key(rng_key) else jax.vmap(start)(rng_key)

    def sample(self, state: BKMRState, model_args: tuple, model_kwargs: dict[str, Any]) -> BKMRState:
        posterior, _ = _prepare(model_args, model_kwargs)
        with jax.default_matmul_precision("highest"):
            return (_iterate if is_prng_key(state.rng_key) else jax.vmap(_iterate, (None, 0)))(posterior, state)


def _prepare(model_args: tuple, model_kwargs: dict[str, Any]) -> tuple[Posterior, ChainState]:
    """The posterior, and a chain to start from. `MCMC` calls this under a trace, so it is done in another thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_posterior, check_inputs(*model_args, **model_kwargs)).result()


def _posterior(inputs: ModelInputs) -> tuple[Posterior, ChainState]:
    if inputs.indices:
        raise DataError("BKMRKernel does not move an index's weights. Use fit, or NUTS with selection=False.")
    specification, observed, rng = inputs.specification, inputs.observed, np.random.default_rng(0)
    model, scale, count = specification.model, specification.outcome_scale, len(observed.y)
    # The approximation needs an intercept where the model has no level.
    x = inputs.x if model.family.has_level else np.c_[np.ones(count), inputs.x]
    rows = rows_with_terms(
        inputs.z, np.c_[x, observed.y / scale], observed.weight, inputs.columns, model.eliminated, observed.strata
    )
    problem = Problem(Data(rows, observed), model, Resources.in_this_thread(place("cpu", "float64")))
    if model.family.has_variance and (
        problem.null_space.shape[1] > (not model.family.has_level) or problem.degrees_of_freedom < 1
    ):
        raise DataError(
            "The columns of X are collinear, constant within any strata, or as many as the rows. Remove some of them."
        )
    start = optimised_start(problem.data, model, problem.resources, rng)
    planner = Planner(problem, Rules(specification.selection, DenseSolver, DEFAULT_MAX_RANK, False), None, (0,))
    plan = planner.provisional(planner.needs(start.pilot, start.typical_r))
    chains = Chains(plan._replace(weighing="none" if model.family.has_variance else "chain"), problem)
    chain = start_chain(rng, problem.model, start.tuning)
    if chains.targets.exact is not None:
        chain = chain._replace(normals=np.zeros(chains.normals))
    units = (scale, problem.shift, problem.transform, np.arange(count))
    return Posterior(chains.targets, model, *units, specification.of_terms, specification.of_kernel), chain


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
    chain, _ = advance(posterior.targets, state.chain, _one_cycle(posterior.targets, step_key), state.warmup_left > 0)
    return BKMRState(_draw_sites(posterior, chain, draw_key), chain, jnp.maximum(state.warmup_left - 1, 0), rng_key)


def _one_cycle(targets: Targets, key: jax.Array) -> Segment:
    keys, steps = jax.random.split(key, 4), 2 if targets.exact is None else 1 + STEPS_A_TEST
    return Segment(
        cycles=2,
        ends=jnp.array([1, steps]),
        direct=jnp.zeros(2, bool),
        threshold=jax.random.uniform(keys[1], (2,)),
        reach=jax.random.choice(keys[2], jnp.array(REACHES), (2,)),
        normals=None if targets.exact is None else jax.random.normal(keys[3], (2, targets.surrogate.normals)),
        randoms=PendingSteps.of(None, steps, targets.surrogate.model).draw(keys[0]),
    )


def _draw_sites(posterior: Posterior, chain: ChainState, key: jax.Array) -> dict[str, Array]:
    (target, _, exact, _), scale, model = posterior.targets, posterior.outcome_scale, posterior.model
    scales, (variance_key, normals_key) = target.model.scales(chain.position), jax.random.split(key)
    solved = target.factorise(scales)
    sigma2 = draw_sigma2(target, solved, jax.random.gamma(variance_key, posterior_shape(target)))
    normals = jax.random.normal(normals_key, (target.normals,)) if exact is None else chain.normals
    coefficients, surface = drawing(target, scales, solved, sigma2)(normals, None)
    sites = {
        "lambda": scales.lambda_,
        "eta": chain.position.included.astype(int),
        "h": scale * jnp.sqrt(sigma2) * surface.values[posterior.real_rows],
    }
    beta, extras = jnp.split(coefficients[sum(target.term_widths) :], [len(posterior.beta_shift)])
    beta = (scale * (posterior.beta_shift + posterior.beta_transform @ beta))[int(not model.family.has_level) :]
    if len(beta):
        sites["beta"] = beta
    if model.family.has_variance:
        sites["sigma2"] = scale**2 * sigma2
    if exact is not None:
        extras = (exact.centre + exact.spread @ extras) ** POWER
        sites |= zip(model.family.parameters, extras, strict=False)
    of_terms = term_values(model, target.model, scales.terms, extras)
    return sites | shown(model, posterior.of_kernel, posterior.of_terms, scales.r, of_terms, scale**2 * sigma2)
