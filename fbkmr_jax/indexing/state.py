"""What the sampler of a posterior with indices holds."""

from dataclasses import dataclass, field

import numpy as np

from fbkmr_jax.indexing.guide import Guide
from fbkmr_jax.indexing.sweep import IndexChain, Swept
from fbkmr_jax.inference.curves import Curve
from fbkmr_jax.inference.problem import Approximation
from fbkmr_jax.inference.rank_check import Change
from fbkmr_jax.inference.state import Round
from fbkmr_jax.model.model import Scales
from fbkmr_jax.solvers.planning import Plan


@dataclass
class IndexState:
    """Everything that the rest of the sampling depends on. Its values are replaced, and never changed in place."""

    chains: list[IndexChain]
    pilot: Scales  # where the chains have lately been, and
    pilot_raw: np.ndarray  # (draws, columns): their weights
    guide: Guide
    plan: Plan | None = None
    approximation: Approximation | None = None
    rounds: list[Round] = field(default_factory=list)  # the first is under way; with none, draws are being kept
    # The round or the run that is under way
    wanted: int = 0  # sweeps
    done: int = 0
    thin: int = 1
    checked_at: int = 0  # the length at which the rank was last checked
    kept: Swept | None = None  # along (chains, draws)
    reached_cap: bool = False
    # For the report, and to bound the work
    change: Change | None = None
    tried: tuple[Curve, ...] = ()
    streams: int = 0
    iterations: int = 0
    restarts: int = 0
    float32: bool = False  # the plan's passes are in it
