"""The same questions, put to each solver and to plain NumPy.

Every solver treats h at the rows as W h(U), for some profiles U. Against NumPy's answer for that W it must be exact,
and against the plain model it must be close.
"""

from functools import cache
from itertools import product
from operator import call
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fbkmr_jax.inference import passes
from fbkmr_jax.model.kernels import GaussianKernel
from fbkmr_jax.model.kernels.prior_paths import draw_waves
from fbkmr_jax.model.model import Scales
from fbkmr_jax.posterior.surface import Paths
from fbkmr_jax.solvers import SOLVERS
from fbkmr_jax.solvers.basis import grow_basis, mix
from fbkmr_jax.solvers.low_rank import TOLERANCE
from fbkmr_jax.solvers.planning import Plan
from fbkmr_jax.solvers.rows import Rows
from tests.helpers import assert_agrees, every_row, kernel, noise_covariance, noise_of, one_core

ROWS, PADDED, DRAWS, WAVE_SEED = 90, 96, 20_000, 5
RNG = np.random.default_rng(0)
Z = RNG.normal(size=(ROWS, 3))
Z[:10] = Z[10:20]  # ties
COLUMNS = np.c_[np.ones(ROWS), RNG.normal(size=ROWS), np.sin(Z[:, 0]) + Z[:, 1] + RNG.normal(size=ROWS)]
WEIGHTS = RNG.uniform(0.3, 1.5, ROWS)
SUBJECT = RNG.permutation(np.repeat(np.arange(30), [1, 2, 2, 3, 7] * 6)).astype(np.int32)
RESIDUAL = np.array([-0.2, 0.3, 1.2])
SCALES = Scales(np.array([0.2, 0.08, 0.0]), 4.0, noise=np.sqrt([[0.8]]))
KERNEL = GaussianKernel(3)
# Fitted rows, new profiles among them, and ones ever further away.
PROFILES = np.vstack([Z[:3], RNG.normal(size=(3, 3)), [[3.5, -3, 0], [5, 5, 5], [5.5, 5, 0], [40, 0, 0]]])
BASIS = next(grow_basis(every_row(Z), mix(KERNEL, *[Scales(SCALES.r[None], np.array([4.0]))] * 2), [40]))[0]
# Weighted rows are an approximation's, whose subjects' variance is held.
KINDS = {"plain": (None, np.ones(ROWS)), "subjects": (SUBJECT, np.ones(ROWS))}
KINDS |= {"weights": (None, WEIGHTS), "weighted subjects": (SUBJECT, WEIGHTS)}
every_solver = pytest.mark.parametrize(("name", "kind"), list(product(["dense", "compressed", "low_rank"], KINDS)))


@cache
def solver_for(name, kind):
    subject, weights = KINDS[kind]
    rows, rank = Rows(Z, COLUMNS, noise_of(weights, subject).at(SCALES)), 48 if name == "compressed" else PADDED
    source = SimpleNamespace(
        rows=rows,
        kernel=KERNEL,
        grams=lambda basis: passes.grams(basis, rows, kind == "subjects", one_core()),
        algebra=call,
    )
    return SOLVERS[name].make(Plan(SOLVERS[name], rank, BASIS, rank), source)


@jax.jit
def factorise(solver, scales):
    factor = solver.factorise(scales)
    return factor.log_det, factor.gram


@jax.jit
def draw(solver, normals, waves):
    one = solver.drawing(SCALES, solver.factorise(SCALES))
    return jax.vmap(one, (0, None, 0))(normals, RESIDUAL, waves)


@cache
def white_normals():
    """Their sample covariance is exactly the identity, which leaves little Monte Carlo error to hide a bias in."""
    normals = np.random.default_rng(1).normal(size=(DRAWS, 3 * PADDED))
    return normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / DRAWS)).T


@cache
def surface_draws(name, kind):
    """Draws of h at the rows and at PROFILES, and the profiles U and weights W behind them."""
    solver = solver_for(name, kind)
    normals = white_normals()[:, : solver.normals]
    drawn = jax.tree.map(np.asarray, draw(solver, normals, draw_waves(WAVE_SEED, DRAWS, KERNEL)))
    anchors, coefficients, index = BASIS.anchors if name == "compressed" else Z, drawn.coefficients, drawn.index
    if index is None:
        assert not coefficients[:, len(anchors) :].any()
        coefficients = coefficients[:, : len(anchors)]
    r, amplitude, numbers = np.tile(SCALES.r, (DRAWS, 1)), np.full(DRAWS, SCALES.lambda_**0.5), np.arange(DRAWS)
    at_profiles = Paths(KERNEL, anchors, index, r, coefficients, amplitude, WAVE_SEED, numbers, numbers).at(PROFILES)

    weights = np.eye(ROWS)
    if name == "compressed":
        weights = np.linalg.solve(*(BASIS.mixture.between(anchors, z) for z in (anchors, Z))).T
    if name == "low_rank":
        anchors = Z[index[0, coefficients.any(0)]]
        weights = np.linalg.solve(*(kernel(anchors, z, SCALES.r) for z in (anchors, Z))).T
    at_rows = drawn.values[:, : len(anchors)] @ BASIS.features(Z).T if name == "compressed" else drawn.values[:, :ROWS]
    return at_rows, at_profiles, anchors, weights


def outcome_covariance(kind, scales=SCALES, anchors=Z, weights=None):
    weights = np.eye(ROWS) if weights is None else weights
    noise = noise_covariance(ROWS, KINDS[kind][0], scales.noise.item() ** 2, KINDS[kind][1])
    return noise + scales.lambda_ * weights @ kernel(anchors, anchors, scales.r) @ weights.T


def posterior_of_h(kind, anchors, weights):
    """The mean and covariance of h at the rows and then at PROFILES."""
    points = np.vstack([anchors, PROFILES])
    select = np.block([[weights, np.zeros((ROWS, len(PROFILES)))], [np.eye(len(points))[len(anchors) :]]])
    prior = SCALES.lambda_ * select @ kernel(points, points, SCALES.r) @ select.T
    gain = np.linalg.solve(outcome_covariance(kind, SCALES, anchors, weights), prior[:ROWS]).T
    return gain @ COLUMNS @ RESIDUAL, prior - gain @ prior[:ROWS]


@every_solver
def test_the_determinant_and_gram_matrix_are_exact(name, kind):
    solver, (*_, anchors, weights) = solver_for(name, kind), surface_draws(name, kind)
    v = outcome_covariance(kind, SCALES, anchors, weights)
    log_det, gram = factorise(solver, SCALES)
    np.testing.assert_allclose(gram, COLUMNS.T @ np.linalg.solve(v, COLUMNS), atol=1e-6)
    if kind.startswith("weight"):  # a solver may leave out the noise's own, which is then a constant
        without_h = SCALES._replace(lambda_=0.0)
        log_det += np.linalg.slogdet(outcome_covariance(kind, without_h))[1] - factorise(solver, without_h)[0]
    assert float(log_det) == pytest.approx(np.linalg.slogdet(v)[1], abs=1e-6)


@every_solver
def test_draws_of_h_have_the_exact_mean_covariance_and_intervals(name, kind):
    at_rows, at_profiles, anchors, weights = surface_draws(name, kind)
    mean, covariance = posterior_of_h(kind, anchors, weights)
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
def test_the_posterior_of_h_is_close_to_the_plain_models(name, kind):
    mean, covariance = posterior_of_h(kind, *surface_draws(name, kind)[2:])
    plain_mean, plain_covariance = posterior_of_h(kind, Z, np.eye(ROWS))
    sd = np.sqrt(np.diag(plain_covariance))
    assert np.abs((mean - plain_mean) / sd).max() < 0.1
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), sd, rtol=0.02)


def test_a_dense_draw_is_the_same_function_at_the_rows_and_as_a_path():
    at_rows, at_profiles, *_ = surface_draws("dense", "subjects")
    np.testing.assert_allclose(at_profiles[:, :3], at_rows[:, :3], atol=2e-3)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


@pytest.mark.parametrize("kind", ["plain", "subjects"])
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.tuples(*[st.just(0.0) | powers_of_ten(-3, 1.5)] * 3), powers_of_ten(-5, 3), powers_of_ten(-4, 2))
def test_each_solver_keeps_its_promise_at_any_scales(kind, r, lambda_, lambda_subject):
    scales = Scales(np.array(r), lambda_, noise=np.sqrt([[lambda_subject]]))
    weights = BASIS.interpolation(BASIS.features(Z))
    for name, v in [
        ("dense", outcome_covariance(kind, scales)),
        ("compressed", outcome_covariance(kind, scales, BASIS.anchors, weights)),
    ]:
        log_det, gram = factorise(solver_for(name, kind), scales)
        assert float(log_det) == pytest.approx(np.linalg.slogdet(v)[1], abs=1e-5)
        np.testing.assert_allclose(gram, COLUMNS.T @ np.linalg.solve(v, COLUMNS), atol=1e-5)

    # What the low-rank solver leaves out of V is positive semidefinite, with a trace under TOLERANCE.
    (log_det, gram), (exact_log_det, exact) = (factorise(solver_for(n, kind), scales) for n in ("low_rank", "dense"))
    assert -1e-6 < exact_log_det - log_det < TOLERANCE
    ratios = np.linalg.eigvals(np.linalg.solve(exact, gram)).real
    assert np.all((ratios > 1 - 1e-6) & (ratios < 1 + TOLERANCE))
