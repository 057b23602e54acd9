"""From `lags`, `indices`, `order` and `series` to arrays, and from profiles to wide ones. Nothing here is fitted."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from fbkmr_jax.cli import syntax
from fbkmr_jax.design.changes import changed_profiles
from fbkmr_jax.report import facts
from tests.designs import design_from, reread

WEEKS = [f"pm_{week}" for week in range(8, 13)]


@pytest.fixture
def wide():
    names = ["y", "lead", *reversed(WEEKS), "a", "b"]
    return pd.DataFrame(np.random.default_rng(0).lognormal(size=(401, len(names))), columns=names)


@pytest.fixture
def daily():
    """Two cities in no order. One lacks 11 January. Ozone is the day's number, plus 100 in the second city."""
    days = np.r_[0:30, 0:10, 11:30]
    city = np.repeat(["a", "b"], [30, 29])
    frame = pd.DataFrame(
        {"city": city, "date": np.datetime64("2020-01-01") + days, "ozone": days + 100 * (city == "b")}
    )
    return frame.assign(y=np.cos(np.arange(59))).sample(frac=1, random_state=0)


def design(data, exposures=("pm", "lead"), **options):
    return design_from(data, outcome="y", exposures=list(exposures), **options)


@pytest.mark.parametrize(
    ("names", "given"),
    [
        (WEEKS, "pm_*"),
        (WEEKS, WEEKS),
        ([f"pm_{week}" for week in range(-2, 3)], "PM_*"),
        ([f"pm_{week}" for week in range(-12, -7)], "pm_*"),
        ([f"pm-{week}" for week in range(8, 13)], "pm-*"),
        ([f"w{week}_pm25" for week in (0, 4, 8, 12, 16)], "*_pm25"),
        ([f"pm_2019_{month}" for month in range(8, 13)], "pm_*"),
        ([f"pm.{week}" for week in range(8, 13)], "pm"),
    ],
)
def test_a_pattern_puts_the_lags_in_the_order_of_their_numbers(wide, names, given):
    found = design(wide.rename(columns=dict(zip(WEEKS, names, strict=True))), lags={"pm": given})
    assert reread(found.coding).indices[0].columns == tuple(names)
    np.testing.assert_array_equal(found.index_columns, wide[WEEKS])
    np.testing.assert_allclose(found.exposures, np.c_[wide[WEEKS].mean(axis=1), wide["lead"]])


def test_a_matrix_of_an_r_frame_is_named_whole_and_keeps_its_order(wide):
    names = ["pm.e", "pm.d", "pm.c", "pm.b", "pm.a"]
    data = wide.rename(columns=dict(zip(reversed(WEEKS), names, strict=True)))
    assert design(data, lags={"pm": "pm"}).coding.indices[0].columns == tuple(names)


@pytest.mark.parametrize("log", [False, True])
def test_one_value_stands_for_every_lag_and_for_each_columns_own_quantile(wide, log):
    found = design(wide, ["pm", "lead", "ab"], lags={"pm": WEEKS}, indices={"ab": ["a", "b"]}, log=log)
    coding, values = reread(found.coding), np.quantile(found.exposures, [0.25, 0.9], axis=0)
    expected = np.c_[values, np.repeat(values[:, :1], 5, axis=1), wide[["a", "b"]].quantile([0.25, 0.9])]
    np.testing.assert_allclose(coding.exposure_matrix(values), expected)
    np.testing.assert_allclose(coding.widened(values), expected)
    np.testing.assert_allclose(coding.exposure_matrix(wide), np.c_[found.exposures, found.index_columns])
    np.testing.assert_allclose(
        coding.kernel_inputs(expected)[:, 3:], np.log(expected[:, 3:]) if log else expected[:, 3:]
    )
    with pytest.raises(fb.DataError, match="pm_9"):
        coding.exposure_matrix(wide.drop(columns="pm_9").assign(pm=1.0))


@pytest.mark.parametrize("spelt", [lambda dates: dates, lambda dates: dates.astype(str), lambda dates: dates.dt.day])
def test_lags_are_made_within_each_series_and_lost_rows_are_reported(daily, spelt):
    daily["date"] = spelt(daily["date"])
    found = design(daily, ["ozone"], lags={"ozone": 2}, order="date", series="city")
    kept = daily[~daily["ozone"].isin([0, 1, 100, 101, 111, 112])]
    assert found.index.equals(kept.index)
    np.testing.assert_array_equal(found.index_columns, kept[["ozone"]].to_numpy() - [0, 1, 2])
    assert (found.sampling["rows_without_history"], found.dropped_rows) == (6, 0)
    assert "6 of 59 rows" in found.cautions[0]
    assert "4 at the start of a series, and 2 after a gap" in found.cautions[0]
    with pytest.raises(fb.DataError, match="missing in 6 rows"):
        found.coding.exposure_matrix(daily)


def test_the_report_counts_rows_without_a_history_apart_from_those_with_gaps(daily):
    daily["y"] = daily["y"].mask(daily["ozone"].isin([0, 20]))
    found = design(daily, ["ozone"], lags={"ozone": 2}, order="date", series="city", missing="drop")
    counts = {"dropped_rows": found.dropped_rows, "dropped_by_column": found.dropped_by_column, "dropped_subsets": []}
    record = SimpleNamespace(diagnostics=found.sampling | counts | {"rows": len(found.index)}, subsets=None)
    said = facts.dropped(SimpleNamespace(record=record))
    assert said["Rows without a full history of lags"] == "6"
    assert said["Rows with missing values"] == "1 of 53. By column: y (1)"


def test_a_change_of_a_series_reads_only_what_is_known_at_the_earlier_rows(daily):
    found = design(daily, ["ozone"], lags={"ozone": 2}, order="date", series="city")
    rows, before = daily.loc[found.index], np.c_[found.exposures, found.index_columns]
    after = changed_profiles(found.coding, {"ozone": "where(city == 'b', ozone / 2, ozone)"}, rows, before)[1]
    halved = daily.assign(ozone=daily["ozone"] / (1 + (daily["city"] == "b")))
    remade = design(halved, ["ozone"], lags={"ozone": 2}, order="date", series="city")
    np.testing.assert_allclose(after[:, 1:], remade.index_columns)
    with pytest.raises(fb.DataError, match=r"reads 'y', which may differ.*copy of the table"):
        changed_profiles(found.coding, {"ozone": "where(y > 0, ozone / 2, ozone)"}, rows, before)


@pytest.mark.parametrize(
    ("names", "given", "words"),
    [
        (["pm_11_2019", "pm_12_2019", "pm_01_2020"], "pm_*", "List the columns in time order"),
        (["pm_2019_10", "pm_2019_12", "pm_2020_01"], "pm_*", "List the columns in time order"),
        (["pm.1", "pm.2", "pm.mean"], "pm", "also matches 'pm.mean'"),
        (["pm.1", "pm.10", "pm.2"], "pm", "missing between 'pm.2' and 'pm.10'"),
    ],
)
def test_lags_whose_order_is_not_clear_must_be_listed(wide, names, given, words):
    data = wide.drop(columns=WEEKS[3:]).rename(columns=dict(zip(WEEKS, names, strict=False)))
    with pytest.raises(fb.DataError, match=words):
        design(data, lags={"pm": given})
    assert design(data, lags={"pm": names}).coding.indices[0].columns == tuple(names)


def test_months_are_even_steps():
    data = pd.DataFrame({"date": pd.date_range("2020-01-31", periods=20, freq="ME"), "ozone": np.arange(20.0) ** 2})
    found = design(data.assign(y=np.cos(data["ozone"])), ["ozone"], lags={"ozone": 1}, order="date")
    assert found.sampling["rows_without_history"] == 1
    assert "1 step of 1 month" in found.cautions[0]


@pytest.mark.parametrize(
    ("spoil", "options", "words"),
    [
        (None, {"lags": {"pm": "pm25_*"}}, "'pm25_\\*'.* matches no column"),
        (None, {"lags": {"pn": WEEKS}}, "'pn', which is not among the exposures"),
        (None, {"lags": WEEKS}, "Map each exposure"),
        (None, {"lags": {"pm": [*WEEKS, "pm_13"]}}, "pm_13"),
        (None, {"lags": {"pm": WEEKS}, "order": "a"}, "serves only to make lags"),
        (None, {"lags": {"pm": WEEKS, "lead": 3}}, "name the column of dates"),
        (None, {"lags": {"pm": WEEKS}, "indices": {"lead": ["a", "pm_9"]}}, "'pm_9' is given both as a lag of 'pm'"),
        (None, {"lags": {"pm": WEEKS}, "covariates": ["pm_9"]}, "'pm_9' is given both"),
        (lambda d: d.drop(columns="pm_10"), {"lags": {"pm": "pm_*"}}, "missing between 'pm_9' and 'pm_11'"),
        (lambda d: d.assign(pm_mean=d["a"]), {"lags": {"pm": "pm_*"}}, "also matches 'pm_mean'"),
        (lambda d: d.assign(pm_9=1.0), {"lags": {"pm": WEEKS}}, "'pm_9', given as a lag of 'pm', is constant"),
        (lambda d: d.assign(pm_9=d["pm_9"][1:]), {"lags": {"pm": WEEKS}}, "'pm_9' in 1 row"),
        (lambda d: d.assign(pm_9=-d["pm_9"]), {"lags": {"pm": WEEKS}, "log": True}, "log of a zero.*'pm_9'"),
    ],
)
def test_a_fault_in_the_columns_is_named(wide, spoil, options, words):
    with pytest.raises(fb.DataError, match=words):
        design(spoil(wide) if spoil else wide, **options)


def test_a_fault_in_the_series_is_named(daily):
    with pytest.raises(fb.DataError, match=r"'date' repeats .*2020-01-01.* series"):
        design(daily, ["ozone"], lags={"ozone": 2}, order="date")
    with pytest.raises(fb.DataError, match="No row has a full history"):
        design(daily, ["ozone"], lags={"ozone": 40}, order="date", series="city")
    with pytest.raises(fb.DataError, match="not evenly spaced"):
        design(daily.assign(date=daily["ozone"] ** 0.5), ["ozone"], lags={"ozone": 2}, order="date")


@pytest.mark.parametrize(
    "options",
    [{"combine": "median", "subsets": 2}, {"solver": "dense"}, {"weights": "a"}, {"below_limit": {"pm_9": 0.5}}],
)
def test_what_the_sampler_cannot_honour_is_refused(wide, options):
    with pytest.raises(fb.DataError, match=r"does not go with lags|cannot impute a lag"):
        fb.fit(wide, "y", ["pm"], lags={"pm": WEEKS}, **options)


def test_the_shell_spells_columns_patterns_and_counts():
    found = syntax.lags(["pm=pm_*;ozone=7", "no2=a,b"], ["a", "b"])
    assert found == {"pm": ["pm_*"], "ozone": 7, "no2": ["a", "b"]}
