"""What goes into a posterior's sampler, what it holds, and what comes out."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fbkmr_jax.inference.chains import Drawn, joined
from fbkmr_jax.inference.curves import Curve
from fbkmr_jax.inference.problem import Approximation
from fbkmr_jax.inference.rank_check import Change
from fbkmr_jax.model.model import Scales
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.posterior.surface import Paths
from fbkmr_jax.sampling.adaptation import Tuning
from fbkmr_jax.sampling.chain import ChainState, Trace
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.planning import Plan

# A round of warm-up, as (kind, iterations). It begins by making a plan: a provisional one from a guess ("enter") or
# from pilot draws ("pilot"), or an accurate one ("settle"). "again" keeps the plan that there is.
Round = tuple[str, int]


class Start(NamedTuple):
    tuning: Tuning
    pilot: Scales
    typical_r: float  # of a birth
    informed: bool  # it comes from chains on like data, not from an optimum
    basis: Basis | None = None  # one that suits like data, for a provisional plan


class RunReport(NamedTuple):
    """How a posterior was sampled."""

    solver: str
    rank: int
    compression_error: float
    birth_error: float
    precision: str
    float32_error: float  # NaN unless float32 was tried
    iterations: int  # a chain, with warm-up and restarts
    thin: int
    restarts: int
    reached_cap: bool
    tally: np.ndarray  # (moves, 3): tried, accepted and failed, at the kept draws
    surrogate_rank: int = 0  # 0 without one
    test_acceptance: float = float("nan")
    weighing: str = "none"  # as in `Plan`; or "expansion", in a checkpoint of format 1 or 2
    weight_acceptance: float = float("nan")
    change: Change | None = None  # what more anchors would change, where that was the measure
    curves: tuple[Curve, ...] = ()  # left in the residuals
    curves_tried: tuple[Curve, ...] = ()
    of_indices: dict[str, float] | None = None  # diagnostics of their columns' effects


class Sampled(NamedTuple):
    draws: Draws  # in the sampler's units
    paths: Paths
    report: RunReport


@dataclass
class Run:
    """A round of warm-up, or an attempt at keeping draws."""

    wanted: int = 0  # iterations
    thin: int = 1
    first_length: int = 0
    wave_seed: int = 0  # of h's prior paths
    done: int = 0
    trace: Trace | None = None
    final: bool = False  # the trace has been checked, and no more will be tried
    reached_cap: bool = False
    drawn: Drawn | None = None
    total: np.ndarray | None = None  # the sum over those draws of [beta, `SurfaceDraw.values`, 1]
    waves_used: int = 0

    @property
    def kept(self) -> int:
        """Draws a chain."""
        return 0 if self.trace is None else self.trace.log_likelihood.shape[1]

    @property
    def completed(self) -> int:
        """Those of them that have their beta and h."""
        return 0 if self.drawn is None else self.drawn.sigma2.shape[1]

    def add_drawn(self, drawn: Drawn, total: np.ndarray) -> None:
        """Take in what `Chains.draw` gave for the next piece of the trace."""
        self.drawn, self.waves_used = joined(self.drawn, drawn), self.waves_used + drawn.sigma2.size
        self.total = np.append(total, drawn.sigma2.size) + (0 if self.total is None else self.total)


@dataclass
class State:
    """Everything that the rest of the sampling depends on. Its values are replaced, and never changed in place."""

    chains: list[ChainState]
    pilot: Scales  # where the chains have lately been
    float32: bool
    plan: Plan | None = None
    approximation: Approximation | None = None
    rounds: list[Round] = field(default_factory=list)  # the first is under way; with none, draws are being kept
    run: Run = field(default_factory=Run)
    # For the report, and to bound the work
    change: Change | None = None
    tried: tuple[Curve, ...] = ()  # curves that the chains were moved to
    streams: int = 0  # of random numbers, used so far
    iterations: int = 0
    restarts: int = 0
    float32_error: float = float("nan")

    def snapshot(self) -> "State":
        return replace(self, run=replace(self.run))

    def tally(self) -> np.ndarray:
        """That of all the chains, in the run under way."""
        return np.sum([chain.tally for chain in self.chains], axis=0)

    def tests(self) -> np.ndarray:
        return np.sum([chain.tests for chain in self.chains], axis=0)
