"""What users of R, pandas and spreadsheets type and store."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import fbkmr_jax as fb
from fbkmr_jax.design.split import split_rows
from fbkmr_jax.errors import DataError
from fbkmr_jax.text.messages import spell
from tests.designs import reread


@pytest.fixture(scope="module")
def data(study):
    rng = np.random.default_rng(5)
    return study.assign(**{"bmi": rng.uniform(18, 35, 120), "PM2.5": rng.lognormal(size=120), "t": np.arange(120.0)})


def said(design):
    return " ".join(map(spell, design.cautions))


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("age + age**2", "I(age**2)"),
        ("age^2", "I(age**2)"),
        ("race + race:age ^ 3", "I(age**3)"),
        ("log(age)**2", "I(log(age)**2)"),
        ("(age - 40)**2", "I((age - 40)**2)"),
        ("age*age", "I(age*age)"),
        ("age + age:age", "I(age*age)"),
        ("race + age - bmi", "I(age - bmi)"),
        ("-age + bmi", "I(-age)"),
        ("age/bmi**2", "I(age / bmi**2)"),
        ("PM2.5^2", "I(PM2.5**2)"),
        ("I(smoker & age > 0.5)", "comparison in brackets"),
    ],
)
def test_arithmetic_that_a_formula_swallows_is_named(build, data, formula, remedy):
    assert remedy in said(build(data, covariates=formula))


def test_conditions_written_as_in_r_are_refused(build, data):
    with pytest.raises(DataError, match="comparison in brackets"):
        build(data, covariates="I(age > 35 & race == 'white')")


@pytest.mark.parametrize(
    "formula",
    ["age + I(age**2)", "(age + bmi)**2", "age * bmi - age:bmi", "race/age", "age * race", "I((age > 35) & smoker)"],
)
def test_operators_that_are_meant_are_left_alone(build, data, formula):
    assert build(data, covariates=formula).cautions == []


@pytest.mark.parametrize("formula", ["2*age", "age/10", "age + 5", "age**0.5", "age > 40"])
def test_arithmetic_that_a_formula_cannot_read_names_the_remedy(build, data, formula):
    with pytest.raises(DataError, match=r"inside I\(\)"):
        build(data, covariates=formula)


@pytest.mark.parametrize(
    ("formula", "same_as"),
    [
        ("date.dt.year", "I(date.dt.year)"),
        ("cr(t, df=7*2)", "cr(t, df=14)"),
        ("bs(t, df=10/2)", "bs(t, df=5)"),
        ("bs(t, knots=c(30, 60))", "bs(t, knots=[30, 60])"),
        ("log(PM2.5) + PM2.5:age", "log(`PM2.5`) + `PM2.5`:age"),
        ("as.factor(date.dt.year)", "C(date.dt.year)"),
        ("factor(race, levels=c('white', 'other', 'Black'))", "C(race, levels=['white', 'other', 'Black'])"),
        ("poly(age, 2, raw=TRUE)", "age + I(age**2)"),
        ("splines::ns(t, 4)", "ns(t, df=4)"),
    ],
)
def test_other_spellings_are_accepted(build, data, formula, same_as):
    design = build(data, covariates=formula)
    assert_allclose(design.covariates, build(data, covariates=same_as).covariates)
    assert_allclose(reread(design.coding).covariate_matrix(data[:3]), design.covariates[:3])


def test_terms_are_named_as_they_were_typed(build, data):
    assert build(data, covariates="log(PM2.5) + as.factor(age > 40)").coding.covariates == (
        "log(PM2.5)",
        "as.factor(age > 40)[True]",
    )


def test_ns_spans_the_natural_splines_with_knots_at_the_quantiles(build, data):
    tied = data.assign(t=np.round(np.sqrt(data["t"])))
    basis = np.column_stack([np.ones(120), build(tied, covariates="ns(t, df=4)").covariates])
    curve = CubicSpline(np.quantile(tied["t"], np.linspace(0, 1, 5)), [0, 3, -1, 2, 5], bc_type="natural")(tied["t"])
    assert basis.shape[1] == 5
    assert_allclose(basis @ np.linalg.lstsq(basis, curve)[0], curve, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("rcs(age)", r"ns\(age, df=4\)"),
        ("relevel(race, ref='white')", "contr.treatment"),
        ("as.numeric(age)", "age alone"),
    ],
)
def test_functions_of_r_name_their_counterpart(build, data, formula, remedy):
    with pytest.raises(DataError, match=remedy):
        build(data, covariates=formula)


@pytest.mark.parametrize("values", [(0, 1), (1, 2), (False, True)])
def test_a_two_valued_outcome_names_the_family(build, study, values):
    assert 'family="binomial"' in said(build(study.assign(y=np.where(study.y > 1, *values))))


@pytest.mark.parametrize("column", ["y", "lead"])
def test_a_factor_taken_as_a_measurement_is_a_caution(build, study, column):
    codes = np.resize([*"123456"], 120)
    assert f"'{column}' is an unordered category" in said(build(study.assign(**{column: pd.Categorical(codes)})))
    assert not build(study.assign(**{column: pd.Categorical(codes, ordered=True)})).cautions


@pytest.mark.parametrize("levels", [["never", "ever"], ["1", "2"]])
def test_a_two_level_exposure_is_coded(build, study, levels):
    column = pd.Categorical(np.where(study.smoker, levels[1], levels[0]), levels)
    design = build(study.assign(lead=column), log=True)
    coding = reread(design.coding)
    assert_array_equal(design.exposures[:, 0], study.smoker)
    assert (coding.exposure_levels, coding.logged) == ({"lead": levels}, (False, True))
    assert f"'{levels[0]}' is coded 0" in said(design)
    assert coding.exposure_matrix({"lead": levels, "zinc": [1, 1]})[:, 0].tolist() == [0, 1]
    with pytest.raises(DataError, match="none of its levels"):
        coding.exposure_matrix({"lead": 0.5, "zinc": 1})


def test_all_problems_come_at_once(build, study):
    data = study.astype({"lead": object, "age": object, "y": object})
    data.loc[3, "y"], data.loc[5, "y"], data.loc[3, "lead"], data.loc[6, "lead"] = np.nan, "x", "<LOD", 0
    data.loc[8, "zinc"], data.loc[9, "age"] = -1, "unknown"
    with pytest.raises(DataError) as raised:
        build(data, covariates="log(age) + race", log=True)
    head, *lines = str(raised.value).split("\n- ")
    assert head == "The data has 5 problems:"
    expected = ["'y' in 1 row, such as data row 4", "'x' in data row 6", "'<LOD' in data row 4", "-1 in data row 9"]
    assert all(words in line for words, line in zip([*expected, "'unknown' in data row 10"], lines, strict=True))
    assert "0 in data row 7" in lines[3]


def test_a_row_of_units_is_named(build, study, tmp_path):
    units = pd.DataFrame({"y": ["mmHg"], "lead": ["ug/dL"], "zinc": [None]})
    pd.concat([units, study]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(DataError, match=r"'ug/dL' in data row 1 .* row of units"):
        build(tmp_path / "a.csv")


def test_a_missing_column_names_the_table_that_has_it(build):
    people = fb.read_table(Path(__file__).parents[1] / "reading" / "awkward" / "two_tables.xpt", table="PEOPLE")
    with pytest.raises(DataError, match=r"The table 'VISITS' has 'u'.*join="):
        build(people, exposures=["lead", "u"])


def test_a_subject_in_two_subsets_is_named_by_its_data_row(build, study):
    design = build(study.assign(id=study.index // 2, site=(study.index + 1) // 60), subject="id", subsets="site")
    with pytest.raises(DataError, match=r"data row (59|60) "):
        split_rows(design, "site", 0)
