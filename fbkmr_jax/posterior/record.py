"""Everything that a finished fit consists of."""

from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.design.survey import Survey
from fbkmr_jax.model.parameters import Parameter
from fbkmr_jax.posterior.convergence import RARELY_INCLUDED, InclusionSummary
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
    parameters: tuple[Parameter, ...]  # the columns of `Draws.columns`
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


def telling_parameters(parameters: tuple[Parameter, ...], pip: np.ndarray) -> np.ndarray:
    """Which have an R-hat and ESS that mean something: not those of an input that is rarely included."""
    return np.array([row.input is None or pip[row.input] >= RARELY_INCLUDED for row in parameters])
