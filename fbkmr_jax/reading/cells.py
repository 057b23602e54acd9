"""From the cells of a text file or sheet to a typed frame: the header, blanks, numbers and their decimal mark."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as arrow

from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import MISSING_TEXT
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import quote

SAMPLE_ROWS = 200  # looked at to find the header, and to rule a type out cheaply

_SPACING = " \u00a0\u202f\u2009'\u2019"  # between thousands, whatever the decimal mark
_NUMBER = {  # for each decimal mark: plain with an optional exponent, or grouped in thousands
    mark: rf"^[+-]?((\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?|[Ii]nf"
    rf"|[1-9]\d{{0,2}}([{other}{_SPACING}]\d{{3}})+([{mark}]\d*)?)$"
    for mark, other in (".,", ",.")
}


def _is_number(cell: str) -> bool:
    return any(re.match(pattern, cell) for pattern in _NUMBER.values())


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """The position of the row of names, below any title or notes."""
    filled = {i: cells for i, row in enumerate(rows) if (cells := [cell.strip() for cell in row if cell.strip()])}
    if not filled:
        raise DataError("It is empty. Check that the export finished.")
    numeric = {i: sum(map(_is_number, cells)) for i, cells in filled.items()}
    usual = float(np.median([len(cells) for cells in list(filled.values())[len(filled) // 2 :]]))
    # The cell above R's row names is blank, and counts as a name.
    starts_filled = any(rows[i][0].strip() for i in filled)
    header = next(i for i, cells in filled.items() if len(cells) + (starts_filled and not rows[i][0]) > usual / 2)
    # A title may have several cells. It is one if a fuller row of words follows before the numbers start.
    first_numbers = next((i for i, cells in filled.items() if i > header and numeric[i] and len(cells) >= usual), 0)
    for i in range(header + 1, first_numbers):
        words = i in filled and not numeric[i] and not set(filled[i]) & set(MISSING_TEXT)
        if words and len(filled[i]) > len(filled[header]):
            header = i
    if numeric[header] > len(filled[header]) / 2 and any(_is_number(c) and not c.isdigit() for c in filled[header]):
        raise DataError(
            f"Its first row holds numbers ({quote(' '.join(filled[header]))}), not column names. Add a row of names."
        )
    return header


def tidy(
    names: Sequence[str], columns: Sequence[pa.ChunkedArray], decimal: str | None, delimiter: str | None = None
) -> pd.DataFrame:
    """Build a frame from columns of text or float64 cells. Duplicated names are kept, to be refused if used."""
    names = [" ".join(name.split()) if "\n" in name else name.strip() for name in names]
    blank = np.ones(len(columns[0]), bool)
    for column in columns:
        if blank.any():
            empty = arrow.equal(arrow.utf8_trim_whitespace(column), "") if _is_text(column) else column.is_null()
            blank &= empty.to_numpy()
    if blank.all():
        return pd.DataFrame()
    if blank.any():
        columns = [column.filter(pa.array(~blank)) for column in columns]

    typed = _numbers(names, columns, decimal, delimiter)
    kept = [j for j, column in enumerate(typed) if names[j] or column.null_count < len(column)]
    frame = pd.DataFrame({j: _series(typed[j]) for j in kept}, copy=False)
    _refuse_totals(frame)
    if len(kept) > 1 and not names[kept[0]] and frame[kept[0]].is_unique:  # R's row names, or pandas' index
        labels = pd.Index(frame.pop(kept.pop(0))).rename(None)
        if not any(labels.equals(pd.RangeIndex(first, first + len(frame))) for first in (0, 1)):
            frame.index = labels
    frame.columns = pd.Index([names[j] or f"column {j + 1}" for j in kept])
    return frame


def _refuse_totals(frame: pd.DataFrame) -> None:
    """A row of totals would pass for one more person."""
    for _, column in frame.items():
        last = column.iloc[-1]
        summary = isinstance(last, str) and re.fullmatch(r"(?i)((grand )?totals?|sum|mean|average):?", last)
        if summary and len(frame) > 2 and (column == last).sum() == 1:
            raise DataError(f"Its last row is labelled {quote(last)}, so is a summary and not data. Delete that row.")


def _is_text(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_string(column.type))


def _all_match(column: pa.ChunkedArray, pattern: str) -> bool:
    parts = (column[:SAMPLE_ROWS], column)
    return all(arrow.all(arrow.match_substring_regex(part, pattern), min_count=0).as_py() for part in parts)


def _cast(column: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Plainly written numbers as int64 or float64, else None."""
    for kind in (pa.int64(), pa.float64()):
        try:
            column[:SAMPLE_ROWS].cast(kind)  # a cast that fails is slow
            return column.cast(kind)
        except pa.ArrowInvalid:
            continue
    return None


def _trim(column: pa.ChunkedArray) -> pa.ChunkedArray:
    column = arrow.utf8_trim_whitespace(column)
    return arrow.if_else(arrow.is_in(column, pa.array(MISSING_TEXT)), pa.scalar(None, pa.string()), column)


def _is_code(column: pa.ChunkedArray) -> bool:
    """Whether the digits are an ID that a number would spoil: 007, or more than a float64 holds."""
    spoilt = arrow.any(arrow.match_substring_regex(column[:SAMPLE_ROWS], r"^(0\d+|\d{16,})$")).as_py()
    return bool(spoilt) and _all_match(column, r"^\d+$")


def _plain(column: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """Rewrite the numbers among the cells with a decimal point and no thousands separators."""
    plain = arrow.replace_substring_regex(column, f"[{',' if mark == '.' else '.'}{_SPACING}]", "")
    plain = arrow.if_else(
        arrow.match_substring_regex(column, _NUMBER[mark]), arrow.replace_substring(plain, ",", "."), column
    )
    typed = _cast(plain)
    return plain if typed is None else typed


def _numbers(
    names: Sequence[str], columns: Sequence[pa.ChunkedArray], decimal: str | None, delimiter: str | None
) -> list[pa.ChunkedArray]:
    """Convert the columns that hold numbers. Where 1,234 could be either, the file's other columns decide."""
    result = list(columns)
    marks: dict[int, list[str]] = {}  # for each column still to convert, the decimal marks that fit all of its cells
    texts: dict[int, pa.ChunkedArray] = {}
    evidence = set()
    for j, column in enumerate(columns):
        if not _is_text(column):
            whole = arrow.all(
                arrow.and_(arrow.equal(arrow.floor(column), column), arrow.less(arrow.abs(column), 2**53))
            )
            result[j] = column.cast(pa.int64()) if whole.as_py() else column
            continue
        typed = _cast(column)
        if typed is None:
            column = result[j] = _trim(column)
            typed = _cast(column)
        if _is_code(column):
            continue
        if typed is None:
            texts[j] = arrow.replace_substring(column, "\N{MINUS SIGN}", "-")
            marks[j] = [mark for mark, pattern in _NUMBER.items() if _all_match(texts[j], pattern)]
            evidence |= set(marks[j]) if len(marks[j]) == 1 else set()
            continue
        result[j] = typed
        if pa.types.is_floating(typed.type):
            if (delimiter != "," or decimal == ",") and _all_match(column, _NUMBER[","]):
                texts[j], marks[j] = column, [".", ","]
            else:
                evidence.add(".")

    mark = decimal or (next(iter(evidence)) if len(evidence) == 1 else None)
    for j, fitting in marks.items():
        text = texts[j]
        if len(fitting) == 2:
            # With no sign of a decimal comma, not even a semicolon, 1.234 is what it seems.
            if mark or _is_text(result[j]) or delimiter == ";" or evidence:
                result[j] = _plain(text, mark or _refuse_ambiguous(names[j], text))
        elif fitting == ["."] or (fitting and (mark == "," or (delimiter == ";" and decimal is None))):
            result[j] = _plain(text, fitting[0])
        elif mark == ",":
            # A sheet may mix true numbers with typed ones. And a later error must point at "<LOD", not a sound "1,5".
            plain = _plain(text, ",")
            if not _is_text(plain) or arrow.mean(arrow.match_substring_regex(text, _NUMBER[","])).as_py() > 0.5:
                result[j] = plain
    return result


def _refuse_ambiguous(name: str, column: pa.ChunkedArray) -> str:
    """Raise if the decimal mark matters to this column; if it does not, return either."""
    row = arrow.index(arrow.match_substring_regex(column, "[.,]"), True).as_py()
    if row < 0:
        return "."
    value = column[row].as_py()
    raise DataError(
        f"Column {quote(name)} is ambiguous: {quote(value)} in data row {row + 1:,} could be "
        f"{re.sub('[.,]', '.', value)} or {re.sub('[.,]', '', value)}, and no other column settles it. Give the "
        f"decimal mark, {option(decimal='.')} or {option(decimal=',')}, or save the file without thousands separators."
    )


def _series(column: pa.ChunkedArray) -> pd.Series:
    if _is_text(column) and _all_match(column, "^(?i:true|false)$"):
        flags = arrow.equal(arrow.utf8_lower(column), "true").to_pandas()
        return flags.astype("boolean") if column.null_count else flags
    series = column.to_pandas()
    if _is_text(column) and _all_match(column, r"^\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?$"):
        parsed = pd.to_datetime(series, format="ISO8601", errors="coerce")
        return parsed if parsed.isna().sum() == column.null_count else series
    return series if series.dtype.kind not in "if" or series.to_numpy().flags.writeable else series.copy()
