"""What the stages hand on, and so what a checkpoint can hold."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.combine.atoms import SubsetPosterior
from fbkmr_jax.inference.chains import Drawn
from fbkmr_jax.inference.curves import Curve
from fbkmr_jax.inference.ladder import Change
from fbkmr_jax.inference.problem import StandIn
from fbkmr_jax.inference.state import RunReport, Sampled, Start
from fbkmr_jax.model.covariance import Kernel
from fbkmr_jax.model.specification import Position, Scales
from fbkmr_jax.pipeline.subsets import SubsetResult
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.posterior.surface import Surface, Terms
from fbkmr_jax.sampling.adaptation import Tuning
from fbkmr_jax.sampling.chain import ChainState, Trace
from fbkmr_jax.solvers.basis import Basis, Cloud, Mixture
from fbkmr_jax.solvers.planning import Plan
from fbkmr_jax.solvers.tilt import Tilt


class Weighing(NamedTuple):
    """The median's verdict on the subsets."""

    weights: np.ndarray
    distances: np.ndarray
    dropped: dict[int, str]  # for pooling: positions, with reasons


class Answer(NamedTuple):
    """The final posterior, in the sampler's units."""

    draws: Draws
    surface: Surface
    identified: np.ndarray  # (columns,) bool
    report: RunReport | None  # None for a combination of subsets


# These types' names and fields, and the fields of `inference.state.State`, are part of the checkpoint format.
CHECKPOINT_TYPES = (
    Basis, ChainState, Change, Cloud, Curve, Drawn, Draws, Kernel, Mixture, Plan, Position, RunReport, Sampled, Scales,
    StandIn, Start, SubsetPosterior, SubsetResult, Terms, Tilt, Trace, Tuning, Weighing,
)  # fmt: skip
