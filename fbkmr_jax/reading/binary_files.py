"""Readers for Excel, Parquet and Feather."""

import io
import re
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

import pandas as pd
import pyarrow as pa

from fbkmr_jax.reading.cells import SAMPLE_ROWS, find_header, tidy
from fbkmr_jax.reading.columns import Unreadable, as_text
from fbkmr_jax.reading.file_tables import FileTable, optional


def excel_tables(content: bytes, decimal: str | None) -> list[FileTable]:
    """The sheets that hold anything."""
    book = optional("python_calamine", "python-calamine", "Excel").CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = (book.get_sheet_by_name(sheet.name) for sheet in book.sheets_metadata if "WorkSheet" in str(sheet.typ))
    return [
        FileTable(sheet.name, partial(_read_sheet, sheet, decimal), partial(_sheet_names, sheet))
        for sheet in sheets
        if sheet.height
    ]


def _header(rows: Sequence[Sequence[Any]]) -> tuple[int, list[str]]:
    texts = [[as_text(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    position = find_header(texts)
    return position, texts[position]


def _sheet_names(sheet: Any) -> list[str]:
    return _header(sheet.to_python(nrows=SAMPLE_ROWS))[1]


def _read_sheet(sheet: Any, decimal: str | None) -> pd.DataFrame:
    rows = sheet.to_python()
    header, names = _header(rows)
    columns = [_sheet_column(cells) for cells in zip(*rows[header + 1 :], strict=True)]
    return tidy(names, columns, decimal) if columns else pd.DataFrame()


def _sheet_column(cells: Sequence[Any]) -> pa.ChunkedArray:
    """Numbers stay numbers, so that no decimal mark has to be guessed for them. Anything else becomes text."""
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        return pa.chunked_array([[None if cell == "" else float(cell) for cell in cells]], pa.float64())
    # An exponent keeps a true 1.234 among text from being taken for thousands.
    text = [re.sub(r"^(-?\d+\.\d{3})$", r"\1e0", as_text(c)) if type(c) is float else as_text(c) for c in cells]
    return pa.chunked_array([text], pa.string())


def read_parquet(content: bytes) -> pd.DataFrame:
    return _from_arrow(import_module("pyarrow.parquet").ParquetFile(pa.BufferReader(content)).read())


def read_feather(content: bytes) -> pd.DataFrame:
    return _from_arrow(import_module("pyarrow.feather").read_table(pa.BufferReader(content)))


def _from_arrow(table: pa.Table) -> pd.DataFrame:
    try:
        frame = table.to_pandas()
    except (ValueError, TypeError, OverflowError, NotImplementedError):
        frame = pd.concat(map(_arrow_column, table.columns), axis=1).set_axis(table.column_names, axis=1)
    return frame.rename(columns=lambda name: str(name).strip())


def _arrow_column(column: pa.ChunkedArray) -> pd.Series:
    try:
        return column.to_pandas()
    except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
        reason = f"holds {column.type} values that pandas cannot ({error}). Save it as numbers or text."
        return pd.Series([Unreadable(reason)] * len(column))
