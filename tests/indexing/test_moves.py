"""The parts of a sweep against dense algebra, and the calibration of the weights' move. Nothing here is compiled."""

import numpy as np
import pytest
from scipy.special import expit

from fbkmr_jax.indexing.guide import FOLD, Guide, PseudoPrior
from fbkmr_jax.indexing.kernel_passes import ROUNDING, THINNING, Function, features
from fbkmr_jax.indexing.problem import Adjuster, Columns
from fbkmr_jax.indexing.scores import Scores
from fbkmr_jax.indexing.weights_move import Fitted, Guess, guess_at, propose, tethered
from fbkmr_jax.model.kernels import GaussianKernel, MaternKernel
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.terms import Grouping, Table
from fbkmr_jax.solvers.basis import Mixture, grow_basis
from fbkmr_jax.solvers.rows import rows_with_terms
from tests.helpers import Z_LIMIT, assert_agrees, every_row

ROWS, REPLICATES = 60, 700


@pytest.fixture(scope="module")
def columns():
    rng = np.random.default_rng(0)
    return [rng.normal(size=(4, ROWS)).cumsum(0), rng.lognormal(size=(3, ROWS)) * [[1], [10], [100]]]


@pytest.fixture(scope="module")
def scores(columns):
    return Scores(columns, [True, False], [0, 1])


def test_an_index_has_an_sd_of_one_and_its_weights_have_their_prior(columns, scores):
    raw = np.random.default_rng(1).normal(size=7)
    z, weights = scores.fill(np.empty((2, ROWS)), scores.layout.unit(raw)), np.split(scores.weights(raw), [4])
    np.testing.assert_allclose(z.std(1, ddof=1), 1, rtol=1e-5)
    for index, own, values in zip(z, weights, columns, strict=True):
        np.testing.assert_allclose(index, own @ (values - values.mean(1, keepdims=True)), atol=1e-5)
    covariance, sds = scores.root @ scores.root.T, columns[1].std(1)
    of_lags, of_index = covariance[:4, :4], covariance[4:, 4:] * np.outer(sds, sds)
    np.testing.assert_allclose(of_lags[0] / of_lags[0, 0], 0.5 + 0.5 * np.exp(-np.arange(4)))
    np.testing.assert_allclose(of_index / of_index[0, 0], 0.5 + np.eye(3) / 2)


def test_the_pseudo_priors_density_is_that_of_its_draws():
    """Weighted by the prior over that density, they have the prior's moments."""
    rng = np.random.default_rng(2)
    prior = PseudoPrior.of(np.array([[30.0, 5, 0], [5, 4, 0], [0, 0, 0]]), np.array([14.0, -3, 0]))
    draws = np.array([prior.draw(rng) for _ in range(4000)])
    moments = np.c_[np.ones(len(draws)), draws**2, draws[:, 0] * draws[:, 1]]
    weighted = moments * np.exp([-prior.log_ratio(own) for own in draws])[:, None]
    assert_agrees(weighted.mean(0), weighted.std(0) / len(draws) ** 0.5, [1, 1, 1, 1, 0], resolution=0.3)
    assert moments[:, -1].mean() < -Z_LIMIT * moments[:, -1].std() / len(draws) ** 0.5  # unlike the prior's own


def moved_from_the_truth(scores, replicates, with_momentum=True):
    """Draw weights from their prior and an outcome given them, and move twice. Statistics should not change on average.

    Returns the changes in standard errors, and the share of moves that were accepted.
    """
    rng, layout = np.random.default_rng(3), scores.layout
    x = np.vstack(scores.values).astype(float)
    guide = Guide(layout.unit(np.ones(7)), (), x @ x.T, x @ x.T)

    def fit_to(y):
        def fit(unit):
            first, second = scores.fill(np.empty((2, ROWS)), unit)
            h = np.sin(first) + 0.3 * second + 0.2 * first * second
            slopes = np.array([np.cos(first) + 0.2 * second, 0.3 + 0.2 * first])
            return Fitted(-((y - h) ** 2).sum() / 2, (x * slopes[layout.owner]) @ (y - h), slopes, h, None)

        return fit

    def statistics(raw, fitted):
        return [fitted.log_likelihood, raw @ raw, *layout.covariances(layout.unit(raw), guide.reference)]

    changes, accepted = [], []
    for _ in range(replicates):
        raw = rng.normal(size=7)
        stays = rng.random(2) < expit(FOLD * layout.covariances(layout.unit(raw), guide.reference))
        raw *= np.where(stays, 1, -1)[layout.owner]
        fit = fit_to(fit_to(0)(layout.unit(raw)).h + rng.normal(size=ROWS))
        before = statistics(raw, fitted := fit(layout.unit(raw)))
        for _ in range(2):
            raw, spread = tethered(layout, raw, rng)
            guess = guess_at(guide, spread, layout, np.arange(7), fit(guide.reference), np.ones(ROWS), 1.0)
            *proposed, log_ratio = propose(guess, fit, raw, fitted, 0.8, rng)
            if not with_momentum:
                log_ratio = proposed[1].log_likelihood - fitted.log_likelihood
            accepted.append(np.log(rng.random()) < log_ratio)
            raw, fitted = proposed if accepted[-1] else (raw, fitted)
        changes.append(np.subtract(statistics(raw, fitted), before))
    return np.abs(np.mean(changes, 0)) / np.std(changes, 0) * replicates**0.5, np.mean(accepted)


def test_the_weights_move_keeps_the_posterior(scores):
    errors, accepted = moved_from_the_truth(scores, REPLICATES)
    assert errors.max() < Z_LIMIT
    assert accepted > 0.3


def test_a_wrong_move_is_noticed(scores, monkeypatch):
    assert moved_from_the_truth(scores, REPLICATES // 2, with_momentum=False)[0].max() > Z_LIMIT
    log_prior = Guess.log_prior

    def tilted(guess, raw):
        return log_prior(guess, raw) + 3 * guess.layout.covariances(guess.layout.unit(raw), guess.reference).sum()

    monkeypatch.setattr(Guess, "log_prior", tilted)
    assert moved_from_the_truth(scores, REPLICATES)[0].max() > Z_LIMIT


@pytest.mark.parametrize("eliminated", [None, 0, 1])
def test_the_passes_agree_with_dense_algebra(eliminated):
    rng = np.random.default_rng(4)
    intercepts = Grouping(np.arange(ROWS) % 7, np.ones((ROWS, 1)), 7)
    slopes = Grouping(np.r_[4, np.arange(ROWS - 1) % 4], np.c_[np.ones(ROWS), rng.normal(size=ROWS)], 5)
    tables = [Table(rng.integers(size, size=ROWS), rng.normal(size=(size, 2))) for size in (5, 50)]
    z, columns, further = (rng.normal(size=(ROWS, 3)) for _ in range(3))
    rows = rows_with_terms(z, columns, rng.uniform(0.5, 2, ROWS), [intercepts, slopes, *tables], eliminated)
    scales = Scales(None, None, noise=None if eliminated is None else np.tri(1 + eliminated) / 2)
    noise, held = rows.noise.at(scales), Columns(rows, eliminated is not None)
    precision, whole, c = np.linalg.inv(noise.covariance()), np.c_[further, rows.dense()], rows.dense()[:, :-1]
    gram = held.grams(lambda block: further[block].copy(), 3).at(scales)[0]
    np.testing.assert_allclose(gram, whole.T @ precision @ whole, atol=1e-6)

    found = Adjuster(held, scales, np.linalg.cholesky(c.T @ precision @ c + np.eye(c.shape[1]))).adjust(further[:, 0])
    slope = np.linalg.solve(noise.covariance() + c @ c.T, further[:, 0])
    np.testing.assert_allclose([found.squares, *found.slope], [slope @ further[:, 0], *slope], atol=1e-8)


@pytest.mark.parametrize("kernel", [GaussianKernel(3), MaternKernel(3)])
def test_h_its_slopes_and_the_features_are_the_kernels(kernel):
    rng, r = np.random.default_rng(5), np.array([0.05, 0, 0.2])
    z = rng.normal(size=(900, 3))
    ((basis, _),) = grow_basis(every_row(z), Mixture(np.array([r + 0.01, 0 * r]), np.array([2.0, 1]), kernel), [40])
    np.testing.assert_allclose(features(basis, basis.projection(), z.T), basis.features(z), atol=1e-8)

    root = np.linalg.cholesky(kernel.between(basis.anchors, basis.anchors, r) + 1e-9 * np.eye(40))
    function = Function(kernel, basis.anchors, r, np.linalg.solve(root.T, rng.normal(size=40)))
    h, ahead, behind = (
        kernel.between(z + step * np.eye(3)[2], basis.anchors, r) @ function.coefficients for step in (0, 1e-4, -1e-4)
    )
    found, slopes = function.at(z.T, np.array([1, 2]))
    np.testing.assert_allclose(found, h, atol=1e-8)
    np.testing.assert_allclose(slopes, [0 * h, (ahead - behind) / 2e-4], atol=2e-3)

    thin = function.thinned(every_row(z))
    assert ((thin.at(z.T, np.array([2]))[0] - h) ** 2).sum() < THINNING + ROUNDING
    assert thin.coefficients.dtype == np.float32
    assert len(thin.anchors) < 40 or isinstance(kernel, MaternKernel)
    assert function.thinned(every_row(z)._replace(weights=np.full(900, 1e10))).coefficients.dtype == float
