"""Values between R and Python: a tree of JSON, whose numbers and saved fits lie in a binary file beside it.

`r/R/wire.R` is the other end. Numbers are little-endian and never pass through text, so they arrive exactly.
"""

import json
import os
import uuid
from collections.abc import Mapping
from numbers import Number
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from fbkmr_jax.bridge import priors
from fbkmr_jax.bridge.pool import Pool

TYPES = {"double": "<f8", "integer": "<i4", "logical": "<i4", "integer64": "<i8", "raw": "u1"}
OPEN_FITS = 4
Node = dict[str, Any]


class Shelf:
    """The fits used last. R sends a fit's file with each request, so one that has left the shelf is opened again."""

    def __init__(self) -> None:
        self.fits: dict[str, Any] = {}

    def put(self, key: str, fit: Any) -> Any:
        self.fits.pop(key, None)
        self.fits[key] = fit
        if len(self.fits) > OPEN_FITS:
            del self.fits[next(iter(self.fits))]
        return fit


def path(hexadecimal: str) -> str:
    """A file's name from its bytes, which need be text in no encoding."""
    return os.fsdecode(bytes.fromhex(hexadecimal))


def read(folder: Path, shelf: Shelf) -> Any:
    """The value that R left in a folder."""
    return _Reader(folder, shelf).value(json.loads((folder / "value.json").read_text(encoding="utf-8")))


def write(value: Any, folder: Path, shelf: Shelf) -> None:
    """Leave a value in a folder for R."""
    with (folder / "value.bin").open("wb") as numbers:
        tree = _Writer(folder, shelf, numbers).value(value)
    (folder / "value.json").write_text(json.dumps(tree), encoding="utf-8")


class _Reader:
    def __init__(self, folder: Path, shelf: Shelf) -> None:
        self.folder, self.shelf = folder, shelf

    def value(self, node: Node) -> Any:
        match node["type"]:
            case "null":
                return None
            case "list":
                items = [self.value(item) for item in node["items"]]
                return dict(zip(node["names"], items, strict=True)) if "names" in node else items
            case "frame":
                return self._frame(node)
            case "fit":
                return self._fit(node)
            case "pool":
                return Pool(self.value(node["fits"]), self.value(node["chosen"]))
            case "path":
                return path(node["bytes"])
            case "priors":
                return priors.collect(self.value(node["parts"]))
            case "prior":
                return priors.distribution(node["name"], self.value(node["arguments"]), self.value(node["keywords"]))
        column = self._column(node)
        if "dim" in node:
            return np.asarray(column).reshape(node["dim"], order="F")
        items = [_plain(item) for item in column.tolist()]
        return items[0] if node.get("scalar") else items

    def _frame(self, node: Node) -> pd.DataFrame:
        columns = {position: self._column(column) for position, column in enumerate(node["columns"])}
        frame = pd.DataFrame(columns, pd.RangeIndex(node["rows"]), copy=False).set_axis(node["names"], axis=1)
        return frame.set_axis(pd.Index(self._column(node["index"]))) if "index" in node else frame

    def _column(self, node: Node) -> Any:
        match node["type"]:
            case "text":
                return np.array([*node["levels"], None], object)[self._numbers(node["codes"])]
            case "factor":
                return pd.Categorical.from_codes(self._numbers(node["codes"]), node["levels"], node["ordered"])
            case "time":
                return pd.to_datetime(self._numbers(node["seconds"]), unit="s", errors="coerce")
            case "unusable":  # as in any frame of Python objects, it is refused only if it is used
                return pd.Series([[] for _ in range(node["count"])], dtype=object)
        values = self._numbers(node)
        if node["type"] == "double":
            # R's NA is a signalling NaN, of which NumPy's arithmetic would warn.
            return np.where(np.isnan(values), np.nan, values)
        gaps = values == np.iinfo(values.dtype).min
        if node["type"] == "logical":
            return pd.arrays.BooleanArray(values == 1, gaps) if gaps.any() else values == 1
        return pd.arrays.IntegerArray(values, gaps) if gaps.any() else values.astype(np.int64)

    def _numbers(self, node: Node) -> np.ndarray:
        return np.fromfile(self.folder / "value.bin", TYPES[node["type"]], node["count"], offset=int(node["at"]))

    def _fit(self, node: Node) -> Any:
        fit = self.shelf.fits.get(node["key"])
        if fit is None:
            self._numbers(node["file"]).tofile(self.folder / "fit.nc")
            fit = fb.load(self.folder / "fit.nc")
        return self.shelf.put(node["key"], fit)


def _plain(item: Any) -> Any:
    """R writes a count as a double. Its NA must not become None, which asks for a default."""
    if item is None or item is pd.NA:
        return np.nan
    return int(item) if isinstance(item, float) and item.is_integer() and abs(item) < 2**53 else item


class _Writer:
    def __init__(self, folder: Path, shelf: Shelf, numbers: BinaryIO) -> None:
        self.folder, self.shelf, self.numbers = folder, shelf, numbers

    def value(self, value: Any) -> Node:
        if value is None:
            return {"type": "null"}
        if isinstance(value, pd.DataFrame | pd.Series):
            return self._frame(pd.DataFrame(value))
        if isinstance(value, np.ndarray):
            node = self._column(pd.Series(value.ravel(order="F")))
            return node | {"dim": value.shape} if value.ndim > 1 else node
        if hasattr(value, "dims") and hasattr(value, "to_numpy"):  # a variable of xarray's
            labels = {name: value[name].to_numpy() if value[name].dtype.kind in "UO" else None for name in value.dims}
            return self.value(value.to_numpy()) | {"dim": value.shape, "dimnames": self.value(labels)}
        if isinstance(value, Mapping):
            return {"type": "list", "names": list(map(str, value)), "items": [self.value(value[key]) for key in value]}
        if isinstance(value, list | tuple):
            if any(all(isinstance(item, kind) for item in value) for kind in (str, Number)):
                return self._column(pd.Series(value))
            return {"type": "list", "items": [self.value(item) for item in value]}
        if hasattr(value, "save"):
            return self._fit(value)
        if isinstance(value, str | Number | np.generic | Path):
            return self._column(pd.Series([value]))
        raise fb.DataError(f"The result is a Python {type(value).__name__}, which R cannot hold. Use Python for it.")

    def _frame(self, frame: pd.DataFrame) -> Node:
        if any(name is not None for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        node = {"type": "frame", "rows": len(frame), "names": list(map(str, frame.columns))}
        if not frame.index.equals(pd.RangeIndex(len(frame))):
            node["index"] = self._column(frame.index.to_series())
        return node | {"columns": [self._column(column) for _, column in frame.items()]}

    def _column(self, column: pd.Series) -> Node:
        column = column.infer_objects()
        if column.dtype.kind == "M":
            seconds = (column.dt.tz_localize(None) - pd.Timestamp(0)).dt.total_seconds()
            return {"type": "time", "seconds": self._column(seconds)}
        if column.dtype.kind == "b":
            return self._numbers("logical", column.astype("Int32").to_numpy(np.int32, na_value=-(2**31)))
        if column.dtype.kind in "iu" and not column.hasnans and (column.abs() < 2**31).all():
            return self._numbers("integer", column.to_numpy())
        if column.dtype.kind in "iuf":
            return self._numbers("double", column.to_numpy(float, na_value=np.nan))
        if isinstance(column.dtype, pd.CategoricalDtype):
            kind, codes, levels = (
                {"type": "factor", "ordered": column.cat.ordered},
                column.cat.codes,
                column.cat.categories,
            )
        else:
            kind, (codes, levels) = {"type": "text"}, pd.factorize(column.map(str, na_action="ignore"))
        return kind | {"levels": list(map(str, levels)), "codes": self._numbers("integer", np.asarray(codes))}

    def _numbers(self, kind: str, values: np.ndarray) -> Node:
        node = {"type": kind, "at": self.numbers.tell(), "count": len(values)}
        self.numbers.write(np.ascontiguousarray(values, TYPES[kind]).data)
        return node

    def _fit(self, fit: Any) -> Node:
        key = uuid.uuid4().hex
        self.shelf.put(key, fit).save(self.folder / "fit.nc")
        return {"type": "fit", "key": key, "file": self._numbers("raw", np.fromfile(self.folder / "fit.nc", "u1"))}
