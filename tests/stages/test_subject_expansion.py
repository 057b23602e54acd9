"""A binary outcome with a random intercept, on more rows than the exact chain takes."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

import fbkmr_jax as fb
from fbkmr_jax.solvers.quadrature import LARGEST_VARIANCE, expand, straighten
from fbkmr_jax.stages import feasibility
from tests.fitting import SHORT, assert_identical, quiet_fit, warned
from tests.helpers import assert_agrees, mean_and_error, sd_and_error

OPTIONS = {"family": "binomial", "subject": "subject", "subsets": 1}
# So small a lambda leaves h a constant, which a grid can take as the intercept.
FLAT_H = fb.Priors(lambda_=fb.Priors.gamma(1e-6, 1e-6), lambda_subject=fb.Priors.gamma(10, 10))


def certain(predictor):
    return np.stack([predictor, 0 * predictor, 0 * predictor])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([1, 2, 5, 60]), st.floats(0.01, LARGEST_VARIANCE), st.floats(-2.5, 1))
def test_the_expansion_has_the_derivatives_of_the_integrated_likelihood(seed, size, lambda_subject, level):
    rng, noise, grid = np.random.default_rng(seed), 0.3, np.linspace(-9, 9, 4001)
    predictor, direction = level + rng.normal(0, 0.5, size), rng.normal(1, 1, size)
    signs = np.sign(predictor + rng.normal(0, np.sqrt(lambda_subject)) + rng.normal(size=size))

    def integrated(along, t):
        sd = np.sqrt((lambda_subject + noise) * np.exp(t) - noise)
        return logsumexp(log_ndtr(signs * (predictor + along * direction + sd * grid[:, None])).sum(1) - grid**2 / 2)

    steps = 1e-3 * np.arange(-1, 2)
    slopes = np.gradient(values := np.array([[integrated(a, t) for t in steps] for a in steps]), 1e-3)
    curvatures = [-np.diff(line, 2)[0] / 1e-6 for line in (values[:, 1], values[1])]
    found = expand(signs[None], certain(predictor[None]), lambda_subject, noise)
    information = found.weights[0] @ direction**2 - np.sum((direction @ found.loadings[0]) ** 2)
    np.testing.assert_allclose(
        [found.score[0] @ direction, found.t_score, information, found.t_information, found.cross[0] @ direction],
        [slopes[0][1, 1], slopes[1][1, 1], *curvatures, -np.gradient(slopes[0][1], 1e-3)[1]],
        rtol=5e-3,
        atol=2e-3,
    )


@pytest.mark.parametrize("correlation", [0.0, 0.6, 1.0])
def test_the_correction_is_the_gradient_of_its_penalty(correlation):
    rng = np.random.default_rng(0)
    signs, predictor, direction = np.sign(rng.normal(size=(9, 3))), *rng.normal(size=(2, 9, 3))
    sds = rng.uniform(0, 0.3, (9, 3))
    covariance = sds[..., None] * (correlation + (1 - correlation) * np.eye(3)) * sds[:, None]

    def penalty(along, t):
        found = expand(signs, certain(predictor + along * direction), 1.3 * np.exp(t) - 0.3, 0.3)
        information = found.weights[..., None] * np.eye(3) - found.loadings @ found.loadings.swapaxes(1, 2)
        return -np.vdot(covariance, information) / 2

    moments = np.stack(np.broadcast_arrays(predictor, sds**2, covariance.sum((1, 2))[:, None]))
    corrected, plain = (expand(signs, own, 1.0, 0.3) for own in (moments, certain(predictor)))
    np.testing.assert_allclose(
        [np.vdot(corrected.score - plain.score, direction), corrected.t_score - plain.t_score],
        [(penalty(*step) - penalty(*-step)) / 2e-3 for step in 1e-3 * np.eye(2)],
        rtol=1e-3,
    )


def test_subjects_of_one_row_say_nothing_of_their_variance():
    rng = np.random.default_rng(0)
    predictor = rng.normal(size=(50, 1))
    found = expand(np.sign(rng.normal(size=(50, 1))), certain(predictor), 2.0, 0.3)
    found, ridge = straighten(found, predictor, 2.0, 0.3), predictor * 2.3 / 6
    np.testing.assert_allclose(found.cross, -(found.weights - found.loadings[..., 0] ** 2) * ridge, atol=1e-7)
    assert found.t_information == pytest.approx(-np.vdot(found.cross, ridge), rel=1e-6)


def families(subjects, size, lambda_subject, level):
    """One two-valued covariate, and exposures that do nothing."""
    rng, rows = np.random.default_rng(0), subjects * size
    data = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["z1", "z2"]).assign(subject=np.arange(rows) // size)
    data["x"] = rng.integers(2, size=rows)
    intercepts = rng.normal(0, np.sqrt(lambda_subject), subjects)[data["subject"]]
    return data.assign(y=(level + 0.5 * data["x"] + intercepts + rng.normal(size=rows) > 0).astype(int))


def integrate(data, axes):
    """The posterior means and sds of the intercept, beta and lambda_subject, on a grid."""
    cells = pd.crosstab(data["subject"], [data["x"], data["y"]])
    patterns, counts = np.unique(cells.to_numpy(), axis=0, return_counts=True)
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    nodes = np.linspace(-6, 6, 61)
    predictors = points[:, :1] + np.sqrt(points[:, 2:]) * nodes
    by_cell = np.stack([log_ndtr((2 * y - 1) * (predictors + x * points[:, 1:2])) for x, y in cells.columns], -1)
    log_posterior = logsumexp(by_cell @ patterns.T - nodes[:, None] ** 2 / 2, axis=1) @ counts
    weights = softmax(log_posterior - (points[:, :2] ** 2).sum(1) / 50 - points[:, 2] / 10)
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("design", [(8000, 3, 1.0, -2.0), (300, 40, 0.1, -0.5)], ids=["small and rare", "large"])
def test_the_posterior_is_that_of_direct_integration(design):
    data = families(*design)
    fit = quiet_fit(data, priors=FLAT_H, draws=1000, **OPTIONS)
    assert fit.diagnostics()["likelihood"] == "Gaussian expansion"
    assert not fit.diagnostics()["warnings"]
    found = fit.contents.record.draws
    draws = np.dstack([fit.h_draws(data[:1]).reshape(found.sigma2.shape), found.beta, found.lambda_subject])
    mean, sd = integrate(data, np.linspace(-6, 6, 17) * draws.std((0, 1))[:, None] + draws.mean((0, 1))[:, None])
    # The second errors allow for the expansion itself: about a tenth of an sd in a mean, and 5% in an sd.
    assert_agrees(*mean_and_error(draws), mean, 0.025 * sd, "means")
    assert_agrees(*sd_and_error(draws), sd, 0.01 * sd, "sds")
    risk = ndtr((draws[..., 0] + draws[..., 1] * data["x"][0]) / np.sqrt(1 + draws[..., 2])).mean()
    assert fit.predict(data[:1])["estimate"].item() == pytest.approx(risk, rel=0.01)


@pytest.mark.long
def test_covariates_of_whole_subjects_do_not_shrink_their_variance():
    """100 sites with 15 covariates, against a Gibbs sampler that draws each site's predictor on a grid."""
    rng, sites, size = np.random.default_rng(0), 100, 120
    x = rng.normal(size=(sites, 15))
    y = rng.normal(-1, 0.4, (sites, 1)) + rng.normal(size=(sites, size)) > 0
    data = families(sites, size, 0, 0).drop(columns="x").assign(y=y.ravel().astype(int))
    data[[f"x{j}" for j in range(15)]] = x.repeat(size, axis=0)
    fit = quiet_fit(data, priors=FLAT_H, **OPTIONS)
    assert fit.diagnostics()["likelihood"] == "Gaussian expansion"

    grid, events = np.linspace(-3.5, 1.5, 251), y.sum(1, keepdims=True)
    likelihood, axes = (
        events * log_ndtr(grid) + (size - events) * log_ndtr(-grid),
        np.linalg.qr(np.c_[[1] * sites, x])[0],
    )
    means, variance, exact = np.zeros((sites, 1)), 1.0, []
    for _ in range(2100):  # the priors are all but flat here
        totals = softmax(likelihood - (grid - means) ** 2 / 2 / variance, axis=1).cumsum(1)
        predictors = grid[(totals < rng.random((sites, 1))).sum(1), None]
        means = axes @ (axes.T @ predictors + np.sqrt(variance) * rng.normal(size=(16, 1)))
        exact.append(variance := ((predictors - means) ** 2).sum() / rng.chisquare(sites - 2))
    mean, error = mean_and_error(np.reshape(exact[100:], (2, -1, 1)))
    draws = fit.contents.record.draws.lambda_subject[..., None]
    assert_agrees(*mean_and_error(draws), mean, np.hypot(error, 0.025 * draws.std()), "lambda_subject")


@pytest.mark.long
def test_a_risk_is_as_certain_as_the_rows_make_it_however_uncertain_the_variance():
    """Nearly all subjects have one row, so the overall risk has about the binomial standard error."""
    data = families(100_000, 2, 1.0, -1.5).drop(columns="x")
    data["subject"] = np.where(data.index < 3000, data["subject"], data.index)
    data = data[(data.index < 3000) | (data.index % 2 == 0)]
    fit = quiet_fit(data, priors=FLAT_H, **OPTIONS)
    assert not fit.diagnostics()["warnings"]
    found = fit.contents.record.draws
    risks = ndtr(fit.h_draws(data[:1]).reshape(found.sigma2.shape) / np.sqrt(1 + found.lambda_subject))[..., None]
    risk, error = data["y"].mean(), data["y"].sem()
    assert_agrees(*mean_and_error(risks), risk, 0.025 * error, "risk")
    assert_agrees(*sd_and_error(risks), error, 0.01 * error, "its sd")


@pytest.mark.long
def test_a_level_with_no_event_gets_a_warning_where_exact_chains_cannot_run(monkeypatch):
    data = families(6000, 2, 0.5, -1.5)
    data["x_level"] = ((data.index < 100) & (data["y"] == 0)).astype(int)
    monkeypatch.setattr(feasibility, "LATENT_ROWS", 100)
    assert warned(quiet_fit(data, priors=FLAT_H, **OPTIONS), "expansion of the binary likelihood did not settle")


def test_a_variance_that_the_data_leave_open_gets_exact_chains_or_a_warning(monkeypatch):
    data = families(200, 1, 1.0, -1.0)
    data["subject"] = data["subject"].where(data.index >= 6, data.index // 2)
    monkeypatch.setattr(feasibility, "EXACT_SUBJECT_ROWS", 100)
    assert quiet_fit(data, **OPTIONS, **SHORT).diagnostics()["likelihood"] == "exact"
    monkeypatch.setattr(feasibility, "LATENT_ROWS", 100)
    assert warned(quiet_fit(data, **OPTIONS, **SHORT), "variance is too uncertain")


def test_a_checkpoint_of_format_1_resumes_with_its_exact_chains(tmp_path, monkeypatch):
    data, options = families(100, 2, 1.0, 0.0), {"checkpoint": tmp_path, **OPTIONS, **SHORT}
    exact = quiet_fit(data, **options)
    manifest = tmp_path / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 1}))
    monkeypatch.setattr(feasibility, "EXACT_SUBJECT_ROWS", 100)
    assert feasibility.needs_expansion(len(data), 100, is_split=False)
    resumed = quiet_fit(data, **options)
    assert resumed.diagnostics()["likelihood"] == "exact"
    assert_identical(resumed, exact)
