"""Effects where quantiles tie, ratios, Monte Carlo errors, and the rows over which risks are averaged."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import ndtr

import fbkmr_jax as fb
from fbkmr_jax.results.contents import kept_rows
from fbkmr_jax.results.estimates import summarise_effect
from tests.fitting import SHORT, quiet_fit

ESTIMATES = ["estimate", "sd", "lower", "upper", "mcse"]


@pytest.fixture(scope="module")
def fit():
    """A binary fit with an exposure mostly at its limit, a rare category and one that is 1 in just half the rows."""
    rng, n = np.random.default_rng(0), 120
    data = pd.DataFrame({"lead": np.where(np.arange(n) < 96, 0.1, rng.uniform(1, 3, n)), "half": np.arange(n) % 2})
    data["well"] = pd.Categorical(np.where(np.arange(n) % 7, "no", "yes"))
    data["site"] = 1.0 * (np.arange(n) % 5 == 0)
    data["y"] = data["lead"] + 1.5 * (data["well"] == "yes") + rng.normal(size=n) > 1.5
    options = {"family": "binomial", "selection": False, "progress": False, **SHORT}
    with pytest.warns(fb.FitWarning):
        return fb.fit(data, "y", ["lead", "half", "well"], ["site"], **options)


def test_two_values_go_from_one_to_the_other_and_other_ties_give_no_number(fit):
    with pytest.warns(fb.FitWarning, match=r"equal for 'lead'.*change=\[0.1, 0.9\]"):
        table = fit.single_exposure_effects(others=0.5).set_index("exposure")
    assert table.loc["lead", ESTIMATES].isna().all()
    assert table.loc["well", ["from_value", "to_value"]].tolist() == [0, 1]
    expected = fit.contrast(*({"lead": 0.1, "half": 0, "well": level} for level in ("yes", "no")))
    assert_allclose(table.loc["well", ESTIMATES].astype(float), expected.loc[0, ESTIMATES])
    assert fit.single_exposure_effects(change=(0.1, 0.9))["estimate"].notna().all()
    assert "well is coded 0 for no and 1 for yes" in str(fit)


def test_the_overall_effect_says_what_does_not_move(fit):
    with pytest.warns(fb.FitWarning, match="do not move.*'lead' from quantile 0.25 to 0.75"):
        table = fit.overall_effect([0.25, 0.5, 0.75, 0.9])
    assert table["unmoved"].tolist() == ["lead, half, well", "", "lead, well", ""]
    assert table["estimate"].isna().tolist() == [True, False, False, False]
    assert set(table["value[half]"]) == {0, 1}


def test_interactions_and_curves_with_nothing_to_move(fit):
    with pytest.warns(fb.FitWarning, match="others="):
        assert fit.interaction_effects(change=(0.1, 0.9))["sd"].gt(0).all()
    with pytest.warns(fb.FitWarning, match="span="):
        assert fit.univariate_response(3, exposures="lead", span=(0.1, 0.7))["estimate"].isna().all()
    assert fit.univariate_response(9).groupby("exposure")["value"].agg(list)["well"] == [0, 1]
    assert set(fit.bivariate_response([("lead", "half")], 5)["value2"]) == {0, 1}


def risks(fit, profile, site):
    beta = fit.contents.record.draws.flat().beta
    return ndtr(fit.h_draws(profile) + beta * site).mean(1)


def test_a_ratio_is_its_median_and_risks_are_those_of_the_kept_rows(fit):
    high, low, contents = [3.0, 0, 0], [0.1, 0, 0], fit.contents
    site = contents.rows.covariates[:, 0]
    ratio = risks(fit, high, site) / risks(fit, low, site)
    assert_allclose(fit.contrast(high, low, scale="risk_ratio")["estimate"], np.median(ratio), rtol=0.01)
    assert ratio.mean() > 1.05 * np.median(ratio)

    record = contents.record._replace(subsets=contents.record.subsets._replace(weight=np.array([1.0, 0.0])))
    kept = kept_rows({k: np.flatnonzero(site == k) for k in (0, 1)}, record)
    from_prior = record.draws._replace(beta=np.random.default_rng(0).normal(0, 5, record.draws.beta.shape))
    dropped = fb.Fit(
        contents._replace(rows=contents.rows._replace(kept=kept), record=record._replace(draws=from_prior))
    )
    expected = (risks(fit, high, np.zeros(1)) - risks(fit, low, np.zeros(1))).mean()
    assert_allclose(dropped.contrast(high, low, scale="risk_difference")["estimate"], expected)


@pytest.mark.parametrize("median", [False, True])
def test_the_monte_carlo_error_is_the_spread_of_repeated_runs(median):
    noise = np.random.default_rng(0).normal(size=(4, 600, 400))
    runs = np.exp(0.3 * lfilter([1], [1, -0.8], noise, axis=1)[:, 100:])
    record = SimpleNamespace(
        imputations=1, draws=SimpleNamespace(sigma2=runs[..., 0]), diagnostics={"combine": "unsplit"}
    )
    estimate, *_, mcse = summarise_effect(runs.reshape(-1, 400), 0.95, record, median)
    assert mcse.mean() / estimate.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 400))


def test_the_report_explains_its_blanks(fit, tmp_path):
    with pytest.warns(fb.FitWarning):
        fit.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("change=[0.1, 0.9]", "do not move", "coded 0 for no", "MC error"))
    assert 'class="failure"' not in page


def test_a_two_valued_outcome_is_not_called_wild():
    data = fb.simulate(96)
    found = quiet_fit(data.assign(y=1.0 * (data.index % 24 == 0)), **SHORT).diagnostics()
    assert 'family="binomial"' in found["warnings"][0]
    assert not found["wild_rows"]
