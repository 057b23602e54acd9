"""A fit in one netCDF file.

The group `posterior` is for ArviZ and other tools. The group `fit` is what `read` uses: a JSON outline, and every
array that it mentions laid end to end in one variable for each type, which keeps a thousand subsets quick.
A mediation's file has the mediator's fit after the outcome's.
"""

import io
import json
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError
from fbkmr_jax.formats.older import Older, coding_from
from fbkmr_jax.formats.packing import pack, unpack
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.inference_data import posterior_dataset
from fbkmr_jax.system.files import atomic_path

FORMAT = "fbkmr_jax fit"
FORMAT_VERSION = 4
CHUNK = 2**18


def write(contents: Contents, path: str | os.PathLike[str], mediator: Contents | None = None) -> None:
    arrays: dict[str, np.ndarray] = {}
    fits = [contents] if mediator is None else [contents, mediator]
    parts = [(fit.coding, fit.record, fit.whole.rows, _encode(fit.row_labels)) for fit in fits]
    outline = pack([part for own in parts for part in own], arrays)
    places, sizes = {}, defaultdict[str, int](int)
    for name, array in arrays.items():
        places[name] = (array.dtype.name, sizes[array.dtype.name], array.shape)
        sizes[array.dtype.name] += array.size
    text = np.frombuffer(json.dumps({"outline": outline, "arrays": places}).encode(), np.uint8)
    with atomic_path(path) as temporary:
        posterior_dataset(contents).to_netcdf(temporary, group="posterior", engine="h5netcdf")
        with h5netcdf.File(temporary, "a") as file:
            file.attrs["format"], file.attrs["format_version"] = FORMAT, FORMAT_VERSION
            group = file.create_group("fit")
            _variable(group, "outline", "uint8", len(text))[:] = text
            variables = {kind: _variable(group, kind, _stored(kind), size) for kind, size in sizes.items()}
            for name, (kind, start, _) in places.items():
                if size := arrays[name].size:
                    variables[kind][start : start + size] = arrays[name].ravel().view(_stored(kind))


def read(path: str | os.PathLike[str]) -> list[Contents]:
    if not Path(path).is_file():
        raise DataError(f"There is no file {path}. Give the path of a saved fit, such as out/fit.nc.")
    try:
        with h5netcdf.File(path, "r", phony_dims="sort") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise DataError(f"{path} is not a fit saved by fbkmr_jax.")
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise DataError(
                    f"{path} has the newer format {version}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade fbkmr_jax to open it."
                )
            flat = {name: variable[:] for name, variable in file["fit"].variables.items()}
        text = json.loads(flat["outline"].tobytes())
        arrays = {
            name: flat[kind][start : start + int(np.prod(shape))].view(kind).reshape(shape)
            for name, (kind, start, shape) in text["arrays"].items()
        }
        parts = text["outline"]["list"]
        return [_contents(parts[first : first + 4], arrays) for first in range(0, max(len(parts), 1), 4)]
    except DataError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError) as error:
        raise DataError(
            f"{path} is truncated, damaged or not a fit saved by fbkmr_jax. Copy it again, or fit again."
        ) from error


def _contents(outlines: list[Any], arrays: dict[str, np.ndarray]) -> Contents:
    older: Any = None
    if isinstance(text := outlines[0], str):  # format 1 or 2
        older = Older.of(coding_from(text), dict(outlines[1]["fields"]["diagnostics"]["dict"])["kernel"])
    coding, record, rows, labels = (unpack(outline, arrays, older and older.record) for outline in outlines)
    if older is not None:
        coding = coding_from(text, sum(int(codes.max()) + 1 for codes in rows.term_values))
    coding.check()
    return Contents.of(coding, record, rows, pd.read_parquet(io.BytesIO(labels.tobytes())).index)


def _stored(kind: str) -> str:
    return "uint8" if kind == "bool" else kind


def _variable(group: h5netcdf.Group, name: str, dtype: str, size: int) -> h5netcdf.Variable:
    group.dimensions[f"{name}_values"] = size = max(size, 1)
    return group.create_variable(name, (f"{name}_values",), dtype, chunks=(min(size, CHUNK),), fletcher32=True)


def _encode(labels: pd.Index) -> np.ndarray:
    """Row labels as Parquet, which keeps dates, text and several levels. Labels of mixed types become text."""
    if labels.dtype == object and not isinstance(labels, pd.MultiIndex):
        labels = labels if labels.inferred_type in ("string", "integer", "date") else labels.map(str)
    try:
        data = pd.DataFrame({"": np.zeros(len(labels), bool)}, labels).to_parquet()
    except (TypeError, ValueError, NotImplementedError):
        return _encode(pd.Index([str(label) for label in labels]))
    return np.frombuffer(data, np.uint8)
