"""A binary outcome with a random intercept: its exact likelihood, and the posterior that its approximation leads to."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro.distributions import Uniform
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

import fbkmr_jax as fb
from fbkmr_jax.sampling.exact import POWER, expand
from tests.fitting import quiet_fit, warned
from tests.helpers import assert_agrees, mean_and_error, one_core, problem_of, sd_and_error

OPTIONS = {"family": "binomial", "subject": "subject", "subsets": 1}
# So small a lambda leaves h a constant, which a grid can take as the intercept.
FLAT_H = fb.Priors(lambda_=fb.Priors.gamma(1e-6, 1e-6), lambda_subject=fb.Priors.gamma(10, 10))


def density_and_slopes(likelihood, predictor, extras):
    score, _, extra_score, cross, information = expand(likelihood, predictor, 0 * predictor, extras)
    return likelihood.log_density(predictor, extras), score, extra_score[0], cross[0], information[0, 0]


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.sampled_from([1, 2, 5, 60]), st.floats(0.01, 4), st.floats(-2.5, 1))
@example(seed=1, size=60, lambda_subject=1.0, level=0.0)  # one large subject, whose rows nearly all have one outcome
def test_the_quadrature_has_the_value_and_slopes_of_the_integrated_likelihood(seed, size, lambda_subject, level):
    rng, grid, subject = np.random.default_rng(seed), np.linspace(-9, 9, 4001), np.arange(60) // size
    predictor, direction = level + rng.normal(0, 0.5, 60), rng.normal(1, 1, 60)
    y = 1.0 * (predictor + rng.normal(0, np.sqrt(lambda_subject), 60)[subject] + rng.normal(size=60) > 0)
    extra = lambda_subject ** (1 / POWER)

    def integrated(along, beyond):
        variance = (extra + beyond) ** POWER
        terms = log_ndtr((2 * y - 1) * (predictor + along * direction + np.sqrt(variance) * grid[:, None]))
        by_subject = logsumexp(terms.reshape(len(grid), -1, size).sum(2), b=np.gradient(ndtr(grid))[:, None], axis=0)
        return by_subject.sum() + np.log(0.1) - 0.1 * variance + (POWER - 1) * np.log(extra + beyond)

    steps = 1e-3 * np.arange(-1, 2)
    slopes = np.gradient(values := np.array([[integrated(a, t) for t in steps] for a in steps]), 1e-3)
    problem = problem_of(y, np.zeros((60, 1)), np.ones(60), subject, "binomial")
    at = np.pad(predictor, (0, 4)), np.array([extra])
    # As in a fit, the nodes are chosen by the information that the rows have here.
    weights = one_core().compute(type(problem.likelihood).information, problem.likelihood, *at)[:60]
    likelihood, _ = problem.likelihood.suited_to(at[1], problem.rows.noise.replace(weights=weights))
    found = one_core().compute(density_and_slopes, likelihood, *at)
    np.testing.assert_allclose(
        [found[0], found[1][:60] @ direction, found[2], found[3][:60] @ direction, found[4]],
        [
            values[1, 1],
            slopes[0][1, 1],
            slopes[1][1, 1],
            -np.gradient(slopes[0][1], 1e-3)[1],
            -np.diff(values[1], 2)[0] / 1e-6,
        ],
        rtol=5e-3,
        atol=2e-3 * 60 / size,  # for each subject
    )


def families(subjects, size, lambda_subject, level):
    """One two-valued covariate, and exposures that do nothing."""
    rng, rows = np.random.default_rng(0), subjects * size
    data = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["z1", "z2"]).assign(subject=np.arange(rows) // size)
    data["x"] = rng.integers(2, size=rows)
    intercepts = rng.normal(0, np.sqrt(lambda_subject), subjects)[data["subject"]]
    return data.assign(y=(level + 0.5 * data["x"] + intercepts + rng.normal(size=rows) > 0).astype(int))


def integrate(data, axes, rate=0.1):
    """The posterior means and sds of the intercept, beta and lambda_subject, on a grid."""
    cells = pd.crosstab(data["subject"], [data["x"], data["y"]])
    patterns, counts = np.unique(cells.to_numpy(), axis=0, return_counts=True)
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    nodes = np.linspace(-6, 6, 61)
    predictors = points[:, :1] + np.sqrt(points[:, 2:]) * nodes
    by_cell = np.stack([log_ndtr((2 * y - 1) * (predictors + x * points[:, 1:2])) for x, y in cells.columns], -1)
    log_posterior = logsumexp(by_cell @ patterns.T - nodes[:, None] ** 2 / 2, axis=1) @ counts
    weights = softmax(log_posterior - (points[:, :2] ** 2).sum(1) / 50 - rate * points[:, 2])
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)


@pytest.mark.long
@pytest.mark.parametrize("design", [(8000, 3, 1.0, -2.0), (300, 40, 0.1, -0.5)], ids=["small and rare", "large"])
def test_the_posterior_is_that_of_direct_integration(design):
    data = families(*design)
    fit = quiet_fit(data, priors=FLAT_H, draws=1000, **OPTIONS)
    assert fit.diagnostics()["likelihood"] == "exact"
    assert not fit.diagnostics()["warnings"]
    found = fit.contents.record.draws
    draws = np.dstack([fit.h_draws(data[:1]).reshape(found.sigma2.shape), found.beta, found.terms[0].values])
    mean, sd = integrate(data, np.linspace(-6, 6, 17) * draws.std((0, 1))[:, None] + draws.mean((0, 1))[:, None])
    assert_agrees(*mean_and_error(draws), mean, what="means")
    assert_agrees(*sd_and_error(draws), sd, what="sds")
    risk = ndtr((draws[..., 0] + draws[..., 1] * data["x"][0]) / np.sqrt(1 + draws[..., 2])).mean()
    assert fit.predict(data[:1])["estimate"].item() == pytest.approx(risk, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(("low", "high"), [(0.0, 1.0), (4.0, 4.1)])
def test_a_bounded_prior_on_the_variance_is_honoured(low, high):
    data, priors = families(150, 4, 2.0, -0.5), fb.Priors(lambda_=FLAT_H.lambda_, lambda_subject=Uniform(low, high))
    fit = quiet_fit(data, priors=priors, chains=2, warmup=400, draws=500, **OPTIONS)
    found = fit.contents.record.draws
    assert low < found.terms[0].values.min() < found.terms[0].values.max() < high
    draws = np.dstack([fit.h_draws(data[:1]).reshape(found.sigma2.shape), found.beta, found.terms[0].values])
    axes = [np.linspace(-1.8, 0.6, 21), np.linspace(-0.4, 1.6, 21), low + (high - low) * np.arange(0.5, 40) / 40]
    mean, sd = integrate(data, axes, rate=0)
    assert_agrees(*mean_and_error(draws), mean, what="means")
    assert_agrees(*sd_and_error(draws), sd, what="sds")


@pytest.mark.long
def test_covariates_of_whole_subjects_do_not_shrink_their_variance():
    """100 sites with 15 covariates, against a Gibbs sampler that draws each site's predictor on a grid."""
    rng, sites, size = np.random.default_rng(0), 100, 120
    x = rng.normal(size=(sites, 15))
    y = rng.normal(-1, 0.4, (sites, 1)) + rng.normal(size=(sites, size)) > 0
    data = families(sites, size, 0, 0).drop(columns="x").assign(y=y.ravel().astype(int))
    data[[f"x{j}" for j in range(15)]] = x.repeat(size, axis=0)
    fit = quiet_fit(data, priors=FLAT_H, **OPTIONS)
    assert fit.diagnostics()["likelihood"] == "exact"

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
    draws = fit.contents.record.draws.terms[0].values
    assert_agrees(*mean_and_error(draws), mean, error, "lambda_subject")


@pytest.mark.long
def test_a_risk_is_as_certain_as_the_rows_make_it_however_uncertain_the_variance():
    """Nearly all subjects have one row, so the overall risk has about the binomial standard error."""
    data = families(4000, 2, 1.0, -1.5).drop(columns="x")
    data["subject"] = np.where(data.index < 600, data["subject"], data.index)
    data = data[(data.index < 600) | (data.index % 2 == 0)]
    fit = quiet_fit(data, priors=FLAT_H, chains=2, draws=700, **OPTIONS)
    assert not fit.diagnostics()["warnings"]
    found = fit.contents.record.draws
    risks = ndtr(fit.h_draws(data[:1]).reshape(found.sigma2.shape) / np.sqrt(1 + found.terms[0].values[..., 0]))[
        ..., None
    ]
    risk, error = data["y"].mean(), data["y"].sem()
    assert_agrees(*mean_and_error(risks), risk, 0.025 * error, "risk")
    assert_agrees(*sd_and_error(risks), error, 0.01 * error, "its sd")


@pytest.mark.long
def test_a_level_with_no_event_gets_a_warning():
    data = families(1000, 2, 0.5, -1.5)
    data["x_level"] = ((data.index < 100) & (data["y"] == 0)).astype(int)
    fit = quiet_fit(data, priors=FLAT_H, chains=2, draws=150, **OPTIONS)
    assert warned(fit, "x_level")
    assert fit.summary().loc["beta[x_level]", "upper"] < 0


@pytest.mark.long
def test_a_variance_that_the_data_leave_open_is_that_of_direct_integration_or_gets_a_warning():
    data = families(200, 1, 1.0, -1.0)
    data["subject"] = data["subject"].where(data.index >= 6, data.index // 2)
    fit = quiet_fit(data, priors=FLAT_H, **OPTIONS)
    found = fit.contents.record.draws
    draws = np.dstack([fit.h_draws(data[:1]).reshape(found.sigma2.shape), found.beta, found.terms[0].values])
    mean, _ = integrate(data, [np.linspace(-10, 1, 45), np.linspace(-2, 7, 37), np.arange(0.5, 80)])
    assert warned(fit, "is too uncertain")  # shorter chains miss the tail, and do not know it
    if fit.diagnostics()["converged"]:
        assert_agrees(*mean_and_error(draws), mean, what="means")
    else:
        assert warned(fit, "not converged")
