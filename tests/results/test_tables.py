"""The tables, against the same quantities worked out from the draws by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import fbkmr_jax as fb
from fbkmr_jax.posterior import interpolation
from fbkmr_jax.results.inference_data import arviz
from tests.fitting import SHORT, quiet_fit

EXPOSURES = ["z1", "z2", "z3", "z4"]


@pytest.fixture(scope="module")
def data():
    return fb.simulate(96).assign(x=lambda d: d["x"] + 2000, y=lambda d: 10 * d["y"])


@pytest.fixture(scope="module")
def fit(data):
    return quiet_fit(data, warmup=200, draws=300, thin=2, chains=2)


def profile(data, rest, **quantiles):
    return pd.DataFrame([{name: data[name].quantile(quantiles.get(name, rest)) for name in EXPOSURES}])


def assert_summarises(row, draws, centre=np.mean, level=0.95, tolerance=1e-5):
    expected = [centre(draws), draws.std(ddof=1), *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])]
    np.testing.assert_allclose(row[["estimate", "sd", "lower", "upper"]].astype(float), expected, rtol=tolerance)


def test_effects_are_contrasts_of_joint_draws(data, fit):
    def h(rest, **quantiles):
        return fit.h_draws(profile(data, rest, **quantiles))[:, 0]

    assert_summarises(fit.overall_effect([0.9], reference=0.25, level=0.8).iloc[0], h(0.9) - h(0.25), level=0.8)
    assert_summarises(fit.overall_effect([0.9], exposures=["z2"]).iloc[0], h(0.5, z2=0.9) - h(0.5))
    single = fit.single_exposure_effects().set_index(["exposure", "others"])
    low, high = (h(rest, z2=0.75) - h(rest, z2=0.25) for rest in (0.25, 0.75))
    assert_summarises(single.loc["z2", 0.75], high)
    assert_summarises(fit.interaction_effects().iloc[1], high - low)
    assert_summarises(fit.univariate_response(3, others=0.25).iloc[2], h(0.25, z1=1.0) - h(0.5))
    assert_summarises(fit.contrast(profile(data, 0.9), profile(data, 0.1)).iloc[0], h(0.9) - h(0.1))
    slices = fit.bivariate_response([("z1", "z2")], points=2, levels=[0.4], span=(0.3, 0.6))
    assert_summarises(slices.iloc[1], h(0.5, z1=0.6, z2=0.4) - h(0.5))
    assert (fit.overall_effect([0.5])[["estimate", "sd"]] == 0).all(axis=None)


def test_predictions_add_the_covariates_to_h_in_the_datas_units(data, fit):
    beta = fit.to_arviz().posterior["beta"].values.ravel()
    assert beta.mean() == pytest.approx(20, abs=4 * beta.std())
    assert_summarises(fit.predict(data[7:8]).loc[7], fit.h_draws(data[7:8])[:, 0] + beta * data["x"][7])
    residuals = fit.residuals()
    np.testing.assert_allclose(residuals["fitted"], fit.predict(data)["estimate"], atol=1e-4)
    np.testing.assert_allclose(residuals.sum(axis=1), data["y"])
    assert residuals["residual"].std() == pytest.approx(10 * np.sqrt(0.5), rel=0.3)


def test_r_is_summarised_by_its_median_given_inclusion(fit):
    r = fit.to_arviz().posterior["r"].sel(exposure="z3").values
    assert fit.summary().loc["r[z3]", "estimate"] == pytest.approx(np.median(r[r > 0]))
    assert fit.pips().loc["z3", "pip"] == pytest.approx((r > 0).mean())


def test_arviz_gets_the_chains_and_predictive_draws(data, fit):
    found = fit.to_arviz()
    assert found.posterior["eta"].dims == ("chain", "draw", "exposure")
    assert float(arviz().ess(found, var_names=["sigma2"])["sigma2"]) == pytest.approx(
        fit.summary()["ess_bulk"]["sigma2"]
    )
    replicated = found.posterior_predictive["y"].values.reshape(-1, 96)
    np.testing.assert_allclose(found.observed_data["y"], data["y"])
    variance = fit.predict(data)["sd"] ** 2 + fit.summary().loc["sigma2", "estimate"]
    assert (replicated.var(0) / variance).mean() == pytest.approx(1, abs=4.5 * np.sqrt(2 / replicated.size) + 0.01)


def test_risks_are_averaged_over_the_observed_covariates():
    data = fb.simulate(96, family="binomial", event_rate=0.3)
    fit = quiet_fit(data, family="binomial", **SHORT)
    linear = fit.to_arviz().posterior["beta"].values.reshape(-1, 1) * data["x"].values
    high, middle = (ndtr(fit.h_draws(profile(data, quantile)) + linear).mean(1) for quantile in (0.9, 0.5))
    assert_summarises(fit.overall_effect([0.9], scale="risk_difference").iloc[0], high - middle, tolerance=1e-3)
    assert_summarises(fit.overall_effect([0.9], scale="risk_ratio").iloc[0], high / middle, np.median, tolerance=1e-3)
    assert_summarises(fit.predict(data[:1]).iloc[0], ndtr(fit.h_draws(data[:1])[:, 0] + linear[:, 0]))


@pytest.mark.parametrize(("mean_only", "many"), [(False, 20_000), (True, 20_000), (False, 0)])
def test_interpolation_at_many_profiles_keeps_its_accuracy_far_out(fit, monkeypatch, mean_only, many):
    monkeypatch.setattr(interpolation, "MANY_PROFILES", many)
    monkeypatch.setattr(interpolation, "EXACT_WORK", 0)
    z, surface = np.random.default_rng(0).standard_t(3, (8000, 4)), fit.contents.record.surface
    evaluator = interpolation.Evaluator(surface, z, mean_only)
    assert evaluator.basis is not None
    some = z[np.argsort(np.abs(z).max(1))[np.r_[0:8000:40, 7950:8000]]]
    exact = surface.at(some)
    centred_sd = (exact - exact.mean(1, keepdims=True)).std(0)
    assert (abs(evaluator.at(some).mean(0) - exact.mean(0)) / centred_sd).max() < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.overall_effect([75]), "0.75 for the 75th"),
        (lambda fit: fit.summary(level=95), "0.95 for 95%"),
        (lambda fit: fit.overall_effect(scale="risk_ratio"), "only to a binary"),
        (lambda fit: fit.single_exposure_effects(change=[0.5]), "two numbers"),
        (lambda fit: fit.univariate_response(exposures=["z9"]), "z9"),
        (lambda fit: fit.bivariate_response([("z1", "z1")]), "different exposures"),
        (lambda fit: fit.contrast(np.zeros((2, 4)), np.zeros((3, 4))), "2 profiles with 3"),
        (lambda fit: fit.to_arviz(subset=5), "no subset 5"),
    ],
)
def test_a_bad_argument_is_refused(fit, call, message):
    with pytest.raises(fb.DataError, match=message):
        call(fit)
