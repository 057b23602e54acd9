"""From the options `lags`, `indices`, `order` and `series` to each index's columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import takewhile
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design import limits
from fbkmr_jax.design.frames import Prepared, column_names
from fbkmr_jax.design.indices import Index
from fbkmr_jax.design.series import Timeline
from fbkmr_jax.errors import DataError, unavailable
from fbkmr_jax.options.records import IndexOptions
from fbkmr_jax.text.messages import option, phrase
from fbkmr_jax.text.names import counted, find_name, fold, listing, match_names, name_list, quote

_EXAMPLES = {
    "lags": phrase('lags={"pm25": "pm25_*"}', shell='--lags "pm25=pm25_*"', r='lags = list(pm25 = "pm25_*")'),
    "indices": phrase(
        'indices={"pcbs": ["pcb118", "pcb153"]}',
        shell="--indices pcbs=pcb118,pcb153",
        r='indices = list(pcbs = c("pcb118", "pcb153"))',
    ),
}


class Indexed(NamedTuple):
    table: Prepared  # with the lags that were made from a series
    indices: tuple[Index, ...]  # in the order of the exposures
    lacking: np.ndarray | None = None  # (n,) bool: the rows for which a series holds no full history


def find_indices(table: Prepared, exposures: object, options: IndexOptions) -> Indexed:
    available, asked, found = column_names(table.frame), name_list(exposures, "exposures"), dict[int, Index]()
    order, series = (_column(name, getattr(options, name), available) for name in ("order", "series"))
    for kind in _EXAMPLES:
        if (given := getattr(options, kind)) is not None and not isinstance(given, Mapping):
            raise unavailable(kind, given, f"Map each exposure's name to its columns, as in {_EXAMPLES[kind]}.")
        for key, columns in (given or {}).items():
            if (position := find_name(str(key), asked, "exposure")) is None:
                raise DataError(
                    f"{option(kind)} names {quote(key)}, which is not among the exposures ({listing(asked)}). Put that "
                    f"name in {option('exposures')}, in place of its columns."
                )
            if position in found:
                raise DataError(f"{quote(key)} is given twice in {option('lags')} and {option('indices')}. Keep one.")
            if kind == "lags" and isinstance(columns, Integral | float) and not isinstance(columns, bool):
                found[position] = _of_series(asked[position], columns, available, order, series)
            else:
                names = _columns(asked[position], columns, available, kind)
                found[position] = Index(asked[position], tuple(names), kind == "lags")
    indices = tuple(found[position] for position in sorted(found))
    total, remedy = sum(len(index.columns) for index in indices), "Average them over longer periods."
    limits.check_limit("columns in lags and indices", total, limits.MAX_INDEX_COLUMNS, remedy)
    if order is not None and any(index.order for index in indices):
        return _with_series(table, indices, Timeline(table.frame, order, series))
    if order is not None or series is not None:
        raise DataError(
            f"{option('series' if order is None else 'order')} serves only to make lags from a series, and "
            f"{option('lags')} gives no exposure a number of them. Give one, or leave it out."
        )
    return Indexed(table, indices)


def _column(role: str, name: object, available: Sequence[str]) -> str | None:
    if name is not None and not isinstance(name, str):
        raise unavailable(role, name, "Give the name of one column.")
    return None if name is None else available[match_names([name], available)[0]]


def _of_series(name: str, longest: Any, available: Sequence[str], order: str | None, series: str | None) -> Index:
    if not (0 <= longest < limits.MAX_INDEX_COLUMNS and longest % 1 == 0):
        raise DataError(
            f"The longest lag of {quote(name)} must be a whole number from 0 to {limits.MAX_INDEX_COLUMNS - 1}, not "
            f"{longest!r}."
        )
    if order is None:
        raise DataError(
            f"To make the lags of {quote(name)}, name the column of dates in {option('order')}; and, if the rows are "
            f"of several places or people, their column in {option('series')}."
        )
    name = available[match_names([name], available)[0]]
    columns = tuple(f"{name}_lag{lag}" for lag in range(int(longest) + 1))
    if taken := [own for own in columns if find_name(own, available) is not None]:
        raise DataError(
            f"The lags of {quote(name)} would be named as the data's {listing(taken, 4)}. To use those columns, give "
            f"{option('lags')} their pattern, {quote(f'{name}_lag*')}. Otherwise, rename them."
        )
    return Index(name, columns, True, order, series)


def _columns(name: str, given: Any, available: Sequence[str], kind: str) -> list[str]:
    if isinstance(given, bool) or not hasattr(given, "__iter__") or not (names := name_list(given, kind)):
        raise DataError(f"{option(kind)} gives {quote(name)} no columns, but {given!r}. Write {_EXAMPLES[kind]}.")
    if len(names) > 1 or find_name(names[0], available) is not None:
        return [available[j] for j in match_names(names, available)]
    # A matrix within an R data frame is read as name.1, name.2, ...
    is_pattern = any(mark in names[0] for mark in "*?[")
    matched = [own for own in available if fnmatchcase(fold(own), fold(names[0] if is_pattern else f"{names[0]}.*"))]
    if not matched:
        stem = fold(re.split(r"[*?\[]", names[0])[0]).rstrip("_. ")
        near = [own for own in available if stem and fold(own).startswith(stem)] or available
        raise DataError(
            f"The {'pattern' if is_pattern else 'name'} {quote(names[0])}, given for {quote(name)} in {option(kind)}, "
            f"matches no column. The data has {listing(near, 6)}. In a pattern, * stands for any text."
        )
    numbered = is_pattern or any(re.search(r"\d", own[len(names[0]) :]) for own in matched)
    return _in_time_order(name, matched) if kind == "lags" and numbered else matched


def _in_time_order(name: str, columns: list[str]) -> list[str]:
    """By the one number in which the names differ."""
    if len(columns) == 1:
        return columns
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*columns, strict=False))
    stem = len("".join(letters[0] for letters in shared).rstrip("-0123456789"))
    # A dash is a minus sign in pm_-2, and not in pm-2.
    sign = "-?" if not columns[0][:stem][-1:].isalnum() or len({own[stem:][:1] == "-" for own in columns}) > 1 else ""
    found = {own: tuple(map(int, re.findall(rf"{sign}\d+", own[stem:]))) for own in columns}
    shapes = [re.sub(rf"{sign}\d+", "0", fold(own[stem:])) for own in columns]
    usual = max(shapes, key=lambda shape: ("0" in shape, shapes.count(shape)))
    if odd := [own for own, shape in zip(columns, shapes, strict=True) if shape != usual or not found[own]]:
        raise DataError(
            f"The pattern for the lags of {quote(name)} also matches {listing(odd, 4)}, whose place in time is not "
            "clear. List the columns in time order, or narrow the pattern: [0-9] stands for one digit."
        )
    columns = sorted(columns, key=found.__getitem__)
    varying = [values for values in zip(*(found[own] for own in columns), strict=True) if len(set(values)) > 1]
    if len(varying) != 1:
        raise DataError(
            f"The lags of {quote(name)}, {listing(columns, 4)}, do not differ in just one number, so their order in "
            "time is not clear. List the columns in time order."
        )
    steps = np.diff(varying[0])
    if (steps > steps.min()).any():
        at = int(np.argmax(steps > steps.min()))
        raise DataError(
            f"A lag of {quote(name)} is missing between {quote(columns[at])} and {quote(columns[at + 1])}. Add its "
            "column; or, to take these as evenly spaced, list them in time order."
        )
    return columns


def _with_series(table: Prepared, indices: tuple[Index, ...], timeline: Timeline) -> Indexed:
    indices = tuple(replace(index, step=tuple(timeline.step)) if index.order else index for index in indices)  # type: ignore[arg-type]
    of_series = [index for index in indices if index.order]
    lags, short = zip(*(index.made_from(table.frame, timeline) for index in of_series), strict=True)
    lacking, longest = np.any(short, axis=0), max(len(index.columns) for index in of_series) - 1
    steps = f"{counted(longest, 'step')} of {timeline.step.describe()} in {quote(of_series[0].order)}"
    if lacking.all():
        raise DataError(f"No row has a full history, which goes back {steps}. Use fewer lags, or fill in the gaps.")
    first = int((timeline.places < longest).sum())
    caution = (
        f"The lags go back {steps}, so {lacking.sum():,} of {len(lacking):,} rows have no full history and are left "
        f"out: {first:,} at the start of a series, and {lacking.sum() - first:,} after a gap."
    )
    frame = pd.concat([table.frame, *lags], axis=1)
    frame.attrs = table.frame.attrs
    return Indexed(
        replace(table, frame=frame, cautions=[*table.cautions, *[caution] * (longest > 0)]), indices, lacking
    )
