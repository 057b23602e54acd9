"""Everything that a finished fit consists of. These field names are part of the saved format."""

from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.design.survey import Survey
from fbkmr_jax.posterior.convergence import InclusionSummary
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.posterior.surface import Surface


class Mixing(NamedTuple):
    """Diagnostics for each column of `Draws.columns`."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray
    mcse: np.ndarray


class SubsetRecord(NamedTuple):
    """Every array begins with (subsets,)."""

    labels: list[int | str]
    rows: np.ndarray
    weight: np.ndarray  # in the answer
    median_weight: np.ndarray
    distance: np.ndarray
    r_hat: np.ndarray
    ess_bulk: np.ndarray
    rank: np.ndarray
    compression_error: np.ndarray
    draws: Draws  # beta is NaN where a subset does not identify it


class Record(NamedTuple):
    """In the data's own units."""

    draws: Draws
    surface: Surface
    identified: np.ndarray  # (covariates,) bool
    mixing: Mixing
    inclusion: InclusionSummary
    subsets: SubsetRecord
    group: tuple[int, ...]
    group_labels: tuple[str, ...] | None
    prior_inclusion: np.ndarray  # (exposures,)
    diagnostics: dict[str, Any]
    survey: Survey | None = None

    @property
    def imputations(self) -> int:
        """How many data sets' chains lie side by side in the draws."""
        return self.diagnostics.get("imputations", 1)
