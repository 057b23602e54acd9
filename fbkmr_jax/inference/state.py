"""What goes into a posterior's sampler, what it holds, and what comes out. Checkpoints store these."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fbkmr_jax.inference.chains import Drawn, joined
from fbkmr_jax.inference.curves import Curve
from fbkmr_jax.inference.ladder import Change
from fbkmr_jax.inference.problem import StandIn
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.posterior.surface import Terms
from fbkmr_jax.sampling.adaptation import Tuning
from fbkmr_jax.sampling.chain import ChainState, Trace
from fbkmr_jax.solvers.basis import Basis, Cloud
from fbkmr_jax.solvers.planning import Plan


class Start(NamedTuple):
    tuning: Tuning
    cloud: Cloud
    typical_r: float  # of a birth
    informed: bool  # it comes from chains on like data, not from an optimum
    basis: Basis | None = None  # one that suits like data, for a sketch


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
    small_rank: int = 0  # 0 on one level
    test_acceptance: float = float("nan")
    weighing: str = "none"  # as in `Plan`; or "expansion", in a checkpoint of format 1 or 2
    weight_acceptance: float = float("nan")
    change: Change | None = None  # what more anchors would change, where that was the measure
    curves: tuple[Curve, ...] = ()  # left in the residuals
    curves_tried: tuple[Curve, ...] = ()


class Sampled(NamedTuple):
    draws: Draws  # in the sampler's units
    terms: Terms
    report: RunReport


@dataclass
class State:
    """Everything that the rest of a run depends on. Its values are replaced, and never changed in place."""

    chains: list[ChainState]
    cloud: Cloud  # where the chains have lately been
    single: bool  # in float32
    lambda_subject: float = 1.0  # a typical value
    plan: Plan | None = None
    stand_in: StandIn | None = None
    # The rounds of warm-up to come, as (kind, iterations). The first is under way; with none, draws are being kept.
    rounds: list[tuple[str, int]] = field(default_factory=list)
    # The run under way: its iterations so far and in all, and what it has kept.
    done: int = 0
    wanted: int = 0
    thin: int = 1
    trace: Trace | None = None
    accepted: bool = False  # the trace has passed its checks, and is being completed
    drawn: Drawn | None = None
    total: np.ndarray | None = None  # the sum over completed draws of [beta, `SurfaceDraw.values`]
    feature_seed: int = 0
    features_used: int = 0
    change: Change | None = None
    tried: tuple[Curve, ...] = ()  # curves that the chains were moved to
    streams: int = 0  # of random numbers, used so far
    iterations: int = 0
    first_length: int = 0
    restarts: int = 0
    reached_cap: bool = False
    float32_error: float = float("nan")

    def tally(self) -> np.ndarray:
        """That of all the chains, in the run under way."""
        return np.sum([chain.tally for chain in self.chains], axis=0)

    def tests(self) -> np.ndarray:
        return np.sum([chain.tests for chain in self.chains], axis=0)

    def add_drawn(self, drawn: Drawn, total: np.ndarray) -> None:
        """Take in what `Setup.complete` gave for the next piece of the trace."""
        self.drawn, self.features_used = joined(self.drawn, drawn), self.features_used + drawn.sigma2.size
        self.total = np.append(total, drawn.sigma2.size) + (0 if self.total is None else self.total)
