"""The design's values, and the refusal of data that cannot be fitted."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fbkmr_jax.design import limits
from fbkmr_jax.errors import DataError
from tests.designs import reread

COVARIATES = ["age", "race", "smoker"]


def spoil(frame, column, value, rows=(4,)):
    values = frame[column].astype(object if isinstance(value, str) else frame[column].dtype)
    values.iloc[list(rows)] = value
    return frame.assign(**{column: values})


def test_values(study, build):
    before = study.copy()
    design = build(covariates=COVARIATES, log=["LEAD"])
    assert design.coding.covariates == ("age", "race[other]", "race[white]", "smoker[True]")
    assert_array_equal(design.covariates, np.c_[study.age, study.race == "other", study.race == "white", study.smoker])
    assert design.covariates.flags.c_contiguous
    assert_array_equal(design.exposures, study[["lead", "zinc"]])
    seen = np.c_[np.log(study.lead), study.zinc]
    assert_allclose(design.coding.kernel_inputs(design.exposures), (seen - seen.mean(0)) / seen.std(0, ddof=1))
    assert design.cautions == []
    pd.testing.assert_frame_equal(study, before)


def test_one_exposure_and_no_covariate(study, build):
    design = build(exposures="lead", standardize=False)
    assert design.covariates.shape == (120, 0)
    assert_array_equal(design.coding.kernel_inputs(design.exposures), study[["lead"]])


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(
    rows=st.permutations(range(120)),
    columns=st.permutations(range(7)),
    powers=st.tuples(*[st.integers(-8, 8)] * 3),
    log=st.booleans(),
)
def test_row_order_column_order_and_units_change_nothing(study, build, rows, columns, powers, log):
    y, lead, age = 10.0 ** np.array(powers)
    changed = study.assign(y=study.y * y, lead=study.lead * lead, age=study.age * age).iloc[rows, columns]
    a, b = (build(data, covariates=COVARIATES, log=log) for data in (study, changed))
    assert (b.coding.covariates, b.cautions, list(b.index)) == (a.coding.covariates, [], rows)
    assert_allclose(b.outcome / y, a.outcome[rows])
    assert_allclose(b.covariates / [age, 1, 1, 1], a.covariates[rows])
    assert_allclose(b.coding.kernel_inputs(b.exposures), a.coding.kernel_inputs(a.exposures)[rows], atol=1e-10)


@pytest.mark.parametrize("kind", ["float32", "int16", "Int64", "double[pyarrow]", object, str, "polars"])
def test_storage_changes_nothing(study, build, kind):
    whole = dict.fromkeys(["y", "lead", "zinc", "age"], kind)
    data = study.assign(**{name: (study[name] * 100).round() for name in whole})
    other = pytest.importorskip("polars").from_pandas(data) if kind == "polars" else data.astype(whole)
    a, b = (build(table, covariates=COVARIATES) for table in (data, other))
    assert a.coding == b.coding
    for name in ("outcome", "exposures", "covariates"):
        assert_array_equal(getattr(b, name), getattr(a, name), strict=True)


@pytest.mark.parametrize("name", ["<script>x</script>", "$a_{", "a b", "log(age)", "it's `odd`\\", "a + b"])
def test_any_name_is_only_a_name(study, build, name):
    data = study.rename(columns={"age": name})
    for covariates in ([name], name):
        coding = build(data, covariates=covariates).coding
        assert coding.covariates == (name,)
        assert_array_equal(reread(coding).covariate_matrix(data)[:, 0], study.age)


def test_case_and_spaces_are_forgiven_but_not_guessed(study, build):
    assert build(outcome=" Y", exposures=["Lead "]).coding.exposures == ("lead",)
    data = study.assign(Lead=study.age)
    assert_array_equal(build(data, exposures=["Lead"]).exposures[:, 0], study.age)
    with pytest.raises(DataError, match="'lead', 'Lead' differ only in case"):
        build(data, exposures=["LEAD"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposures": ["leed", "tin"]}, r"'leed' \(did you mean 'lead'\?\), 'tin'"),
        ({"exposures": []}, "at least one"),
        ({"exposures": ["lead", "Lead"]}, "'lead' is given twice"),
        ({"covariates": ["age", "AGE"]}, "'age' is listed twice"),
        ({"covariates": ["y"]}, "both as the outcome"),
        ({"covariates": ["date"]}, "dates.*formula"),
        ({"exposures": ["race"]}, "'race' must hold numbers"),
        ({"outcome": ["y"]}, "one column"),
        ({"family": "gamma"}, "gaussian, binomial"),
        ({"family": "binomial"}, "two values, but 'y' has 120"),
        ({"missing": "impute"}, "error, drop"),
        ({"event": 1}, "only to a binary outcome"),
        ({"intercept": "no"}, "True or False"),
        ({"log": ["age"]}, "Missing exposure: 'age'"),
        ({"log": 10}, "log takes column names"),
        ({"subject": "age"}, "Every row has its own value"),
        ({"exposures": [f"z{j}" for j in range(501)]}, "limit is 500"),
        ({"data": np.ones((5, 3))}, "frame"),
    ],
)
def test_bad_options(build, options, message):
    with pytest.raises(DataError, match=message):
        build(**options)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("lead", np.nan, r"'lead' in 2 rows, such as data row 5 \(index 4\).*missing=.drop"),
        ("y", np.inf, "infinite: 'y' in 2 rows"),
        ("race", " ", "'race' in 2 rows"),
        ("lead", 0.0, "log of a zero.*'lead' in 2 rows, such as 0 in data row 5"),
        ("lead", "<LOD", "'lead'.*2 rows, such as '<LOD' in data row 5.*detection limit"),
        ("age", "unknown", r"'age'.*2 rows, such as 'unknown'.*C\(age\)"),
        ("age", 1e300, "'age' has values of size 1e.300"),
    ],
)
def test_bad_cells(study, build, column, value, message):
    with pytest.raises(DataError, match=message):
        build(spoil(study, column, value, (4, 9)), covariates=COVARIATES, log=True)


def test_dropping_is_reported_and_keeps_row_names(study, build):
    data = spoil(spoil(study, "lead", np.nan, (0, 1)), "race", "NA", (1, 2)).assign(unused=np.nan)
    design = build(data.set_axis(study.index + 100), covariates=["race"], missing="drop")
    assert (design.dropped_rows, design.dropped_by_column) == (3, {"lead": 2, "race": 2})
    assert list(design.index) == list(range(103, 220))
    assert_array_equal(design.outcome, study.y[3:])
    assert "Dropped 3 of 120 rows" in design.cautions[0]
    with pytest.raises(DataError, match=r"data row 5 \(index 4\)"):
        build(spoil(data, "zinc", "<LOD"), missing="drop")


def test_constant_and_collinear_columns_are_named(study, build):
    dummies = pd.get_dummies(study.race, dtype=float)
    data = study.assign(twin=study.age + 1e-9 * study.y, one=1.0, two=2.0, zero=0.0, ppb=study.lead * 1000, **dummies)
    for options, message in [
        ({"covariates": ["age", "smoker", "twin"]}, "'twin' is a linear function of 'age', so"),
        ({"covariates": ["age", *dummies]}, "'white' is a linear function of 'Black', 'other', so"),
        ({"covariates": ["one"]}, r"constant.*'one' \(always 1\)"),
        ({"exposures": ["one"], "intercept": False}, "constant.*'one'"),
        ({"outcome": "one"}, "constant.*outcome"),
        ({"covariates": ["zero"], "intercept": False}, "constant.*'zero'"),
        ({"covariates": ["one", "two"], "intercept": False}, "'one', 'two'"),
        ({"covariates": ["one", *dummies], "intercept": False}, "collinear"),
        ({"exposures": ["lead", "ppb"]}, "'ppb' is collinear with 'lead'"),
        ({"outcome": "ppb"}, "'lead' is collinear with 'ppb'"),
        ({"outcome": "twin", "covariates": ["age"]}, "outcome 'twin' is an exact linear function"),
    ]:
        with pytest.raises(DataError, match=message):
            build(data, **options)
    assert build(data, covariates=["one", "age"], intercept=False).covariates.shape == (120, 2)
    assert build(data, covariates=list(dummies), intercept=False).covariates.shape == (120, 3)


def test_awkward_but_sound_data_passes(study, build):
    rng = np.random.default_rng(1)
    shares = pd.DataFrame(100 * rng.dirichlet(np.ones(5), 120) + rng.uniform(-0.04, 0.04, (120, 5)), columns=[*"abcde"])
    data = study.assign(zinc=study.lead + 0.1 * rng.normal(size=120), year=study.date.dt.year, **shares)
    design = build(pd.concat([data, data[:60]]), covariates="a + b + c + d + e + I(age * 1e8) + year + I(year**2)")
    assert (design.covariates.shape, design.cautions) == ((180, 8), [])


@pytest.mark.parametrize(
    ("no", "yes", "event", "named"),
    [
        (0, 1, None, "1"),
        (False, True, None, "True"),
        ("No", "Yes", None, "Yes"),
        ("FALSE", "TRUE", None, "TRUE"),
        (2.0, 1.0, "1", "1"),
        (1, 2, "2.0", "2"),
        (True, False, "false", "False"),
        ("control", "case", "Case", "case"),
    ],
)
def test_binary_codings(study, build, no, yes, event, named):
    design = build(study.assign(y=np.where(study.y > 0, yes, no)), family="binomial", event=event)
    assert design.coding.event == named
    assert_array_equal(design.outcome, study.y > 0)


def test_unclear_binary_codings(study, build):
    data = study.assign(y=np.where(study.y > 0, 1, 2))
    for table, event, message in [
        (data, None, 'event="1" or event="2"'),
        (data, "yes", "not a value of 'y'"),
        (spoil(data, "y", 9), 1, "'9' in 1 row.*data row 5"),
        (data.assign(y=1), None, "constant"),
    ]:
        with pytest.raises(DataError, match=message):
            build(table, family="binomial", event=event)


def test_a_level_without_events_is_a_caution(study, build):
    data = study.assign(y=(study.y > 0) & (study.race != "Black"))
    (caution,) = build(data, family="binomial", covariates=COVARIATES).cautions
    assert "'race' has no event in the 40 rows at level 'Black'" in caution


def test_levels(study, build):
    ordered = study.assign(race=pd.Categorical(study.race, ["white", "unused", "other", "Black"]))
    assert build(ordered, covariates=["race"]).coding.covariates == ("race[other]", "race[Black]")
    accents = study.assign(race=np.resize(["M\u00e9tis", " Me\u0301tis", "Cree"], 120))
    assert build(accents, covariates=["race"]).coding.covariates == ("race[M\u00e9tis]",)
    (caution,) = build(spoil(study, "race", "White"), covariates=["race"]).cautions
    assert "'White', 'white'" in caution


@pytest.mark.parametrize("rows", [(4,), range(4, 16)])
def test_wild_values_are_a_caution(study, build, rows):
    (caution,) = build(spoil(study, "age", 9999.0, rows), covariates=["age"]).cautions
    assert f"'age' has {len(rows)} wild value" in caution
    assert "9,999 in data row 5" in caution


def test_skew_ties_and_rare_dummies_are_not_wild(build):
    rng, n = np.random.default_rng(0), 20_000
    data = {"y": rng.normal(size=n), "lead": rng.lognormal(0, 2, n), "rare": np.arange(n) < 3}
    data |= {"zinc": np.where(rng.random(n) < 0.9, 0.001, rng.lognormal(size=n)), "few": 5.0 * (np.arange(n) > n - 3)}
    assert build(data, covariates=["rare", "few"]).cautions == []


def test_subject_ids_that_floats_have_rounded_are_refused(study, build):
    ids = 2**24 + study.index // 2
    assert_array_equal(build(study.assign(id=ids.astype("float64")), subject="id").units, study.index // 2)
    with pytest.raises(DataError, match="too long for floating point"):
        build(study.assign(id=ids.astype("float32")), subject="id")


def test_limits(study, build, monkeypatch):
    with pytest.raises(DataError, match=r"'id' has 120 levels in 120 rows.*subject="):
        build(study.assign(id=[f"P{i}" for i in range(120)]), covariates=["id"])
    with pytest.raises(DataError, match="3,599 coded covariate columns, and the limit is 1,000"):
        build(study.assign(a=study.index % 60, b=study.index // 2), covariates="C(a) * C(b)")
    with pytest.raises(DataError, match="6 usable rows, too few"):
        build(study[:6], covariates=["age", "race"])
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=5000))
    with pytest.raises(DataError, match="GB of memory"):
        build(covariates=COVARIATES)
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    with pytest.raises(DataError, match="120 rows, and the limit is 100"):
        build()
