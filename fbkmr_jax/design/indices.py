"""Exposures that are several columns: a history of lags, or a family of chemicals.

The kernel sees each as one index, a weighted sum of its columns. Wherever the package wants one value of it, as for a
quantile, that is the columns' mean. A wide profile has all the exposures' values and then all the indices' columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fbkmr_jax.design.frames import column_names, take_columns
from fbkmr_jax.design.series import Step, Timeline
from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import numbers, row_name
from fbkmr_jax.text.names import counted, find_name, listing, quote

KNOTS = np.linspace(0, 1, 401)  # the quantiles at which an index's columns are tabulated


@dataclass(frozen=True)
class Index:
    name: str  # the exposure's
    columns: tuple[str, ...]
    is_lagged: bool  # its columns are one measurement at successive times
    # Where the lags are made from the column `name`
    order: str | None = None
    series: str | None = None
    step: tuple[float, str] | None = None
    # Where it is not lagged: its value and then each column, at KNOTS
    quantiles: tuple[tuple[float, ...], ...] = ()

    @property
    def labels(self) -> list[str] | list[int]:
        """What tables call its columns."""
        return list(self.columns) if self.order is None else list(range(len(self.columns)))

    @property
    def role(self) -> str:
        return f"a lag of {quote(self.name)}" if self.is_lagged else f"part of the index {quote(self.name)}"

    def value_of(self, columns: np.ndarray, logged: bool) -> np.ndarray:
        """The mean of its columns (n, columns); the geometric one, if they are logged."""
        if not logged:
            return columns.mean(1, dtype=float)
        with np.errstate(all="ignore"):  # what is not positive is refused elsewhere
            return np.exp(np.log(np.maximum(columns, 0), dtype=float).mean(1))

    def columns_at(self, values: np.ndarray, logged: bool) -> np.ndarray:
        """(n, columns): every lag at the value, or every column at the quantile that the value is at."""
        if self.is_lagged:
            return np.repeat(values[:, None], len(self.columns), axis=1)
        with np.errstate(all="ignore"):
            (own, *others), at = (np.log(each) if logged else np.array(each) for each in (self.quantiles, values))
        # Beyond the data, each column goes on in proportion to its range.
        beyond = (at - at.clip(own[0], own[-1])) / (own[-1] - own[0])
        columns = np.column_stack([np.interp(at, own, each) + beyond * (each[-1] - each[0]) for each in others])
        return np.exp(columns) if logged else columns

    def made_from(self, frame: pd.DataFrame, timeline: Timeline) -> tuple[pd.DataFrame, np.ndarray]:
        """Its lags, and which rows (n,) lack one because the series has no row for it."""
        values = numbers(take_columns(frame, [self.name])[self.name])
        rows = np.column_stack([timeline.earlier(lag) for lag in range(len(self.columns))])
        return pd.DataFrame(np.where(rows < 0, np.nan, values[rows]), frame.index, self.columns), rows.min(1) < 0


def with_histories(frame: pd.DataFrame, indices: Sequence[Index]) -> tuple[pd.DataFrame, np.ndarray]:
    """New data with the lags that its own series gives, if it is one; and which rows (n,) lack some."""
    made, lacking, timeline, available = [frame], np.zeros(len(frame), bool), None, column_names(frame)
    for index in indices:
        if index.order and index.step and _has(available, index.order) and not _has(available, index.columns[0]):
            timeline = timeline or Timeline(frame, index.order, index.series, Step(*index.step))
            lags, short = index.made_from(frame, timeline)
            made, lacking = [*made, lags], lacking | short
    return frame if timeline is None else pd.concat(made, axis=1), lacking


def complete_histories(frame: pd.DataFrame, indices: Sequence[Index]) -> pd.DataFrame:
    """As `with_histories`, where every row must have all its lags."""
    frame, lacking = with_histories(frame, indices)
    if lacking.any():
        index = next(index for index in indices if index.order)
        raise DataError(
            f"The new data has {quote(index.order)}, so its lags are made from its own rows, and some are missing in "
            f"{counted(int(lacking.sum()), 'row')}, such as {row_name(frame.index, int(lacking.argmax()))}. Give the "
            f"lags as columns ({listing(index.columns, 3)}), or leave {quote(index.order)} out to hold every lag at "
            "the row's one value."
        )
    return frame


def columns_given(index: Index, frame: pd.DataFrame) -> tuple[str, ...]:
    """What new data holds of an index: its columns, or else one value for them all."""
    available = column_names(frame)
    has_columns = any(_has(available, name) for name in index.columns)
    if not (has_columns or _has(available, index.name)):
        raise DataError(
            f"The new data has nothing for the exposure {quote(index.name)}. Give its columns "
            f"({listing(index.columns, 4)}), or one value for them all in a column {quote(index.name)}."
        )
    return index.columns if has_columns else (index.name,)


def _has(available: Sequence[str], name: str) -> bool:
    return find_name(name, available) is not None
