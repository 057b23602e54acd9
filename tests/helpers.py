"""Plain NumPy versions of the model, and tolerances in units of Monte Carlo error."""

from pathlib import Path

import numpy as np

from fbkmr_jax.design.terms.subject import Subject
from fbkmr_jax.families import family_named
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.model.elimination import Elimination
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.specification import specify
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.posterior import convergence
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.solvers.basis import Sample
from fbkmr_jax.solvers.dense import DenseSolver
from fbkmr_jax.solvers.noise import GroupedNoise, RowNoise
from fbkmr_jax.solvers.rows import rows_with_terms

REFERENCE = Path(__file__).parent / "reference"
# A sound estimate is this many standard errors out once in 150,000, and the tests compare a few thousand.
Z_LIMIT = 4.5
# The largest Monte Carlo error, in posterior sds, with which a comparison means anything: that of 44 independent draws.
LARGEST_ERROR = 0.15
PIP_RESOLUTION = Z_LIMIT * LARGEST_ERROR * 0.5  # what that tells of an indicator with the largest sd there is


def kernel(a, b, r):
    """K_r between two sets of profiles, from its definition."""
    return np.exp(-((a[:, None] - b[None]) ** 2) @ np.asarray(r))


def noise_covariance(rows, subject=None, lambda_subject=0.0, weights=1.0):
    """V without its kernel."""
    return np.eye(rows) / weights + (0 if subject is None else lambda_subject * (subject[:, None] == subject))


def assert_can_tell(error, sd=0.0, resolution=0.0, what=""):
    """The error is small against the posterior's sd, or else small enough to show a difference of `resolution`."""
    limit = np.maximum(LARGEST_ERROR * np.asarray(sd), np.asarray(resolution) / Z_LIMIT) + 1e-9
    assert np.all(np.asarray(error) <= limit), f"{what}: an error of {error} is too large to tell; at most {limit}"


def _mean_and_error(draws):
    return draws.mean((0, 1)), convergence.mcse(draws.reshape(*draws.shape[:2], -1)).reshape(draws.shape[2:])


def mean_and_error(draws, resolution=0.0):
    """The mean of draws (chains, draws, ...) and its Monte Carlo error. It fails if they mix too badly to tell."""
    draws = np.asarray(draws, float)
    mean, error = _mean_and_error(draws)
    assert_can_tell(error, draws.std((0, 1)), resolution, "the mean of the draws")
    return mean, error


def sd_and_error(draws, resolution=0.0):
    """The same for their sd. Its error allows for heavy tails."""
    draws = np.asarray(draws, float)
    variance, error = _mean_and_error((draws - draws.mean((0, 1))) ** 2)
    sd, error = np.sqrt(variance), error / (2 * np.sqrt(variance) + 1e-300)
    assert_can_tell(error, sd, resolution, "the sd of the draws")
    return sd, error


def assert_agrees(estimate, error, expected, expected_error=0.0, what="", *, sd=0.0, resolution=0.0):
    """Every estimate is within Z_LIMIT standard errors of what is expected.

    A large error would let anything pass. `mean_and_error` and `sd_and_error` refuse one, and that of independent
    draws is known beforehand. For any other, such as a table's `mcse`, give the posterior's `sd` or a `resolution`.
    """
    if np.any(sd) or np.any(resolution):
        assert_can_tell(np.maximum(error, expected_error), sd, resolution, what)
    z = (np.asarray(estimate) - expected) / (np.hypot(error, expected_error) + 1e-9)
    assert np.all(np.abs(z) < Z_LIMIT), f"{what}: {estimate} against {expected}, z = {np.round(z, 1)}"


def assert_same_posterior(first, second, what="", resolution=0.0):
    """Two independent sets of draws (chains, draws, ...) have the same means and sds."""
    assert_agrees(*mean_and_error(first, resolution), *mean_and_error(second, resolution), f"mean of {what}")
    assert_agrees(*sd_and_error(first, resolution), *sd_and_error(second, resolution), f"sd of {what}")


def every_row(z):
    return Sample(z, np.ones(len(z)), np.arange(len(z)))


def noise_of(weights, subject=None):
    """Of independent rows, or with a random intercept."""
    if subject is None:
        return RowNoise(weights)
    return GroupedNoise.of(weights, Grouping(subject, np.ones((len(subject), 1)), int(subject.max()) + 1))


def problem_of(y, z, x, subject=None, family="gaussian", **options):
    """The arrays as they are, but for a continuous outcome's scale. The exposures are named z1, z2, ..."""
    names, ones = [f"z{j + 1}" for j in range(z.shape[1])], np.ones(len(y))
    terms = [] if subject is None else [Subject.of("subject", int(subject.max()) + 1)]
    eliminated, groupings = 0 if terms else None, [term.columns(subject[:, None]) for term in terms]
    found = specify(
        y,
        names,
        family=family_named(family),
        terms=terms,
        elimination=Elimination(eliminated, family != "gaussian" and subject is not None),
        **options,
    )
    y = y / found.outcome_scale
    rows = rows_with_terms(z, np.c_[x, y], ones, groupings, eliminated)
    return Problem(Data(rows, Observed(y, ones, 0 * ones)), found.model, one_core())


def dense_target(problem):
    return problem.target(DenseSolver.cheapest(problem.shape))


def one_core():
    """The CPU, in the calling thread."""
    return Resources.in_this_thread(place("cpu", "float64"))
