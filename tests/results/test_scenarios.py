"""Scenarios against means of `predict`, survival curves and a design's variance."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fbkmr_jax as fb
from fbkmr_jax.cli import main
from fbkmr_jax.inference.clusters import Clusters
from fbkmr_jax.results import scenarios
from fbkmr_jax.results.averages import Guides, design_shifts
from tests.fitting import SHORT
from tests.helpers import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")
CHANGE = {"z1": "minimum(z1, 0.2)", "z2": "z2 - 0.3 * (z1 > 0)"}
MEANS, ESTIMATES = ["before", "after", "difference"], ["estimate", "sd", "lower", "upper"]


def changed(data):
    return data.assign(z1=data["z1"].clip(upper=0.2), z2=data["z2"] - 0.3 * (data["z1"] > 0))


def predicted(fit, before, after, weights=None):
    means = [np.average(fit.predict(rows)["estimate"], weights=weights) for rows in (before, after)]
    return [*means, means[1] - means[0]]


@pytest.fixture(scope="module")
def saved(samples):
    def load(name):
        fit = fb.load(samples / name / "fit.nc")
        return fit, pd.read_parquet(samples / "data" / f"{fit.contents.coding.family}.parquet")

    return load


@pytest.fixture(scope="module")
def cohort():
    """A survey of counts. Lead is logged and is in a covariate too, and one exposure is a category."""
    rng, n = np.random.default_rng(0), 120
    data = pd.DataFrame({"lead": rng.lognormal(0, 0.5, n), "well": rng.choice(["no", "yes"], n)})
    data = data.assign(
        age=rng.uniform(20, 60, n), race=rng.choice(["a", "<b>", "$c_{$"], n), years=rng.uniform(1, 3, n)
    )
    data = data.assign(
        y=rng.poisson(data["years"] * data["lead"]), w=rng.uniform(100, 900, n), bmi=rng.uniform(20, 30, n)
    )
    data.loc[5, "age"] = np.nan
    formula, options = "age + race + log(bmi) + lead:age", {"offset": "log(years)", "weights": "w", "missing": "drop"}
    fit = fb.fit(
        data, "y", ["lead", "well"], formula, family="poisson", log=["lead"], progress=False, **options, **SHORT
    )
    return fit, data.dropna()


@pytest.mark.parametrize("name", ["terms", "probit_subject", "modifier", "survey", "negative_binomial"])
def test_the_estimates_are_means_of_predict_and_no_change_is_no_effect(saved, name):
    fit, data = saved(name)
    weights = data["w"] if name == "survey" else None
    for population, rows in ((None, data), (data[50:120], data[50:120])):
        expected = predicted(fit, rows, changed(rows), None if weights is None else rows["w"])
        table = fit.scenario(CHANGE, population)
        assert_allclose(table.loc[MEANS, "estimate"], expected, rtol=1e-6)
        assert table["moved"].iloc[0] == (rows["z1"] > 0).mean()
    with pytest.warns(fb.FitWarning, match="leaves every row as it is"):
        same = fit.scenario({"z1": "minimum(z1, 100)"})
    assert (same.loc["difference", [*ESTIMATES, "mcse"]] == 0).all()


def test_a_survey_counts_its_population_by_group_and_covariates_follow_their_exposure(cohort, tmp_path):
    fit, data = cohort
    fit.save(tmp_path / "fit.nc")
    change = {"Lead": "where(age > 30, minimum(lead, 1), lead)", "well": "no"}
    table = fb.load(tmp_path / "fit.nc").scenario(change, by="race")
    after = data.assign(lead=data["lead"].mask(data["age"] > 30, data["lead"].clip(upper=1)), well="no")
    assert set(table["level"]) == set(data["race"])
    for race, rows in data.groupby("race"):
        own, expected = table[table["level"] == race], predicted(fit, rows, after.loc[rows.index], rows["w"])
        assert_allclose(own.loc[MEANS, "estimate"], expected, rtol=1e-5)
        assert_allclose(own.loc["cases", "estimate"], -expected[2] * rows["w"].sum(), rtol=1e-5)
        assert_allclose(own.loc["fraction", ["lower", "upper"]].astype(float), 1 - own.loc["ratio", ["upper", "lower"]])
    pd.testing.assert_frame_equal(fit.scenario(change, by=data["race"][::-1]), table)
    with pytest.warns(fb.FitWarning, match="no column 'w'"):
        assert (fit.scenario(change, data.drop(columns="w"))["population"] == len(data)).all()


def test_rows_of_new_data_outside_the_subpopulation_are_not_counted(cohort):
    fit, data = cohort
    record = fit.contents.record
    found = record.diagnostics | {"design": record.diagnostics["design"] | {"subpopulation": "adult"}}
    fit = fb.Fit(fit.contents._replace(record=record._replace(diagnostics=found)))
    whole = pd.concat([data.assign(adult=True), data[:30].assign(adult=False, age=np.nan)], ignore_index=True)
    with pytest.warns(fb.FitWarning, match="Left out 30 of .* outside the subpopulation 'adult'"):
        table = fit.scenario({"well": "no"}, whole)
    assert_allclose(table["estimate"], fit.scenario({"well": "no"})["estimate"], rtol=1e-5)
    with pytest.warns(fb.FitWarning, match="no column 'adult'"):
        fit.scenario({"well": "no"}, data)


def test_a_long_tables_column_is_not_matched_to_one_imputations_rows(saved):
    fit, data = saved("imputations")
    high = data["z1"] > 0
    assert fit.scenario(CHANGE, by=high).loc["difference", "moved"].tolist() == [0, 1]
    with pytest.raises(fb.DataError, match="first imputation's values alone"):
        fit.scenario(CHANGE, by=high.repeat(fit.contents.record.imputations).reset_index(drop=True))


def test_each_imputation_has_its_own_rows_and_draws(saved):
    fit, data = saved("imputations")
    each = [
        predicted(fb.Fit(part), rows := data.assign(x=part.rows.covariates[:, 0]), changed(rows))
        for part in fit.contents.by_imputation()
    ]
    table = fit.scenario(CHANGE)
    assert_allclose(table.loc[MEANS, "estimate"], np.mean(each, axis=0), rtol=1e-6)
    assert table["between"].between(0, 1).all()


def test_the_risk_by_a_time_is_that_of_the_survival_curve(saved):
    fit, _ = saved("frailty")
    curve, risk = fit.survival({"z1": 0.5, "z2": -1}, [4]).iloc[0], fit.scenario({"z1": 0.5, "z2": "-1"}, time=4)
    assert_allclose(
        risk.loc["after", ESTIMATES[:3]].astype(float), [1, 0, 1] + curve.iloc[[2, 3, 5]] * [-1, 1, -1], atol=1e-3
    )
    for time in (None, 0, 1e6, "4"):
        with pytest.raises(fb.DataError, match="in the units of 'time'"):
            fit.scenario(CHANGE, time=time)


def test_a_sample_of_the_rows_gives_the_answer_of_them_all(saved, monkeypatch):
    fit, data = saved("probit_subject")
    many = data.sample(6000, replace=True, random_state=0)
    many[["z1", "z2", "x"]] += np.random.default_rng(0).normal(0, 0.2, (6000, 3))
    exact = fit.scenario(CHANGE, many, "sex")
    for name in ("EXACT_WORK", "SAMPLE_WORK", "GUIDE_WORK"):
        monkeypatch.setattr(scenarios, name, 1)
    sampled = fit.scenario(CHANGE, many, "sex")
    error = float(re.search(r"of the 6,000 rows.* ([0-9.]+) sds", sampled.attrs["notes"][-1])[1])
    assert 0 < error < scenarios.LARGEST_ERROR
    assert not any("of the 6,000 rows" in note for note in exact.attrs.get("notes", ()))
    apart = (sampled[ESTIMATES] - exact[ESTIMATES]).abs().to_numpy() / exact[["sd"]].to_numpy()
    assert apart.max() < 3 * error  # a quantile rests on one or two draws, each with that error
    assert apart[sampled.index.isin(MEANS), :2].max() < error


def test_very_many_rows_average_over_a_grouping_unless_they_are_split_by_it(saved, monkeypatch):
    fit, data = saved("terms")
    exact = fit.scenario(CHANGE).loc["difference"]
    monkeypatch.setattr(scenarios, "LEVELS_ROWS", 1)
    table = fit.scenario(CHANGE)
    assert "normal distribution" in table.attrs["notes"][0]
    assert_allclose(table.loc["difference"], exact, atol=1e-6)
    levels = fit.scenario(CHANGE, by="id").loc["before", "estimate"]
    assert_allclose(levels, fit.predict(data)["estimate"].groupby(data["id"]).mean(), rtol=1e-6)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(40, 500), st.floats(0, 1))
def test_any_sample_is_exact_for_a_blend_of_the_guides(seed, size, share):
    rng = np.random.default_rng(seed)
    moved, weights = rng.random(400) < share, rng.lognormal(size=400)
    guided = np.cumsum(rng.normal(size=(2, 3, 400)) * np.stack([np.ones(400), moved])[:, None], axis=0)
    outcomes = rng.normal(size=(5, 3)) @ guided + 7
    sample = Guides(guided, moved, weights).sample(size)
    assert_allclose(sample.averages(outcomes[..., sample.rows]).means, outcomes @ weights / weights.sum())


def test_a_design_adds_the_variance_of_a_weighted_mean():
    rng, psu, draws = np.random.default_rng(0), np.arange(600) // 20, 4000
    clusters, weights = Clusters(psu, np.arange(30) // 2, 15), rng.lognormal(0, 0.5, 600)
    before = rng.normal(size=30)[psu] + rng.normal(size=600)
    outcomes = np.stack([before, np.minimum(before, 0.5)])[:, None]
    guides = Guides(outcomes, before > 0.5, weights)
    (shifts,) = design_shifts([guides], [np.arange(600)], clusters.multipliers(rng, draws))
    sample = guides.sample(200)
    means = sample.averages(outcomes[..., sample.rows].repeat(draws, 1)).with_design(shifts, False).means
    for drawn, values in ((means[0], before), (means[1] - means[0], outcomes[1, 0] - before)):
        totals = np.bincount(psu, weights * (values - np.average(values, weights=weights))) / weights.sum()
        sd = np.linalg.norm(totals[::2] - totals[1::2])  # with two PSUs a stratum
        assert_agrees(drawn.std(), sd / np.sqrt(2 * draws), sd)


def test_rows_moved_beyond_the_data_are_counted(saved):
    fit, data = saved("modifier")
    far = fit.outside(data.assign(z1=data["z1"] + 2.5))["outside"]
    with pytest.warns(fb.FitWarning, match=f"{far.sum()} of 200 changed rows lie outside"):
        table = fit.scenario({"z1": "z1 + 2.5"}, by="sex").loc["difference"]
    assert far.any()
    assert table.set_index("level")["outside"].to_dict() == far.groupby(data["sex"]).mean().to_dict()


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"leed": "1"}, {}, "Missing exposure: 'leed'.*did you mean 'lead'"),
        ({"lead": "log(lead - 1)"}, {}, "makes 'lead' missing or infinite in \\d+ rows, such as"),
        ({"lead": 0}, {}, "makes 'lead' zero or negative in 119 rows.*logged"),
        ({"lead": "__import__('os').getcwd()"}, {}, "not allowed in a change"),
        ({"lead": "pmin(lead, 2)"}, {}, "Write minimum"),
        ({"lead": "lead / bmi"}, {}, "Missing column: 'bmi'.*data="),
        ({"lead": "'high'"}, {}, "must give numbers"),
        ({"lead": None}, {}, "must be a number, or an expression"),
        ({"well": "2"}, {}, "none of its levels"),
        (["lead=1", "LEAD=2"], {}, "names 'lead' twice"),
        ("minimum(lead, 2)", {}, "does not say which exposure"),
        ({}, {}, "at least one exposure"),
        ({"lead": 1}, {"time": 5}, "is for a time to an event"),
        ({"lead": 1}, {"by": "bmi"}, "Missing column: 'bmi'.*data="),
        ({"lead": 1}, {"by": "age"}, "119 values in 'age'"),
        ({"lead": 1}, {"by": pd.Series(["a", "b"])}, "missing in 117 rows"),
    ],
)
def test_bad_input_is_refused_with_its_reason(cohort, change, options, words):
    with pytest.raises(fb.DataError, match=words):
        cohort[0].scenario(change, **options)


def test_an_older_survey_has_no_population_to_count():
    fit = fb.load(Path(__file__).parents[1] / "formats" / "fit_2_survey_cox.nc")
    with pytest.warns(fb.FitWarning, match="cases are not counted"):
        table = fit.scenario(CHANGE, time=5)
    assert table["estimate"].isna().tolist() == [name == "cases" for name in table.index]


def test_the_command_and_the_report_show_the_table(cohort, tmp_path):
    fit, _ = cohort
    fit.save(tmp_path / "fit.nc")
    table = fit.scenario({"lead": "minimum(lead, 1)"}, by="race")
    words = ["scenario", str(tmp_path), "--change", "lead=minimum(lead, 1)", "--by", "race", "--out", str(tmp_path)]
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    assert_allclose(pd.read_csv(tmp_path / "scenario.csv")[ESTIMATES], table[ESTIMATES])
    assert (tmp_path / "scenario.png").stat().st_size
    assert CliRunner().invoke(main, [*words[:3], "lead=0"]).exit_code == 2

    named = {"<i>Cap": {"change": {"lead": "minimum(lead, 1)"}, "by": "race"}, "Wells": {"well": "no"}}
    fit.report(tmp_path / "report.html", scenarios=named)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not any(text in page for text in ("<i>", "<b>", 'class="failure"'))
    cases = f"{table.loc['cases', 'estimate'].iloc[0]:,.0f}"
    assert cases in result.stdout
    assert all(text in html.unescape(page) for text in (cases, "<i>Cap", "well becomes no"))
