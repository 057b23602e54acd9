"""The arrays of `fit_arrays` as one table, and the names that their columns get."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design.frames import Prepared
from fbkmr_jax.errors import DataError
from fbkmr_jax.text.names import fold


class _Column(NamedTuple):
    numbered: str
    own: str | None
    values: Any


class ArrayTable(NamedTuple):
    prepared: Prepared
    outcome: str
    exposures: list[str]
    covariates: list[str]
    labels: dict[str, str]  # for each option that was given as an array, its column


def array_table(y: Any, z: Any, x: Any, labels: Mapping[str, Any], keep_names: bool) -> ArrayTable:
    """Pair the rows by position. `labels` holds the options that were given as arrays of a value a row."""
    outcome, exposures, covariates = _columns(y, "y"), _columns(z, "z"), [] if x is None else _columns(x, "x")
    if len(outcome) != 1:
        raise DataError(f"y must be one column, not {len(outcome)}.")
    columns = [outcome[0]._replace(numbered="y"), *exposures, *covariates]
    columns += [_Column(name, None, np.asarray(values)) for name, values in labels.items()]
    for name, _, values in columns:
        if len(values) != len(columns[0].values):
            raise DataError(f"{name} has {len(values):,} rows and y has {len(columns[0].values):,}. They must match.")

    misleading = _numbering_misleads(columns)
    own = _distinct_names(columns)
    numbered = [column.numbered for column in columns]
    names, others = (own, numbered) if keep_names or misleading else (numbered, own)
    prepared = Prepared(
        pd.DataFrame({name: column.values for name, column in zip(names, columns, strict=True)}, copy=False),
        _reordered({"y": y, "Z": z, "X": x, **labels}),
        aliases={} if misleading else _differing(names, others),
        numbered=_differing(names, numbered),
    )
    q, p = 1 + len(exposures), 1 + len(exposures) + len(covariates)
    return ArrayTable(prepared, names[0], names[1:q], names[q:p], dict(zip(labels, names[p:], strict=True)))


def _columns(values: Any, prefix: str) -> list[_Column]:
    if isinstance(values, pd.DataFrame):
        arrays = [values.iloc[:, j].array for j in range(values.shape[1])]
    elif isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype) and prefix != "x":
        arrays = [values.array]
    else:
        try:
            array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        except ValueError:
            raise DataError(f"The rows of {prefix.upper()} differ in length. Give a rectangular array.") from None
        if array.ndim not in (1, 2):
            raise DataError(f"{prefix.upper()} must have one or two dimensions, not the shape {array.shape}.")
        arrays = list(np.atleast_2d(array.T))
    names = list(values.columns) if hasattr(type(values), "columns") else [getattr(values, "name", None)]
    if len(names) != len(arrays):
        names = [None] * len(arrays)
    return [
        _Column(f"{prefix}{j}", name if isinstance(name, str) and name else None, array)
        for j, (name, array) in enumerate(zip(names, arrays, strict=True), 1)
    ]


def _numbering_misleads(columns: list[_Column]) -> bool:
    """Whether a column would get another's name: one that was given too, or z1 for a column that is called z3."""
    numbered = {column.numbered for column in columns}
    for column in columns:
        own = fold(column.own or column.numbered)
        renumbered = re.fullmatch(r"([zx])[1-9]\d* \1\d+", f"{own} {column.numbered}")
        if own != column.numbered and (own in numbered or renumbered):
            return True
    return False


def _distinct_names(columns: list[_Column]) -> list[str]:
    """Each column's own name, or else its numbered one. A name that is taken gets an underscore."""
    names: dict[int, str] = {}
    for j in sorted(range(len(columns)), key=lambda j: columns[j].own is None):
        name = columns[j].own or columns[j].numbered
        while name in names.values():
            name += "_"
        names[j] = name
    return [names[j] for j in range(len(columns))]


def _differing(names: list[str], others: list[str]) -> dict[str, str]:
    return {name: other for name, other in zip(names, others, strict=True) if name != other}


def _reordered(given: Mapping[str, Any]) -> list[str]:
    """A caution if pandas objects have the same row labels in different orders."""
    indexes = [(name, values.index) for name, values in given.items() if isinstance(values, pd.Series | pd.DataFrame)]
    for position, (name, index) in enumerate(indexes):
        for earlier, other in indexes[:position]:
            if not index.equals(other) and index.isin(other).all() and other.isin(index).all():
                return [
                    f"{earlier} and {name} have the same index in different orders, and their rows are paired by "
                    f"position, not by index. If the index identifies a row, align them first: "
                    f"{name}.loc[{earlier}.index]."
                ]
    return []
