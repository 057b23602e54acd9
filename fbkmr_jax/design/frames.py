"""Taking named columns from whatever kind of table the user has, and finding their gaps."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError, FitWarning
from fbkmr_jax.reading.columns import gaps, numbered, row_name
from fbkmr_jax.reading.file_tables import OTHER_TABLES
from fbkmr_jax.reading.tables import read_table
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import MissingNamesError, counted, find_name, fold, listing, match_names, quote


class _Polars(Protocol):
    def to_pandas(self) -> pd.DataFrame: ...


Columns = dict[str, pd.Series]
# What `as_frame` reads. polars is not a dependency, so its frames are known by their method.
Data = pd.DataFrame | pd.Series | Mapping[str, Any] | Sequence[Mapping[str, Any]] | str | os.PathLike[str] | _Polars
EXAMPLES = 3  # the emptiest columns, for which a row with a gap is named
MOST_NAMED = 20  # columns with gaps; a history can have hundreds


@dataclass(frozen=True)
class Prepared:
    """A table that was put together from arrays or files, with what is known of its making."""

    frame: pd.DataFrame
    cautions: list[str]
    aliases: dict[str, str] = field(default_factory=dict)  # see `Coding`
    numbered: dict[str, str] = field(default_factory=dict)
    required: tuple[str, ...] = ()  # further columns in which a fitted row may have no gap
    unmatched: tuple[pd.DataFrame, ...] = ()  # see `Joined`


@contextmanager
def pointing_elsewhere(frame: pd.DataFrame) -> Iterator[None]:
    """If columns are found missing within this block, say which of the file's other tables has them."""
    try:
        yield
    except MissingNamesError as error:
        places = [
            f"The table {quote(table)} has {listing(held)}."
            for table, names in frame.attrs.get(OTHER_TABLES, {}).items()
            if (held := [name for name in error.absent if fold(name) in map(fold, names)])
        ]
        if not places:
            raise
        remedy = f"Name each table with {option(table=...)}, and the ID that they share with {option(join=...)}."
        raise DataError(" ".join([error.text, *places, remedy])) from None


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from a frame, a path, a Series (one row), or a dict of scalars or lists."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data), index=[0] if all(np.ndim(v) == 0 for v in data.values()) else None)
        except ValueError as error:
            raise DataError(f"The dict is not a table ({error}). Give scalars, or lists of one length.") from error
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return as_frame(data.to_pandas())
    hint = " For arrays, call fit_arrays(y, Z, X)." if hasattr(data, "shape") else ""
    raise DataError(
        f"The data must be a pandas or polars frame, a dict or a file's path, not {type(data).__name__}.{hint}"
    )


def column_names(frame: pd.DataFrame) -> list[str]:
    """The frame's column names as text."""
    return [str(name) for name in frame.columns]


def take_columns(frame: pd.DataFrame, names: Sequence[str]) -> Columns:
    """The named columns, not copied."""
    available = column_names(frame)
    claimed: dict[int, str] = {}
    for name, position in zip(names, match_names(names, available), strict=True):
        if claimed.setdefault(position, name) != name:
            raise DataError(
                f"Column {quote(available[position])} would stand for both {quote(claimed[position])} and "
                f"{quote(name)}, so one of them is missing. Give each a column, spelt exactly."
            )
    index = numbered(frame.index)
    taken = {name: frame.iloc[:, i] for i, name in claimed.items()}
    return {name: pd.Series(column.array, index, column.dtype, name, copy=False) for name, column in taken.items()}


def find_gaps(columns: Columns) -> tuple[np.ndarray | None, dict[str, int], str]:
    """The rows with a gap ((n,) bool, or None if there is none), the count by column, and both in words."""
    rows, counts, examples = None, {}, {}
    for name, column in columns.items():
        absent = gaps(column)
        if absent.any():
            rows = absent if rows is None else rows | absent
            counts[name] = int(absent.sum())
            examples[name] = f", such as {row_name(column.index, int(absent.argmax()))}"
    described = [
        f"{quote(name)} in {counted(counts[name], 'row')}{examples[name] if place < EXAMPLES else ''}"
        for place, name in enumerate(sorted(counts, key=lambda name: -counts[name]))
    ]
    if (more := len(described) - MOST_NAMED) > 1:
        described[MOST_NAMED:] = [f"and {more:,} more columns"]
    return rows, counts, "; ".join(described)


def take_rows(columns: Columns, positions: np.ndarray) -> Columns:
    """Some rows of the columns, which keep their names for messages."""
    index = next(iter(columns.values())).index[positions]
    return {
        name: pd.Series(column.array.take(positions), index, name=name, copy=False) for name, column in columns.items()
    }


def complete_columns(frame: pd.DataFrame, names: Sequence[str], aliases: Mapping[str, str] | None = None) -> Columns:
    """The named columns of new data, which may have no gap. Each may go by its alias instead."""
    if not len(frame):
        raise DataError("The new data has no rows. Give at least one.")
    spelt = [_name_or_alias(frame, name, (aliases or {}).get(name)) for name in names]
    columns = take_columns(frame, spelt)
    rows, _, described = find_gaps(columns)
    if rows is not None:
        raise DataError(f"Values are missing (NaN) or infinite: {described}. Fill them in, or leave those rows out.")
    return {name: columns[found] for name, found in zip(names, spelt, strict=True)}


def _name_or_alias(frame: pd.DataFrame, name: str, alias: str | None) -> str:
    if alias is None or (other := find_name(alias, column_names(frame))) is None:
        return name
    if (own := find_name(name, column_names(frame))) is None:
        return alias
    if not frame.iloc[:, own].equals(frame.iloc[:, other]):
        message = (
            f"The new data has both {quote(name)} and {quote(alias)}, which are one column to this fit. "
            f"{quote(name)} is used. Leave out the one that you do not mean."
        )
        warnings.warn(FitWarning(message), stacklevel=2)
    return name
