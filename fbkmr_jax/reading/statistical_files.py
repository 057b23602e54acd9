"""SAS, Stata and SPSS files, through ReadStat. pandas' own reader takes a transport file's 0 for 5.4e-79."""

import codecs
import io
import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.reading.columns import Unreadable
from fbkmr_jax.reading.file_tables import FileTable, with_value_labels, with_variable_labels
from fbkmr_jax.text.messages import option

RECORD = 80  # bytes, in a transport file
DAY = 86_400


class _Calendar(NamedTuple):
    """How a package stores times: their origin, and for each kind the formats that mark it and the seconds a unit."""

    origin: str
    kinds: dict[str, tuple[str, float]]


_WIDTH = r"\d*\.?\d*"
_SAS = _Calendar(
    "1960-01-01",
    {
        "date": (rf"(DATE|WEEKDAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|E|B)8601DA){_WIDTH}", DAY),
        "datetime": (rf"(DATETIME|DTDATE|DATEAMPM|MDYAMPM|(IS|E|B)8601DT|B8601DN){_WIDTH}", 1),
        "time": (rf"(TIME|HHMM|TOD|TIMEAMPM|(IS|E|B)8601TM){_WIDTH}", 1),
    },
)
_CALENDARS = {
    "xport": _SAS,
    "sas7bdat": _SAS,
    "dta": _Calendar(
        "1960-01-01",
        {"date": ("%t?d|%tdD_m_Y|%tdCCYY-NN-DD", DAY), "datetime": ("%t[cC]", 1e-3), "time": ("%tcHH:MM(:SS)?", 1e-3)},
    ),
    "sav": _Calendar(
        "1582-10-14",
        {
            "date": (f"[AEJS]?DATE{_WIDTH}", 1),
            "datetime": (f"(DATETIME|YMDHMS){_WIDTH}", 1),
            "time": (f"D?TIME{_WIDTH}", 1),
        },
    ),
}


def transport_tables(content: bytes, encoding: str | None) -> list[FileTable]:
    """Each member of a transport file. The library would take the later ones for rows of the first."""
    if len(content) % RECORD:
        raise ValueError("its last record is incomplete")  # the library would return the rows before it
    headers = re.finditer(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}", content)
    starts = [found.start() for found in headers if not found.start() % RECORD]
    if not starts:
        raise ValueError("it has no table")
    tables = []
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        member = content if len(starts) == 1 else content[: starts[0]] + content[start:end]
        meta = _parse("xport", member, encoding="ISO-8859-1", metadataonly=True)[1]
        read = partial(read_statistical, "xport", member, encoding)
        tables.append(FileTable(meta.table_name or "", read, partial(list, meta.column_names)))
    return tables


def read_statistical(kind: str, content: bytes, encoding: str | None) -> pd.DataFrame:
    """Read an "xport", "sas7bdat", "dta" or "sav" file."""
    from pyreadstat import ReadstatError

    if encoding is None:
        try:
            frame, meta = _parse(kind, content)
        except (UnicodeDecodeError, ReadstatError):  # a damaged file fails again below
            encoding = "cp1252"
    if encoding is not None:
        # Latin-1 passes the bytes through. Python then decodes them: iconv has other names, and fewer encodings.
        frame, meta = _parse(kind, content, encoding="ISO-8859-1")
    decode = partial(_decoded, encoding)
    columns = {}
    for name, column in frame.infer_objects().items():  # integers with gaps arrive as objects
        if meta.readstat_variable_types[name] != "string":
            column = _as_times(column, meta.original_variable_types[name] or "", _CALENDARS[kind])
        elif encoding is not None:
            column = column.map({text: _decoded_cell(encoding, text) for text in column.dropna().unique()})
        labels = {decode(code): decode(label) for code, label in meta.variable_value_labels.get(name, {}).items()}
        columns[name] = with_value_labels(column, labels)
    frame = pd.DataFrame(columns, copy=False).rename(columns=decode)
    return with_variable_labels(
        frame, {decode(name): decode(text) for name, text in meta.column_names_to_labels.items()}
    )


def _parse(kind: str, content: bytes, **options: Any) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    # Its own conversion fails the whole file for one date out of range, and takes DTDATE's seconds for days.
    return getattr(pyreadstat, f"read_{kind}")(io.BytesIO(content), disable_datetime_conversion=True, **options)


def _decoded(encoding: str | None, value: Any, errors: str = "replace") -> Any:
    if encoding is None or not isinstance(value, str):
        return value
    # A field of fixed width may end in half a character, which this decoder leaves out.
    return codecs.getincrementaldecoder(encoding)(errors).decode(value.encode("latin-1"))


def _decoded_cell(encoding: str, text: str) -> str | Unreadable:
    try:
        return _decoded(encoding, text, "strict")
    except UnicodeError:
        return Unreadable(f"holds text that is not {encoding}. Give the file's {option(encoding=...)}.")


def _as_times(column: pd.Series, display: str, calendar: _Calendar) -> pd.Series:
    """Dates, times or both, if the column's display format says so."""
    kind = next((kind for kind, (formats, _) in calendar.kinds.items() if re.fullmatch(formats, display)), None)
    if kind is None:
        return column
    seconds = column.to_numpy(float, na_value=np.nan) * calendar.kinds[kind][1]
    if kind == "time":
        seconds %= DAY
    origin = np.datetime64(calendar.origin, "s")
    first, last = ((np.datetime64(day, "s") - origin).astype(float) for day in ("0001-01-01", "10000-01-01"))
    beyond = (seconds < first) | (seconds >= last)
    times = origin + np.round(np.where(beyond, np.nan, seconds) * 1e6).astype("timedelta64[us]")
    result = pd.Series(times, column.index)
    if kind != "datetime":
        result = getattr(result.dt, kind).where(result.notna(), np.nan)
    if not beyond.any():
        return result
    reason = "holds a date beyond the years 1 to 9999. Correct it, or make it missing."
    return result.astype(object).mask(beyond, np.full(len(result), Unreadable(reason)))
