"""Fits with strata(), against least squares within the strata and against the strata's own Nelson-Aalen curves."""

from dataclasses import replace

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro.infer.util import log_density

import fbkmr_jax as fb
from fbkmr_jax.analyses.refitting import design_of
from fbkmr_jax.report.digest import Digest
from tests.fitting import SHORT, quiet_fit, warned
from tests.helpers import assert_agrees, mean_and_error, sd_and_error

pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")


def sets_of(sets, size):
    """Rows whose set bears on their exposures, their covariate and their predictor."""
    rng, codes = np.random.default_rng(sets), np.repeat(np.arange(sets), size)
    shared = rng.normal(size=sets)[codes]
    data = pd.DataFrame({name: shared + rng.normal(size=len(codes)) for name in ("z1", "z2", "x")})
    return data.assign(set=codes, age=shared, sex=codes % 2), (0.6 * data.z1 + 0.4 * data.x - 2 * shared), rng


def centred(values, data, weights):
    return values - values.mul(weights, axis=0).groupby(data.set).transform("sum").div(
        weights.groupby(data.set).transform("sum"), axis=0
    )


@pytest.fixture(scope="module")
def siblings():
    data, eta, rng = sets_of(60, 2)
    data["y"] = eta + 1000 * data.age + rng.normal(size=len(data))
    return data, quiet_fit(data, "x + age + strata(set)", modifier="sex", **SHORT | {"draws": 150})


def test_siblings_are_compared_with_one_another(siblings):
    data, fit = siblings
    x, y = (data[names].diff()[1::2].to_numpy() for names in (["x", "z1"], "y"))
    slopes, squares = np.linalg.lstsq(x, y)[:2]
    summary = fit.summary()
    assert summary.loc["beta[x]", "estimate"] == pytest.approx(slopes[0], abs=summary.loc["beta[x]", "sd"] / 2)
    assert summary.loc["sigma2", "estimate"] == pytest.approx(squares[0] / 2 / 58, rel=0.15)
    assert summary.loc[["beta[age]", "beta[sex[1]]"]].isna().all(axis=None)
    assert fit.h(data)["estimate"].mean() == pytest.approx(0, abs=1e-6)
    assert fit.residuals()["residual"].groupby(data.set).sum().abs().max() < 1e-8
    assert not warned(fit, "No subset") + warned(fit, "wild") + warned(fit, "may not be independent")


def test_what_needs_a_baseline_is_refused(siblings):
    data, fit = siblings
    with pytest.raises(fb.DataError, match="A prediction needs a baseline"):
        fit.predict(data)
    with pytest.raises(fb.DataError, match="others of its stratum"):
        fit.to_arviz(log_likelihood=True)
    with pytest.raises(fb.DataError, match="arbitrary constant in each level"):
        fit.contrast(data[:1], data[2:3])
    assert np.isfinite(fit.contrast(data[:1], data[1:2])).all(axis=None)
    matched = fit.contents._replace(coding=replace(fit.contents.coding, family="binomial", link="logit"))
    with pytest.raises(fb.DataError, match=r"risk_ratio.*needs a baseline.*odds_ratio"):
        type(fit)(matched).overall_effect(scale="risk_ratio")
    with pytest.raises(fb.DataError, match="scenario's risk needs a baseline"):
        type(fit)(matched).scenario({"z1": 0})
    with pytest.raises(fb.DataError, match="not fitted needs a baseline"):
        fit.scenario({"z1": 0}, data)


def test_a_hazard_ratio_is_against_the_average_of_all_strata(siblings):
    """What is constant within the strata, as age is, belongs to the baseline."""
    data, fit = siblings
    cox = type(fit)(fit.contents._replace(coding=replace(fit.contents.coding, family="cox")))
    eta = fit.h_draws(data) + fit.contents.record.draws.flat().beta[:, :1] * data.x.to_numpy()
    expected = np.median(np.exp(eta - eta.mean(1, keepdims=True)), axis=0)
    np.testing.assert_allclose(cox.predict(data.drop(columns="set"))["estimate"], expected, rtol=1e-4)


def test_a_scenario_starts_from_the_observed_outcomes(siblings):
    data, fit = siblings
    effects = fit.h_draws(data.assign(z1=data.z1.clip(upper=0))) - fit.h_draws(data)
    table = fit.scenario({"z1": "minimum(z1, 0)"})
    assert table.loc["before", ["estimate", "sd"]].tolist() == pytest.approx([data.y.mean(), 0])
    expected = [effects.mean(), effects.mean(1).std(ddof=1)]
    assert table.loc["difference", ["estimate", "sd"]].tolist() == pytest.approx(expected, rel=1e-5)
    counts = (data.index.to_numpy() % 4.0) * (data.set > 0).to_numpy()
    contents = fit.contents._replace(
        coding=replace(fit.contents.coding, family="poisson"), rows=fit.contents.rows._replace(outcome=counts)
    )
    table = type(fit)(contents).scenario({"z1": "minimum(z1, 0)"}, by="set")
    assert table.loc["cases", "estimate"].sum() == pytest.approx(counts @ (1 - np.exp(effects).mean(0)), rel=1e-5)
    assert table.loc["ratio", "estimate"].isna().tolist() == [True] + [False] * 59


def test_it_is_saved_whole_and_has_every_table(siblings, tmp_path):
    data, fit = siblings
    fit.save(tmp_path / "fit.nc")
    again = fb.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(design_of(again.contents).strata, data.set)
    assert "strata(set), which number 60" in repr(again)
    digest = Digest(again)
    assert all(len(digest.table(name)) for name in digest.names if name != "bivariate_response")
    pd.testing.assert_frame_equal(digest.table("residuals"), fit.residuals())


def test_the_numpyro_model_has_the_likelihood_of_the_differences(siblings):
    data, options = siblings[0], {"selection": False, "terms": "strata(set)"}
    arrays, found = (data.y.to_numpy(), data[["z1"]].to_numpy(), data[["x"]].to_numpy()), []
    with jax.enable_x64(True):
        for beta, precision in ((0.0, 1.0), (0.5, 3.0)):
            sites = {"beta": np.array([beta]), "precision": precision, "lambda": 1.0, "slab": np.ones(1)}
            sites["h_raw"] = np.zeros(len(data))
            trace = log_density(fb.bkmr_model, arrays, options | {"data": data}, sites)[1]
            differences = (data.y - beta * data.x).diff()[1::2].to_numpy()
            expected = numpyro.distributions.Normal(0, np.sqrt(2 / precision)).log_prob(differences).sum()
            found.append(float(trace["y"]["fn"].log_factor - expected))
    assert found[0] == pytest.approx(found[1])


@pytest.mark.long
def test_overdispersion_is_found_and_clusters_allow_for_it():
    data, _, rng = sets_of(150, 4)
    data = data.round({"z1": 0, "z2": 0})  # so that h cannot follow the noise, which is slow
    data["y"] = rng.poisson(np.exp(0.2 * data.z1 + 0.1 * data.x - data.age + 2.5) * rng.gamma(10, 0.1, len(data)))
    run = {"family": "poisson", "solver": "compressed", "chains": 2, "warmup": 200, "draws": 400}
    plain, robust = (quiet_fit(data, "x + strata(set)", **run, **more) for more in ({}, {"psu": "set"}))
    assert "psu=" in warned(plain, "overdispersed")[0]
    assert not warned(robust, "overdispersed")
    table = robust.residuals()
    x = centred(data[["x", "z1"]], data, table["fitted"])
    inverse = np.linalg.inv(x.T @ x.mul(table["fitted"], axis=0))
    scores = x.mul(table["residual"], axis=0).groupby(data.set).sum() @ inverse[0]
    for fit, expected in ((plain, np.sqrt(inverse[0, 0])), (robust, np.linalg.norm(scores))):
        assert_agrees(*sd_and_error(fit.contents.record.draws.beta[..., 0]), expected, 0.01 * expected)
    assert np.linalg.norm(scores) > 1.5 * np.sqrt(inverse[0, 0])


@pytest.mark.long
def test_each_stratum_has_its_own_survival():
    data, eta, rng = sets_of(3, 150)
    waits = rng.exponential(np.exp(eta.groupby(data.set).transform("mean") - eta)) ** (1 + data.set)
    data = data.assign(time=np.minimum(waits, 1 + data.set), y=waits < 1 + data.set, set=np.array([*"cab"])[data.set])
    fit = quiet_fit(data, "x + strata(set)", family="cox", time="time", chains=2, warmup=200, draws=200)
    table = fit.survival(data[:1], [0.5, 1.5]).set_index(["stratum", "time"])
    beta = mean_and_error(fit.contents.record.draws.beta)[0][0]
    h = fit.h(data)["estimate"]
    for name, own in data.assign(hazard=np.exp(h + beta * data.x)).groupby("set"):
        baseline = sum(1 / own.hazard[own.time >= time].sum() for time in own.time[own.y & (own.time <= 0.5)])
        expected, found = np.exp(-baseline * np.exp(h[0] + beta * own.x)).mean(), table.loc[name, 0.5]
        assert found["estimate"] == pytest.approx(expected, abs=found["sd"] / 2)
    assert table["estimate"].isna().tolist() == [False] * 5 + [True]
    for rows in (None, data[::-1]):
        risks = fit.scenario(data.loc[0, ["z1", "z2"]].to_dict(), rows, "set", 0.5).loc["after"].set_index("level")
        assert np.allclose(1 - risks["estimate"], table.xs(0.5, level="time")["estimate"][risks.index], atol=2e-3)
    with pytest.raises(fb.DataError, match=r"no row of 'c' is followed until 1\.5"):
        fit.scenario({"z1": 0}, time=1.5)
    assert fit.survival(strata="b")["stratum"].unique().tolist() == ["b"]
    with pytest.raises(fb.DataError, match="not 'd'"):
        fit.survival(strata=["a", "d"])
    assert [panel.get_title() for panel in fit.plot.survival().axes] == ["set = a", "set = b", "set = c"]
