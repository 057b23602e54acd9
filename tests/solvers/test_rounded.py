"""Factorising in float32 errs by no more than it is allowed to; and reading the features ahead changes no pivot."""

from functools import cache
from itertools import product

import jax
import numpy as np
import pytest

from fbkmr_jax.model.kernels import GaussianKernel
from fbkmr_jax.model.model import Scales
from fbkmr_jax.sampling.likelihood import log_likelihood
from fbkmr_jax.solvers import basis
from fbkmr_jax.solvers.basis import Mixture, grow_basis
from fbkmr_jax.solvers.compressed import compressed_plan
from tests.helpers import dense_target, every_row, problem_of

ALLOWED = 0.01
MIXTURE = Mixture(np.array([[0.1] * 3, [0.5] * 3, [0.0] * 3]), np.ones(3), GaussianKernel(3))
in_a_program = jax.jit(log_likelihood)


@cache
def target_of(kind, skewed):
    rng, rows = np.random.default_rng(0), 128 if kind == "dense" else 5000
    z, x = rng.normal(size=(rows, 3)), np.c_[np.ones(rows), rng.normal(size=rows)]
    z = np.exp(z) if skewed else z
    problem = problem_of(np.sin(z[:, 0]) + x[:, 1] + rng.normal(size=rows), z, x)
    if kind == "dense":
        return dense_target(problem)
    plan = compressed_plan(96, next(grow_basis(every_row(z), MIXTURE, [96]))[0])
    return problem.surrogate(plan) if kind == "surrogate" else problem.target(plan)


def errors(target, allowed):
    """At rising values of lambda; and how far the log likelihood at each is below the best."""
    rng, rounded = np.random.default_rng(1), target.replace(solver=target.solver.rounded(allowed))
    each = [Scales(10 ** rng.uniform(-2.5, 0.5, 3), lambda_) for lambda_ in np.geomspace(1e-3, 1e6, 80)]
    found, exact = np.array([(in_a_program(rounded, scales), log_likelihood(target, scales)) for scales in each]).T
    return np.abs(found - exact), exact.max() - exact


@pytest.mark.parametrize(("kind", "skewed"), list(product(["dense", "compressed", "surrogate"], [False, True])))
def test_rounding_stays_within_what_is_allowed(kind, skewed):
    found, misfit = errors(target_of(kind, skewed), ALLOWED)
    assert (found < ALLOWED * np.maximum(1, misfit / 10)).all()
    assert np.median(found[:20]) > 1e-7, "float32 is used where lambda is small"
    everywhere = errors(target_of(kind, skewed), 1e9)[0]
    assert found[40:].max() < ALLOWED < np.nan_to_num(everywhere[40:], nan=1).max(), "and is left where it is large"


def test_reading_ahead_gives_the_same_anchors(monkeypatch):
    sample = every_row(np.random.default_rng(2).normal(size=(400, 3)))
    plain, left = next(grow_basis(sample, MIXTURE, [120]))
    monkeypatch.setattr(basis, "CACHED_VALUES", 2000)
    ahead, left_ahead = next(grow_basis(sample, MIXTURE, [120]))
    np.testing.assert_array_equal(ahead.anchors, plain.anchors)
    np.testing.assert_allclose(ahead.root, plain.root, atol=1e-8)
    assert left_ahead == pytest.approx(left)
