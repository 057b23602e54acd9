"""Who is at risk at each event, with Efron's rule for ties. Events are in order, the last first."""

from typing import Any, NamedTuple

import jax
import numpy as np

from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.numerics.arrays import namespace

ROUNDING = np.finfo(float).eps ** 0.5  # relative to the mean time


class RiskSets(NamedTuple):
    """Every risk set's total, as differences of running sums. `stayed` to `weight` have an entry for each event."""

    by_exit: Any  # (n,) rows, the last to leave first; at one time, the events come last
    by_entry: Any  # (n,) rows, the last to enter first; None without delayed entry
    stayed: Any  # how many rows leave at the event's time or later
    survived: Any  # the same, less the events at that time
    awaited: Any  # how many rows have yet to enter
    spent: Any  # Efron's share of the tied events that is no longer at risk
    weight: Any  # the mean of the tied events' weights; 0 for padding
    strata: Any = None  # (n,) codes from 0, if a risk set holds only its event's stratum
    event_strata: Any = None  # the same for the events, counting only the strata that have any


def tied_times(observed: Observed) -> tuple[np.ndarray, np.ndarray | None]:
    """The times and entries, with those that differ only by rounding error made equal, as R's coxph makes them."""
    time, entry = observed.time, observed.entry
    distinct, which = np.unique(time if entry is None else np.append(time, entry), return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > ROUNDING * np.abs(distinct).mean()
    tied = distinct[is_new][np.cumsum(is_new) - 1][which]
    return tied[: len(time)], None if entry is None else tied[len(time) :]


def risk_sets(observed: Observed) -> RiskSets:
    (time, entry), event = tied_times(observed), (observed.y == 1) & (observed.weight > 0)
    strata = None if observed.strata is None else np.unique(observed.strata, return_inverse=True)[1]
    if strata is not None:
        time, entry = _end_to_end(time, entry, strata)
    by_exit = np.lexsort((event, -time))
    events = by_exit[event[by_exit]]
    times, first, tie, tied = np.unique(-time[events], return_index=True, return_inverse=True, return_counts=True)
    stayed = np.searchsorted(-time[by_exit], times, side="right")[tie]
    by_entry, awaited = None, np.zeros(len(events), int)
    if entry is not None:
        # A row that leaves as it enters is at risk at that instant.
        entry = np.where(entry == time, np.nextafter(entry, -np.inf), entry)
        by_entry = np.argsort(-entry, kind="stable")
        awaited = np.searchsorted(-entry[by_entry], times, side="right")[tie]
    spent = (np.arange(len(events)) - first[tie]) / tied[tie]
    weight = (np.bincount(tie, observed.weight[events]) / tied)[tie]
    # A power of two, so that subsets share a compiled program.
    padding = (0, 2 ** max(6, len(events).bit_length()) - len(events))
    stayed, survived, awaited, spent, weight = (
        np.pad(own, padding) for own in (stayed, stayed - tied[tie], awaited, spent, weight)
    )
    of_events = None if strata is None else np.pad(np.unique(strata[events], return_inverse=True)[1], padding)
    return RiskSets(by_exit, by_entry, stayed, survived, awaited, spent, weight, strata, of_events)


def _end_to_end(time: np.ndarray, entry: np.ndarray | None, strata: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times and entries in the same order within each stratum, on a clock on which the strata follow one another."""
    both = np.stack([time, np.full(len(time), -np.inf) if entry is None else entry])
    distinct, ranks = np.unique(both, return_inverse=True)
    time, entry = ranks.reshape(both.shape) + float(len(distinct)) * strata
    return time, entry


def below_largest(eta: Any, weight: Any, sets: RiskSets) -> Any:
    """eta less its largest value in each stratum, so that no stratum's hazards are lost in the running sums."""
    xp = namespace(eta)
    counted = xp.where(weight > 0, eta, -np.inf)
    counted = counted if xp is np else jax.lax.stop_gradient(counted)
    if sets.strata is None:
        return eta - counted.max()
    if xp is np:
        largest: Any = np.full(len(eta), -np.inf)
        np.maximum.at(largest, sets.strata, counted)
    else:
        largest = jax.ops.segment_max(counted, sets.strata, len(eta))
    return xp.where(weight > 0, eta - largest[sets.strata], 0)


def event_rows(observed: Observed, sets: RiskSets) -> np.ndarray:
    """The row of each event, without the padding."""
    return sets.by_exit[((observed.y == 1) & (observed.weight > 0))[sets.by_exit]]


def risk_totals(hazards: Any, sets: RiskSets, xp: Any = np) -> Any:
    """For each event, the total of `hazards` (n, ...) over its risk set; 1 for padding."""

    def running(order: Any) -> Any:
        return xp.concatenate([xp.zeros_like(hazards[:1]), xp.cumsum(hazards[order], axis=0)])

    column = (slice(None), *[None] * (hazards.ndim - 1))
    left = running(sets.by_exit)
    total = left[sets.stayed] - sets.spent[column] * (left[sets.stayed] - left[sets.survived])
    if sets.by_entry is not None:
        total = total - running(sets.by_entry)[sets.awaited]
    return xp.where(sets.weight[column] > 0, total, 1)


def while_at_risk(values: np.ndarray, sets: RiskSets) -> np.ndarray:
    """For each row, the total of the events' `values` (events,) at which it was at risk: `risk_totals` transposed."""
    rows = len(sets.by_exit)

    def reaching(order: np.ndarray, ends: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        totals = np.empty(rows)
        totals[order] = np.cumsum(np.bincount(ends, amounts, rows + 1)[:0:-1])[::-1]
        return totals

    total = reaching(sets.by_exit, sets.stayed, values * (1 - sets.spent))
    total += reaching(sets.by_exit, sets.survived, values * sets.spent)
    return total if sets.by_entry is None else total - reaching(sets.by_entry, sets.awaited, values)
