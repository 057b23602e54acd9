"""A design's draws at fixed scales, against the sandwich written out with loops and explicit inverses."""

import jax
import numpy as np
import pytest
from scipy import stats

from fbkmr_jax.families import family_named
from fbkmr_jax.inference import clusters as clusters_module
from fbkmr_jax.inference.approximation import fit_approximation
from fbkmr_jax.inference.clusters import Clusters
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.survey import Scores, design_effect
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.specification import specify
from fbkmr_jax.sampling.likelihood import drawing
from fbkmr_jax.sampling.sandwich import Shock, design_normals
from fbkmr_jax.solvers import SOLVERS, low_rank
from fbkmr_jax.solvers.basis import Mixture, grow_basis
from fbkmr_jax.solvers.noise import RowNoise
from fbkmr_jax.solvers.planning import Plan
from fbkmr_jax.solvers.rows import Rows
from tests.helpers import Z_LIMIT, every_row, kernel, one_core

ROWS, DRAWS = 60, 40_000
SCALES = Scales(np.array([0.05, 0.02]), np.float64(0.7))
STRATA = np.array([0, 0, 1, 1, 1, 2, 3, 3, 3, 3, 4, 4])  # one has a single PSU


def total_covariance(values, psu, stratum):
    totals = np.array([values[psu == unit].sum(0) for unit in range(len(stratum))])
    covariance = 0
    for label in set(stratum):
        own = totals[stratum == label]
        centred = own - (own if len(own) > 1 else totals).mean(0)
        covariance = covariance + centred.T @ centred * len(own) / max(len(own) - 1, 1)
    return covariance


def assert_has_covariance(draws, expected):
    sd = np.sqrt(np.diag(expected))
    assert np.abs((np.cov(draws.T) - expected) / sd / sd[:, None]).max() < Z_LIMIT * np.sqrt(2 / len(draws))


@pytest.mark.parametrize("seed", range(4))
def test_covariance_of_totals_in_any_blocks(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(clusters_module, "BLOCK", [3, 5, 7, 100][seed])
    stratum, psu = rng.permutation(STRATA), rng.integers(0, 9, ROWS)  # the last PSUs are empty
    values, clusters = rng.normal(1, 1, (ROWS, 3)), Clusters(psu, stratum, 5)
    expected = total_covariance(values, psu, stratum)
    np.testing.assert_allclose(clusters.covariance(lambda rows: values[rows]), expected)
    assert_has_covariance(clusters.multipliers(rng, DRAWS) @ values, expected)


@pytest.mark.parametrize("freedom", [1, 3, 15])
def test_scales_give_the_t_interval(freedom):
    rng = np.random.default_rng(0)
    draws = Clusters(None, None, freedom).t_scales(rng, DRAWS) * rng.standard_normal(DRAWS)
    outside = np.mean(np.abs(draws) > stats.t.ppf(0.975, freedom))
    assert abs(outside - 0.05) < Z_LIMIT * np.sqrt(0.05 * 0.95 / DRAWS)


def sample_of(family):
    rng = np.random.default_rng(1)
    z, entry, psu = rng.normal(size=(ROWS, 2)), rng.integers(0, 12, ROWS) * 1.0, rng.integers(0, 11, ROWS)
    x = np.c_[np.ones(ROWS), entry / 4 + 0.3 * rng.normal(size=ROWS)]  # under Cox, it drifts with the risk sets
    y, weights = z[:, 0] + rng.normal(size=ROWS) + rng.normal(size=11)[psu], rng.lognormal(-0.5, 0.6, ROWS)
    y = y if family == "gaussian" else (y > 0) * 1.0
    times = (entry + rng.integers(1, 6, ROWS), entry) if family == "cox" else ()
    if family == "pairs":  # each is a risk set, and its members are alike
        pair, family = np.arange(ROWS) // 2, "cox"
        y, times, psu = np.arange(ROWS) % 2.0, (pair + 1.0, pair + 0.5), pair % 11
        z, x[:, 1] = z[pair] + 0.4 * z, z[-1 - pair, 1] + 0.3 * rng.normal(size=ROWS)
    data = Data(
        Rows(z, np.c_[x, y], RowNoise(weights)), Observed(y, weights, 0 * y, *times), Clusters(psu, STRATA, 10**9)
    )
    return data, specify(y, ["z1", "z2"], family=family_named(family)).model


def lin_and_wei(columns, observed, predictor):
    """Efron's information, and each row's score."""
    events, hazard = observed.weight * observed.y, observed.weight * np.exp(predictor)
    information, scores = 0, 0
    for time in np.unique(observed.time[events > 0]):
        at_risk, happened = (observed.entry < time) & (time <= observed.time), events * (observed.time == time)
        tied = np.count_nonzero(happened)
        for k in range(tied):
            expected = hazard * (at_risk - k / tied * (happened > 0))
            expected *= happened.sum() / tied / expected.sum()
            centred = columns - expected @ columns / expected.sum()
            information = information + centred.T @ (expected[:, None] * centred)
            scores = scores + (happened / tied - expected)[:, None] * centred
    return information, scores


@pytest.mark.parametrize(
    ("family", "solver"),
    [
        ("gaussian", "dense"),
        ("gaussian", "low_rank"),
        ("binomial", "compressed"),
        ("cox", "compressed"),
        ("cox", "dense"),
        ("pairs", "compressed"),
        ("pairs", "low_rank"),
    ],
)
def test_draws_have_the_sandwich_covariance(family, solver, monkeypatch):
    monkeypatch.setattr(low_rank, "TOLERANCE", 1e-6)  # the variance that it drops would otherwise show
    (data, model), resources, sigma2 = sample_of(family), one_core(), 1.7 if family == "gaussian" else 1.0
    problem, z = Problem(data, model, resources), data.rows.z
    ((basis, _),) = grow_basis(every_row(z), Mixture(SCALES.r[None], np.ones(1), model.kernel), [24])
    if family != "gaussian":
        problem.use(fit_approximation(problem, basis))
    rank = {"dense": 64, "compressed": 32, "low_rank": 40}[solver]
    rows, target = problem.rows, problem.target(plan := Plan(SOLVERS[solver], rank, basis, rank))
    to_rows = np.pad(basis.features(z), ((0, 0), (0, 8))) if solver == "compressed" else np.eye(ROWS, 64)
    residual = rows.columns[:, -1] - (
        0.8 * z[:, 0] if problem.approximation is None else problem.approximation.predictor
    )
    scores = Scores(problem, plan, residual)

    def slopes(target, sandwich, shock):
        factor = target.factorise(SCALES)
        effects = drawing(target, SCALES, factor, sigma2)

        def reported(shock):
            beta, surface = effects(design_normals(target, SCALES, factor, effects, sandwich, shock, sigma2), None)
            h = np.sqrt(sigma2) * (to_rows @ surface.values)
            return jax.numpy.append(beta[1], h[1:6] - h[0])

        return jax.jacrev(reported)(shock)

    shocks = scores.shocks(np.random.default_rng(2), DRAWS, target.normals)
    found = resources.compute(slopes, target, scores.sandwich, Shock(shocks.normals[0], shocks.score[0]))

    variances, axes = np.linalg.eigh(sigma2 * SCALES.lambda_ * kernel(z, z, SCALES.r))
    root = axes * np.sqrt(np.maximum(variances, 0))
    columns, by_row = np.c_[rows.columns[:, :-1], root], rows.weights * residual / sigma2
    information, row_scores = columns.T @ (rows.weights[:, None] * columns) / sigma2, by_row[:, None] * columns
    if model.family.has_times:
        information, row_scores = lin_and_wei(columns, data.observed, problem.approximation.predictor)
    prior = np.diag(np.append(problem.beta_precision, np.ones(ROWS)))
    reported = np.vstack([np.eye(ROWS + 2)[1], np.c_[np.zeros((5, 2)), root[1:6] - root[0]]])
    bread = reported @ np.linalg.inv(information + prior)
    expected = bread @ (total_covariance(row_scores, data.clusters.psu, STRATA) + prior) @ bread.T
    assert_has_covariance(shocks.normals @ found.normals.T + shocks.score @ found.score.T, expected)


def test_copies_of_a_row_in_one_psu_have_their_number_as_design_effect():
    rng = np.random.default_rng(3)
    psu, ones = np.repeat(np.arange(3000), 4), np.ones(12_000)
    z, y = rng.normal(size=(3000, 2))[psu], rng.normal(size=3000)[psu]
    data = Data(
        Rows(z, np.c_[ones, y], RowNoise(ones)), Observed(y, ones, 0 * y), Clusters(psu, np.zeros(3000, int), 2999)
    )
    model = specify(y, ["z1", "z2"], family=family_named("gaussian")).model
    # The ratio for one slope has a relative variance of 4 / PSUs.
    assert design_effect(data, model, one_core()) == pytest.approx(4, rel=Z_LIMIT * np.sqrt(2 / 3000))
