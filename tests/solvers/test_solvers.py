"""The same questions, put to each solver and to plain NumPy.

Every solver treats h at the rows as W h(U), for some profiles U. Against NumPy's answer for that W it must be exact,
and against the plain model it must be close.
"""

from functools import cache
from itertools import product

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fbkmr_jax.model.features import draw_features
from fbkmr_jax.model.specification import Scales, specify
from fbkmr_jax.posterior.surface import Terms
from fbkmr_jax.solvers.basis import Cloud, Sample, grow_basis, mix
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.solvers.low_rank import TOLERANCE
from fbkmr_jax.solvers.planning import Plan, dense_plan
from fbkmr_jax.stages.problem import Problem
from tests.helpers import assert_agrees, kernel, noise_covariance, workbench

ROWS, PADDED, DRAWS, FEATURE_SEED = 90, 96, 20_000, 5
RNG = np.random.default_rng(0)
Z = RNG.normal(size=(ROWS, 3))
Z[:10] = Z[10:20]  # ties
COLUMNS = np.c_[np.ones(ROWS), RNG.normal(size=ROWS), RNG.integers(2, size=ROWS)]
OUTCOME = np.append(np.sin(Z[:, 0]) + Z[:, 1] + RNG.normal(size=ROWS), np.full(PADDED - ROWS, 99.0))
NEW_COLUMNS = np.c_[COLUMNS[:, :-1], OUTCOME[:ROWS]]
SUBJECT = RNG.permutation(np.repeat(np.arange(30), [1, 2, 2, 3, 7] * 6)).astype(np.int32)
RESIDUAL = np.array([-0.2, 0.3, 1.2])
SCALES = Scales(np.array([0.2, 0.08, 0.0]), 4.0, 0.8)
# Fitted rows, new profiles among them, and ones ever further away.
PROFILES = np.vstack([Z[:3], RNG.normal(size=(3, 3)), [[3.5, -3, 0], [5, 5, 5], [5.5, 5, 0], [40, 0, 0]]])
BASIS = next(grow_basis(Sample(Z, np.ones(ROWS)), mix(*[Cloud(SCALES.r[None], np.array([4.0]))] * 2), [40]))[0]
PLANS = {
    "dense": dense_plan(ROWS),
    "compressed": Plan("compressed", 48, BASIS, 48),
    "low_rank": Plan("low_rank", 96, None, 96),
}
every_solver = pytest.mark.parametrize(("name", "subjects"), list(product(PLANS, [False, True])))


@cache
def solver_for(name, subjects):
    # A binary model keeps its columns as they are, and lets its outcome be replaced.
    model = specify(COLUMNS[:, -1], ["a", "b", "c"], family="binomial", has_subject=subjects).model
    problem = Problem(Rows(Z, COLUMNS, np.ones(ROWS), SUBJECT if subjects else None), model)
    return problem.target(PLANS[name], workbench()).solver


@jax.jit
def factorise(solver, scales):
    factor = solver.factorise(scales)
    return factor.log_det, factor.gram


@jax.jit
def with_outcome(solver):
    return solver.with_outcome(OUTCOME)


@cache
def surface_draws(name, subjects):
    """Draws of h at the rows and at PROFILES, and the profiles U and weights W behind them."""

    @jax.jit
    def draw(solver, keys, features):
        factor = solver.factorise(SCALES)
        return jax.vmap(lambda key, own: solver.draw_surface(key, SCALES, factor, RESIDUAL, own))(keys, features)

    keys, features = jax.random.split(jax.random.key(0), DRAWS), draw_features(FEATURE_SEED, DRAWS, 3)
    drawn = jax.tree.map(np.asarray, draw(with_outcome(solver_for(name, subjects)), keys, features))
    anchors, coefficients, index = BASIS.anchors if name == "compressed" else Z, drawn.coefficients, drawn.index
    if index is None:
        assert not coefficients[:, len(anchors) :].any()
        coefficients = coefficients[:, : len(anchors)]
    r, amplitude, numbers = np.tile(SCALES.r, (DRAWS, 1)), np.full(DRAWS, SCALES.lambda_**0.5), np.arange(DRAWS)
    at_profiles = Terms(anchors, index, r, coefficients, amplitude, FEATURE_SEED, numbers, numbers).at(PROFILES)

    weights = np.eye(ROWS)
    if name == "compressed":
        weights = np.linalg.solve(*(BASIS.mixture.between(anchors, z) for z in (anchors, Z))).T
    if name == "low_rank":
        anchors = Z[index[0, coefficients.any(0)]]
        weights = np.linalg.solve(*(kernel(anchors, z, SCALES.r) for z in (anchors, Z))).T
    return drawn.at_rows[:, :ROWS], at_profiles, anchors, weights


def outcome_covariance(subjects, scales=SCALES, anchors=Z, weights=None):
    weights = np.eye(ROWS) if weights is None else weights
    noise = noise_covariance(ROWS, SUBJECT if subjects else None, scales.lambda_subject)
    return noise + scales.lambda_ * weights @ kernel(anchors, anchors, scales.r) @ weights.T


def posterior_of_h(subjects, anchors, weights):
    """The mean and covariance of h at the rows and then at PROFILES."""
    points = np.vstack([anchors, PROFILES])
    select = np.block([[weights, np.zeros((ROWS, len(PROFILES)))], [np.eye(len(points))[len(anchors) :]]])
    prior = SCALES.lambda_ * select @ kernel(points, points, SCALES.r) @ select.T
    gain = np.linalg.solve(outcome_covariance(subjects, SCALES, anchors, weights), prior[:ROWS]).T
    return gain @ NEW_COLUMNS @ RESIDUAL, prior - gain @ prior[:ROWS]


@every_solver
def test_the_determinant_and_gram_matrix_are_exact_before_and_after_a_new_outcome(name, subjects):
    solver, (*_, anchors, weights) = solver_for(name, subjects), surface_draws(name, subjects)
    v = outcome_covariance(subjects, SCALES, anchors, weights)
    for current, columns in [(solver, COLUMNS), (with_outcome(solver), NEW_COLUMNS)]:
        log_det, gram = factorise(current, SCALES)
        assert float(log_det) == pytest.approx(np.linalg.slogdet(v)[1], abs=1e-6)
        np.testing.assert_allclose(gram, columns.T @ np.linalg.solve(v, columns), atol=1e-6)


@every_solver
def test_draws_of_h_have_the_exact_mean_covariance_and_intervals(name, subjects):
    at_rows, at_profiles, anchors, weights = surface_draws(name, subjects)
    mean, covariance = posterior_of_h(subjects, anchors, weights)
    checked = np.r_[0, 45, ROWS - 1, ROWS : len(mean)]
    deviations = (np.hstack([at_rows, at_profiles]) - mean)[:, checked]
    products = deviations[:, :, None] * deviations[:, None]
    inside = np.abs(deviations) < 1.959964 * np.sqrt(np.diag(covariance)[checked])
    for what, values, expected in [
        ("mean", deviations, 0),
        ("covariance", products, covariance[np.ix_(checked, checked)]),
        ("coverage", inside, 0.95),
    ]:
        assert_agrees(values.mean(0), values.std(0) / np.sqrt(DRAWS), expected, what=what)


@every_solver
def test_the_posterior_of_h_is_close_to_the_plain_models(name, subjects):
    mean, covariance = posterior_of_h(subjects, *surface_draws(name, subjects)[2:])
    plain_mean, plain_covariance = posterior_of_h(subjects, Z, np.eye(ROWS))
    sd = np.sqrt(np.diag(plain_covariance))
    assert np.abs((mean - plain_mean) / sd).max() < 0.1
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), sd, rtol=0.02)


def test_a_dense_draw_is_the_same_function_at_the_rows_and_as_terms():
    at_rows, at_profiles, *_ = surface_draws("dense", True)
    np.testing.assert_allclose(at_profiles[:, :3], at_rows[:, :3], atol=2e-3)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


@pytest.mark.parametrize("subjects", [False, True])
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.tuples(*[st.just(0.0) | powers_of_ten(-3, 1.5)] * 3), powers_of_ten(-5, 3), powers_of_ten(-4, 2))
def test_each_solver_keeps_its_promise_at_any_scales(subjects, r, lambda_, lambda_subject):
    scales = Scales(np.array(r), lambda_, lambda_subject)
    weights = BASIS.interpolation(BASIS.features(Z))
    for name, v in [
        ("dense", outcome_covariance(subjects, scales)),
        ("compressed", outcome_covariance(subjects, scales, BASIS.anchors, weights)),
    ]:
        log_det, gram = factorise(solver_for(name, subjects), scales)
        assert float(log_det) == pytest.approx(np.linalg.slogdet(v)[1], abs=1e-5)
        np.testing.assert_allclose(gram, COLUMNS.T @ np.linalg.solve(v, COLUMNS), atol=1e-5)

    # What the low-rank solver leaves out of V is positive semidefinite, with a trace under TOLERANCE.
    (log_det, gram), (exact_log_det, exact) = (
        factorise(solver_for(n, subjects), scales) for n in ("low_rank", "dense")
    )
    assert -1e-6 < exact_log_det - log_det < TOLERANCE
    ratios = np.linalg.eigvals(np.linalg.solve(exact, gram)).real
    assert np.all((ratios > 1 - 1e-6) & (ratios < 1 + TOLERANCE))
