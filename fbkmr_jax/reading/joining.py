"""Joining tables that share an ID, one row to one row."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import Unreadable, categories, is_numeric, numbered, row_name
from fbkmr_jax.reading.file_tables import LABELS, LOST_ROWS, OTHER_TABLES
from fbkmr_jax.text.names import counted, listing, match_names, quote


class Joined(NamedTuple):
    """A table, and if it was joined from several, how many rows matched."""

    frame: pd.DataFrame
    account: str = ""
    lost_rows: bool = False
    unmatched: tuple[pd.DataFrame, ...] = ()  # each table's other rows, by ID, under the frame's column names


def join_tables(tables: Mapping[str, pd.DataFrame], keys: Sequence[str]) -> Joined:
    """The rows whose ID is in every table, in the first table's order and indexed by that ID."""
    positions = {name: _key_positions(name, frame, keys) for name, frame in tables.items()}
    as_numbers = [
        any(is_numeric(tables[name].iloc[:, at[k]]) for name, at in positions.items()) for k in range(len(keys))
    ]
    ids = {name: _ids(name, tables[name].iloc[:, at], as_numbers) for name, at in positions.items()}
    first, *others = ids.values()
    shared = first.index[np.all([first.index.isin(other.index) for other in others], axis=0)]
    if not len(shared):
        examples = "; ".join(f"{quote(name)} has {listing(found.index[:3]) or 'none'}" for name, found in ids.items())
        raise DataError(f"No value of {listing(keys)} is in every table: {examples}. Join on the ID that they share.")
    matched = {name: frame.iloc[ids[name].loc[shared]].reset_index(drop=True) for name, frame in tables.items()}
    frame = _side_by_side(matched, positions)
    name, at = next(iter(positions.items()))
    frame.index = _as_index(matched[name].iloc[:, at[0]]) if len(keys) == 1 else shared
    for key in (LABELS, OTHER_TABLES):
        if merged := {k: v for table in reversed(list(tables.values())) for k, v in table.attrs.get(key, {}).items()}:
            frame.attrs[key] = merged
    sizes = ", ".join(f"{len(table):,} in {quote(name)}" for name, table in tables.items())
    lost = any(len(table) > len(shared) for table in tables.values())
    account = f"Joined on {listing(keys)}: {counted(len(shared), 'row')} matched, of {sizes}."
    if not lost:
        return Joined(frame, account)
    frame.attrs[LOST_ROWS] = True
    rest = tuple(_unmatched(name, table, ids[name], shared, frame.columns) for name, table in tables.items())
    return Joined(frame, f"{account} The others are left out.", True, rest)


def unmatched_columns(unmatched: Sequence[pd.DataFrame], names: Sequence[str]) -> pd.DataFrame:
    """Some columns at the rows that a join left out, each from whichever table has a value."""
    held = [table[[name for name in names if name in table]].astype(object) for table in unmatched]
    return pd.concat([table for table in held if table.shape[1]]).groupby(level=0, sort=False).first()


def _unmatched(name: str, table: pd.DataFrame, ids: pd.Series, shared: pd.Index, joined: pd.Index) -> pd.DataFrame:
    rows = np.setdiff1d(np.arange(len(table)), ids.loc[shared])
    known = dict(zip(ids, ids.index, strict=True))
    names = [f"{column}.{name}" if f"{column}.{name}" in joined else str(column) for column in table.columns]
    return table.iloc[rows].set_axis([known.get(row, f"no ID: {name}, {row}") for row in rows]).set_axis(names, axis=1)


def _as_index(ids: pd.Series) -> pd.Index:
    """SAS stores every number as a float, and a message should not name the row 93703.0."""
    whole = ids.dtype.kind == "f" and ((ids % 1 == 0) & (ids.abs() < 2**53)).all()
    return pd.Index(ids.astype("int64") if whole else ids).rename(None)


def _key_positions(name: str, frame: pd.DataFrame, keys: Sequence[str]) -> list[int]:
    try:
        return match_names(keys, [str(column) for column in frame.columns])
    except DataError as error:
        raise DataError(f"Cannot join {quote(name)}. {error.text}") from None


def _ids(name: str, keys: pd.DataFrame, as_numbers: Sequence[bool]) -> pd.Series:
    """The position of each ID, as text. A row without one matches nothing."""
    parts = []
    for (_, column), as_number in zip(keys.items(), as_numbers, strict=True):
        codes, levels = categories(column)
        spelt = [_plain_number(level) for level in levels] if as_number else levels
        parts.append(pd.Series(np.array([*spelt, None], object)[codes], dtype="string"))
    ids = (parts[0].str.cat(parts[1:], sep=", ") if parts[1:] else parts[0]).dropna()
    if len(repeated := ids[ids.duplicated(keep=False)]):
        rows = repeated.index[repeated == repeated.iloc[0]]
        where = " and ".join(row_name(numbered(keys.index), row) for row in rows[:2])
        raise DataError(
            f"Cannot join on {listing(keys.columns)}: {counted(repeated.nunique(), 'ID')} repeated in {quote(name)}, "
            f"such as {quote(repeated.iloc[0])} in {where}. Each table needs one row for each ID. Remove the repeats, "
            "join on the visit as well, or merge the tables yourself."
        )
    return pd.Series(ids.index, pd.Index(ids.to_numpy(object)))


def _plain_number(text: str) -> str:
    """So that "007" in a text file is the 7 of a table that stores its IDs as numbers."""
    with suppress(InvalidOperation):
        if (number := Decimal(text)).is_finite() and abs(number.adjusted()) < 28:
            return f"{number.normalize():f}"
    return text


def _side_by_side(tables: Mapping[str, pd.DataFrame], keys: Mapping[str, list[int]]) -> pd.DataFrame:
    """All the columns. A name that stands for different values in two tables gets each table's name after it."""
    holders: dict[str, list[tuple[str, pd.Series]]] = defaultdict(list)
    for number, (table, frame) in enumerate(tables.items()):
        for j, (name, column) in enumerate(frame.items()):
            if not number or j not in keys[table]:
                holders[str(name)].append((table, column))
    columns: list[tuple[str, pd.Series]] = []
    for name, held in holders.items():
        first = held[0][1]
        if len({table for table, _ in held}) == 1:
            columns += [(name, column) for _, column in held]
        elif all(_same(first, column) for _, column in held[1:]):
            columns.append((name, first))
        else:
            renamed = [(f"{name}.{table}", column) for table, column in held]
            reason = f"differs between the joined tables. Use one of {listing(new for new, _ in renamed)}."
            columns += [(name, pd.Series([Unreadable(reason)] * len(first))), *renamed]
    frame = pd.DataFrame(dict(enumerate(column for _, column in columns)))
    return frame.set_axis([name for name, _ in columns], axis=1)


def _same(first: pd.Series, second: pd.Series) -> bool:
    return first.astype(object).where(first.notna(), None).equals(second.astype(object).where(second.notna(), None))
