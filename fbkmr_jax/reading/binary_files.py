"""Readers for the formats of spreadsheets and statistical packages."""

import codecs
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fbkmr_jax.errors import DataError
from fbkmr_jax.messages import option
from fbkmr_jax.names import listing, match_names
from fbkmr_jax.reading.cells import SAMPLE_ROWS, find_header, tidy
from fbkmr_jax.reading.columns import as_text


def _optional(module: str, package: str, kind: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise DataError(f"{kind} files need another package. Install it with: pip install {package}") from error


def _choose(names: Sequence[str], table: str | None, what: str) -> int:
    if not names:
        raise DataError(f"It holds no {what} with data. Export the table again.")
    if table is not None:
        return match_names([str(table)], names, what)[0]
    if len(names) > 1:
        raise DataError(f"It has several {what}s: {listing(names, 50)}. Choose one, as in {option(table=names[0])}.")
    return 0


def _read_excel(content: bytes, table: str | None, decimal: str | None) -> pd.DataFrame:
    book = _optional("python_calamine", "python-calamine", "Excel").CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = [sheet.name for sheet in book.sheets_metadata if "WorkSheet" in str(sheet.typ)]
    if table is None and len(names) > 1:
        names = [name for name in names if book.get_sheet_by_name(name).height]
    rows = book.get_sheet_by_name(names[_choose(names, table, "sheet")]).to_python()
    header = find_header([[as_text(cell) for cell in row] for row in rows[:SAMPLE_ROWS]])
    columns = [_sheet_column(cells) for cells in zip(*rows[header + 1 :], strict=True)]
    return tidy([as_text(cell) for cell in rows[header]], columns, decimal) if columns else pd.DataFrame()


def _sheet_column(cells: Sequence[Any]) -> pa.ChunkedArray:
    """Numbers stay numbers, so that no decimal mark has to be guessed for them. Anything else becomes text."""
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        return pa.chunked_array([[None if cell == "" else float(cell) for cell in cells]], pa.float64())
    # An exponent keeps a true 1.234 among text from being taken for thousands.
    text = [re.sub(r"^(-?\d+\.\d{3})$", r"\1e0", as_text(c)) if type(c) is float else as_text(c) for c in cells]
    return pa.chunked_array([text], pa.string())


def _read_parquet(content: bytes) -> pd.DataFrame:
    return _trim_names(import_module("pyarrow.parquet").ParquetFile(pa.BufferReader(content)).read().to_pandas())


def _read_feather(content: bytes) -> pd.DataFrame:
    return _trim_names(pd.read_feather(io.BytesIO(content)))


def _trim_names(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename(columns=lambda name: str(name).strip())


def _readstat(function: str) -> Callable[..., pd.DataFrame]:
    """A reader for SAS, Stata or SPSS. pandas has its own, but reads a SAS transport file's zeros as 5.4e-79."""

    def read(content: bytes, encoding: str | None) -> pd.DataFrame:
        import pyreadstat

        if function == "read_xport" and len(content) % 80:
            raise ValueError("its last record is incomplete")  # the library would return the rows before it
        reader = getattr(pyreadstat, function)
        # iconv wants its own spelling of Python's names.
        name = encoding and codecs.lookup(encoding).name.upper().replace("ISO8859", "ISO-8859")
        try:
            frame, meta = reader(io.BytesIO(content), encoding=name)
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            frame, meta = reader(io.BytesIO(content), encoding="WINDOWS-1252")
        frame = frame.infer_objects()  # integers with gaps arrive as objects
        for column, labels in meta.variable_value_labels.items():
            # Labels on every value mark a category; on a few, only special codes of a measurement.
            if frame[column].dropna().isin(list(labels)).all():
                frame[column] = pd.Categorical(frame[column].map(labels), list(dict.fromkeys(labels.values())))
        return frame

    return read


def _r_frames(name: str, value: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(value, pd.DataFrame):
        yield name, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _r_frames(f"{name}${key}" if name else str(key), item)


def _r_times(unit: str) -> Callable[[Any, Any], Any]:
    def convert(values: Any, attributes: Any) -> Any:
        times = pd.to_datetime(np.ma.filled(np.ma.asarray(values).astype(float), np.nan), unit=unit)
        zone = str(next(iter(attributes.get("tzone", ())), ""))
        return times.tz_localize("UTC").tz_convert(zone).array if zone else times.array

    return convert


def _read_r(content: bytes, table: str | None, encoding: str | None) -> pd.DataFrame:
    rdata = _optional("rdata", "rdata", "R")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_times("D"), "POSIXct": _r_times("s")}
    with warnings.catch_warnings():
        # A tibble or data.table is rightly read as the data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
        value = rdata.conversion.convert(parsed, classes, default_encoding=encoding or parsed.extra.encoding or "utf-8")
    frames = dict(_r_frames("", value))
    if table is not None and list(frames) == [""]:
        raise DataError(f"It holds one data frame, without a name. Leave out {option(table=table)}.")
    frame = _trim_names(list(frames.values())[_choose(list(frames), table, "data frame")])
    automatic = frame.index.equals(pd.RangeIndex(1, len(frame) + 1))
    return frame.reset_index(drop=True) if automatic else frame


# For each format, its reader and the options that apply to it.
READERS: dict[str, tuple[Callable[..., pd.DataFrame], tuple[str, ...]]] = {
    "Excel": (_read_excel, ("table", "decimal")),
    "Parquet": (_read_parquet, ()),
    "Feather": (_read_feather, ()),
    "SAS transport": (_readstat("read_xport"), ("encoding",)),
    "SAS": (_readstat("read_sas7bdat"), ("encoding",)),
    "Stata": (_readstat("read_dta"), ("encoding",)),
    "SPSS": (_readstat("read_sav"), ("encoding",)),
    "R": (_read_r, ("table", "encoding")),
}
