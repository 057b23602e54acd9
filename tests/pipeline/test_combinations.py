"""Pooling, the median and the mixture, end to end."""

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from benchmarks.robustness import CORRUPT, corrupted
from fbkmr_jax.inference import planner
from fbkmr_jax.pipeline import recording
from fbkmr_jax.results.inference_data import arviz
from fbkmr_jax.text.messages import speaking
from tests.fitting import SHORT, assert_same_fit, quiet_fit, warned

MODEST = {"warmup": 200, "draws": 150, "thin": 2}


@pytest.fixture(scope="module")
def data():
    return fb.simulate(576, seed=3)


@pytest.fixture(scope="module")
def pooled(data):
    return quiet_fit(data, subsets=6)


@pytest.mark.long
def test_pooled_is_the_dense_unsplit_posterior(data, pooled):
    assert pooled.diagnostics()["solver"] == "compressed"
    assert_same_fit(pooled, quiet_fit(data, subsets=1, solver="dense", chains=2, seed=1, **MODEST), data[:8])


@pytest.mark.long
def test_final_chains_run_on_until_they_are_adequate(data, pooled):
    assert pooled.diagnostics()["max_pip_mcse"] <= 0.0125
    fit = quiet_fit(data[:96], chains=1, thin=1)
    assert fit.diagnostics()["iterations"] > 1000 + 500
    assert fit.summary().loc[["lambda", "r[z1]", "r[z2]"], "ess_bulk"].min() >= 400
    fixed = quiet_fit(data[:96], **SHORT)
    assert fixed.diagnostics()["iterations"] == 100
    assert warned(fixed, "not converged")


def test_each_subset_has_the_diagnostics_of_its_own_chains(data, monkeypatch):
    monkeypatch.setattr(recording, "SUBSETS_A_TASK", 4)
    fit, az = quiet_fit(data, subsets=6, **SHORT), arviz()
    for label, row in fit.subsets().iterrows():
        own = fit.to_arviz(subset=label).posterior
        watched = [own["lambda"].values, own["sigma2"].values, own["r"].values.sum(-1)]
        assert row["r_hat"] == pytest.approx(max(float(az.rhat(values)) for values in watched))
        assert row["ess_bulk"] == pytest.approx(min(float(az.ess(values)) for values in watched))


@pytest.mark.long
def test_the_median_has_the_full_datas_width_and_the_mixture_a_subsets(data, pooled):
    whole = pooled.summary().loc["beta[x]"]
    for combine, widening in (("median", 1), ("mixture", np.sqrt(6))):
        beta = quiet_fit(data, subsets=6, combine=combine).summary().loc["beta[x]"]
        assert 0.85 < beta["sd"] / whole["sd"] / widening < 1.7
        assert abs(beta["estimate"] - whole["estimate"]) < 2 * whole["sd"]


@pytest.mark.long
@pytest.mark.parametrize("combine", ["median", "mixture"])
def test_subsets_that_cannot_see_the_signal_get_a_warning(combine):
    with pytest.warns(fb.FitWarning, match='pulled toward zero.*combine="pooled"'):
        fb.fit(fb.simulate(576, noise_sd=15.0), "y", ["z1", "z2", "z3", "z4"], ["x"], subsets=6, combine=combine)


@pytest.mark.long
@pytest.mark.parametrize(("covariates", "limit"), [("one", 0.015), ("year", 0.015), ("39", 0.022)])
def test_the_median_outvotes_corrupt_subsets(covariates, limit):
    data, truth = corrupted(0, covariates)
    fit = quiet_fit(data, subsets="subset", combine="median", warmup=150, draws=60, thin=2, solver="dense")
    assert fit.subsets()["weight"][CORRUPT].sum() < 0.02
    assert fit.summary().loc["sigma2", "estimate"] == pytest.approx(0.5, rel=0.15)
    assert np.mean((fit.predict(data[:500])["estimate"] - truth[:500]) ** 2) < limit


@pytest.mark.long
def test_pooled_drops_corrupt_subsets_and_is_the_fit_of_the_rest():
    data, _ = corrupted(1)
    fit = quiet_fit(data, subsets="subset", draws=150)
    assert fit.diagnostics()["dropped_subsets"] == CORRUPT
    assert list(fit.subsets().query("weight == 0").index) == CORRUPT
    assert warned(fit, "0 (residual variance), 3 (exposure-response surface), 7 (residual variance), 12 (exposure")
    assert_same_fit(fit, quiet_fit(data[~data["subset"].isin(CORRUPT)], subsets=1, draws=150, seed=1), data[:4])


def test_without_robustness_or_enough_voters_nothing_is_dropped(data):
    spoilt = data.assign(site=data.index % 6, y=data["y"] + 50 * (data.index % 6 == 0))
    assert quiet_fit(spoilt, subsets="site", **SHORT).diagnostics()["dropped_subsets"] == [0]
    assert quiet_fit(spoilt, subsets="site", robust=False, **SHORT).diagnostics()["dropped_subsets"] == []
    assert quiet_fit(spoilt.query("site < 4"), subsets="site", **SHORT).diagnostics()["dropped_subsets"] == []


def test_scattered_wild_outcomes_are_named(data, pooled):
    wild = list(range(5, 576, 40))
    fit = quiet_fit(data.assign(y=data["y"].mask(data.index.isin(wild), 300.0)), subsets=6, robust=False, **SHORT)
    assert sorted(fit.diagnostics()["wild_rows"]) == wild
    with speaking("shell"):
        assert "diagnostics.csv lists them" in warned(fit, "300 in data row 46 (index 45)")[0]
    assert not pooled.diagnostics()["warnings"]


def test_weights_do_not_depend_on_units_or_origin(data):
    year = data.assign(x_year=data.index % 12 + 2001.0)
    moved = year.assign(x_year=(year["x_year"] - 2006) / 10, y=1000 * year["y"] + 5e4)
    first, second = (quiet_fit(rows, subsets=6, combine="mixture", **SHORT).subsets() for rows in (year, moved))
    np.testing.assert_allclose(first["weight"], second["weight"], atol=1e-3)


@pytest.mark.long
def test_only_pooled_gives_a_covariate_that_is_constant_within_subsets(data):
    site = pd.Series(np.array(list("abcdef"))[data.index % 6])
    sites = data.assign(x_site=site, y=data["y"] + 3 * (site == "c"))
    pooled, median = (quiet_fit(sites, subsets="x_site", combine=c, **MODEST) for c in ("pooled", "median"))
    coefficient = pooled.summary().loc["beta[x_site[c]]"]
    assert abs(coefficient["estimate"] - 3) < 4 * coefficient["sd"]
    assert np.isnan(median.summary().loc["beta[x_site[c]]", "estimate"])
    assert warned(median, "x_site[c]")
    assert median.summary().loc["beta[x]", "estimate"] == pytest.approx(2, abs=0.1)
    assert median.residuals()["residual"].groupby(site).mean().abs().max() < 0.5


def test_an_unreachable_accuracy_is_reported(data):
    with pytest.warns(fb.FitWarning, match="compression is inaccurate.* raise max_rank"):
        fit = fb.fit(data, "y", ["z1", "z2", "z3", "z4"], ["x"], solver="compressed", max_rank=4, **MODEST)
    assert fit.diagnostics()["compression_error"] > 1
    with speaking("shell"):
        assert "raise --max-rank, or use --solver dense" in warned(fit, "compression is inaccurate")[0]


@pytest.mark.long
def test_skewed_tied_exposures_compress_accurately(data):
    skewed = data.assign(z1=np.exp(1.5 * data["z1"]), z2=data["z2"].clip(lower=0))
    fit = quiet_fit(skewed, solver="compressed", draws=200)
    assert fit.diagnostics()["compression_error"] < 0.25
    far_out = skewed.nlargest(3, "z1")
    assert_same_fit(
        fit, quiet_fit(skewed, solver="dense", chains=2, seed=1, **MODEST), pd.concat([far_out, skewed[:3]])
    )


@pytest.mark.long
def test_a_probit_posterior_weighed_afterwards_is_that_tested_in_the_chain(monkeypatch):
    data, options = fb.simulate(2000, exposures=2, family="binomial", event_rate=0.2), {"draws": 400, "max_rank": 48}
    exact = quiet_fit(data, family="binomial", subsets=1, **options)
    monkeypatch.setattr(planner, "fits_in_chain", lambda *_: False)
    pooled = quiet_fit(data, family="binomial", subsets=5, seed=1, **options)
    assert (pooled.diagnostics()["stand_in"], exact.diagnostics()["stand_in"]) == ("afterwards", "chain")
    ours, theirs = (
        pd.concat([fit.overall_effect([0.1, 0.25, 0.75, 0.9]), fit.single_exposure_effects()[:6], fit.summary()[:1]])
        for fit in (pooled, exact)
    )
    assert (abs(ours["estimate"] - theirs["estimate"]) / theirs["sd"]).max() < 0.25
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


def test_the_isotropic_kernel_has_one_r_and_finds_h(data):
    fit = quiet_fit(data[:96], kernel="isotropic", **MODEST)
    assert fit.summary().filter(like="r[", axis=0)["estimate"].nunique() == 1
    assert (fit.pips()["pip"] == 1).all()
    assert np.corrcoef(fit.h(data)["estimate"], data["h_true"])[0, 1] > 0.9


def test_a_model_that_cannot_be_pooled_at_this_size_is_refused():
    with pytest.raises(fb.DataError, match="need float64"):
        quiet_fit(fb.simulate(6000), subsets=1, precision="float32")
    with pytest.raises(fb.DataError, match=r'at most 50,000 rows.*combine="median"'):
        quiet_fit(fb.simulate(60_000), solver="low_rank")
