"""Cox's partial likelihood, residuals, checks and survival curves, against R's survival package."""

import json
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fbkmr_jax as fb
from fbkmr_jax.families.cox import Cox
from fbkmr_jax.families.family import Noise
from fbkmr_jax.families.risk_sets import event_rows, risk_sets, risk_totals, while_at_risk
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.report.digest import Digest
from fbkmr_jax.results.survival import pooled_trends, trend_tests
from tests.fitting import SHORT
from tests.helpers import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")

DATA, KNOWN = pd.read_csv(REFERENCE / "survival.csv"), json.loads((REFERENCE / "survival.json").read_text())
ETA = (0.5 * DATA["x1"] - 0.3 * DATA["z1"]).to_numpy()
OBSERVED = Observed(
    DATA["y"].values, np.ones(len(DATA)), np.zeros(len(DATA)), DATA["time"].values, DATA["entry"].values
)


@pytest.mark.parametrize(
    ("name", "change"),
    [("entry", {}), ("no_entry", {"entry": None}), ("weighted", {"weight": 1.0 + (DATA.index.values + 1) % 3})],
)
def test_the_partial_likelihood_with_ties_is_that_of_coxph(name, change):
    observed = OBSERVED._replace(**change)
    with jax.enable_x64(True):
        value = float(jax.jit(Cox().log_likelihood)(ETA, observed, risk_sets(observed), None))
    assert value == pytest.approx(KNOWN["log_likelihood"][name], abs=1e-4)


def test_the_rows_share_out_the_partial_likelihood():
    total = Cox().row_log_density(ETA[None], OBSERVED, Noise()).sum()
    assert total + DATA["y"].sum() == pytest.approx(KNOWN["log_likelihood"]["entry"], abs=1e-4)


def test_martingale_residuals_are_those_of_coxph():
    expected = Cox().expected_events(ETA, OBSERVED, risk_sets(OBSERVED))
    np.testing.assert_allclose((OBSERVED.y - expected)[:10], KNOWN["martingale"], atol=1e-9)


def test_the_check_of_proportional_hazards_is_that_of_cox_zph():
    terms = DATA[["z1", "x1"]].to_numpy()
    np.testing.assert_allclose(
        trend_tests(terms, terms @ KNOWN["coefficients"], OBSERVED)[:, 2], KNOWN["zph_chi2"], 1e-5
    )


def test_imputations_trends_are_pooled_as_by_mice():
    """R's mice::pool.scalar(c(0.5, 0.9, 1.3), c(0.3, 0.35, 0.4)^2), and the t test of its result."""
    tables = [pd.DataFrame({"trend": [trend], "sd": sd}) for trend, sd in [(0.5, 0.3), (0.9, 0.35), (1.3, 0.4)]]
    found = pooled_trends(tables).loc[0, ["trend", "sd", "df", "p_value"]]
    np.testing.assert_allclose(found, [0.9, 0.580947501931, 5.005645751953, 0.181955700698], 1e-6)


def test_an_effect_that_stops_is_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 2))
    early, late = rng.exponential(np.exp(-x[:, 0])), 0.5 + rng.exponential(size=1000)
    observed = Observed(np.ones(1000), np.ones(1000), 0, np.where(early < 0.5, early, late))
    trend, _, _, p = trend_tests(np.c_[x, np.ones(1000)], 0.5 * x[:, 0], observed).T
    assert trend[0] < -0.5
    assert p[0] < 1e-6 < 0.001 < p[1]
    assert np.isnan(p[2])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), st.booleans()), min_size=1, max_size=12))
def test_risk_sets_follow_their_definition(rows):
    entry, span, event = np.array([(0, 0, True), *rows], float).T
    time, hazards = entry + span, np.exp(np.cos(np.arange(len(entry))))
    observed = Observed(event, np.ones(len(time)), 0, time, entry)
    sets = risk_sets(observed)
    when = time[event_rows(observed, sets), None]
    tied = (time == when) & (event == 1)
    at_risk = ((entry < when) & (when <= time) | (time == when)) - tied * sets.spent[: len(when), None]
    np.testing.assert_allclose(risk_totals(hazards, sets)[: len(when)], at_risk @ hazards)
    np.testing.assert_allclose(while_at_risk(sets.weight, sets), at_risk.sum(0), atol=1e-12)


@cache
def fitted(covariate):
    options = {"family": "cox", "time": "time", "entry": "entry", "chains": 2, "warmup": 200, "draws": 500, "thin": 3}
    return fb.fit(DATA, "y", ["z1"], [covariate], progress=False, **options)


@pytest.mark.long
def test_without_effects_the_curves_and_bands_are_those_of_survfit():
    table = fitted("z2").survival(DATA[["z1"]].median(), KNOWN["times"])
    sd = np.array(KNOWN["unadjusted"]["sd"])
    # The ends of a band from 1,000 draws err by about 0.09 sd, and survfit's are a normal approximation.
    for column, sds in {"estimate": 0.2, "sd": 0.12, "lower": 0.45, "upper": 0.45}.items():
        assert (np.abs(table[column] - KNOWN["unadjusted"][column]) < sds * sd).all(), column


@pytest.mark.long
def test_curves_are_averaged_over_the_covariates():
    table = fitted("x1").survival(DATA[["z1"]].median(), KNOWN["times"])
    assert (np.abs(table["estimate"] - KNOWN["averaged_over_x1"]) < 0.2 * table["sd"]).all()


@pytest.mark.long
def test_a_saved_fit_has_every_table_and_its_report(tmp_path):
    fitted("x1").save(tmp_path / "fit.nc")
    fit = fb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(fit.survival(), fitted("x1").survival())
    assert {"survival", "proportional_hazards", "overall_effect_hazard_ratio"} <= set(Digest(fit).names)
    assert list(fit.proportional_hazards().index) == ["h", "beta[x1]"]
    assert abs(fit.h(DATA)["estimate"].mean()) < 1e-3
    assert abs(np.log(fit.predict(DATA)["estimate"]).mean()) < 0.02
    assert abs(fit.residuals()["residual"].sum()) < 1e-8
    with pytest.warns(fb.FitWarning, match="No row is followed beyond"):
        assert fit.survival({"z1": 0}, [0, 99])["estimate"].tolist() == pytest.approx([1, np.nan], nan_ok=True)
    with pytest.raises(fb.DataError, match="times must be"):
        fit.survival(times=[-1])
    with pytest.raises(fb.DataError, match="link, hazard_ratio"):
        fit.overall_effect(scale="odds_ratio")
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Adjusted survival curves" in page
    assert 'class="failure"' not in page
    assert len(fit.plot.survival(DATA[:2], labels={"time": "Years"}).axes[0].lines) == 2
    assert fit.plot.proportional_hazards().axes


@pytest.mark.long
def test_hazards_that_are_not_proportional_lead_the_report(tmp_path):
    rng, data = np.random.default_rng(0), fb.simulate(400, 2)
    # The effect of z1 reverses at time 1.
    early, late = rng.exponential(2 * np.exp(-data["z1"])), 1 + rng.exponential(np.exp(data["z1"] / 3))
    data = data.assign(time=np.where(early < 1, early, late), y=1, chosen=data.index >= 20)
    with pytest.warns(fb.FitWarning, match="do not look proportional for the exposures"):
        fit = fb.fit(data, "y", ["z1"], family="cox", time="time", subpopulation="chosen", selection=False, **SHORT)
    fit.report(tmp_path / "report.html")
    top = (tmp_path / "report.html").read_text().split("<nav")[0]
    assert top.count("do not look proportional for the exposures") == 1
    assert "Subpopulation: chosen, which leaves out 20 rows." in top
    assert ".overall_effect(scale='hazard_ratio'), .proportional_hazards()" in repr(fit)
