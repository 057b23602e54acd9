"""Dividing the rows into subsets."""

import heapq
import math
import re

import numpy as np

from fbkmr_jax.design import limits
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.design.survey import unsplit_only
from fbkmr_jax.errors import DataError, unavailable
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted, listing, quote

_UNSPLIT_ROWS = 2_000
_SUBSET_ROWS = 1_000
# What "auto" leaves in each subset, at the least.
_ROWS_PER_COEFFICIENT = 5
_UNITS_PER_SUBSET = 10  # subjects, events and non-events


def split_rows(design: Design, subsets: int | str, seed: int) -> dict[int | str, np.ndarray]:
    """Assign every row to one subset.

    A random split is balanced in size, shares out the events, and keeps a subject's or a stratum's rows together.

    Parameters
    ----------
    subsets
        "auto" or a count. Not used if the design has labels, which then give the subsets.

    Returns
    -------
    dict
        For each subset's label, the sorted positions of its rows, (n_k,) int64.
    """
    keys: list[int | str]
    if design.labels is not None:
        _check_subjects_stay_together(design, design.labels)
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in design.label_names)
        keys, assigned = [int(name) if whole else name for name in design.label_names], design.labels
    else:
        if not _is_whole(seed) or seed < 0:
            raise unavailable("seed", seed, "Give a whole number, 0 or more.")
        count = _count(design, subsets)
        keys, assigned = list(range(count)), _deal(design, count, np.random.default_rng(seed))
    sizes = np.bincount(assigned, minlength=len(keys))
    _check_subsets(design, keys, assigned, sizes)
    order = np.argsort(assigned.astype(np.int16), kind="stable")  # 16 bits hold the limit, and sort in linear time
    return dict(zip(keys, np.split(order, np.cumsum(sizes)[:-1]), strict=True))


def _is_whole(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _coefficients(design: Design) -> int:
    return design.covariates.shape[1] + design.coding.intercept


def _scarcest(design: Design) -> tuple[int, str]:
    """The count and name of whatever there is least of, among the things that every subset needs."""
    units, y = design.units, design.outcome
    counts = [(len(y), "rows") if units is None else (int(units.max()) + 1, design.unit_words[1])]
    for kind, rows, _ in design.family.kinds(y):
        if units is None:
            counts.append((int(rows.sum()), f"{kind}s"))
        else:
            counts.append((int(np.count_nonzero(np.bincount(units[rows]))), f"{design.unit_words[1]} with {kind}s"))
    return min(counts, key=lambda pair: pair[0])


def _count(design: Design, subsets: int | str) -> int:
    n, coefficients = len(design.outcome), _coefficients(design)
    units, unit = _scarcest(design)
    if isinstance(subsets, str) and subsets == "auto":
        if n <= _UNSPLIT_ROWS or design.survey is not None:
            return 1
        room = n // (_ROWS_PER_COEFFICIENT * max(coefficients, 1))
        return max(1, min(round(n / _SUBSET_ROWS), math.isqrt(n), room, units // _UNITS_PER_SUBSET))
    if not _is_whole(subsets) or int(subsets) < 1:
        raise unavailable("subsets", subsets, "Give 'auto', a count of 1 or more, or a column's name.")
    if design.survey is not None and subsets != 1:
        raise unsplit_only()
    count, needed = int(subsets), coefficients + limits.SPARE_ROWS
    limits.check_limit("subsets", count, limits.MAX_SUBSETS, f"Use fewer, or {option(subsets='auto')}.")
    remedy = f"Use at most {counted(min(n // needed, units), 'subset')}, or {option(subsets='auto')}."
    if n // count < needed:
        raise DataError(
            f"{count:,} subsets of {n:,} rows would have {counted(n // count, 'row')} each, too small for the "
            f"covariates: {counted(coefficients, 'coefficient')} need at least {needed} rows. {remedy}"
        )
    if units < count:
        raise DataError(f"The data has only {units:,} {unit}, so some of {count:,} subsets would have none. {remedy}")
    return count


def _deal(design: Design, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's subset, (n,)."""
    y, units = design.outcome, design.units
    if count == 1:
        return np.zeros(len(y), np.int64)
    rare = min((kind.rows for kind in design.family.kinds(y)), key=np.count_nonzero, default=np.zeros(len(y), bool))
    if units is None:
        order = rng.permutation(len(y))
        order = order[np.argsort(rare[order], kind="stable")]
        assigned = np.empty(len(y), np.int64)
        assigned[order] = np.arange(len(y)) % count
        return assigned

    # Largest first, each to the subset that has least: the rarer outcome is shared out, and then the rows.
    sizes, events = np.bincount(units), np.bincount(units, rare).astype(np.int64)
    order = rng.permutation(len(sizes))
    order = order[np.lexsort((-sizes[order], -events[order]))]
    homes = np.empty(len(sizes), np.int64)
    heap = [(0, 0, k) for k in range(count)]
    for members in (order[events[order] > 0], order[events[order] == 0]):
        heap = sorted((0, rows, k) for _, rows, k in heap)
        chosen = []
        for own_events, own_rows in zip(events[members].tolist(), sizes[members].tolist(), strict=True):
            held, rows, k = heap[0]
            heapq.heapreplace(heap, (held + own_events, rows + own_rows, k))
            chosen.append(k)
        homes[members] = chosen
    return homes[units]


def _check_subjects_stay_together(design: Design, labels: np.ndarray) -> None:
    units = design.units
    if units is None:
        return
    home = np.empty(units.max() + 1, np.int64)
    home[units] = labels
    strays = np.flatnonzero(home[units] != labels)
    if len(strays):
        row = strays[0]
        both = listing(design.label_names[k] for k in sorted((labels[row], home[units[row]])))
        (one, several, source), count = design.unit_words, len(np.unique(units[strays]))
        raise DataError(
            f"A {one}'s rows must stay in one subset, but {source} has {count:,} {one if count == 1 else several} with "
            f"several labels: the one in {design.row_name(row)} has {both}. Give each {one} one label, or give a "
            "number of subsets."
        )


def _check_subsets(design: Design, keys: list[int | str], assigned: np.ndarray, sizes: np.ndarray) -> None:
    remedy = "Use fewer subsets" if design.labels is None else "Merge labels, or give a number of subsets"
    needed = _coefficients(design) + limits.SPARE_ROWS
    if (small := np.flatnonzero(sizes < needed)).size:
        raise DataError(
            f"Too small for the covariates: {counted(len(small), 'subset')} ({listing(keys[k] for k in small)}), with "
            f"as few as {counted(sizes.min(), 'row')} where at least {needed} are needed. {remedy}."
        )
    for kind, rows, _ in design.family.kinds(design.outcome):
        if (found := np.flatnonzero(np.bincount(assigned, rows) == 0)).size:
            raise DataError(
                f"The outcome {quote(design.coding.outcome)} has no {kind} in {counted(len(found), 'subset')} "
                f"({listing(keys[k] for k in found)}). {remedy}."
            )
