"""The likelihoods within strata, against R's survival 3.5.3 and against their definitions."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space
from scipy.special import softmax
from scipy.stats import multinomial

from fbkmr_jax.families.stratified import ConditionalLogit, ConditionalPoisson, StratifiedCox, StratifiedGaussian
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.specification import specify
from fbkmr_jax.numerics.arrays import cholesky, pad
from fbkmr_jax.results.survival import trend_tests
from fbkmr_jax.sampling.likelihood import log_likelihood
from fbkmr_jax.solvers import noise
from fbkmr_jax.solvers.basis import Mixture, grow_basis
from fbkmr_jax.solvers.compressed import compressed_plan
from fbkmr_jax.solvers.grams import Grams
from fbkmr_jax.solvers.rows import rows_with_terms
from tests.helpers import REFERENCE, dense_target, every_row, kernel, one_core

DATA = pd.read_csv(REFERENCE / "strata.csv")
X, SETS, ONES = DATA[["x1", "x2"]].to_numpy(), DATA["set"].to_numpy(), np.ones(len(DATA))
LEVELS = np.random.default_rng(0).normal(0, 30, SETS.max() + 1)[SETS]  # which nothing may see


def observed(**columns):
    own = {role: DATA[name].to_numpy(float) for role, name in ({"y": "y"} | columns).items()}
    return Observed(**{"weight": ONES, "offset": 0 * ONES, "strata": SETS} | own)


def log_likelihoods(family, rows, etas):
    """With padding, as the sampler has it."""
    size = len(rows.y) + 7
    rows = jax.tree.map(lambda values: pad(values, size), rows)
    with jax.enable_x64(True):
        compiled, prepared = jax.jit(family.log_likelihood), family.prepare(rows)
        return np.array([compiled(pad(eta, size), rows, prepared, None) for eta in etas])


# loglik[1] of clogit(y ~ x1 + x2 + strata(set), method = "exact") or coxph, with iter.max = 0 and these two inits.
@pytest.mark.parametrize(
    ("family", "columns", "expected"),
    [
        (ConditionalLogit(), {}, (-118.0678899713, -480.6280512435)),
        (StratifiedCox(), {"time": "time"}, (-243.2439992707, -840.3911672666)),
        (StratifiedCox(), {"time": "time", "entry": "entry"}, (-223.139610475, -777.2235164444)),
        (StratifiedCox(), {"time": "time", "entry": "entry", "weight": "weight"}, (-317.5811946744, -1042.77693195)),
    ],
)
def test_they_are_rs(family, columns, expected):
    usual, extreme = log_likelihoods(family, observed(**columns), [X @ [0.7, -0.4] + LEVELS, X @ [6, 3] + LEVELS])
    assert usual == pytest.approx(expected[0], abs=1e-8)
    assert extreme == pytest.approx(expected[1], abs=1e-4)


def by_recursion(eta, y):
    """One set's: the cases' odds, over the sum of those of every subset of as many rows."""
    sums = np.append(0, np.full(int(y.sum()), -np.inf))
    for value in eta:
        sums[1:] = np.logaddexp(sums[1:], sums[:-1] + value)
    return y @ eta - sums[-1]


@pytest.mark.parametrize("largest", [4, 8, 600])
def test_any_number_of_cases(largest):
    rng = np.random.default_rng(largest)
    sets = rng.permutation(np.repeat(np.arange(40), rng.integers(1, largest + 1, 40)))
    y = 1.0 * (rng.random(len(sets)) < rng.beta(0.7, 0.7, 40)[sets])
    etas = [spread * rng.standard_normal(len(y)) + rng.normal(0, 50, 40)[sets] for spread in (0, 1, 4, 25)]
    expected = [sum(by_recursion(eta[sets == k], y[sets == k]) for k in range(40)) for eta in etas]
    found = log_likelihoods(ConditionalLogit(), Observed(y, 1 + 0 * y, 0 * y, strata=sets), etas)
    np.testing.assert_allclose(found, expected, atol=1e-6, rtol=1e-10)


def test_counts_are_multinomial():
    rows, etas = observed(y="count"), [X @ [0.7, -0.4] + LEVELS, 0 * ONES]
    each = [(rows.y[own], own) for own in np.unique(SETS)[:, None] == SETS]
    expected = [sum(multinomial.logpmf(y, y.sum(), softmax(eta[own])) for y, own in each if y.any()) for eta in etas]
    assert np.diff(log_likelihoods(ConditionalPoisson(), rows, etas)) == pytest.approx(np.diff(expected))
    means = ConditionalPoisson().expected(etas[0], rows)
    for y, own in each:
        np.testing.assert_allclose(means[own], y.sum() * softmax(etas[0][own]))


def test_the_approximation_has_the_information_of_clogit():
    family, rows, eta = ConditionalLogit(), observed(), X @ [0.7, -0.4]
    with jax.enable_x64(True):
        weights = np.asarray(jax.jit(family.information)(eta, rows, family.prepare(rows), None))
    variances = np.diag(np.linalg.inv(noise.StratifiedNoise.of_strata(weights, SETS).gram(X)))
    np.testing.assert_allclose(variances, [0.03393650584862, 0.02339495645526], rtol=0.02)


def test_coxs_residuals_and_trends_are_rs():
    rows, eta = observed(time="time", entry="entry"), X @ [-0.01517102450371, 0.07553182458854] + LEVELS
    residuals = rows.y - StratifiedCox().expected(eta, rows)
    np.testing.assert_allclose(residuals[:4], [0.7843662551699, -0.5129608594288, -0.483935103394, 0], atol=1e-9)
    chi2 = trend_tests(np.c_[X, LEVELS], eta, rows)[:, 2]  # cox.zph(transform = "rank")
    np.testing.assert_allclose(chi2, [0.001028746212845, 0.184617007920093, np.nan], atol=1e-6)


@pytest.mark.parametrize(("profiles", "r"), [(16, [1.0, 1.0]), (len(X), [100, 0.3])])
def test_a_continuous_outcome_has_the_likelihood_of_its_contrasts(profiles, r):
    rng = np.random.default_rng(1)
    z, y = np.resize(rng.normal(size=(profiles, 2)), X.shape), X[:, 0] + rng.normal(size=len(X))
    rows = Observed(y + 1e4 * LEVELS, ONES, 0 * ONES, strata=SETS)
    model = specify(rows, ["z1", "z2"], family=StratifiedGaussian()).model
    columns = np.c_[ONES, LEVELS, X, rows.y]
    problem = Problem(Data(rows_with_terms(z, columns, ONES, (), None, SETS), rows), model, one_core())
    ((basis, _),) = grow_basis(every_row(z), Mixture(np.array([r]), np.ones(1), problem.kernel), [profiles])
    contrasts = null_space(np.c_[np.eye(SETS.max() + 1)[SETS], X].T)

    def written_out(r, lambda_):
        covariance, seen = (
            np.eye(contrasts.shape[1]) + lambda_ * contrasts.T @ kernel(z, z, r) @ contrasts,
            y @ contrasts,
        )
        rate = model.precision_rate + seen @ np.linalg.solve(covariance, seen) / 2
        return -np.linalg.slogdet(covariance)[1] / 2 - (model.precision_shape + len(seen) / 2) * np.log(rate)

    scales = [Scales(r * rng.uniform(0.1, 1, 2), lambda_) for lambda_ in (0.1, 3.0, 300.0)]
    for target in (dense_target(problem), problem.target(compressed_plan(profiles, basis))):
        found = [log_likelihood(target, own) for own in scales]
        np.testing.assert_allclose(np.diff(found), np.diff([written_out(*own[:2]) for own in scales]), atol=1e-3)


def test_a_gram_matrix_that_rounding_took_below_zero_is_mended():
    values = np.random.default_rng(0).normal(size=(3, 6)) * [1e-3, 1, 1, 0, 1, 1e3]
    gram, strata = values.T @ values * (1 - 1e-9 * np.eye(6)), noise.StratifiedNoise.of_strata(ONES, SETS)
    mended = strata.finished(Grams(gram)).within
    np.testing.assert_allclose(mended, gram, rtol=1e-6)
    found = [np.isfinite(cholesky(own + np.diag([0, 0, 0, 1, 0, 0]))).all() for own in (gram, mended)]
    assert found == [False, True]


def test_a_very_large_stratum_is_dealt_into_pieces_that_lose_next_to_nothing():
    strata = np.repeat([0, 1], [4 * noise.LARGEST_STRATUM, 10])
    x, found = np.arange(len(strata))[:, None] % 4.0, noise.StratifiedNoise.of_strata(np.ones(len(strata)), strata)
    assert max(map(len, found.blocks(1024))) < 1.1 * noise.LARGEST_STRATUM
    assert found.gram(x + 7 * strata[:, None])[0, 0] == pytest.approx(x.var() * len(x), rel=1e-3)
