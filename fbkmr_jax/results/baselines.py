"""What a scenario's rows start from where the predictor has no intercept.

Under Cox's model that is a baseline hazard, each stratum's own. With any other strata it is the observed outcome, which
a change shifts or multiplies: for counts, that gives the usual attributable number.
"""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design.covariates import factor_column
from fbkmr_jax.design.frames import complete_columns
from fbkmr_jax.design.terms.levels import combined_levels, positions_among
from fbkmr_jax.errors import DataError
from fbkmr_jax.families.family import normal_average
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.survival import log_baseline_draws
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import listing, quote


class Hazards(NamedTuple):
    log_totals: np.ndarray  # (chains, draws, strata): the cumulative baseline hazards at the horizon
    strata: np.ndarray  # (n,) positions among those

    @classmethod
    def of(cls, contents: Contents, frame: pd.DataFrame | None, counted: np.ndarray, time: float) -> "Hazards":
        """For the rows of a frame, or else the fitted ones, of which some are `counted`."""
        shape, times = contents.record.draws.sigma2.shape, np.array([time])
        if contents.coding.strata is None:
            present, codes = [None], np.zeros(len(counted), int)
        else:
            codes = contents.observed.strata if frame is None else _strata_of(contents, frame)
            present = np.unique(codes[counted]).tolist()
            _refuse_short_strata(contents, present, time)
            codes = np.searchsorted(present, codes)
        totals = log_baseline_draws(contents, np.arange(np.prod(shape)), times, present)
        return cls(totals.reshape(*shape, -1), codes)

    def thinned(self, length: int) -> "Hazards":
        """As `Contents.with_draws` leaves them, with so many in each chain."""
        return self._replace(log_totals=self.log_totals[:, evenly(length, self.log_totals.shape[1])])

    def risks(self, rows: np.ndarray, eta: np.ndarray, spread: np.ndarray) -> np.ndarray:
        log_totals = self.log_totals.reshape(len(eta), -1)[:, self.strata[rows]]
        return normal_average(lambda log_hazard: -np.expm1(-np.exp(log_hazard)), eta + log_totals, spread)


def from_observed(contents: Contents, rows: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Some fitted rows' outcomes (draws, rows), after that change of their predictors."""
    outcome = contents.rows.outcome[rows]
    return outcome + change if contents.family.has_variance else outcome * np.exp(change)


def check_baseline(contents: Contents, is_fitted: bool) -> None:
    family = contents.family
    if not (family.has_times or family.has_variance or family.is_count):  # the design set how many are cases
        contents.require_baseline("A scenario's risk")
    if not (family.has_times or is_fitted):
        contents.require_baseline("A scenario in rows that were not fitted")


def horizon(contents: Contents, time: object) -> float | None:
    """Check the time by which Cox's risk is wanted."""
    family, observed = contents.family, contents.observed
    if not family.has_times:
        if time is not None:
            raise DataError(f"{option('time')} is for a time to an event, and this is a {family.title} model.")
        return None
    counts, unit = observed.weight > 0, f"in the units of {quote(contents.coding.time)}"
    first, last = observed.time[counts & (observed.y == 1)].min(), observed.time[counts].max()
    if time is None:
        raise DataError(
            f"Under Cox's model a scenario is about the risk by some time. Give {option(time=...)}, {unit}."
        )
    if not isinstance(time, Real) or isinstance(time, bool) or not first <= float(time) <= last:
        raise DataError(
            f"{option('time')} must be a number from the first event, {first:g}, to the end of the follow-up, "
            f"{last:g}, {unit}. It is {quote(time)}."
        )
    return float(time)


def _strata_of(contents: Contents, frame: pd.DataFrame) -> np.ndarray:
    term = contents.coding.strata
    assert term is not None
    columns = complete_columns(frame, term.reads, contents.coding.aliases)
    codes, seen = combined_levels([factor_column(factor, columns) for factor in term.factors])
    if ((positions := positions_among(seen, term.levels)) < 0).any():
        raise DataError(
            f"The fit has no baseline hazard for {listing(np.array(seen)[positions < 0])} of {quote(term.label)}. "
            "Leave those rows out."
        )
    return positions[codes]


def _refuse_short_strata(contents: Contents, strata: list[int], time: float) -> None:
    term, observed = contents.coding.strata, contents.observed
    assert term is not None
    last = np.zeros(len(term.levels))
    np.maximum.at(last, observed.strata, observed.time * (observed.weight > 0))
    if short := [term.levels[code] for code in strata if last[code] < time]:
        raise DataError(
            f"Each stratum has its own baseline hazard, and no row of {listing(short)} is followed until {time:g}. "
            f"Give a {option('time')} of at most {last[strata].min():g}, or the other strata's rows as "
            f"{option(data=...)}."
        )
