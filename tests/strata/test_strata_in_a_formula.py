"""How strata() is read, what it refuses, and what it says carries no information."""

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from fbkmr_jax.analyses.completed import read_completed
from fbkmr_jax.analyses.detection import impute_below_limits
from fbkmr_jax.design.split import split_rows
from fbkmr_jax.design.strata import strata_diagnostics
from tests.designs import design_from, reread

RNG, ROW = np.random.default_rng(0), np.arange(240)
DATA = pd.DataFrame({name: RNG.normal(size=240) for name in ("y", "z1", "z2", "x")}).assign(
    set=ROW // 4, case=ROW % 4 == 0, age=ROW // 4 % 17, sex=ROW // 4 % 2, centre=ROW // 80, row=ROW, w=1 + ROW % 3
)
LOGIT = {"outcome": "case", "family": "binomial", "link": "logit"}


def build(formula, data=DATA, **options):
    return design_from(data, **{"outcome": "y", "exposures": ["z1", "z2"], "covariates": formula} | options)


@pytest.mark.parametrize(
    "formula",
    ["strata(centre, sex) + x", "x + strata(centre) + survival::strata(sex, centre)", ["x", "strata(centre, sex)"]],
)
def test_columns_are_crossed(formula):
    design = build(formula)
    coding = reread(design.coding)
    assert (coding.strata.label, coding.covariates, coding.terms) == ("strata(centre, sex)", ("x",), ())
    assert [coding.strata.levels[code] for code in design.strata] == list(map("{}:{}".format, DATA.centre, DATA.sex))
    assert coding.outcome_family.is_stratified


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("strata(set)", LOGIT | {"link": None}, 'probit.*link="logit"'),
        ("strata(set)", {"outcome": "w", "family": "negative_binomial"}, 'family="poisson", and psu='),
        ("strata(set)", {"intercept": False}, "no intercept to remove"),
        ("strata(set)", {"subject": "centre"}, r"subject does not go.*\(1 \| id\)"),
        ("x:strata(set)", {}, "stand by itself"),
        ("strata(y)", {}, "'y' is the outcome"),
        ("strata(row)", {}, "Each of the 240 strata.*only one row"),
        ("strata(set)", LOGIT | {"outcome": "sex"}, "no case or no control"),
        ("strata(set)", {"outcome": "age"}, "'age' is constant within every stratum"),
        ("strata(set)", {"exposures": ["age"]}, "No exposure differs"),
        ("strata(set) + (1 | centre)", {}, "'centre' is constant within every stratum"),
        ("strata(set) + s(age)", {}, r"'s\(age\)' is constant within every stratum"),
        ("x + strata(I(maximum(row, 2)))", {}, "leave 2 comparisons"),
        ("strata(set)", LOGIT | {"weights": "w", "psu": "set"}, "weighs whole strata"),
        ("strata(set)", {"weights": "w"}, "In 60 strata.*different PSUs"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(fb.DataError, match=words):
        build(formula, **options)


def test_mediation_and_float32_are_refused():
    with pytest.raises(fb.DataError, match=r"Mediation needs.*strata\(set\)"):
        fb.mediate(DATA, "y", ["z1"], mediator="z2", covariates="strata(set)")
    with pytest.raises(fb.DataError, match="needs float64"):
        fb.fit(DATA, "y", ["z1"], "strata(set)", precision="float32")


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("x + strata(set)", LOGIT | {"modifier": "sex", "psu": "set"}, None),
        ("x + strata(centre)", {"weights": "w"}, None),
        ("x + age + strata(set)", {}, "1 covariate column never differs.*'age'"),
        ("x + I(x + age) + strata(set)", {}, r"'x'.*'I\(x \+ age\)' are collinear"),
        ("strata(set)", {"exposures": ["z1", "age"]}, "exposures never differ: 'age'"),
        ("strata(set) + (1 + x | centre)", {}, "hold 'centre' already"),
    ],
)
def test_cautions(formula, options, words):
    cautions = pd.Series(build(formula, **options).cautions, dtype=str)
    assert cautions.str.contains(words or ".").tolist() == [True] * bool(words)


@pytest.mark.parametrize(
    "options", [LOGIT, {"outcome": "case", "family": "poisson"}, {"outcome": "case", "family": "cox", "time": "w"}]
)
def test_strata_that_say_nothing_are_counted(options):
    """Two lose their case to a gap, and a covariate differs only in those."""
    data = DATA.assign(case=1 * DATA.case, x=DATA.x.mask(ROW == 0).mask(ROW == 4), odd=DATA.y * (ROW < 8))
    design = build("x + odd + strata(set)", data.assign(w=1.0 + ROW % 4), missing="drop", **options)
    counts = {"count": 60, "uninformative": 2, "uninformative_rows": 6, "inestimable_covariates": ["odd"]}
    assert strata_diagnostics(design)["sets"] == {"term": "strata(set)", **counts}
    assert any(text.startswith("2 of the 60 strata") for text in design.cautions)


def test_values_under_a_limit_are_imputed_within_their_strata():
    rng, sets = np.random.default_rng(1), np.arange(3000) // 2
    logs = 3 * rng.normal(size=1500)[sets] + rng.normal(size=3000)
    data = pd.DataFrame({"set": sets, "z1": np.exp(logs), "y": logs + 9 * rng.normal(size=1500)[sets]})
    data["y"] += rng.normal(size=3000)
    made = impute_below_limits(
        read_completed(data, None), {"z1": 0.3}, 2, lambda table: build("strata(set)", table, exposures=["z1"]), 0
    )
    x, y = np.log(made.tables["2"].frame.z1).diff()[1::2], data.y.diff()[1::2]
    assert x @ y / (x @ x) == pytest.approx(1, abs=0.12)


def test_subsets_hold_whole_strata():
    parts = split_rows(build("strata(set)", **LOGIT), 5, 0).values()
    assert [DATA.set[rows].value_counts().tolist() for rows in parts] == [[4] * 12] * 5
    with pytest.raises(fb.DataError, match="only 3 strata"):
        split_rows(build("strata(centre)"), 5, 0)
    with pytest.raises(fb.DataError, match=r"'strata\(set\)' has 60 strata with several labels"):
        split_rows(build("strata(set)", subsets="w"), "w", 0)
