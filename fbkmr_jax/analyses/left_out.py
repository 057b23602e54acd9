"""The ways in which a column that the model left out can group the rows, and the columns that should not."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.reading.columns import dates, is_numeric
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.text.names import fold

FEWEST_LEVELS = BINS = 20
REPEATS = 0.9  # levels for each row, at the most
SAMPLED_ROWS = 2000  # for the bins' edges, and to compare columns
LIKE_OUTCOME, LIKE_H, LIKE_INPUT = 0.8, 0.95, 0.999  # correlations of ranks, from which a column is another form
SHORTER_WITH_EVENT = 0.1
_DATE = re.compile(r"\s*(\d{4}-\d\d?-\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d{4})(?!\d)")
_FOLLOW_UP = r"follow|surv|futime|permth|(?<![a-z])(fu|time|p?y(ea)?rs|months|weeks|days)(?![a-z])"
_LAST_SEEN = r"follow|death|died|event|exit|end|last"

# The term for each way of grouping.
LEVELS, SMOOTH = "(1 | {0})", "s({0})"
TREND, SEASON = "s({0}.dt.decimal_year)", "s({0}.dt.dayofyear, bs='cc')"


class Groupings(NamedTuple):
    codes: dict[str, np.ndarray]  # by term: (n,) from 1, and 0 where the value is missing
    numbers: np.ndarray | None = None  # (n,), if the column holds numbers


Candidate = Callable[[np.ndarray], Groupings]  # a column, at some positions among the rows


def groupings(values: Any) -> Groupings:
    """From a column's array."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return _of_numbers(values)
    column = pd.Series(values, copy=False)
    if is_numeric(column):
        return _of_numbers(column.to_numpy(np.float64, na_value=np.nan))
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, ValueError, NotImplementedError):  # cells that hold lists or the like
        return Groupings({})
    if len(distinct) < FEWEST_LEVELS:
        return Groupings({})
    found = of_levels(codes)
    if _DATE.match(str(distinct[0])):
        with suppress(DataError):
            days = dates(pd.Series(distinct)).dt
            year, day = (np.append(part.to_numpy(float), np.nan)[codes] for part in (days.year, days.day_of_year))
            return Groupings(found | {TREND: in_bins(year + day / 366), SEASON: in_bins(day)})
    with suppress(TypeError, ValueError):  # numbers that were kept as text or categories
        if column.dtype.kind == "O":
            return Groupings(found, np.append(np.asarray(distinct, float), np.nan)[codes])
    return Groupings(found)


def of_levels(codes: np.ndarray) -> dict[str, np.ndarray]:
    """From codes that begin at 0, with -1 for a gap."""
    return {LEVELS: codes + 1} if FEWEST_LEVELS <= codes.max() + 1 <= REPEATS * np.count_nonzero(codes >= 0) else {}


def in_bins(values: np.ndarray) -> np.ndarray:
    """Of about equal counts. Ties stay together."""
    sample = np.sort(values[:: len(values) // SAMPLED_ROWS + 1])
    known = np.count_nonzero(sample == sample)  # gaps come last
    codes = np.ones(len(values), np.uint8)
    for edge in sample[np.arange(1, BINS) * known // BINS]:  # several times as fast as a search
        codes += (values > edge).view(np.uint8)
    return (codes * (values == values)).astype(np.intp)


def _of_numbers(values: np.ndarray) -> Groupings:
    codes, distinct = pd.factorize(values)
    if len(distinct) < FEWEST_LEVELS:
        return Groupings({})
    return Groupings(of_levels(codes) | {SMOOTH: in_bins(values)}, values)


class OtherForms:
    """Knows the outcome, h and the model's columns in other forms. The residuals may follow those in a sound model."""

    def __init__(self, contents: Contents, rows: np.ndarray, h: np.ndarray) -> None:
        """`h` is at these fitted `rows`, as are the columns that will be asked about."""
        fitted, self.has_events = contents.rows, bool(contents.family.kinds(contents.rows.outcome))
        outcome = fitted.outcome[rows]
        self.sample = evenly(SAMPLED_ROWS, len(rows))
        if self.has_events:  # which may be rare
            events = np.flatnonzero(outcome)
            self.sample = np.union1d(self.sample, events[evenly(SAMPLED_ROWS // 4, len(events))])
        at = rows[self.sample]
        clocks = [own[at] for own in (fitted.time, fitted.entry, fitted.offset) if own is not None]
        if fitted.time is not None and fitted.entry is not None:
            clocks.append(clocks[0] - clocks[1])
        self.outcome = outcome[self.sample]
        self.inputs = _ranks(np.column_stack([h[self.sample], fitted.exposures[at], fitted.covariates[at], *clocks]))

    def hold(self, name: str, candidate: Candidate) -> bool:
        column = candidate(self.sample)
        if TREND in column.codes:
            return self._is_follow_up(name, column.codes[TREND], _LAST_SEEN)
        if column.numbers is None:
            return LEVELS in column.codes and self._cuts_outcome(column.codes[LEVELS])
        values = column.numbers.astype(float)
        if (known := np.isfinite(values)).sum() < FEWEST_LEVELS:
            return False
        inputs = self.inputs if known.all() else _ranks(self.inputs[known])
        like_h, *like_inputs = np.abs(_ranks(values[known]) @ inputs)
        if like_h > LIKE_H or max(like_inputs) > LIKE_INPUT or abs(self._with_outcome(values)) > LIKE_OUTCOME:
            return True
        return self._is_follow_up(name, values, _FOLLOW_UP)

    def _with_outcome(self, values: np.ndarray) -> float:
        """Gini's correlation, which is 1 for a column that sorts the outcome, even one with many ties."""
        known = np.isfinite(values)
        outcome = _ranks(self.outcome[known])
        if not outcome.any():  # it is known only where there was an event, say
            return float(self.has_events)
        return float(_ranks(values[known]) @ outcome / (_ranks(np.arange(len(outcome))) @ np.sort(outcome)))

    def _is_follow_up(self, name: str, values: np.ndarray, names: str) -> bool:
        """An event cuts it short. Only its name tells it from a cause of the event."""
        is_named = self.has_events and re.search(names, fold(name)) is not None
        return is_named and self._with_outcome(values) < -SHORTER_WITH_EVENT

    def _cuts_outcome(self, codes: np.ndarray) -> bool:
        """Whether each level is one stretch of the outcome's values."""
        in_order = codes[np.lexsort((codes, self.outcome))]
        in_order = in_order[in_order > 0]
        levels = len(np.unique(in_order))
        return int(np.count_nonzero(np.diff(in_order))) < levels < len(in_order) / 4


def _ranks(values: np.ndarray) -> np.ndarray:
    """Each column's, centred and of unit length."""
    ranks = pd.DataFrame(values).rank().to_numpy().reshape(values.shape) - (len(values) + 1) / 2
    return ranks / (np.linalg.norm(ranks, axis=0) + 1e-300)
