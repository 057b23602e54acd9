"""The pairs' interactions, against draws of h at the four corners."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fbkmr_jax as fb
from fbkmr_jax.report.digest import Digest

pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")


def corners(fit, first, second, **more):
    """Both high, the first alone, the second alone, and neither."""
    data = pd.DataFrame(fit.contents.rows.exposures, columns=fit.contents.coding.exposures)
    (low, middle, high), rows = (data.quantile(q) for q in (0.25, 0.5, 0.75)), []
    for a, b in ((high, high), (high, low), (low, high), (low, low)):
        rows.append({**middle, first: a[first], second: b[second], **more})
    return rows


def test_every_pair_is_the_double_difference_of_h(fit):
    table, included = fit.pair_effects(), fit.to_arviz().posterior["eta"]
    assert len(table) == 10
    for _, row in table.iterrows():
        pair = [row["exposure1"], row["exposure2"]]
        draws = fit.h_draws(corners(fit, *pair)) @ [1, -1, -1, 1]
        expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
        assert_allclose(row[["estimate", "sd", "lower", "upper"]].astype(float), expected, atol=1e-5)
        assert row["both"] == pytest.approx(float(included.sel(exposure=pair).prod("exposure").mean()))
    never = table[table["both"] == 0]  # two share a group
    assert len(never)
    assert (never[["estimate", "lower", "upper"]] == 0).all(axis=None)


def test_ratios_and_levels(samples):
    fit = fb.load(samples / "negative_binomial" / "fit.nc")
    ratios = np.exp(fit.h_draws(corners(fit, "z1", "z2")) @ [1, -1, -1, 1])
    assert fit.pair_effects(pairs=("z2", "z1"), scale="rate_ratio")["estimate"][0] == pytest.approx(np.median(ratios))
    fit = fb.load(samples / "probit_subject" / "fit.nc")
    both, first, second, neither = corners(fit, "z1", "z2")
    risks = fit.contrast([both, first], [second, neither], scale="risk_difference")["estimate"]
    assert fit.pair_effects(scale="risk_difference")["estimate"][0] == pytest.approx(risks[0] - risks[1], abs=1e-6)
    fit = fb.load(samples / "modifier" / "fit.nc")
    for _, row in fit.pair_effects().iterrows():
        expected = fit.h(corners(fit, "z1", "z2", sex=row["level"]))["estimate"] @ [1, -1, -1, 1]
        assert row["estimate"] == pytest.approx(expected, abs=1e-5)
    assert len(fit.plot.pair_effects().axes) == 3


def test_the_report_shows_the_surfaces_of_the_clearest_pairs(fit):
    digest = Digest(fit)
    table = digest.table("pair_effects")
    table["estimate"], table["sd"] = np.arange(10.0) * (-1) ** np.arange(10), 1.0
    names = ["exposure1", "exposure2"]
    assert digest.surfaces()[names].drop_duplicates().to_numpy().tolist() == table[names][:3:-1].to_numpy().tolist()
