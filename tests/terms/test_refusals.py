"""What cannot be fitted is refused before sampling, with the term and a remedy."""

import re

import numpy as np
import pandas as pd
import pytest

from fbkmr_jax.errors import DataError

# The formula, and what its message holds, in order.
REFUSED = {
    "(1 | one)": ("'one'", "only one level", "Leave"),
    "(1 | id)": ("own level of 'id'", "values repeat"),
    "(1 + x | I(id // 2))": ("240 coefficients for 240 rows", "fewer slopes"),
    "s(month, k=13)": ("'s(month)'", "12 distinct values", "k=12 or less"),
    "s(ill)": ("'s(ill)'", "2 distinct values", "plain covariate"),
    "s(one)": ("1 distinct value", "constant"),
    "s(month, bs='cc', period=2)": ("2 distinct values in its cycle",),
    **{f"s(x, k={k})": (f"k={k}", "whole number from 3 to 1,000") for k in ("2", "4.5", "c(5, 5)", "TRUE", "n", "1e9")},
    "s(east, north, k=3)": ("from 4",),
    **{f"s(x, bs='cc', period={period})": ("period a positive",) for period in ("0", "-1", "'year'", "1e999")},
    "s(x, period=12)": ("Add bs='cc'",),
    "s(x, k=5, k=6)": ("k twice",),
    "s(x, 5)": ("'s(x, 5)'", "by name: k"),
    "s()": ("'s()'", "takes columns"),
    "s(x) + s(X, k=5, bs='cr')": ("'s(x)' is given twice",),
    "s(east, north) + s(north, east)": ("given twice",),
    "s(x, x)": ("same column twice",),
    "(1 | town) + (1|factor(town))": ("given twice", "'town'"),
    "(1 | school/class) + (1 | class:school)": ("given twice", "'school:class' and 'class:school'"),
    "(1 | school/class) + (1 | school)": ("given twice",),
    "(1 | town) + (1 | I(2 * town))": ("given twice",),
    "(1 | town) + (x | town)": ("given twice", "(0 + x | a)"),
    "(0 + x | town) + (1 + x || town)": ("given twice",),
    "x + s(x)": ("'x' is a covariate", "'s(x)'", "Leave one"),
    "east + s(east, north)": ("'east' is a covariate", "'s(east, north)'"),
    "C(town) + (1 | town)": ("'town' is among the covariates too", "'town[2]'", "Keep either"),
    "C(town) + (1 | I(town > 5))": ("among the covariates too",),
    "x:C(town) + (0 + x | town)": ("among the covariates too",),
    "C(month) + s(month, bs='cc')": ("'s(month)' is among the covariates too",),
    "s(z1)": ("'z1'", "'s(z1)'", "an exposure", "flexible"),
    "s(x, exp(z2))": ("'z2'", "an exposure"),
    "s(y)": ("the outcome",),
    "s(class)": ("'s(class)'", "a category", "(1 | group)"),
    "s(factor(town))": ("'town' is a category",),
    "s(x, east, north)": ("more than two columns", "s(east, north) + s(week)"),
    "s(east, north, bs='cc')": ("takes one",),
    "s(poly(x, 2))": ("several columns",),
    "s(date, bs='cc')": ("s(date.dt.dayofyear, bs='cc')",),
    "s(log(x))": ("'log(x)' is undefined",),
    "s(eest)": ("did you mean 'east'",),
    "(1 | twon)": ("did you mean 'town'",),
    "(1 + one | town)": ("'one' is constant",),
    "(1 + class | town)": ("a category", "(1 | town/class)"),
    "(0 + arm | town)": ("a category", "(1 | town/arm)"),
    "(1 + x * age | town)": ("product", "I(x * z)"),
    "(1 + x**2 | town)": ("I(x**2)",),
    "(0 | town)": ("neither an intercept nor a slope",),
    **dict.fromkeys(("(| town)", "(1 | )", "(1 | town | school)"), ("(1 | group)",)),
    **dict.fromkeys(("(1 | town + school)", "(1 | town * school)", "(1 | 1)"), ("(1 | a) + (1 | b)",)),
    "(1 | interaction(town, school))": ("(1 | a:b)",),
    "(x > 0 | age > 50)": ("I((a > 0) | (b > 0))",),
    **dict.fromkeys(("arm:s(x)", "s(x) * s(age)", "x * (1 | town)", "I(s(x))", "(x + s(age))**2"), ("by itself",)),
    "(x) (1 | town)": ("by itself",),
    **dict.fromkeys(("x - s(age)", "x - (1 | town)"), ("follows a minus",)),
    **dict.fromkeys(("x + 1 | town", "1 | town"), ("outside brackets", "(1 | group)")),
    "y ~ s(x)": ("'~'", "outcome="),
    "x + (1 | town": ("neither a column nor a formula",),
    **{f"{name}(east, north, k=5)": ("s(scale(east), scale(north))",) for name in ("te", "ti", "mgcv::t2")},
    "s(x, by=arm)": ("'by'", "group * ns(x, df=4)"),
    "s(town, bs='re')": ("(1 | group)",),
    "s(x, bs='ps')": ("bs='cr'",),
    "s(x, m=1)": ("'m'", "s(x)"),
    **{f"s(x, {setting})": ("ns(x, df=4)",) for setting in ("fx=TRUE", "sp=0.1", "df=4")},
    "s(x, xt=list(a=1))": ("'xt'", "k, bs, period"),
    "pspline(x, df=3)": ("Write s(x)",),
    "x + offset(log(age))": ('offset="log(age)"',),
    **dict.fromkeys(("frailty(town)", "frailty.gaussian(town, sparse=TRUE)"), ("(1 | town)",)),
    "x + cluster(town)": ('psu="town"', "(1 | town)"),
    "ar1(0 + month | town)": ("s(time)",),
}


def saying(*words):
    return pytest.raises(DataError, match=".*".join(map(re.escape, words)))


@pytest.mark.parametrize("formula", REFUSED)
def test_a_formula_is_refused(build, formula):
    with saying(*REFUSED[formula]):
        build(formula)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("(1 | town)", {"subject": "town"}, ("'town'", "subject too", "Leave subject out")),
        ("(1 | I(id % 10))", {"subject": "town"}, ("given twice",)),
        ("(1 | town)", {"psu": "town"}, ("'town'", "psu too")),
        ("(1 | class)", {"modifier": "class"}, ("among the covariates too",)),
        ("(1 | id)", {"outcome": "ill", "family": "binomial"}, ("own level",)),
        (None, {"outcome": "ill", "family": "cox", "time": "age", "subject": "town"}, ("(1 | id)",)),
        (["x", "s(x)"], {}, ("'x' is a covariate",)),
        (["s(x)", "s(x, k=5)"], {}, ("given twice",)),
        (["s(x)", "log(age)"], {}, ("'log(age)' is no column", "'s(x) + log(age)'")),
        (["C(id)"], {}, ("one text",)),
        ("C(id)", {}, ("(1 | id)",)),
    ],
)
def test_with_other_options(build, formula, options, words):
    with saying(*words):
        build(formula, **options)


def test_ids_too_long_for_floats(build, pupils):
    with saying("'town' has IDs too long", "text or integers"):
        build("(1 | school:town)", pupils.assign(town=pupils.town * 1e17))
    fitted = build("(1 | town)", pupils.assign(town=pupils.town + 10**17)).coding
    assert len(fitted.terms[0].settings["levels"]) == 10
    with saying("IDs too long"):
        fitted.term_values(pupils.assign(town=pupils.town + 1e17))


def test_only_the_largest_grouping_may_be_very_wide(build):
    rng, row = np.random.default_rng(0), np.arange(12_004)
    data = pd.DataFrame({name: rng.normal(size=len(row)) for name in ("y", "z1", "z2")})
    data = data.assign(mother=row // 3, block=row % 3001, tract=row % 3000, weight=1 + row % 2)
    assert build("(1 | tract) + (1 | mother)", data).elimination.term == 1
    with saying("3,001 columns", "3,000", "'block'", "s(east, north)", "psu"):
        build("(1 | block) + (1 | mother)", data)
    with saying("4,002 columns", "'mother'", "survey"):
        build("(1 | mother)", data, weights="weight")


def test_cautions(build, pupils):
    assert "center(age)" in build("age + (1 + age | town)").cautions[0]
    assert not build("age + (1 + center(age) | town)").cautions
    assert "s(scale(x), scale(id))" in build("s(x, id)").cautions[0]
    assert not build("s(scale(x), scale(id))").cautions
    sets = pupils.assign(set=pupils.id // 3, case=pupils.id % 3 == 0)
    (caution,) = build("(1 | town) + (1 | set)", sets, outcome="case", family="binomial").cautions
    assert "'set' look like matched sets" in caution
    assert "add strata(set)" in caution
    assert not build("(1 | town) + (1 | set)", sets, outcome="ill", family="binomial").cautions
