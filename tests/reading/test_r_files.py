"""R's classes and objects. The files were written by R; awkward/make.R makes two of them."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fbkmr_jax import DataError, read_table
from fbkmr_jax.reading.columns import gaps
from tests.designs import design_from

pytest.importorskip("rdata")
AWKWARD = Path(__file__).parent / "awkward"


def design(name, covariates=None):
    return design_from(AWKWARD / name, outcome="y", exposures=["lead"], covariates=covariates, missing="drop")


@pytest.fixture(scope="module")
def classes():
    return read_table(AWKWARD / "classes.rds")


def test_value_labels_and_declared_missing_values_are_kept():
    frame = read_table(AWKWARD / "labelled.rds")
    assert frame["race"][:4].tolist() == ["a", "b", "c", "d"]
    np.testing.assert_array_equal(frame["income"][:3], [np.nan, 2, 3])


def test_a_repeated_name_is_refused_only_if_used():
    with pytest.raises(DataError, match="'lead' is duplicated: columns 2, 4"):
        design("repeated_name.rds")
    assert len(design_from(AWKWARD / "repeated_name.rds", outcome="y", exposures=["age"]).outcome) == 40


def test_matrix_columns_are_spread_out():
    frame = read_table(AWKWARD / "matrix_columns.rds")
    assert list(frame)[3:] == ["age_z", "curve.1", "curve.2"]
    age = frame["age"].to_numpy(float)
    np.testing.assert_allclose(frame["age_z"], (age - age.mean()) / age.std(ddof=1))
    np.testing.assert_allclose(frame["curve.1"], frame["age_z"] / np.sqrt(39))


def test_far_dates_and_a_level_for_na():
    frame = read_table(AWKWARD / "dates_and_levels.rds")
    assert frame["end"].dt.year[:2].tolist() == [2020, 9999]
    assert frame["smoker"].cat.codes[:3].tolist() == [0, 1, -1]
    assert set(design("dates_and_levels.rds", "end.dt.year").covariates[:, 0]) == {2020, 9999}


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the zone cannot be changed here")
@pytest.mark.parametrize(("zone", "shown"), [("CET-1", "2020-01-01 00:00"), ("EST5", "2019-12-31 18:00")])
def test_a_time_without_a_zone_is_local(zone, shown):
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", zone)
            time.tzset()
            assert read_table(AWKWARD / "dates_and_levels.rds")["visit"][0] == pd.Timestamp(shown)
    finally:
        time.tzset()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("y", [1.5, None, 3]),
        ("count", [1, 2, 3]),
        ("flag", [True, None, False]),
        ("code", ["7", None, "9"]),
        ("id", [5, None, 2**53 + 1]),
        ("inner.b", ["u", "v", "w"]),
        ("wait", [1, 2, 3]),
        ("born", [pd.Timestamp("1970-01-01"), None, pd.Timestamp("1969-12-31")]),
        ("seen", list(pd.date_range("2020-07-01 00:30", periods=3, freq="s", tz="Asia/Tokyo"))),
        ("clock", [pd.Timestamp("2020-03-01 08:15"), None, pd.Timestamp("1950-12-31")]),
        ("grade", ["low", "high", None]),
        ("score", [1, None, None]),
        ("sex", ["male", "female", "male"]),
        ("sorted", [1, 2, 3]),
    ],
)
def test_each_class_has_its_values(classes, name, expected):
    assert [None if pd.isna(value) else value for value in classes[name]] == expected


@pytest.mark.parametrize("name", ["odd", "listed", "bytes", "wave"])
def test_other_classes_are_refused_when_used(classes, name):
    with pytest.raises(DataError, match=rf"Column '{name}' cannot be read from R.*as\.numeric"):
        gaps(classes[name])


def test_variable_labels(classes):
    assert classes.attrs["labels"] == {"score": "Score"}


def test_other_objects_never_stop_a_workspace():
    assert read_table(AWKWARD / "with_function.RData").shape == (40, 3)
    assert read_table(AWKWARD / "workspace.RData")["x"].tolist() == [1, 2, 3, 4]
    assert read_table(AWKWARD / "workspace.RData", table="model$model")["y"].tolist() == [0, 1, 1, 0]
