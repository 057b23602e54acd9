"""Draws of the model's parameters."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Draws(NamedTuple):
    """Every array begins with (chains, draws)."""

    beta: np.ndarray  # (..., covariates)
    sigma2: np.ndarray
    lambda_: np.ndarray
    lambda_subject: np.ndarray  # zero without a random intercept
    r: np.ndarray  # (..., exposures), zero where excluded
    eta: np.ndarray  # (..., exposures) bool
    parameters: Any = None  # (..., parameters): the family's own, or None if it has none

    def flat(self) -> "Draws":
        """The chains end to end, so that every array begins with (draws,)."""
        return self.map(lambda values: values.reshape(self.sigma2.size, *values.shape[2:]))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Draws":
        return join_draws(lambda values: function(*values), [self])

    def columns(self) -> np.ndarray:
        """beta, sigma2, lambda, lambda_subject, r and the family's own side by side: (chains, draws, parameters)."""
        own = [] if self.parameters is None else [self.parameters]
        return np.dstack([self.beta, self.sigma2, self.lambda_, self.lambda_subject, self.r, *own])


def join_draws(join: Callable[[Any], np.ndarray], draws: Sequence[Draws]) -> Draws:
    """One set of draws from several, with `join` given each parameter's arrays."""
    joined: list[Any] = [None if values[0] is None else join(values) for values in zip(*draws, strict=True)]
    return Draws(*joined)
