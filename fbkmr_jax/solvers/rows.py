"""Rows of Gaussian data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbkmr_jax.model.parameters import places
from fbkmr_jax.model.part import Array
from fbkmr_jax.model.terms import Grouping, TermColumns
from fbkmr_jax.numerics.arrays import pad
from fbkmr_jax.solvers.noise import GroupedNoise, Index, RowNoise, StratifiedNoise


class Rows(NamedTuple):
    """A solver's columns are [the terms', X, y], and its coefficients are in that order."""

    z: Array  # (n, inputs)
    columns: Array  # (n, covariates + 1): [X y]
    noise: RowNoise
    terms: tuple[TermColumns, ...] = ()  # held apart, since few of their rows differ

    @property
    def weights(self) -> Array:
        return self.noise.weights

    @property
    def term_width(self) -> int:
        return sum(term.width for term in self.terms)

    def take(self, index: Index) -> "Rows":
        return Rows(
            self.z[index], self.columns[index], self.noise.take(index), tuple(t.take(index) for t in self.terms)
        )

    def weighted(self, weights: np.ndarray) -> "Rows":
        return self._replace(noise=self.noise.replace(weights=weights))

    def dense(self) -> np.ndarray:
        """All the columns."""
        return np.hstack([*(term.dense() for term in self.terms), self.columns]) if self.terms else self.columns

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """`dense` times coefficients (..., the first so many columns): (..., n)."""
        *of_terms, of_x = places([*(term.width for term in self.terms), coefficients.shape[-1] - self.term_width])
        total = coefficients[..., of_x] @ self.columns[:, : of_x.stop - of_x.start].T
        for term, place in zip(self.terms, of_terms, strict=True):
            total += term.times(coefficients[..., place])
        return total

    def padded(self, length: int) -> "Rows":
        """As a compiled program takes them: with the terms among the columns, and rows of zeros to this length."""
        return Rows(pad(self.z, length), pad(self.dense(), length), self.noise.padded(length))


def rows_with_terms(
    z: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    terms: Sequence[TermColumns],
    eliminated: int | None,
    strata: np.ndarray | None = None,
) -> Rows:
    """One of the terms, a grouping, may be eliminated: it is then part of the noise. Any strata take its place."""
    if strata is not None:
        return Rows(z, columns, StratifiedNoise.of_strata(weights, strata), tuple(terms))
    others = tuple(term for k, term in enumerate(terms) if k != eliminated)
    if eliminated is None:
        return Rows(z, columns, RowNoise(weights), others)
    grouping = terms[eliminated]
    assert isinstance(grouping, Grouping)
    return Rows(z, columns, GroupedNoise.of(weights, grouping), others)
