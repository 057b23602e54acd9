"""Formulas, new data, and the saved form of a coding."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal

import fbkmr_jax as fb
from fbkmr_jax.errors import DataError
from fbkmr_jax.formats import fits
from fbkmr_jax.formats.older import coding_from
from tests.designs import reread

SAMPLE = Path(__file__).parents[1] / "formats" / "fit_1.nc"


@pytest.fixture(scope="module")
def contents():
    return fb.load(SAMPLE).contents


@pytest.mark.parametrize(
    "formula",
    [
        "age + I(age**2) + C(race)",
        "bs(age, df=5) + smoker",
        "bs(age, knots=[30, 40], degree=2):race",
        "cr(age, df=4, constraints='center')",
        "cc(date.dt.day_of_year, df=3, constraints='center')",
        "poly(age, 3) + scale(np.log(age))",
        "center(age) * C(race, contr.treatment('white'))",
        "C(race, levels=['white', 'other', 'Black']):C(smoker)",
        "np.cos(2 * np.pi * date.dt.day_of_year / 365.25) + C(date.dt.year)",
        "I((age > 40) & (race == 'Black')) + np.maximum(age - 50, 0)",
    ],
)
def test_a_formula_agrees_with_formulaic_and_is_reused_for_new_rows(study, build, formula):
    design = build(covariates=formula)
    expected = model_matrix(formula, study).to_numpy(float)[:, 1:]
    by_sum = [matrix[:, np.argsort(np.sqrt(np.arange(120)) @ matrix)] for matrix in (design.covariates, expected)]
    assert_allclose(*by_sum, atol=1e-12)
    loaded = reread(design.coding)
    assert loaded == design.coding
    for rows in ([7], [3, 50, 9]):
        assert_allclose(loaded.covariate_matrix(study.iloc[rows, ::-1]), design.covariates[rows], atol=1e-12)


def test_names_in_a_formula(study, build):
    data = study.rename(columns={"age": "age (years)"}).assign(**{"bmi.kg": study.age**0.5})
    design = build(data, covariates="log(`AGE (years)`) + I(bmi.kg) + RACE + cr(`age (years)`, df=2)")
    assert design.coding.covariates[2:4] == ("race[other]", "race[white]")
    assert_allclose(design.covariates[:, :2], np.c_[np.log(study.age), study.age**0.5])


def test_a_formula_without_an_intercept_keeps_every_level(build):
    assert build(covariates="0 + race", intercept=False).covariates.sum(axis=1).tolist() == [1] * 120


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%Y/%m/%d", "%d%b%Y", "%Y-%m-%dT23:00:00-05:00", "%d.%m.%Y", "%m/%d/%Y", "%d-%m-%Y 23:59"]
)
def test_dates_as_text(study, build, spelling):
    design = build(study.assign(date=study.date.dt.strftime(spelling)), covariates="I(date.dt.dayofyear)")
    assert_array_equal(design.covariates[:, 0], study.date.dt.day_of_year)


@pytest.mark.parametrize("written", [["1/3/2003", "2/4/2003"], ["13/3/2003", "3/13/2003"], ["13/3/03", "14/4/03"]])
def test_the_order_of_day_and_month_is_not_guessed(study, build, written):
    with pytest.raises(DataError, match="year first"):
        build(study.assign(date=np.resize(written, len(study))), covariates="I(date.dt.month)")


def test_one_row_settles_the_order_of_day_and_month(study, build):
    data = study.assign(date=["1/13/2003 1:05 PM"] + ["2/3/2003"] * 119)
    found = build(data, covariates="I(100 * date.dt.month + date.dt.hour)").covariates
    assert found[:2, 0].tolist() == [113, 200]


def test_a_formulas_own_date_says_how_it_was_read(build):
    with pytest.warns(UserWarning, match="read as 01 March 2003"):
        build(covariates="I(date > '03.01.2003')")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee + race", "did you mean 'age'"),
        ("age +", "neither a column nor a formula"),
        ("log(age", "neither a column nor a formula"),
        ("y ~ age", "only its terms"),
        ("age - 1", "intercept=False"),
        ("I(age^2)", r"\*\*"),
        ("log(age - 30)", "undefined or infinite in .* rows, such as data row"),
        ("I(age + 9**9**9)", "undefined or infinite"),
        ("bs(age, df=1)", "Cannot compute"),
        ("bs(age, df=1000000000)", "limit"),
        ("C(race, contr.treatment('Asian'))", "no level 'Asian'"),
        ("C(race, levels=['white', 'Black'])", "level 'other'"),
        ("C(race, contr.sum)", "dummy-coded"),
        ("I(race == 'Asian')", "never 'Asian'"),
    ],
)
def test_bad_formulas(build, formula, message):
    with pytest.raises(DataError, match=message):
        build(covariates=formula)


@pytest.mark.parametrize(
    "expression",
    [
        "print(age)",
        "np.sort(age)",
        "age.mean()",
        "[v for v in age]",
        "(lambda: age)()",
        "age[0]",
        "bs(age, df=len(age))",
    ],
)
def test_only_the_allowed_expressions_pass_at_fit_and_at_load(build, contents, tmp_path, expression):
    with pytest.raises(DataError, match="not allowed"):
        build(covariates=f"I({expression})")
    first, *others = contents.coding.factors
    coding = replace(contents.coding, factors=(replace(first, expression=expression), *others))
    fits.write(contents._replace(coding=coding), tmp_path / "fit.nc")
    with pytest.raises(DataError, match="not allowed"):
        fb.load(tmp_path / "fit.nc")


def test_format_1_gives_the_same_matrix_in_every_release():
    saved = json.loads(Path(__file__).with_name("coding_format_1.json").read_text())
    coding = coding_from(json.dumps(saved["coding"]))
    assert_allclose(coding.covariate_matrix(saved["data"]), saved["covariates"], atol=1e-10)
    assert_allclose(coding.kernel_inputs(coding.exposure_matrix(saved["data"])), saved["kernel_inputs"])


def test_constants_that_are_not_reused_are_an_error(study, build):
    coding = build(covariates="center(age)").coding
    (factor,) = coding.factors
    renamed = replace(factor, state=json.loads(json.dumps(factor.state).replace('"center":', '"renamed":')))
    with pytest.raises(DataError, match="does not reuse"):
        replace(coding, factors=(renamed,)).covariate_matrix(study[:5])


@pytest.mark.parametrize("text", ["", "[]", '{"format": 1}'])
def test_a_damaged_coding_of_an_older_fit(monkeypatch, text):
    monkeypatch.setattr(fits, "coding_from", lambda _: coding_from(text))
    with pytest.raises(DataError, match="damaged"):
        fb.load(SAMPLE)


def test_a_coding_whose_parts_disagree(contents, tmp_path):
    fits.write(contents._replace(coding=replace(contents.coding, logged=())), tmp_path / "fit.nc")
    with pytest.raises(DataError, match="damaged"):
        fb.load(tmp_path / "fit.nc")


def test_new_covariates_outside_the_fit(build):
    coding = build(covariates="race + bs(age, df=4)").coding
    for row, message in [
        ({"race": "Asian", "age": 30}, "level 'Asian'.*'Black', 'other', 'white'"),
        ({"race": "white", "age": 90}, "extrapolation='clip'"),
        ({"race": None, "age": 30}, "missing"),
        ({"race": "white"}, "Missing column: 'age'"),
    ]:
        with pytest.raises(DataError, match=message):
            coding.covariate_matrix(row)
    assert build().coding.covariate_matrix({"lead": [1, 2]}).shape == (2, 0)


def test_profiles_in_every_form(study, build, tmp_path):
    coding = build().coding
    row = {"other": "x", "ZINC": 2, "lead": 1.5}
    pd.DataFrame([row]).to_csv(tmp_path / "p.csv", index=False)
    polars = pytest.importorskip("polars").DataFrame([row])
    for profiles in (row, [row], pd.Series(row), pd.DataFrame([row]), polars, tmp_path / "p.csv", [1.5, 2], [[1.5, 2]]):
        assert coding.exposure_matrix(profiles).tolist() == [[1.5, 2]]
    assert coding.exposure_matrix({"zinc": 2, "lead": [1, 3]}).tolist() == [[1, 2], [3, 2]]
    single = build(exposures=["lead"]).coding
    assert single.exposure_matrix([1, 2, 3]).shape == single.exposure_matrix(study.lead[:3]).shape == (3, 1)


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        ({"age": 1}, "Missing columns: 'lead', 'zinc'"),
        ([[1, np.nan]], "missing.*'zinc'"),
        ([1, 2, 3], "shape"),
        (np.empty((0, 2)), "no rows"),
        ({"lead": [1, 2], "zinc": [1]}, "one length"),
        ([["a", "b"]], "not numbers"),
        ([[0, 1]], "'lead' is logged, so must be positive"),
    ],
)
def test_bad_profiles(build, profiles, message):
    coding = build(log=True).coding
    with pytest.raises(DataError, match=message):
        coding.kernel_inputs(coding.exposure_matrix(profiles))


def test_exposure_position(build):
    coding = build().coding
    assert coding.exposure_position(" Zinc") == 1
    with pytest.raises(DataError, match="did you mean 'zinc'"):
        coding.exposure_position("zink")
