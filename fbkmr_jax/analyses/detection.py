"""`below_limit`: making imputations of the exposures' values under their detection limits."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.analyses.censored import draw_below
from fbkmr_jax.analyses.completed import MAX_IMPUTATIONS, Completed, DesignOf, naming_imputation
from fbkmr_jax.design.checks import ConstantColumnsError
from fbkmr_jax.design.frames import Prepared, column_names, take_columns
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.design.overlap import exposures_among_covariates
from fbkmr_jax.errors import DataError, unavailable
from fbkmr_jax.numerics.arrays import totals_by
from fbkmr_jax.options.records import check_count
from fbkmr_jax.reading.columns import categories, numbers, numbers_and_problem, row_name
from fbkmr_jax.text.messages import option, phrase
from fbkmr_jax.text.names import counted, fold, listing, match_names, quote

DEFAULT_IMPUTATIONS = 10
SWEEPS = (40, 8)  # over several censored exposures, which predict one another: for the first imputation, and later
TURNS = 6  # in a larger stratum, no one row says much of another
SPARE_MEASURED = 5  # values, beyond the regression's coefficients
HEAP = 3  # values that equal a limit; fewer may be measurements
_FLAGS = {"0": 0.0, "0.0": 0.0, "false": 0.0, "no": 0.0, "1": 1.0, "1.0": 1.0, "true": 1.0, "yes": 1.0}
_EXAMPLE = phrase(
    'below_limit={"cadmium": ("cadmium_below", 0.1)}',
    shell="--below-limit cadmium=cadmium_below,0.1",
    r='below_limit = list(cadmium = list("cadmium_below", 0.1))',
)


class _Censored(NamedTuple):
    """One exposure, in every row of a table."""

    values: np.ndarray  # the limit, where below it
    below: np.ndarray
    at_limit: np.ndarray  # equal to it, and with no flag to say whether it was detected


def impute_below_limits(
    completed: Completed, below_limit: Any, imputations: int | None, design_of: DesignOf, seed: int
) -> Completed:
    """Several completions of one table, or one of each of the user's own imputations."""
    if below_limit is None:
        if imputations is not None:
            raise DataError(
                f"{option('imputations')} is how many to make for {option('below_limit')}. For data that is already "
                f"imputed, name the column that numbers the data sets in {option('imputation')}."
            )
        return completed
    if not isinstance(below_limit, Mapping) or not below_limit:
        raise unavailable("below_limit", below_limit, f"Give each exposure's flag and limit, as in {_EXAMPLE}.")
    given, rng = len(completed.tables), np.random.default_rng((check_count("seed", seed, 0), 5))
    each = _count(imputations, given)
    tables, shares = {}, []
    for number, table in completed.tables.items():
        with naming_imputation(number, given):
            imputer = _Imputer(table, below_limit, design_of)
        shares.append(imputer.shares)
        # With nothing under a limit, every imputation would be the same.
        for k in range(each if any(imputer.shares.values()) else 1):
            tables[number if given > 1 else str(k + 1)] = imputer.draw(rng)
    share = {name: float(np.mean([found[name] for found in shares])) for name in shares[0]}
    cautions = [
        f"{share[name]:.0%} of {quote(name)} is under its detection limit. With over a half, its median and its "
        "effects rest on the imputation model more than on measurements. Compare a fit with it as detected or not."
        for name in share
        if share[name] > 0.5
    ]
    cautions += [
        f"No value of {quote(name)} is under its detection limit, so none is imputed, but {heap:,} equal the limit. If "
        f"those were not detected, add a column that flags them, as in {_EXAMPLE}."
        for name, column in imputer.censored.items()
        if not share[name] and (heap := int(column.at_limit[imputer.rows].sum())) >= HEAP
    ]
    return Completed(tables, [*completed.cautions, *cautions], share)


def _count(imputations: int | None, given: int) -> int:
    """How many to make from each table."""
    if imputations is None:
        return DEFAULT_IMPUTATIONS if given == 1 else 1
    if (count := check_count("imputations", imputations, 2)) > MAX_IMPUTATIONS:
        raise unavailable("imputations", count, f"Give at most {MAX_IMPUTATIONS}.")
    if given not in (1, count):
        remedy = f"The data has {given} imputations, and the values under a limit are drawn once in each. Leave it out."
        raise unavailable("imputations", count, remedy)
    return count // given


class _Imputer:
    """Each logged exposure is regressed on the other exposures, the covariates and the outcome."""

    def __init__(self, table: Prepared, below_limit: Mapping[Any, Any], design_of: DesignOf) -> None:
        self.table, available = table, column_names(table.frame)
        names = [available[j] for j in match_names([str(name) for name in below_limit], available)]
        if len(set(names)) < len(names):
            raise DataError(f"{option('below_limit')} names an exposure twice. Give each one flag and one limit.")
        self.censored = {
            name: _read(table.frame, name, given) for name, given in zip(names, below_limit.values(), strict=True)
        }
        filled = self._with({name: column.values for name, column in self.censored.items()})
        try:
            design = design_of(replace(filled, frame=filled.frame.reset_index(drop=True)))
        except ConstantColumnsError as error:
            for name, column in self.censored.items():
                if error.values.get(name) in column.values[column.below]:
                    raise DataError(
                        f"Every fitted value of {quote(name)} is under its detection limit, {error.values[name]:g}, so "
                        "nothing is known of its effect. Check that the limit is in its units, or leave it out."
                    ) from None
            raise
        if indexed := [name for name in names for own in design.coding.indices if name in (own.name, *own.columns)]:
            raise DataError(
                f"{option('below_limit')} names {listing(indexed)}, but cannot impute a lag or an index's column. "
                f"Impute them first, and give the completed data sets in {option('imputation')}."
            )
        if others := [name for name in names if name not in design.coding.exposures]:
            raise DataError(f"{option('below_limit')} names {listing(others)}, but applies only to exposures.")
        if both := [name for name in exposures_among_covariates(design) if name in names]:
            raise DataError(
                f"{option('below_limit')} names {listing(both)}, which the covariates hold too, and a value cannot be "
                "imputed from itself. Leave it out of the covariates."
            )
        self.rows, self.exposures = design.index.to_numpy(), design.coding.exposures
        self.shares = {name: float(column.below[self.rows].mean()) for name, column in self.censored.items()}
        self.start = np.column_stack(
            [
                np.log(values) if name in names or logged or _is_lognormal(values) else values
                for name, logged, values in zip(self.exposures, design.coding.logged, design.exposures.T, strict=True)
            ]
        )
        self.current, self.predictors, self.strata = self.start, _predictors(design), design.strata
        self.units = {name: self._units(name, design.units) for name in names if self.shares[name]}

    def draw(self, rng: np.random.Generator) -> Prepared:
        """The table with new values under the limits."""
        sweeps = SWEEPS[self.current is not self.start] if len(self.units) > 1 or self.strata is not None else 1
        current = self.current = self.current.copy()
        for name in [*self.units] * sweeps:
            j, (unit, first) = self.exposures.index(name), self.units[name]
            x = np.hstack([np.delete(current, j, axis=1), self.predictors])
            if len(first) < len(unit):
                x = pd.DataFrame(x).groupby(unit).mean().to_numpy()
            values, below = self.start[first, j], self.censored[name].below[self.rows[first]]
            if self.strata is not None and len(first) == len(unit):
                current[:, j] = _drawn_in_strata(x, values, below, current[:, j], self.strata, rng)
            else:
                values[below] = draw_below(x, values, below, rng)
                current[:, j] = values[unit]
        columns = {name: column.values.copy() for name, column in self.censored.items()}
        for name, values in columns.items():
            below = self.censored[name].below[self.rows]
            values[self.rows[below]] = np.exp(current[below, self.exposures.index(name)])
        return self._with(columns)

    def _with(self, columns: Mapping[str, np.ndarray]) -> Prepared:
        frame = self.table.frame.copy(deep=False)
        for name, values in columns.items():
            frame.isetitem(column_names(frame).index(name), values)
        return replace(self.table, frame=frame)

    def _units(self, name: str, units: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """What one value belongs to, a row or a subject who was measured once: each row's, and each one's first row."""
        values, below = (column[self.rows] for column in self.censored[name][:2])
        unit = first = np.arange(len(values))
        if units is not None:
            firsts, own = np.unique(units, return_index=True, return_inverse=True)[1:]
            if (values == values[firsts][own]).all() and (below == below[firsts][own]).all():
                unit, first = own, firsts
        measured = int((~below[first]).sum())
        needed = (len(self.exposures) + self.predictors.shape[1]) * (1 + (self.strata is not None)) + SPARE_MEASURED
        if measured < needed:
            raise DataError(
                f"{quote(name)} has {counted(measured, 'value')} above its limit, and imputing the rest needs at least "
                f"{needed}. Leave it out, or use it as detected or not (0 and 1)."
            )
        return unit, first


def _read(frame: pd.DataFrame, name: str, given: Any) -> _Censored:
    """`given` is (flag, limit), or the limit alone."""
    flag, limit = given if isinstance(given, tuple | list) and len(given) == 2 else (None, given)
    if not isinstance(flag, str | None) or not isinstance(limit, str | Real) or isinstance(limit, bool):
        raise DataError(
            f"For {quote(name)}, {option('below_limit')} needs a flag column and then the limit, a number or a column, "
            f"as in {_EXAMPLE}; not {given!r}."
        )
    columns = take_columns(frame, [name, *(other for other in (flag, limit) if isinstance(other, str))])
    column = columns[name]
    limits = numbers(columns[limit]) if isinstance(limit, str) else np.full(len(frame), float(limit))
    flags = np.full(len(frame), np.nan) if flag is None else _flags(columns[flag])
    # A flagged cell may hold anything, such as "<LOD".
    values = np.full(len(frame), np.nan)
    values[flags != 1], problem = numbers_and_problem(column[flags != 1])
    if problem:
        raise DataError(f"{problem} With {option('below_limit')}, only a row that is flagged may hold text.")
    below = np.where(np.isnan(flags), values < limits, flags == 1)
    impossible = ~((limits > 0) & np.isfinite(limits))
    if not isinstance(limit, str) and impossible.all():
        raise DataError(f"The detection limit of {quote(name)} is {limit}. Give a positive number, in its own units.")
    if len(bad := np.flatnonzero(below & impossible)):
        raise DataError(
            f"The limit {quote(limit)} is missing or not positive in {counted(len(bad), 'row')} where {quote(name)} is "
            f"under it, such as {row_name(column.index, bad[0])}. Fill it in."
        )
    if len(bad := np.flatnonzero(~below & (values <= 0))):
        raise DataError(
            f"{quote(name)} is zero or negative in {counted(len(bad), 'row')} not flagged as under its limit, such as "
            f"{row_name(column.index, bad[0])}. Flag them, and give concentrations, not their logs."
        )
    if flag is not None:
        _check_flag_direction(name, flag, (values < limits)[~below & ~np.isnan(values)])
    return _Censored(np.where(below, limits, values), below, np.isnan(flags) & np.isclose(values, limits, 1e-6, 0))


def _check_flag_direction(name: str, flag: str, measured_under: np.ndarray) -> None:
    """A few measurements may lie under a nominal limit. If most do, the flag means "detected" or the units differ."""
    if measured_under.sum() > len(measured_under) / 2:
        raise DataError(
            f"{quote(name)} is under its limit in {counted(int(measured_under.sum()), 'row')} that "
            f"{quote(flag)} does not flag. The flag must be 1 or true under the limit, and the limit in the "
            "exposure's own units."
        )


def _flags(column: pd.Series) -> np.ndarray:
    """1, 0 or NaN."""
    codes, levels = categories(column)
    if unknown := [level for level in levels if fold(level) not in _FLAGS]:
        raise DataError(
            f"The flag {quote(column.name)} has the values {listing(unknown, 4)}. Use 1, true or yes under the limit, "
            "and 0, false or no above it."
        )
    return np.array([*(_FLAGS[fold(level)] for level in levels), np.nan])[codes]


def _is_lognormal(values: np.ndarray) -> bool:
    """Whether the logarithm is the less skewed."""
    return bool(values.min() > 0 and abs(pd.Series(np.log(values)).skew()) < abs(pd.Series(values).skew()))


def _predictors(design: Design) -> np.ndarray:
    """The covariates and the outcome. Without the outcome, imputation would pull the effects toward zero."""
    y = design.outcome
    if design.time is not None:
        outcome = [y, _cumulative_hazard(y, design.time, design.entry)]
    elif not design.family.has_variance and y.max() > 1:  # counts
        outcome = [y, np.log1p(y)]
    else:
        outcome = [y]
    if design.offset is not None:
        outcome += [design.offset, np.exp(design.offset - design.offset.max())]
    # Within each level too, or the levels' effects would be pulled together.
    outcome += [values * (design.level == code) for values in outcome for code in range(1, design.level.max() + 1)]
    if design.survey is not None:  # the chance of being sampled may depend on the exposure
        outcome.append(np.log(design.survey.tempered))
    return np.column_stack([design.covariates, *outcome])


def _drawn_in_strata(
    x: np.ndarray, values: np.ndarray, below: np.ndarray, last: np.ndarray, strata: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A row is also regressed on its fellows, so they take turns: drawn together, they would lose what they share."""
    x, drawn = np.hstack([x, _fellows(x, strata)]), last.copy()
    turns = pd.Series(strata[below]).groupby(strata[below]).cumcount().to_numpy() % TURNS
    for turn in range(turns.max() + 1):
        new = draw_below(np.hstack([x, _fellows(drawn[:, None], strata)]), values, below, rng)
        drawn[np.flatnonzero(below)[turns == turn]] = new[turns == turn]
    return drawn


def _fellows(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """The means of the other rows in each row's stratum, which are what it is compared with."""
    others = np.bincount(strata)[strata, None] - 1
    totals = totals_by(strata, values, strata.max() + 1)[strata] - values
    return np.where(others > 0, totals / np.maximum(others, 1), values.mean(0))


def _cumulative_hazard(event: np.ndarray, time: np.ndarray, entry: np.ndarray | None) -> np.ndarray:
    """Nelson and Aalen's, over each row's time at risk (White and Royston 2009)."""
    entry = np.full(len(time), -np.inf) if entry is None else np.minimum(entry, np.nextafter(time, -np.inf))
    times, events = np.unique(time[event > 0], return_counts=True)
    at_risk = np.searchsorted(np.sort(entry), times) - np.searchsorted(np.sort(time), times)
    hazard = np.append(0, np.cumsum(events / at_risk))
    return hazard[np.searchsorted(times, time, "right")] - hazard[np.searchsorted(times, entry, "right")]
