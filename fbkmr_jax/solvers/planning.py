"""Choosing the fastest solver that is accurate at the values of (r, lambda) that a chain visits."""

import math
from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np

from fbkmr_jax.solvers.basis import (
    Basis,
    Cloud,
    Mixture,
    RunEach,
    Sample,
    grow_basis,
    interpolation_errors,
    mix,
    overall_error,
    pivot,
)
from fbkmr_jax.solvers.low_rank import TOLERANCE

RANKS = (48, 64, 96, 128, 192, 256, 320, 384, 512, 640, 768, 1024, 1280, 1536, 2048, 2560, 3072, 4096)
LOW_RANKS = (64, 128, 256, 512, 1024)
ALWAYS_DENSE_ROWS = 160
AUTO_DENSE_ROWS = 4000
LOW_RANK_ROWS = 50_000
LOW_RANK_BREADTH = 6  # exposures, or sizes of subject; with fewer, a fixed basis always wins
CHEAP_SECONDS = 1e-3  # an iteration
RARELY_INCLUDED = 0.02
BIRTH_ALLOWANCE = 4.0  # a birth's error only shifts its acceptance, so it may be this much larger


class Shape(NamedTuple):
    """What a solver's cost depends on."""

    rows: int
    exposures: int
    columns: int
    subject_sizes: int  # distinct ones; 0 without a random intercept
    latent: bool


class Plan(NamedTuple):
    solver: str
    rank: int  # the arrays' size: padded rows if dense, and a cap if low_rank
    basis: Basis | None
    typical_rank: float  # the same, except for low_rank


class Needs(NamedTuple):
    """Where a solver must be accurate: at the draws, and at the births that would be proposed from them."""

    draws: Cloud
    births: Cloud
    in_doubt: bool  # whether any of those exposures is more than rarely included


class Accuracy(NamedTuple):
    draws: float
    births: float


class Tolerance(NamedTuple):
    """The compression error to aim for.

    h is hardly harmed by an error of 0.25, but with a fixed basis the log odds of inclusion move by about half the
    error's root. So the aim is tight while anchors are cheap, and eases as their cost grows.
    """

    tightest: float
    loosest: float

    def excess(self, accuracy: Accuracy, plan: Plan, shape: Shape, needs: Needs) -> float:
        """How many times the aim the errors are."""
        aim = self.loosest
        if plan.basis is not None:
            aim = min(aim, self.tightest * max(1, seconds(plan, shape) / CHEAP_SECONDS))
        # A birth's error shifts the odds of its acceptance, which matters little where those are remote anyway.
        birth_aim = BIRTH_ALLOWANCE * aim if needs.in_doubt else max(BIRTH_ALLOWANCE * aim, self.loosest)
        return max(accuracy.draws / aim, accuracy.births / birth_aim)


def padded_size(rows: int) -> int:
    """Rows rounded up by at most an eighth (or to 32), so that subsets of like size share a compiled chain."""
    step = max(32, 2 ** (rows.bit_length() - 4))
    return -(-rows // step) * step


def needs_of(draws: Cloud, rivals: np.ndarray, selectable: np.ndarray, typical_r: float) -> Needs:
    """Add to some draws a birth of each exposure that they often exclude.

    Parameters
    ----------
    rivals : (exposures, exposures) bool
        Whether two exposures share a group.
    selectable : (exposures,) bool
    """
    occupied = draws.take(np.flatnonzero(draws.r.any(1))).by_roughness()
    inclusion = (draws.r > 0).mean(0)
    born = np.flatnonzero(selectable & (inclusion < 0.5))
    r, lambda_ = np.zeros((len(born), draws.r.shape[1])), np.full(len(born), 0.01 * np.median(draws.lambda_))
    for i, exposure in enumerate(born):
        if len(parents := np.flatnonzero(occupied.r[:, exposure] == 0)):
            parent = parents[len(parents) // 2]
            r[i], lambda_[i] = occupied.r[parent] * ~rivals[exposure], np.median(occupied.lambda_[parents])
        r[i, exposure] = typical_r
    return Needs(draws, Cloud(r, lambda_), bool((inclusion[born] >= RARELY_INCLUDED).any()))


def seconds(plan: Plan, shape: Shape) -> float:
    """A rough cost of one iteration on one core. Never timed, so that a seed always gives the same fit."""
    m, n = plan.rank, shape.rows
    if plan.solver == "low_rank":
        k = plan.typical_rank
        cost = k * (8e-6 + n * (4e-10 * k + 3e-10 * shape.exposures + 4e-9)) + n * m * (m + shape.columns) * 4e-11
    else:
        cost = m * m * (1e-11 * m + 6e-9 + 3e-11 * (shape.columns + shape.exposures))
        if plan.solver == "compressed" and shape.subject_sizes:
            cost = 4 * cost + 1e-9 * shape.subject_sizes * m * m
    cost += 4e-5
    return 6 * cost + n * (1e-7 + 2e-9 * min(m, n)) if shape.latent else cost


def memory(plan: Plan, shape: Shape) -> int:
    """The bytes that one running chain needs."""
    m, n = plan.rank, shape.rows
    if plan.solver == "low_rank":
        return 8 * 6 * n * (m + shape.columns)
    held = 3 * n * (m + 128) if shape.latent else 0
    return 8 * ((7 + 3 * shape.subject_sizes) * (m + shape.columns) ** 2 + held)


def dense_plan(rows: int) -> Plan:
    return Plan("dense", padded_size(rows), None, rows)


def measure(plan: Plan, sample: Sample, needs: Needs, run_each: RunEach = starmap) -> Accuracy:
    """The prior variance of h that a solver loses, summed over the rows, in units of the noise variance."""
    draws, births = needs.draws.spread(), needs.births.spread(12)
    cloud = Cloud(np.vstack([draws.r, births.r]), np.append(draws.lambda_, births.lambda_))
    errors = np.zeros(len(cloud.r))
    if plan.basis is not None:
        errors = interpolation_errors(plan.basis, sample, cloud, run_each)
    elif plan.solver == "low_rank":
        errors = np.array([path[-1] for path in _own_errors(sample, cloud, plan.rank)])
    return Accuracy(overall_error(errors[: len(draws.r)]), overall_error(errors[len(draws.r) :]))


def choose_plan(
    solver: str,
    shape: Shape,
    samples: list[Sample],
    needs: Needs,
    tolerance: Tolerance,
    max_rank: int,
    trial_rank: int,
    run_each: RunEach,
) -> Plan:
    """The cheapest plan within `tolerance`, or failing that the most accurate.

    Parameters
    ----------
    samples
        Rows to take the anchors from, and other rows to check them on.
    trial_rank
        The needs are still a guess, so settle for this rank where more would seem to be needed.
    """
    dense = dense_plan(shape.rows)
    if solver == "dense" or (solver == "auto" and shape.rows <= ALWAYS_DENSE_ROWS):
        return dense
    if solver == "low_rank":
        return _low_rank_plan(samples[1], needs, tolerance.loosest, max_rank)[0]
    rivals = [dense] if solver == "auto" and shape.rows <= AUTO_DENSE_ROWS else []
    low_rank_may_win = max(shape.exposures, shape.subject_sizes) >= LOW_RANK_BREADTH and shape.rows <= LOW_RANK_ROWS
    low_rank_untried = solver == "auto" and low_rank_may_win
    cheapest_low_rank = seconds(Plan("low_rank", LOW_RANKS[0], None, LOW_RANKS[0] / 3), shape)

    def best_rival(than: float) -> Plan | None:
        nonlocal low_rank_untried
        if low_rank_untried and than > cheapest_low_rank:
            low_rank_untried = False
            plan, accurate = _low_rank_plan(samples[1], needs, tolerance.loosest, min(max_rank, shape.rows // 3))
            rivals.extend([plan] * accurate)
        return min(
            (plan for plan in rivals if seconds(plan, shape) <= than), key=lambda p: seconds(p, shape), default=None
        )

    ranks = [rank for rank in RANKS if rank < max_rank] + [max_rank]
    ranks = [rank for rank in ranks if rank <= max(trial_rank, ranks[0])]
    for basis, left_out in grow_basis(samples[0], mix(needs.draws, needs.births), ranks):
        rank = next(rank for rank in ranks if rank >= len(basis.anchors))
        plan = Plan("compressed", rank, basis, rank)
        if rival := best_rival(seconds(plan, shape)):
            return rival
        if (
            left_out < 10 * tolerance.loosest
            and tolerance.excess(measure(plan, samples[1], needs, run_each), plan, shape, needs) <= 1
        ):
            return plan
    still_guessing = ranks[-1] < max_rank and len(basis.anchors) == ranks[-1]
    return plan if still_guessing else best_rival(math.inf) or plan


def _own_errors(sample: Sample, cloud: Cloud, max_rank: int) -> Iterator[list[float]]:
    """For each draw, what the low-rank solver leaves out of its kernel after each pivot."""
    for r, lambda_ in zip(*cloud, strict=True):
        path = []
        for _, _, left_out in pivot(sample, Mixture(r[None], lambda_[None]), max_rank, preference=0):
            path.append(left_out)
            if left_out <= TOLERANCE:
                break
        yield path


def _low_rank_plan(sample: Sample, needs: Needs, tolerance: float, max_rank: int) -> tuple[Plan, bool]:
    caps = [rank for rank in LOW_RANKS if rank < max_rank] + [min(max_rank, LOW_RANKS[-1])]
    draws, births = (list(_own_errors(sample, cloud.spread(12), caps[-1])) for cloud in needs[:2])
    for cap in caps:
        errors = (np.array([path[:cap][-1] for path in paths]) for paths in (draws, births))
        if accurate := max(map(overall_error, errors)) <= tolerance:
            break
    return Plan("low_rank", cap, None, float(np.mean([len(path[:cap]) for path in draws]))), accurate
