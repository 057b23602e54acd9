"""Plans for solving one posterior, what they must serve, and what they cost."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.solvers.basis import Basis, Cloud
from fbkmr_jax.solvers.tilt import Tilt

RANKS = (32, 48, 64, 96, 128, 192, 256, 320, 384, 512, 640, 768, 1024, 1280, 1536, 2048, 2560, 3072, 4096)
LOW_RANKS = (64, 128, 256, 512, 1024)
ALWAYS_DENSE_ROWS = 160
AUTO_DENSE_ROWS = 4000
LOW_RANK_ROWS = 50_000
LOW_RANK_BREADTH = 6  # exposures, or sizes of subject; with fewer, a fixed basis always wins
STEP_SECONDS = 1.2e-5  # all of a step but its likelihood


class Shape(NamedTuple):
    """What a solver's cost depends on."""

    rows: int
    exposures: int
    columns: int
    subject_sizes: int  # distinct ones; 0 unless the chains move lambda_subject


class Plan(NamedTuple):
    solver: str
    rank: int  # the arrays' size: padded rows if dense, and a cap if low_rank
    basis: Basis | None  # its first anchors serve the compressed solver and the cheap steps, and the rest check them
    typical_rank: float  # the same as `rank`, except for low_rank
    small_rank: int = 0  # of the cheap steps; 0 where they use the solver itself
    period: int = 1  # iterations from one test, or on one level one kept draw, to the next
    weighing: str = "none"  # where a stand-in's draws meet the exact likelihood: "chain", "afterwards" or "none"
    sketch: bool = False  # it only finds the way, and is not checked
    draw_rank: int = 0  # h needs fewer anchors than the likelihood does; 0 where it comes from the solver itself
    tilt: Tilt | None = None  # of the cheap steps' likelihood

    def for_draws(self) -> "Plan":
        """The solver that draws beta, sigma2 and h."""
        if not self.draw_rank:
            return self
        return self._replace(solver="compressed", rank=self.draw_rank, typical_rank=self.draw_rank, draw_rank=0)


class Needs(NamedTuple):
    """Where a solver must be accurate: at the draws, and at the births that would be proposed from them."""

    draws: Cloud
    births: Cloud


def padded_size(rows: int) -> int:
    """Rows rounded up by at most an eighth (or to 32), so that subsets of like size share a compiled chain."""
    step = max(32, 2 ** (rows.bit_length() - 4))
    return -(-rows // step) * step


def needs_of(draws: Cloud, rivals: np.ndarray, selectable: np.ndarray, typical_r: float | np.ndarray) -> Needs:
    """Add to some draws a birth of each exposure that they often exclude.

    Parameters
    ----------
    rivals : (exposures, exposures) bool
        Whether two exposures share a group.
    selectable : (exposures,) bool
    typical_r : a number, or (exposures,)
    """
    occupied = draws.take(np.flatnonzero(draws.r.any(1))).by_roughness()
    born = np.flatnonzero(selectable & ((draws.r > 0).mean(0) < 0.5))
    r, lambda_ = np.zeros((len(born), draws.r.shape[1])), np.full(len(born), 0.01 * np.median(draws.lambda_))
    for i, exposure in enumerate(born):
        if len(parents := np.flatnonzero(occupied.r[:, exposure] == 0)):
            parent = parents[len(parents) // 2]
            r[i], lambda_[i] = occupied.r[parent] * ~rivals[exposure], np.median(occupied.lambda_[parents])
        r[i, exposure] = np.broadcast_to(typical_r, selectable.shape)[exposure]
    return Needs(draws, Cloud(r, lambda_))


def seconds(plan: Plan, shape: Shape) -> float:
    """A rough cost of one likelihood on one core. Never timed, so that a seed always gives the same fit."""
    m, n = plan.rank, shape.rows
    if plan.solver == "low_rank":
        k = plan.typical_rank
        cost = k * (4e-6 + n * (2e-10 * k + 4e-10 * shape.exposures + 5e-9)) + n * m * (m + shape.columns) * 4e-11
    else:
        cost = m * m * (1.2e-11 * m + 7.5e-9 + 3e-11 * (shape.columns + shape.exposures))
        if plan.solver == "compressed" and shape.subject_sizes:
            cost = 4 * cost + 1e-9 * shape.subject_sizes * m * m
    return cost + STEP_SECONDS


def memory(plan: Plan, shape: Shape) -> int:
    """The bytes that one running chain needs."""
    m, n = plan.rank, shape.rows
    if plan.solver == "low_rank":
        return 8 * 6 * n * (m + shape.columns)
    held = 2 * n * min(plan.for_draws().rank, n) if plan.weighing == "chain" else 0
    return 8 * ((8 + 3 * shape.subject_sizes) * (m + shape.columns) ** 2 + held + 2**18)


def dense_plan(rows: int) -> Plan:
    return Plan("dense", padded_size(rows), None, rows)


def compressed_plan(rank: int, basis: Basis | None = None) -> Plan:
    return Plan("compressed", rank, basis, rank)
