"""What the stages of a fit hand on."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.combine.atoms import SubsetPosterior
from fbkmr_jax.inference.state import RunReport, Start
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.posterior.surface import Paths, Surface


class SubsetResult(NamedTuple):
    posterior: SubsetPosterior
    rescaled: SubsetPosterior | None  # for `median`: drawn under the subset's share of the prior
    paths: Paths | None  # of the draws of h that make the answer, unless it is pooled
    report: RunReport
    learnt: Start | None  # from one of the first subsets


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
