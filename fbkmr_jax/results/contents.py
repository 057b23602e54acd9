"""What the tables are computed from."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from fbkmr_jax.design.coding import Coding
from fbkmr_jax.errors import DataError
from fbkmr_jax.families.events import two_valued
from fbkmr_jax.families.family import NEEDS_BASELINE, Family
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.posterior.record import Record
from fbkmr_jax.results.weighted import weighted_quantiles
from fbkmr_jax.text.names import quote

AFFORDABLE = 2**24  # rows times draws

Quantiles = Sequence[float] | float | np.ndarray
Positions = np.ndarray | slice


class FittedRows(NamedTuple):
    """The individual-level values that a fit holds, in the data's own units."""

    outcome: np.ndarray  # (n,)
    exposures: np.ndarray  # (n, exposures)
    covariates: np.ndarray  # (n, covariates), coded
    term_values: tuple[np.ndarray, ...]  # (n, ...) each: see `Term.values`
    level: np.ndarray  # (n,) codes of the modifier's levels
    kept: np.ndarray | None = None  # (n,) bool: in a subset that has weight. None if all are
    offset: np.ndarray | None = None  # (n,), as are the next two
    time: np.ndarray | None = None
    entry: np.ndarray | None = None
    subset: np.ndarray | None = None  # (n,) positions among the subsets, where their own posteriors are combined
    strata: np.ndarray | None = None  # (n,) codes of the levels of strata()
    index_columns: np.ndarray | None = None  # (n, all the columns of the lags and indices)

    def parts(self, count: int) -> list["FittedRows"]:
        """Undo `stack_rows`."""
        size = len(self.outcome) // count
        return [jax.tree.map(itemgetter(slice(k * size, (k + 1) * size)), self) for k in range(count)]


def stack_rows(parts: Sequence[FittedRows]) -> FittedRows:
    """The imputations' rows, one after another."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *values: np.concatenate(values), *parts)


def kept_rows(split: Mapping[int | str, np.ndarray], record: Record) -> np.ndarray | None:
    """`FittedRows.kept`, from each subset's rows."""
    if record.subsets.weight.all():
        return None
    kept = np.zeros(sum(map(len, split.values())), bool)
    for rows, weight in zip(split.values(), record.subsets.weight, strict=True):
        kept[rows] = weight > 0
    return kept


def subset_codes(split: Mapping[int | str, np.ndarray], record: Record) -> np.ndarray | None:
    """`FittedRows.subset`, from each subset's rows."""
    if record.diagnostics["combine"] in ("unsplit", "pooled"):
        return None
    codes = np.empty(sum(map(len, split.values())), np.int32)
    for code, rows in enumerate(split.values()):
        codes[rows] = code
    return codes


class Contents(NamedTuple):
    coding: Coding
    record: Record
    rows: FittedRows  # of the first imputation, if there are several
    row_labels: pd.Index
    stacked: FittedRows | None = None  # the rows of all the imputations
    level: int | None = None  # the level of a modifier that is being looked at
    stratum: int | None = None  # the same, of strata()

    @classmethod
    def of(cls, coding: Coding, record: Record, rows: FittedRows, row_labels: pd.Index) -> "Contents":
        """From the rows of all the imputations."""
        if record.imputations == 1:
            return cls(coding, record, rows, row_labels)
        return cls(coding, record, rows.parts(record.imputations)[0], row_labels, rows)

    @property
    def whole(self) -> "Contents":
        """With the rows of all the imputations, for quantiles and averages."""
        return self if self.stacked is None else self._replace(rows=self.stacked)

    def by_imputation(self) -> list["Contents"]:
        """Each imputation's rows with its own draws."""
        record, count = self.record, self.record.imputations
        if count == 1:
            return [self]
        chains, draws = (
            np.split(np.arange(size), count) for size in (len(record.draws.sigma2), record.draws.sigma2.size)
        )

        def own(k: int) -> Record:
            surface = record.surface.take(draws[k])
            return record._replace(
                draws=record.draws.map(lambda values: values[chains[k]]),
                surface=surface._replace(parts=tuple(part for part in surface.parts if len(part.r))),
                diagnostics=record.diagnostics | {"imputations": 1, "seed": record.diagnostics["seed"] + k},
            )

        return [self._replace(record=own(k), rows=rows) for k, rows in enumerate(self.whole.rows.parts(count))]

    def with_draws(self, count: int) -> "Contents":
        """With about so many of the draws, evenly spaced along each chain. The diagnostics stay those of them all."""
        chains, length = self.record.draws.sigma2.shape
        if count >= chains * length:
            return self
        kept = evenly(-(-count // chains), length)
        surface = self.record.surface.take((length * np.arange(chains)[:, None] + kept).ravel())
        return self._replace(
            record=self.record._replace(draws=self.record.draws.map(lambda v: v[:, kept]), surface=surface)
        )

    def affordable(self, rows: int, fewest: int) -> "Contents":
        """With as many draws as can be taken over so many rows in a few seconds."""
        return self.with_draws(max(AFFORDABLE // max(rows, 1), fewest))

    def by_level(self) -> list["Contents"]:
        """The fit as seen from each level of its modifier. Seen from a level already, itself."""
        codes = range(len(self.coding.modifier.levels)) if self.level is None else [self.level]
        return [self._replace(level=code) for code in codes]

    def at_level(self, exposures: np.ndarray) -> np.ndarray:
        """Profiles in the level that is being looked at. If none is, they must end in their own levels' codes."""
        return self.coding.modifier.profiles(exposures, self.level)

    def profiles(self, rows: Positions = slice(None)) -> np.ndarray:
        """Some rows' exposures, with any indices' columns, and their levels."""
        return self.coding.row_profiles(self.rows, rows)

    def surface_at(self, profiles: np.ndarray) -> np.ndarray:
        """Draws (draws, profiles) of the kernel's part of h, at exposures in their own units."""
        return self.record.surface.at(self.coding.kernel_inputs(self.coding.widened(self.at_level(profiles))))

    def level_shifts(self) -> np.ndarray:
        """(draws, levels): the part of each level's h that its dummy's coefficient holds."""
        modifier = self.coding.modifier
        columns = np.broadcast_to(modifier.covariates, (len(modifier.levels), len(self.coding.covariates)))
        if not self.family.has_level:
            columns = columns - np.average(columns, 0, np.bincount(self.whole.rows.level, self.whole.weights))
        return np.nan_to_num(self.record.draws.flat().beta) @ columns.T

    def averaging_weights(self) -> np.ndarray:
        """`weights`, and 0 outside the level or stratum that is being looked at."""
        weights = self.weights if self.stratum is None else self.weights * (self.rows.strata == self.stratum)
        return weights if self.level is None else weights * (self.rows.level == self.level)

    def levels_note(self) -> list[str]:
        """If strata leave the data nothing to say of how the modifier's levels differ in h."""
        modifier = self.coding.modifier
        if self.has_baseline or not (np.any(modifier.covariates, axis=0) & ~self.record.identified).any():
            return []
        return [
            f"The strata's baselines hold the differences between the levels of {quote(modifier.name)}, so h has an "
            "arbitrary constant in each level. Compare profiles within a level, and compare the levels' effects with "
            "modifier_effects."
        ]

    @property
    def family(self) -> Family:
        return self.coding.outcome_family

    @property
    def has_baseline(self) -> bool:
        """Whether all rows share one intercept or baseline hazard. If not, only comparisons of rows have a meaning."""
        return not self.family.is_stratified

    def require_baseline(self, what: str) -> None:
        """Refuse `what`, such as "A prediction", unless the fit `has_baseline`."""
        if not self.has_baseline:
            raise DataError(f"{what} {NEEDS_BASELINE}")

    @property
    def weights(self) -> np.ndarray:
        """Each row's weight (n,) in an average over the population, and in a risk set. 0 if it was not kept."""
        if self.record.survey is not None:  # repeated, for the stacked rows of imputations
            return np.resize(self.record.survey.tempered, len(self.rows.outcome))
        return np.ones(len(self.rows.outcome)) if self.rows.kept is None else self.rows.kept.astype(float)

    @property
    def observed(self) -> Observed:
        rows = self.rows
        offset = np.zeros(len(rows.outcome)) if rows.offset is None else rows.offset
        return Observed(rows.outcome, self.weights, offset, rows.time, rows.entry, rows.strata)

    @property
    def selects(self) -> bool:
        """Whether any exposure may be left out."""
        return any(group != ALWAYS for group in self.record.group)

    @property
    def two_valued(self) -> np.ndarray:
        """(exposures,) bool: which take only two values."""
        # The first rows rule nearly every exposure out.
        return np.array([two_valued(values[:100]) and two_valued(values) for values in self.whole.rows.exposures.T])

    def quantiles(self, probabilities: Quantiles) -> np.ndarray:
        """The whole data's exposures at these quantiles: (..., exposures). One of two values is never between."""
        exposures = self.whole.rows.exposures
        if self.record.survey is not None:
            weights, columns = self.whole.weights, zip(exposures.T, ~self.two_valued, strict=True)
            return np.stack([weighted_quantiles(z, weights, probabilities, between) for z, between in columns], -1)
        values = np.quantile(exposures, probabilities, axis=0)
        if (two := self.two_valued).any():
            values[..., two] = np.quantile(exposures[:, two], probabilities, axis=0, method="lower")
        return values


def probabilities(name: str, values: Quantiles, count: int | None = None) -> np.ndarray:
    """Check an argument that holds quantiles, and return them as a flat array."""
    wanted = {None: "numbers", 1: "one number", 2: "two numbers"}[count]
    try:
        array = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if array.ndim != 1 or not array.size or count not in (None, array.size) or not ((array >= 0) & (array <= 1)).all():
        raise DataError(f"{name} must be {wanted} between 0 and 1 (0.75 for the 75th percentile), not {values!r}.")
    return array
