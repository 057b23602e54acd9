"""Plans for solving one posterior, and what they must serve."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fbkmr_jax.model.model import Scales
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.correction import Correction, Profiles

if TYPE_CHECKING:
    from fbkmr_jax.solvers.solver import Solver

STEP_SECONDS = 1.2e-5  # all of a step but its likelihood
ACCURATE = 0.25  # a `Solver.lost_variance` that is sure to do no harm


class Shape(NamedTuple):
    """What a solver's cost depends on."""

    rows: int
    inputs: int
    columns: int
    gram_parts: float = 0  # see `Grams.parts`
    term_columns: int = 0  # among the columns

    @property
    def padded_rows(self) -> int:
        return padded_size(self.rows)


class Plan(NamedTuple):
    solver: type["Solver"]
    rank: int  # the size of its arrays
    basis: Basis | None  # its first anchors serve compression and the surrogate, and the rest check them
    typical_rank: float  # where that varies from step to step; otherwise `rank`
    surrogate_rank: int = 0  # 0 where the steps use the solver itself
    period: int = 1  # iterations from one test, or without tests one kept draw, to the next
    weighing: str = "none"  # where an approximation's draws meet the exact likelihood: "chain", "afterwards" or "none"
    provisional: bool = False  # it only finds the way, and is not checked
    draw_rank: int = 0  # h needs fewer anchors than the likelihood does; 0 where it comes from the solver itself
    correction: Correction | None = None  # of the surrogate's likelihood
    profiles: Profiles | None = None  # what the surrogate knows of the terms' parameters

    @property
    def own_basis(self) -> Basis | None:
        return self.solver.basis(self)

    def seconds(self, shape: Shape) -> float:
        """The cost of a step."""
        terms = shape.term_columns**2 * (1e-8 + 4e-11 * self.rank + 1.2e-11 * shape.term_columns)
        return self.solver.seconds(self, shape) + terms + STEP_SECONDS


class Needs(NamedTuple):
    """Where a solver must be accurate: at the pilot draws, and at the births that would be proposed from them."""

    draws: Scales
    births: Scales


def padded_size(rows: int) -> int:
    """Rows rounded up by at most an eighth (or to 32), so that subsets of like size share a compiled chain."""
    step = max(32, 2 ** (rows.bit_length() - 4))
    return -(-rows // step) * step


def needs_of(draws: Scales, rivals: np.ndarray, selectable: np.ndarray, typical_r: np.ndarray) -> Needs:
    """Add to some draws a birth of each input that they often exclude.

    Parameters
    ----------
    rivals : (inputs, inputs) bool
        Whether two inputs share a group.
    selectable : (inputs,) bool
    typical_r : (inputs,)
    """
    inputs = len(selectable)
    occupied = draws.take(np.flatnonzero(draws.r[:, :inputs].any(1))).by_roughness()
    born = np.flatnonzero(selectable & ((draws.r[:, :inputs] > 0).mean(0) < 0.5))
    births = Scales(*(None if v is None else np.repeat(v[None], len(born), axis=0) for v in draws.typical()))
    births.r[:, :inputs], births.lambda_[:] = 0, 0.01 * births.lambda_
    for i, j in enumerate(born):
        if len(parents := np.flatnonzero(occupied.r[:, j] == 0)):
            births.r[i, :inputs] = occupied.r[parents[len(parents) // 2], :inputs] * ~rivals[j]
            births.lambda_[i] = np.median(occupied.lambda_[parents])
        births.r[i, j] = typical_r[j]
    return Needs(draws, births)
