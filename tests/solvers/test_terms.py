"""Terms as columns, beside a grouping that is eliminated or not: every solver against the model written out in full."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from fbkmr_jax.families import family_named
from fbkmr_jax.inference import passes
from fbkmr_jax.inference.problem import Approximation, Data, Problem
from fbkmr_jax.model.elimination import Elimination
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.parameters import Block
from fbkmr_jax.model.specification import specify
from fbkmr_jax.model.terms import Covariance, Grouping, Table
from fbkmr_jax.numerics.arrays import namespace
from fbkmr_jax.sampling.likelihood import draw_sigma2, drawing, likelihood_of, posterior_shape
from fbkmr_jax.solvers import SOLVERS, low_rank, wide
from fbkmr_jax.solvers.basis import Mixture, grow_basis
from fbkmr_jax.solvers.planning import Plan
from fbkmr_jax.solvers.rows import rows_with_terms
from tests.helpers import every_row, kernel, one_core

ROWS, PROFILES = 50, 8
RNG = np.random.default_rng(0)
# So few distinct profiles that every solver is exact.
Z = RNG.normal(size=(PROFILES, 2))[np.arange(ROWS) % PROFILES]
X, Y, WEIGHTS = RNG.normal(1, 1, (ROWS, 2)), RNG.normal(2, 1, ROWS), RNG.uniform(0.3, 2, ROWS)
TERMS = (
    Grouping(RNG.permutation(ROWS) % 4, np.ones((ROWS, 1)), 4),
    Grouping(RNG.permutation(ROWS) % 7, np.c_[np.ones(ROWS), RNG.normal(size=ROWS)], 7),
    Table(RNG.integers(9, size=ROWS), RNG.normal(size=(9, 3))),
)
COLUMNS = (
    *((np.eye(term.levels)[term.codes, :, None] * term.loadings[:, None]).reshape(ROWS, -1) for term in TERMS[:2]),
    TERMS[2].table[TERMS[2].codes],
)


class Correlated(Covariance):
    def root(self, values):
        return namespace(values).array([[values[0], 0], [-values[1], values[2]]])


def problem_with(family, eliminated):
    """Under a binary outcome, Y is the approximation's working response."""
    sds = Covariance((Block("sd", dist.HalfNormal()),))
    covariances = (sds, Correlated((Block("root", dist.HalfNormal(), 3),)), sds)
    model = specify(Y, ["z1", "z2"], family=family_named(family)).model
    rows = rows_with_terms(Z, np.c_[X, Y], WEIGHTS, TERMS, eliminated)
    data = Data(rows, Observed(Y if family == "gaussian" else 1.0 * (Y > 2), WEIGHTS, 0 * Y))
    problem = Problem(data, model.replace(terms=covariances, elimination=Elimination(eliminated)), one_core())
    if family != "gaussian":
        problem.use(Approximation(Y, WEIGHTS, WEIGHTS, Y[:, None], np.zeros(0), np.zeros((0, 0)), np.zeros(0)))
    return problem


@cache
def written_out(family, seed):
    """Some scales, and at them the likelihood, and the posterior of [each term's coefficients, beta, h]."""
    rng, model = np.random.default_rng(seed), problem_with(family, None).model
    r, lambda_, values = rng.uniform(0.3, 1, 2), rng.lognormal(), rng.lognormal(-0.5, 1, 5)
    root = np.array([[values[1], 0], [-values[2], values[3]]])
    priors = values[0] ** 2 * np.eye(4), np.kron(np.eye(7), root @ root.T), values[4] ** 2 * np.eye(3)
    of_h = lambda_ * kernel(Z[:PROFILES], Z[:PROFILES], r)
    design = np.hstack([*COLUMNS, X, np.eye(PROFILES)[np.arange(ROWS) % PROFILES]])
    of_beta = np.eye(2) * (0 if family == "gaussian" else model.beta_sd**-2)
    precision = block_diag(*map(np.linalg.inv, priors), of_beta, np.linalg.inv(of_h))
    precision += design.T @ (WEIGHTS[:, None] * design)
    mean = np.linalg.solve(precision, design.T @ (WEIGHTS * Y))
    squares = WEIGHTS * Y @ (Y - design @ mean)
    log_det = sum(np.linalg.slogdet(matrix)[1] for matrix in (precision, *priors, of_h))
    likelihood, sigma2 = -(log_det + squares) / 2, 1.0
    if family == "gaussian":
        shape, rate = model.precision_shape + (WEIGHTS.sum() - 2) / 2, model.precision_rate + squares / 2
        likelihood, sigma2 = -log_det / 2 - shape * np.log(rate), rate / shape
    return (r, lambda_, values), likelihood, sigma2, mean, sigma2 * np.linalg.inv(precision)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("family", "eliminated"), [("gaussian", None), ("gaussian", 0), ("gaussian", 1), ("binomial", 1)]
)
def test_the_likelihood_and_the_draws_are_those_of_one_linear_model(solver, family, eliminated, monkeypatch):
    monkeypatch.setattr(low_rank, "TOLERANCE", 1e-9)
    problem, rank = problem_with(family, eliminated), 64 if solver == "dense" else 16
    ((basis, _),) = grow_basis(every_row(Z), Mixture(np.ones((1, 2)), np.ones(1), problem.kernel), [PROFILES])
    target = problem.target(Plan(SOLVERS[solver], rank, basis, rank))

    @jax.jit
    def compiled(target, r, lambda_, values):
        """A draw is linear in its normals, so those at zero and at each unit vector give its mean and covariance."""
        scales = target.model.with_terms(Scales(r, lambda_), values)
        factor = target.factorise(scales)
        sigma2 = draw_sigma2(target, factor, posterior_shape(target))
        normals = np.eye(target.normals + 1, target.normals, -1)
        beta, surface = jax.vmap(drawing(target, scales, factor, sigma2), (0, None))(normals, None)
        return likelihood_of(target, factor), sigma2, beta, sigma2**0.5 * surface.values[:, :PROFILES]

    drawn = np.repeat([eliminated != 0, eliminated != 1, True], [4, 14, 3 + 2 + PROFILES])
    gaps = []
    for seed in range(4):
        scales, likelihood, sigma2, mean, covariance = written_out(family, seed)
        found, found_sigma2, beta, h = jax.tree.map(np.asarray, compiled(target, *scales))
        gaps.append(found - likelihood)
        draws = np.hstack([*problem.restore(beta), h @ basis.features(Z[:PROFILES]).T if solver == "compressed" else h])
        spread = draws[1:] - draws[0]
        assert found_sigma2 == pytest.approx(sigma2)
        assert_allclose(draws[0], mean[drawn], atol=1e-7)
        assert_allclose(spread.T @ spread, covariance[np.ix_(drawn, drawn)], atol=1e-6)
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("index", [slice(None), slice(5), np.array([7, 3, 30])], ids=str)
def test_rows_multiply_as_their_columns_do(index):
    rows, expected = rows_with_terms(Z, X, WEIGHTS, TERMS, None).take(index), np.hstack([*COLUMNS, X])[index]
    coefficients = np.random.default_rng(1).normal(size=(3, expected.shape[1]))
    assert_allclose(rows.dense(), expected)
    assert_allclose(rows.times(coefficients), coefficients @ expected.T)
    assert_allclose(rows.times(coefficients[0, :-1]), expected[:, :-1] @ coefficients[0, :-1])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("eliminated", [None, 0, 1])
@pytest.mark.parametrize("moves", [True, False])
def test_wide_groupings_give_the_gram_matrices_of_their_dense_columns(family, eliminated, moves, monkeypatch):
    problem = problem_with(family, eliminated)
    ((basis, _),) = grow_basis(every_row(Z), Mixture(np.ones((1, 2)), np.ones(1), problem.kernel), [6])
    scales = problem.model.with_terms(Scales(None, None), np.linspace(0.3, 1.5, 5))
    dense = passes.grams(basis, problem.rows, moves, one_core()).at(scales)
    monkeypatch.setattr(wide, "WIDE", 2)
    monkeypatch.setattr(passes, "BLOCK_ROWS", 16)
    assert bool(wide.split_wide(problem.rows)[1]) == (eliminated != 1)
    for found, expected in zip(passes.grams(basis, problem.rows, moves, one_core()).at(scales), dense, strict=True):
        assert_allclose(found, expected, atol=1e-9)
