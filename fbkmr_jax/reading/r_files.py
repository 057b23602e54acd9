"""The data frames of an rds or RData file, with each class of column as R means it."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.reading.columns import Unreadable
from fbkmr_jax.reading.file_tables import FileTable, with_value_labels, with_variable_labels
from fbkmr_jax.reading.r_objects import INTEGER, LIST, LOGICAL, PAIRS, REAL, TEXT, RValue, floats, parse
from fbkmr_jax.text.names import quote

# Classes whose stored numbers are the values that R shows.
_PLAIN = {
    *("numeric", "double", "integer", "logical", "AsIs", "matrix", "array", "table", "ts", "zoo", "impute", "avector"),
    *("labelled", "haven_labelled", "difftime", "units", "yearmon", "yearqtr", "poly", "basis", "rms", "Surv"),
}
_LATEST = 1e12  # seconds from 1970; microseconds in 64 bits reach further
_QUARTER_HOUR = 900  # clocks change on one


def r_tables(content: bytes, encoding: str | None) -> list[FileTable]:
    """Every data frame in the file, named as R would reach it."""
    return list(_frames("", parse(content, encoding), incidental=False))


def _frames(name: str, value: RValue, incidental: bool) -> Iterator[FileTable]:
    if value.kind not in (LIST, PAIRS):
        return
    if "data.frame" in (classes := value.attribute("class")):
        yield FileTable(name, partial(_frame, value), partial(value.attribute, "names"), incidental)
        return
    with suppress(NotImplementedError):
        for position, (key, item) in enumerate(value.pairs(), 1):
            path = f"{name}[[{position}]]" if not key else f"{name}${key}" if name else key
            yield from _frames(path, item, incidental or bool(classes) or not key)


def _frame(value: RValue) -> pd.DataFrame:
    index = _row_names(value.attributes["row.names"])
    columns = [column for name, item in value.pairs() for column in _columns(name.strip(), item, len(index))]
    frame = pd.DataFrame(dict(enumerate(column for _, column in columns)), pd.RangeIndex(len(index)))
    frame = frame.set_axis([name for name, _ in columns], axis=1).set_axis(index)
    # haven and Hmisc label each column; foreign labels the frame.
    names = [name.strip() for name, _ in value.pairs()]
    labels = dict(zip(names, value.attribute("variable.labels") or value.attribute("var.labels"), strict=False))
    for name, item in value.pairs():
        if own := item.attribute("label"):
            labels[name.strip()] = own[0]
    return with_variable_labels(frame, {name: text for name, text in labels.items() if isinstance(text, str)})


def _row_names(names: RValue) -> pd.Index:
    values = names.values()
    if names.kind != TEXT and len(values) == 2 and np.isnan(floats(values)[0]):  # R's shorthand for 1:n
        return pd.RangeIndex(abs(int(values[1])))
    index = pd.Index(values if names.kind == TEXT else np.asarray(values))
    return pd.RangeIndex(len(index)) if index.equals(pd.RangeIndex(1, len(index) + 1)) else index


def _columns(name: str, value: RValue, rows: int) -> Iterator[tuple[str, pd.Series]]:
    """A column; or those of a matrix or a frame within the frame, named as R prints them: curve.1, curve.2."""
    if "data.frame" in value.attribute("class"):
        for key, item in value.pairs():
            yield from _columns(f"{name}.{key}", item, rows)
        return
    try:
        column = pd.Series(_converted(value))
        width = int(np.prod(value.attribute("dim")[1:]))
        if len(column) != rows * width:
            raise NotImplementedError("it has not one value a row")
    except (NotImplementedError, ValueError, TypeError, LookupError, OverflowError) as error:
        reason = f"cannot be read from R: {error}. Convert it there, with as.numeric() or as.character()."
        yield name, pd.Series([Unreadable(reason)] * rows, dtype=object)
        return
    parts = list(map(str, range(1, width + 1)))
    if len(dimensions := value.attributes["dimnames"].values() if "dimnames" in value.attributes else []) == 2:
        parts = dimensions[1].values() if dimensions[1].kind == TEXT else parts
    for j, part in enumerate(parts):
        yield name if width == 1 else f"{name}.{part}", column.iloc[j * rows : (j + 1) * rows].reset_index(drop=True)


def _converted(value: RValue) -> Any:
    classes = value.attribute("class")
    if convert := next((_CLASSES[name] for name in classes if name in _CLASSES), None):
        return convert(value)
    if value.kind not in (LOGICAL, INTEGER, REAL, TEXT):
        raise NotImplementedError("it holds lists or other compound values")
    if classes and value.kind != TEXT and not _PLAIN & set(classes):
        raise NotImplementedError(f"its class {quote(classes[0])} is not known")
    values = value.values()
    if value.kind == TEXT:
        column = pd.Series(values, dtype="string")
    elif value.kind == REAL:
        column = pd.Series(floats(values))
    else:
        array = pd.arrays.IntegerArray if value.kind == INTEGER else pd.arrays.BooleanArray
        column = pd.Series(array(np.ma.getdata(values).copy(), np.ma.getmaskarray(values).copy()))
    return _labelled(column, value)


def _labelled(column: pd.Series, value: RValue) -> pd.Series:
    """Apply the declared missing values and the value labels that haven keeps from Stata and SPSS."""
    if declared := value.attribute("na_values"):
        column = column.mask(column.isin(declared))
    if declared := value.attribute("na_range"):
        column = column.mask(column.between(*declared).fillna(False))
    if not (codes := value.attribute("labels")):
        return column
    pairs = zip(codes, value.attributes["labels"].attribute("names"), strict=False)
    return with_value_labels(
        column, {code: text for code, text in pairs if code is not np.ma.masked and pd.notna(code)}
    )


def _factor(value: RValue) -> pd.Categorical:
    levels = value.attribute("levels")
    known = pd.Index([level for level in dict.fromkeys(levels) if level is not None])  # addNA() makes NA a level
    positions = np.append(-1, known.get_indexer(pd.Index(levels, dtype=object)))
    codes = positions[np.nan_to_num(floats(value.values())).astype(int)]
    return pd.Categorical.from_codes(codes, known, "ordered" in value.attribute("class"))


def _integer64(value: RValue) -> Any:
    """bit64 keeps each integer in the bits of a double."""
    integers = np.array(value.values(), np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _times(seconds: np.ndarray) -> pd.Series:
    seconds = np.where(np.isinf(seconds), np.nan, seconds)
    if (np.abs(seconds) > _LATEST).any():
        raise OverflowError("a date is out of range")
    return pd.Series(np.round(seconds * 1e6).astype("datetime64[us]"))


def _instants(value: RValue) -> pd.Series:
    seconds, zone = floats(value.values()), next(iter(value.attribute("tzone")), "")
    if zone:
        return _times(seconds).dt.tz_localize("UTC").dt.tz_convert(zone)
    # Without a zone of its own, R shows a time by this machine's clock.
    moments, which = np.unique(np.floor(seconds / _QUARTER_HOUR) * _QUARTER_HOUR, return_inverse=True)
    return _times(seconds + np.array([_local_offset(moment) for moment in moments])[which])


def _local_offset(seconds: float) -> int:
    try:
        return time.localtime(seconds).tm_gmtoff
    except (ValueError, OverflowError, OSError):  # a gap, or on Windows a time before 1970
        return -time.timezone


def _clock_times(value: RValue) -> pd.Series:
    """POSIXlt is a list of the parts of the local time."""
    second, minute, hour, day, month, year = (floats(part.values()) for part in value.values()[:6])
    days = (12 * (year - 70) + month).astype("datetime64[M]").astype("datetime64[D]").astype(float) + day - 1
    return _times(86_400 * days + 3600 * hour + 60 * minute + second)


_CLASSES: dict[str, Callable[[RValue], Any]] = {
    "factor": _factor,
    "Date": lambda value: _times(86_400 * floats(value.values())),
    "POSIXct": _instants,
    "POSIXlt": _clock_times,
    "integer64": _integer64,
}
