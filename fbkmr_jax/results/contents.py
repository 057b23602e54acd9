"""What the tables are computed from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design.coding import Coding
from fbkmr_jax.design.outcome import two_valued
from fbkmr_jax.errors import DataError
from fbkmr_jax.families import is_binary
from fbkmr_jax.families.family import Family
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.posterior.record import Record


class FittedRows(NamedTuple):
    """The individual-level values that a fit holds, in the data's own units."""

    outcome: np.ndarray  # (n,)
    exposures: np.ndarray  # (n, exposures)
    covariates: np.ndarray  # (n, covariates), coded
    subject: np.ndarray | None  # (n,) codes, not the IDs
    kept: np.ndarray | None = None  # (n,) bool: in a subset that has weight. None if all are
    offset: np.ndarray | None = None  # (n,), as are the next two
    time: np.ndarray | None = None
    entry: np.ndarray | None = None


def kept_rows(split: Mapping[Any, np.ndarray], record: Record) -> np.ndarray | None:
    """`FittedRows.kept`, from each subset's rows."""
    if record.subsets.weight.all():
        return None
    kept = np.zeros(sum(map(len, split.values())), bool)
    for rows, weight in zip(split.values(), record.subsets.weight, strict=True):
        kept[rows] = weight > 0
    return kept


class Contents(NamedTuple):
    coding: Coding
    record: Record
    rows: FittedRows
    row_labels: pd.Index

    @property
    def binary(self) -> bool:
        return is_binary(self.family)

    @property
    def family(self) -> Family:
        return self.coding.outcome_family

    @property
    def weights(self) -> np.ndarray:
        """Each row's weight (n,) in an average over the population, and in a risk set. 0 if it was not kept."""
        return np.ones(len(self.rows.outcome)) if self.rows.kept is None else self.rows.kept.astype(float)

    @property
    def observed(self) -> Observed:
        rows = self.rows
        offset = np.zeros(len(rows.outcome)) if rows.offset is None else rows.offset
        return Observed(rows.outcome, self.weights, offset, rows.time, rows.entry)

    @property
    def selects(self) -> bool:
        """Whether any exposure may be left out."""
        return any(group != ALWAYS for group in self.record.group)

    @property
    def two_valued(self) -> np.ndarray:
        """(exposures,) bool: which take only two values."""
        # The first rows rule nearly every exposure out.
        return np.array([two_valued(values[:100]) and two_valued(values) for values in self.rows.exposures.T])

    def quantiles(self, probabilities: Any) -> np.ndarray:
        """The whole data's exposures at these quantiles: (..., exposures). One of two values is never between."""
        values = np.quantile(self.rows.exposures, probabilities, axis=0)
        if (two := self.two_valued).any():
            values[..., two] = np.quantile(self.rows.exposures[:, two], probabilities, axis=0, method="lower")
        return values


def probabilities(name: str, values: Any, count: int | None = None) -> np.ndarray:
    """Check an argument that holds quantiles, and return them as a flat array."""
    wanted = {None: "numbers", 1: "one number", 2: "two numbers"}[count]
    try:
        array = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if array.ndim != 1 or not array.size or count not in (None, array.size) or not ((array >= 0) & (array <= 1)).all():
        raise DataError(f"{name} must be {wanted} between 0 and 1 (0.75 for the 75th percentile), not {values!r}.")
    return array
