"""Reading one column as numbers, categories or dates, with errors that point at the cell."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from fbkmr_jax.errors import DataError
from fbkmr_jax.text.messages import option, phrase
from fbkmr_jax.text.names import counted, fold, listing, quote

# "None" is absent on purpose: it is a common level of education, smoking or prenatal care.
MISSING_TEXT = ("", ".", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "<NA>")
# Marks an index that holds positions in the user's table, so that rows keep their numbers when others are dropped.
POSITIONS = "position in the table"
HEADER_ROWS = 3  # of units or descriptions, at most, under the names
_YEAR_LAST = r"^(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})(?:,? (\d\d?:[\d:.]+(?: ?[AaPp][Mm])?))?$"
_NUMBER_LIKE = "[-<>+\N{MINUS SIGN}$ ]*[0-9.,]*[0-9][0-9., ]*([eE][+-]?[0-9]+)? ?%?"


@dataclass(frozen=True)
class Unreadable:
    """Stands in a cell that could not be read, so that its column is refused only if it is used."""

    reason: str  # follows the column's name

    def __repr__(self) -> str:
        return "<unreadable>"


def numbered(index: pd.Index) -> pd.Index:
    """A whole table's index, marked for `row_name` if it only counts the rows from 0."""
    return index.rename(POSITIONS) if index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index))) else index


def row_name(index: pd.Index, position: int) -> str:
    """Name a row of a column: by its label, and as a spreadsheet counts if the labels are 0, 1, 2, ..."""
    label = index[position]
    if index.name == POSITIONS:
        return f"data row {int(label) + 1:,}{phrase(f' (index {label})', r='')}"
    return f"the row with index {quote(label) if isinstance(label, str) else label}"


def as_text(value: object) -> str:
    """A value as a level's name, so that 1, 1.0 and " 1" are one level."""
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace").strip()
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value)).strip()  # macOS stores accents as separate characters


def is_numeric(column: pd.Series) -> bool:
    """Whether the type is a real number's (not a boolean's)."""
    return types.is_any_real_numeric_dtype(column.dtype)


def is_time(column: pd.Series) -> bool:
    """Whether the column holds dates, times or durations."""
    kinds = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period")
    return types.infer_dtype(column) in kinds


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Codes (n,) and the trimmed distinct values that they point to; -1 marks a missing value."""
    try:
        codes, values = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
        if types.infer_dtype(values) == "string":
            text = pd.Series(values, dtype="string").str.normalize("NFC").str.strip()
        else:
            _refuse_unreadable(column, codes, values)
            text = pd.Series([as_text(value) for value in values], dtype="string")
    except UnicodeError as error:
        raise DataError(
            f"Column {quote(column.name)} holds text that was wrongly decoded. Read its file with the right encoding."
        ) from error
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {quote(column.name)} holds lists or other compound values. Give it one plain value a row."
        ) from error
    absent = np.append(text.isin(MISSING_TEXT).to_numpy(bool), True)
    return np.where(absent[codes], -1, codes), text


def _refuse_unreadable(column: pd.Series, codes: np.ndarray, values: Any) -> None:
    for code, value in enumerate(values):
        if isinstance(value, Unreadable):
            rows = np.flatnonzero(codes == code)
            where = "" if len(rows) == len(codes) else f", in {row_name(column.index, rows[0])},"
            raise DataError(f"Column {quote(column.name)}{where} {value.reason}")


def _parse(text: pd.Series) -> np.ndarray:
    """Text as float64, NaN where it is not a number."""
    text = text.str.replace("\N{MINUS SIGN}", "-")
    valid = text.str.fullmatch(r"(?i)[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)").to_numpy(bool)
    values = np.full(len(text), np.nan)
    values[valid] = text[valid].to_numpy(object).astype(np.float64)
    return values


def gaps(column: pd.Series) -> np.ndarray:
    """Which rows are missing or infinite, (n,) bool."""
    if is_numeric(column):
        return ~np.isfinite(numbers(column))
    if is_time(column):
        return column.isna().to_numpy()
    codes, text = _distinct(column)
    infinite = text.str.fullmatch("[+-]?[Ii]nf").to_numpy(bool)
    return np.append(infinite, True)[codes]


def numbers(column: pd.Series, remedy: str = "") -> np.ndarray:
    """The column as float64, (n,), NaN where missing. It may be a view: do not write to it."""
    values, problem = numbers_and_problem(column, remedy)
    if problem:
        raise DataError(problem)
    return values


def numbers_and_problem(column: pd.Series, remedy: str = "") -> tuple[np.ndarray, str]:
    """As `numbers`, but with NaN for what is no number, and a message about that instead of an error."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy(np.float64), ""
    if is_numeric(column) or types.infer_dtype(column) == "boolean":
        return column.astype("Float64").to_numpy(np.float64, na_value=np.nan), ""
    if is_time(column):
        return np.full(len(column), np.nan), (
            f"Column {quote(column.name)} holds dates or times, and numbers are needed. Convert it, or take a part "
            "of a date in a covariate formula, such as date.dt.year or cos(2 * pi * date.dt.dayofyear / 365.25)."
        )
    codes, text = _distinct(column)
    values = np.append(_parse(text), np.nan)[codes]
    bad = np.flatnonzero(np.isnan(values) & (codes >= 0))
    if not len(bad):
        return values, ""
    example = text[codes[bad[0]]]
    on_top = bad[0] == 0 and bad[-1] < min(HEADER_ROWS, len(column) / 2)
    return values, (
        f"Column {quote(column.name)} must hold numbers, but has text in {counted(len(bad), 'row')}, such as "
        f"{quote(example)} in {row_name(column.index, bad[0])}. {_remedy_for(example, on_top)}{remedy}"
    )


def _remedy_for(text: str, on_top: bool) -> str:
    if re.search(r"^[<>\u2264\u2265]|\b(l?lo[dq]|n\.?d|bdl|mdl)\b", text, re.IGNORECASE):
        return "Replace values beyond a detection limit with a number, such as the limit divided by sqrt(2)."
    if re.fullmatch(r"[+-]?[\d.]*,[\d.,]+", text):
        return (
            "A comma can mark decimals or thousands: write plain numbers, or read the file with "
            f"{option(decimal=',')} or {option(decimal='.')}."
        )
    remedy = "Replace the text with a number, or leave the cell blank if the value is missing."
    return f"If that is a row of units under the header, delete it. If not: {remedy}" if on_top else remedy


def looks_like_number(text: str) -> bool:
    """Whether it is a number, or a damaged one such as "<0.1"."""
    return bool(re.fullmatch(_NUMBER_LIKE, text))


def is_category(column: pd.Series) -> bool:
    """Whether a covariate is to be dummy-coded. Text that is mostly numbers is a damaged numeric column, and is not."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if is_numeric(column) or is_time(column):
        return False
    codes, text = _distinct(column)
    numeric = text.str.fullmatch(_NUMBER_LIKE).to_numpy(bool)
    rows = np.bincount(codes[codes >= 0], minlength=len(text))
    return bool(numeric[rows > 0].mean() <= 0.5 and rows[numeric].sum() <= 0.5 * rows.sum())


def categories(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Codes (n,) int64, -1 where missing, and the levels that occur: in a categorical's own order, else sorted."""
    if is_numeric(column):
        codes, values = pd.factorize(column, sort=True)
        return codes.astype(np.int64, copy=False), [as_text(value) for value in values.to_numpy()]
    codes, text = _distinct(column)
    levels = text[~text.isin(MISSING_TEXT)].drop_duplicates()
    if not isinstance(column.dtype, pd.CategoricalDtype):
        levels = levels.sort_values()
        values = _parse(levels)
        if not np.isnan(values).any():
            levels = levels.iloc[np.argsort(values, kind="stable")]
    positions = np.append(pd.Index(levels).get_indexer(pd.Index(text)), -1)
    return positions[codes].astype(np.int64, copy=False), levels.tolist()


def find_level(value: object, levels: Sequence[str]) -> int | None:
    """The position of a value among levels, or None. "1.0" finds "1", and "YES" finds "yes" if nothing else does."""
    text = as_text(value)
    if text in levels:
        return levels.index(text)
    found = [i for i, level in enumerate(levels) if _loosely(level) == _loosely(text)]
    return found[0] if len(found) == 1 else None


def _loosely(text: str) -> str | float:
    folded = fold(text)
    try:
        return float({"true": "1", "false": "0"}.get(folded, folded))
    except ValueError:
        return folded


def codes_among(column: pd.Series, levels: Sequence[str]) -> np.ndarray:
    """Codes (n,) of a column among levels fixed beforehand. Any other value is an error."""
    codes, seen = categories(column)
    positions = []
    for code, level in enumerate(seen):
        position = find_level(level, levels)
        if position is None:
            rows = np.flatnonzero(codes == code)
            raise DataError(
                f"Column {quote(column.name)} has the level {quote(level)} in {counted(len(rows), 'row')}, such as "
                f"{row_name(column.index, rows[0])}, and the model has no coefficient for it. "
                f"Use one of its levels: {listing(levels)}."
            )
        positions.append(position)
    return np.array([*positions, -1])[codes]


def dates(column: pd.Series) -> pd.Series:
    """The column as dates. Text with the year last must show, in some row, whether the day or the month is first."""
    if types.is_datetime64_any_dtype(column.dtype):
        return column.dt.tz_localize(None)
    # The time zone is cut off, because the day that matters is the local one.
    text = column.astype("string").str.strip().str.replace(r"(:\d\d(\.\d+)?) ?(Z|[+-]\d\d:?\d\d)$", r"\1", regex=True)
    whole = text.str.match(r"\d{4}([-/.]\d\d?[-/.]\d\d?|\d{4}$)").fillna(False)
    parsed = pd.to_datetime(text.where(whole), format="ISO8601", errors="coerce")
    for spelling in ("%d %b %Y", "%d-%b-%Y", "%d%b%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"):
        if parsed.isna().all():
            parsed = pd.to_datetime(text, format=spelling, errors="coerce")
    if parsed.isna().all():
        parsed = _year_last(text)
    bad = np.flatnonzero(parsed.isna())
    if len(bad):
        raise DataError(
            f"Column {quote(column.name)} must hold dates, but has something else in {counted(len(bad), 'row')}, such "
            f"as {quote(column.iloc[bad[0]])} in {row_name(column.index, bad[0])}. Write dates year first, as in "
            "2024-02-01: the order of day and month is never guessed."
        )
    return parsed


def _year_last(text: pd.Series) -> pd.Series:
    """Dates such as 13.01.2003 or 1/13/2003, in the order that fits more rows. All are missing if neither does."""
    first, second, year, clock = (column for _, column in text.str.extract(_YEAR_LAST).items())
    readings = [
        pd.to_datetime(year + "-" + month + "-" + day, format="%Y-%m-%d", errors="coerce")
        for day, month in ((first, second), (second, first))
    ]
    worse, better = sorted(readings, key=pd.Series.count)
    is_settled = better.count() > worse.count() or better.equals(worse)
    time = pd.to_datetime("2000-01-01 " + clock.fillna("0:00"), format="mixed", errors="coerce")
    return (better + (time - time.dt.normalize())).where(np.full(len(text), is_settled))
