"""Each spelling gives the columns that it stands for, in the fitted rows and in new ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fbkmr_jax.analyses.completed import common_designs, read_completed
from fbkmr_jax.cli import syntax
from fbkmr_jax.errors import DataError
from tests.designs import reread

NAMES = {"x": "PM2.5", "east": "far east", "north": "a+b|c", "town": "town/city", "age": "in"}


def labels(design):
    return [term.label for term in design.coding.terms]


def assert_same_columns(design, other):
    assert_allclose(design.covariates, other.covariates)
    for one, two in zip(design.term_columns, other.term_columns, strict=True):
        assert_allclose(one.dense(), two.dense(), atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "terms", "covariates"),
    [
        ("(1|town)", ["town"], []),
        ("~ x + (1 + x | town) + (1 | school/class)", ["town", "school", "school:class"], ["x"]),
        ("(1 | town) + (0 + x | town) + town", ["town", "town: x"], ["town"]),
        ("(x - 1 || town) + (1 + arm | as.factor(school))", ["town: x", "school"], []),
        ("(1 + scale(age) + C(ill) | date.dt.year)", ["date.dt.year"], []),
        ("s(x) + s(x, east) + age", ["s(x)", "s(x, east)"], ["age", "x", "east"]),
        ("s(x) + arm + x:arm", ["s(x)"], ["arm[treated]", "x", "x:arm[treated]"]),
        ('mgcv::s (log(age), k = 2 * 4,\n bs = "cr")', ["s(log(age))"], ["log(age)"]),
        (
            "s(center(age), k=-1) + I((x > 0) | (east > 0))",
            ["s(center(age))"],
            ["I((x > 0) | (east > 0))", "center(age)"],
        ),
        ("month + s(month, bs=cc)", ["s(month)"], ["month"]),
        ("s(id) + s(id, bs='cc', period=7) + s(id, bs='cc')", ["s(id)", "s(id, period=7)", "s(id, bs=cc)"], ["id"]),
        ("s(date) + s(date.dt.dayofyear, bs='cc')", ["s(date)", "s(date.dt.dayofyear)"], ["date.dt.decimal_year"]),
        (["arm", "(1 | town)", "s(east, north)"], ["town", "s(east, north)"], ["arm[treated]", "east", "north"]),
    ],
)
def test_a_saved_coding_gives_some_rows_what_they_had_among_all(build, pupils, formula, terms, covariates):
    design = build(formula)
    assert (labels(design), list(design.coding.covariates)) == (terms, covariates)
    coding, rows = reread(design.coding), slice(7, 10)
    assert_allclose(coding.covariate_matrix(pupils[rows]), design.covariates[rows])
    for term, values, own in zip(coding.terms, coding.term_values(pupils[rows]), design.term_columns, strict=True):
        assert_allclose(term.columns(values).dense(), own.dense()[rows], atol=1e-9)


def test_groupings_are_dummies_and_slopes_their_products(build, pupils):
    school, within = (own.dense() for own in build("(1 | school/class)").term_columns)
    assert_array_equal(school, pd.get_dummies(pupils.school))
    assert_array_equal(within, pd.get_dummies(pupils.id // 10))
    treated = (pupils.arm == "treated").to_numpy(float)
    slopes = build("(1 + arm | school)").term_columns[0].dense()
    assert_allclose(slopes[:, 1::2], school * treated[:, None] / treated.std(), rtol=1e-5)


@pytest.mark.parametrize(
    ("awkward", "plain"),
    [
        ("s(PM2.5) + s(far east, `a+b|c`) + (1 | `town/city`)", "s(x) + s(east, north) + (1 | town)"),
        ("s(exp(PM2.5)) + s(log(in)) + (1 + PM2.5 | town/city)", "s(exp(x)) + s(log(age)) + (1 + x | town)"),
        ("(`a+b|c` | school/factor(`town/city`))", "(1 + north | school) + (1 + north | school:town)"),
        (["a+b|c", "s(`far east`)"], "north + s(east)"),
    ],
)
def test_awkward_names(build, pupils, awkward, plain):
    assert_same_columns(build(awkward, pupils.rename(columns=NAMES)), build(plain))


def test_without_an_intercept(build):
    for formula in ("0 + x + (1 | town)", "x + (1 | town) - 1", "(1 | town) - 1 + x"):
        assert build(formula, intercept=False).coding.covariates == ("x",)
        with pytest.raises(DataError, match="removes the intercept"):
            build(formula)
    assert build("0 + s(x)", intercept=False).coding.covariates == ("x",)
    assert build("0 + (1 | town)", intercept=False).coding.covariates == ()


def test_dates_may_be_text_and_their_slope_is_by_the_year(build, pupils):
    design = build("s(date) + (1 | date)", pupils.assign(date=pupils.date.where(pupils.id % 2 == 0).ffill()))
    days = pupils.date.where(pupils.id % 2 == 0).ffill()
    for spelling in ("%Y-%m-%d", "%d %b %Y", "%d%b%Y", "%b %d, %Y", "%d.%m.%Y"):
        assert_same_columns(build("s(date)", pupils.assign(date=pupils.date.dt.strftime(spelling))), build("s(date)"))
    assert_allclose(design.covariates[:, 0], days.dt.year + (days.dt.day_of_year - 1) / 365, atol=0.005)
    assert_array_equal(design.coding.term_values(pupils.assign(date=days.astype(str)))[1], design.term_values[1])


@pytest.mark.parametrize(
    ("variable", "period"),
    [("month", 12), ("15 * month", 180), ("month / 4", 2.75), ("date.dt.dayofyear", 365.25), ("date.dt.month", 12)],
)
def test_the_period_of_a_cycle(build, pupils, variable, period):
    summers = pupils[pupils.date.dt.month.between(5, 9)]
    assert build(f"s({variable}, bs='cc')", summers).coding.terms[0].settings["period"] == period


def test_new_data_may_spell_a_whole_number_otherwise(build):
    coding = build("(1 | town) + (1 | school:town)").coding
    for town in ([1.0, 10.0, 11.0], ["1.0", "010", "11"], pd.Categorical([1.0, 10.0, 1.5])):
        found = coding.term_values(pd.DataFrame({"town": town, "school": "0.0"}))
        assert_array_equal(np.hstack(found), [[0, 0], [9, 9], [-1, -1]])
    assert_array_equal(np.hstack(coding.term_values(pd.DataFrame({"town": [2]}))), [[1, -1]])


def test_levels_that_only_look_alike_stay_apart(build, pupils):
    ids = np.array(["1", "01", "12345678901234567890", "ab"])[pupils.id % 4]
    coding = build("(1 | g)", pupils.assign(g=ids)).coding
    new = pd.DataFrame({"g": ["01", "1", "1.0", "12345678901234567891", "AB"]})
    assert_array_equal(coding.term_values(new)[0][:, 0], [0, 1, -1, -1, -1])
    joined = pupils.assign(a=np.resize(["p:q", "p"], 240), b=np.resize(["r", "q:r"], 240))
    design = build("(1 | a:b)", joined)
    assert len(set(design.coding.terms[0].settings["levels"])) == 2
    assert_array_equal(design.coding.term_values(joined)[0], design.term_values[0])


def test_a_level_for_every_row_of_counts(build):
    assert build("(1 | id)", outcome="count", family="poisson").term_columns[0].levels == 240


def test_gaps(build, pupils):
    formula, gappy = "s(east, north) + (1 + x | class)", pupils.copy()
    gappy.loc[0, "east"], gappy.loc[1, "x"], gappy.loc[2, "class"] = np.inf, np.nan, None
    with pytest.raises(DataError, match=r"missing.*'east'.*'x'.*'class'"):
        build(formula, gappy)
    assert_same_columns(build(formula, gappy, missing="drop"), build(formula, pupils[3:]))


def test_imputations_share_one_basis_and_one_set_of_levels(build, pupils):
    other = pupils.assign(x=3 * pupils.x[::-1].to_numpy(), town=pupils.town.replace(10, 11))
    formula = "s(x) + (1 + x | town)"
    designs = common_designs(read_completed([pupils, other], None), lambda table: build(formula, table))
    stacked = build(formula, pd.concat([pupils, other], ignore_index=True))
    for k, whole in enumerate(stacked.term_columns):
        assert_allclose(np.vstack([own.term_columns[k].dense() for own in designs.values()]), whole.dense(), atol=1e-9)


@pytest.mark.parametrize(
    "flags",
    [
        ["x + (1|town) + s(east, north, k=9)"],
        ["x,(1|town),s(east, north, k=9)"],
        ["x", "(1 | town)", 's(east,north,k=9,bs="tp")'],
    ],
)
def test_the_shell_s_flag(build, pupils, flags):
    given = syntax.covariates(flags, list(pupils))
    assert_same_columns(build(given), build("x + (1 | town) + s(east, north, k=9)"))
