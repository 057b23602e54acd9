"""The small languages of the flags."""

import pytest

from fbkmr_jax import DataError
from fbkmr_jax.cli import syntax
from fbkmr_jax.cli.priors import read_priors
from fbkmr_jax.model.priors import describe

COLUMNS = ["age", "sex", "bmi (kg/m2)", "2,4-D", "none"]


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        ([], []),
        (["age, Sex,"], ["age", "Sex"]),
        (["age", "2,4-D"], ["age", "2,4-D"]),
        (['age,"2,4-D"'], ["age", "2,4-D"]),
        (["bmi (kg/m2)"], ["bmi (kg/m2)"]),
        (["aeg,bmi (kg/m2)"], ["aeg", "bmi (kg/m2)"]),
        (["age + sex"], "age + sex"),
        (["bs(log(age), df=4) + `2,4-D`"], "bs(log(age), df=4) + `2,4-D`"),
        (["bs(age, df=4"], "bs(age, df=4"),
    ],
)
def test_covariates_are_names_or_a_formula(texts, expected):
    assert syntax.covariates(texts, COLUMNS) == expected


@pytest.mark.parametrize(
    ("texts", "expected"), [([], "auto"), (["all"], True), (["False"], False), (["none"], ["none"]), (["age"], ["age"])]
)
def test_selection(texts, expected):
    assert syntax.selection(texts, False, COLUMNS) == expected


def test_groups():
    assert syntax.groups(['a = age, "2,4-D"; b=sex', "c:none"], COLUMNS) == {
        "a": ["age", "2,4-D"],
        "b": ["sex"],
        "c": ["none"],
    }
    with pytest.raises(DataError, match="twice"):
        syntax.groups(["a=age;a=sex"], COLUMNS)


def test_priors_can_be_copied_from_a_report():
    priors = read_priors(["lambda=gamma(sd=5, mean=10); r=InverseUniform(0, 50)", "inclusion=Beta(1,4),beta_sd=2.5"])
    assert describe(priors.lambda_) == "Gamma(concentration=4, rate=0.4)"
    assert describe(priors.inclusion) == "Beta(concentration1=1, concentration0=4)"
    assert (priors.r.high, priors.beta_sd) == (50, 2.5)
    assert describe(read_priors([f"r={describe(priors.r)}"]).r) == describe(priors.r)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "r",
        "rho=Gamma(1,1)",
        "r=print(1)",
        "r=Gamma(1+1,1)",
        "r=Gamma(1)",
        "r=Gamma(1,2,3)",
        "r=Gamma(mean=1,rate=2)",
        "r=Gamma(-1,1)",
        "r=Gamma(nan,1)",
        "r=Gamma(mean=1e200,sd=1e-200)",
        "r=Uniform(2,1)",
        "r=Gamma(1,1);r=Gamma(1,1)",
        "inclusion=Gamma(1,1)",
        "beta_sd=wide",
    ],
)
def test_bad_priors_are_refused(text):
    with pytest.raises(DataError):
        read_priors([text])
