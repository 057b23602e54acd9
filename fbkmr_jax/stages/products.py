"""What the stages hand on, and so what a checkpoint can hold."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.combine.atoms import SubsetPosterior
from fbkmr_jax.model.specification import Position, Scales
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.posterior.surface import Surface, Terms
from fbkmr_jax.sampling.adaptation import Tuning
from fbkmr_jax.sampling.chain import ChainState, Trace
from fbkmr_jax.sampling.completion import Completed
from fbkmr_jax.solvers.basis import Basis, Cloud, Mixture
from fbkmr_jax.solvers.planning import Accuracy, Plan
from fbkmr_jax.stages.expansion import ExpansionCheck
from fbkmr_jax.stages.sampler import RunReport, Start
from fbkmr_jax.stages.subsets import SubsetResult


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
    expansion: ExpansionCheck | None  # None where the likelihood is exact


# These types' names and fields are part of the checkpoint format.
CHECKPOINT_TYPES = (
    Accuracy, Basis, ChainState, Cloud, Completed, Draws, Mixture, Plan, Position, RunReport, Scales, Start,
    SubsetPosterior, SubsetResult, Terms, Trace, Tuning, Weighing,
)  # fmt: skip
