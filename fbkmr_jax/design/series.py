"""Making a column's lags from the rows before it in a series."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design.frames import find_gaps, take_columns
from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import as_text, categories, dates, is_category, is_time, numbers, row_name
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted, quote

UNEVEN = 1e-4  # of a step: more is no rounding error
_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
_MONTHS = {"year": 12, "month": 1}


class Step(NamedTuple):
    """From one lag to the next."""

    size: float
    unit: str  # "month", "second", or empty for plain numbers

    def describe(self) -> str:
        if not self.unit:
            return f"{self.size:g}"
        units = _MONTHS if self.unit == "month" else _SECONDS
        name = next((name for name, size in units.items() if self.size % size == 0), None)
        return f"{self.size:g} seconds" if name is None else counted(int(self.size // units[name]), name)


class Timeline:
    """Each row's place in its series."""

    def __init__(self, frame: pd.DataFrame, order: str, series: str | None, step: Step | None = None) -> None:
        """Without a `step`, it is the least that parts two rows of a series."""
        columns = take_columns(frame, [order] if series is None else [order, series])
        absent, _, described = find_gaps(columns)
        if absent is not None:
            raise DataError(f"Lags need each row's place in its series, and that is missing: {described}. Fill it in.")
        when = columns[order]
        codes = np.zeros(len(frame), int) if series is None else categories(columns[series])[0]
        times, unit = _times(when, step and step.unit)
        rows = np.lexsort((times, codes))
        follows, waits = np.diff(codes[rows]) == 0, np.diff(times[rows])
        if len(repeats := np.flatnonzero(follows & (waits == 0))):
            raise _repeated(when, rows[repeats[0]], rows[repeats[0] + 1], series)
        self.step = step or Step(float(waits[follows].min()) if follows.any() else 1.0, unit)
        firsts = np.full(codes.max() + 1, np.inf)
        np.minimum.at(firsts, codes, times)
        places = (times - firsts[codes]) / self.step.size
        if len(uneven := np.flatnonzero(np.abs(places - places.round()) > UNEVEN)):
            raise DataError(
                f"The values of {quote(order)} are not evenly spaced: {quote(as_text(when.iloc[uneven[0]]))} in "
                f"{row_name(when.index, uneven[0])} is no whole number of steps of {self.step.describe()} from its "
                f"series's first. Give {option('order')} a column that counts the days, weeks or visits."
            )
        self.places, self._codes = places.round().astype(np.int64), codes
        self._known = pd.MultiIndex.from_arrays([codes, self.places])

    def earlier(self, lag: int) -> np.ndarray:
        """The row that is so many steps before each, or -1 where there is none."""
        return self._known.get_indexer(pd.MultiIndex.from_arrays([self._codes, self.places - lag]))


def _times(column: pd.Series, unit: str | None) -> tuple[np.ndarray, str]:
    """The column as numbers, and their unit. Dates count in months where they fall on one day of each."""
    if not (is_time(column) or is_category(column)):
        return numbers(column), ""
    if pd.api.types.is_timedelta64_dtype(column):
        return column.dt.total_seconds().to_numpy(), "second"
    local = dates(column)
    moments = column if isinstance(column.dtype, pd.DatetimeTZDtype) else local
    # Days are of one length by the local clock, and hours by the universal one.
    if (local - local.dt.normalize()).nunique() == 1:
        moments = local
        is_monthly = local.dt.day.nunique() == 1 or local.dt.is_month_end.all()
        if unit == "month" or (unit is None and is_monthly):
            return (12 * local.dt.year + local.dt.month).to_numpy(float), "month"
    return (moments - moments.min()).dt.total_seconds().to_numpy(), "second"


def _repeated(when: pd.Series, first: int, second: int, series: str | None) -> DataError:
    remedy = f"If the rows are of several places or people, name their column in {option('series')}; otherwise, keep"
    return DataError(
        f"Column {quote(when.name)} repeats {quote(as_text(when.iloc[first]))}"
        f"{'' if series is None else f' within one level of {quote(series)}'}, in {row_name(when.index, first)} and "
        f"{row_name(when.index, second)}, so the lags are ambiguous. {remedy if series is None else 'Keep'} one row "
        "for each."
    )
