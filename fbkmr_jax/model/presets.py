"""The priors of lambda and r that each preset stands for."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import PowerTransform

from fbkmr_jax.model.likelihood import Likelihood, Observed
from fbkmr_jax.model.priors import InverseUniform, log_uniform
from fbkmr_jax.model.strata import free_weight
from fbkmr_jax.numerics.arrays import in_float64

TYPICAL_R, R_SPREAD = 0.1, 1.2
# A lambda under FAINTEST / information could not be told from no effect, and would lift the PIPs of pure noise.
FAINTEST, LARGEST_LAMBDA = 100.0, 1000.0
TRIED_PARAMETERS = np.geomspace(1e-3, 100, 26)


class Preset(NamedTuple):
    lambda_: dist.Distribution
    r: dist.Distribution
    isotropic: dist.Gamma | None  # None where the one r has the prior of any other


def bkmr_lambda() -> dist.Gamma:
    return dist.Gamma(1.0, 0.1)


def preset_named(name: str, family: Likelihood, observed: Observed, exposures: int) -> Preset:
    if name == "bkmr":
        return Preset(bkmr_lambda(), InverseUniform(), dist.Gamma(1 / exposures, 1.0))
    lowest = float(f"{FAINTEST / max(information(family, observed), 1):.3g}")
    return Preset(log_uniform(lowest, LARGEST_LAMBDA), dist.LogNormal(math.log(TYPICAL_R), R_SPREAD), None)


def isotropic_r(prior: dist.Gamma, exposures: int) -> dist.Distribution:
    """The distribution of r = 1 / rho^2, from that of rho^-q."""
    return dist.TransformedDistribution(prior, PowerTransform(2 / exposures))


def information(family: Likelihood, observed: Observed) -> float:
    """How many Gaussian rows of unit noise the data are worth, under a model with only a level."""
    return free_weight(observed.weight if family.has_variance else null_slopes(family, observed)[1], observed.strata)


def null_slopes(family: Likelihood, observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    """Each row's score and information (n,), under a model with only a level."""
    with in_float64():
        score, information = _slopes(
            family, family.level(observed) + observed.offset, observed, family.prepare(observed)
        )
        return np.asarray(score), np.asarray(information)


@partial(jax.jit, static_argnums=0)
def _slopes(family: Likelihood, eta: jax.Array, observed: Observed, prepared: Any) -> tuple[jax.Array, jax.Array]:
    parameters = jnp.zeros(0)
    if family.parameters:
        tried = jnp.asarray(TRIED_PARAMETERS)[:, None] * jnp.ones(len(family.parameters))
        parameters = tried[jnp.nanargmax(jax.lax.map(partial(family.log_likelihood, eta, observed, prepared), tried))]
    arguments = (eta, observed, prepared, parameters)
    return jax.grad(family.log_likelihood)(*arguments), family.information(*arguments)
