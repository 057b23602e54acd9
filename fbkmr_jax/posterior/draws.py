"""Draws of the model's parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np


class TermDraws(NamedTuple):
    values: np.ndarray  # (..., parameters), as the summary has them
    covariance: np.ndarray  # (..., d, d): that of a set of coefficients, over sigma2
    coefficients: np.ndarray | None  # (..., width); None where they were integrated out


class Draws(NamedTuple):
    """Every array begins with (chains, draws)."""

    beta: np.ndarray  # (..., covariates)
    sigma2: np.ndarray
    lambda_: np.ndarray
    terms: tuple[TermDraws, ...]
    r: np.ndarray  # (..., exposures), zero where excluded
    of_kernel: np.ndarray  # (..., its other parameters), as the summary has them
    of_family: np.ndarray  # (..., its parameters)
    included: np.ndarray  # (..., the kernel's inputs) bool

    def flat(self) -> "Draws":
        """The chains end to end, so that every array begins with (draws,)."""
        return self.map(lambda values: values.reshape(self.sigma2.size, *values.shape[2:]))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Draws":
        return jax.tree.map(function, self)

    def columns(self) -> np.ndarray:
        """(chains, draws, parameters), in the order of `specification.summary_rows`."""
        of_terms = (term.values for term in self.terms)
        return np.dstack([self.beta, self.sigma2, self.lambda_, *of_terms, self.r, self.of_kernel, self.of_family])


def join_draws(join: Callable[[Sequence[np.ndarray]], np.ndarray], draws: Sequence[Draws]) -> Draws:
    """One set of draws from several, with `join` given each parameter's arrays."""
    return jax.tree.map(lambda *values: join(values), *draws)
