"""Plain NumPy versions of the model, and tolerances in units of Monte Carlo error."""

from pathlib import Path

import numpy as np
from fbkmr_jax.solvers.interface import Rows

from fbkmr_jax.families import family_named
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.specification import specify
from fbkmr_jax.posterior import convergence
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.runtime.progress import Progress
from fbkmr_jax.runtime.workers import Workers
from fbkmr_jax.solvers.basis import Sample

REFERENCE = Path(__file__).parent / "reference"
# A sound estimate is this many standard errors out once in 150,000, and the tests compare a few thousand.
Z_LIMIT = 4.5


def kernel(a, b, r):
    """K_r between two sets of profiles, from its definition."""
    return np.exp(-((a[:, None] - b[None]) ** 2) @ np.asarray(r))


def noise_covariance(rows, subject=None, lambda_subject=0.0, weights=1.0):
    """V without its kernel."""
    return np.eye(rows) / weights + (0 if subject is None else lambda_subject * (subject[:, None] == subject))


def mean_and_error(draws):
    """The mean of draws (chains, draws, ...) and its Monte Carlo error."""
    draws = np.asarray(draws, float)
    return draws.mean((0, 1)), convergence.mcse(draws.reshape(*draws.shape[:2], -1)).reshape(draws.shape[2:])


def sd_and_error(draws):
    """The sd of draws (chains, draws, ...) and its Monte Carlo error, which allows for heavy tails."""
    draws = np.asarray(draws, float)
    variance, error = mean_and_error((draws - draws.mean((0, 1))) ** 2)
    return np.sqrt(variance), error / (2 * np.sqrt(variance) + 1e-300)


def assert_agrees(estimate, error, expected, expected_error=0.0, what=""):
    """Every estimate is within Z_LIMIT standard errors of what is expected."""
    z = (np.asarray(estimate) - expected) / (np.hypot(error, expected_error) + 1e-9)
    assert np.all(np.abs(z) < Z_LIMIT), f"{what}: {estimate} against {expected}, z = {np.round(z, 1)}"


def assert_same_posterior(first, second, what=""):
    """Two independent sets of draws (chains, draws, ...) have the same means and sds."""
    assert_agrees(*mean_and_error(first), *mean_and_error(second), f"mean of {what}")
    assert_agrees(*sd_and_error(first), *sd_and_error(second), f"sd of {what}")


def every_row(z):
    return Sample(z, np.ones(len(z)), np.arange(len(z)))


def problem_of(y, z, x, subject=None, family="gaussian", **options):
    """The arrays as they are, but for a continuous outcome's scale. The exposures are named z1, z2, ..."""
    names, ones = [f"z{j + 1}" for j in range(z.shape[1])], np.ones(len(y))
    found = specify(y, names, family=family_named(family), has_subject=subject is not None, **options)
    y = y / found.outcome_scale
    return Problem(Data(Rows(z, np.c_[x, y], ones, subject), Observed(y, ones, 0 * ones)), found.model)


def one_core():
    """The CPU, in the calling thread."""
    return Resources(place("cpu", "float64"), Workers(), Workers(), Progress())
