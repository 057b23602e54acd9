"""Draws of the model's parameters."""

from typing import NamedTuple

import numpy as np


class Draws(NamedTuple):
    """Every array begins with (chains, draws)."""

    beta: np.ndarray  # (..., covariates)
    sigma2: np.ndarray
    lambda_: np.ndarray
    lambda_subject: np.ndarray  # zero without a random intercept
    r: np.ndarray  # (..., exposures), zero where excluded
    eta: np.ndarray  # (..., exposures) bool

    def flat(self) -> "Draws":
        """The chains end to end, so that every array begins with (draws,)."""
        return Draws(*(values.reshape(self.sigma2.size, *values.shape[2:]) for values in self))

    def columns(self) -> np.ndarray:
        """beta, sigma2, lambda, lambda_subject and r side by side: (chains, draws, parameters)."""
        return np.dstack([self.beta, self.sigma2, self.lambda_, self.lambda_subject, self.r])
