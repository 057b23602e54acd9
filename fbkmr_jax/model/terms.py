"""A term is a block of columns whose coefficients are normal, with a covariance that is estimated.

The coefficients come in sets of d, such as a level's intercept and slope. Each set is N(0, sigma2 R R'), and the sets
are independent. A `Grouping` has a set for each level; a `Table`'s columns are taken d at a time, where d is the size
of R. `design.terms` has the terms that a formula can hold.
"""

from typing import NamedTuple

import numpy as np
import scipy

from fbkmr_jax.model.parameters import Block, size_of
from fbkmr_jax.model.part import Array, Part
from fbkmr_jax.numerics.arrays import namespace


class Covariance(Part):
    """R as a function of the blocks' values. Here they are the sds of d independent coefficients."""

    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        return size_of(self.blocks)

    def root(self, values: Array) -> Array:
        """R (d, d), lower triangular, from the values (size,). It must run in NumPy as well as in JAX."""
        return namespace(values).diag(values)

    def value_at(self, variance: Array) -> Array:
        """The inverse of `root` squared, where d and `size` are 1."""
        return variance**0.5

    def shown(self, values: Array) -> Array:
        """The values (..., size) as the summary has them."""
        return values


class Unmoved(Covariance):
    """In place of one that the chains do not move."""

    def root(self, values: Array) -> Array:
        return np.zeros((0, 0))


class Grouping(NamedTuple):
    """The columns of a grouping: d for each level, which are zero in the rows of the other levels."""

    codes: np.ndarray  # (n,); -1 for a level that was not fitted
    loadings: np.ndarray  # (n, d): ones for an intercept, and the variable for a slope
    levels: int

    @property
    def width(self) -> int:
        return self.levels * self.loadings.shape[1]

    def take(self, index: np.ndarray | slice) -> "Grouping":
        return self._replace(codes=self.codes[index], loadings=self.loadings[index])

    def compact(self) -> "Grouping":
        """Without the levels that have no rows, which change no likelihood."""
        present, codes = np.unique(self.codes, return_inverse=True)
        return Grouping(codes, self.loadings, len(present))

    def dense(self) -> np.ndarray:
        columns, known = np.zeros((len(self.codes), self.levels, self.loadings.shape[1])), self.codes >= 0
        columns[known, self.codes[known]] = self.loadings[known]
        return columns.reshape(len(self.codes), -1)

    def sparse(self) -> "scipy.sparse.csr_array":
        """`dense`, where every level was fitted."""
        count, size = self.loadings.shape
        places = self.codes[:, None] * size + np.arange(size)
        entries = (self.loadings.ravel(), places.ravel(), size * np.arange(count + 1))
        return scipy.sparse.csr_array(entries, (count, self.width))

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """The columns times coefficients (..., width): (..., n)."""
        by_level = coefficients.reshape(*coefficients.shape[:-1], self.levels, -1)
        return np.einsum("...nd,nd->...n", by_level[..., self.codes, :], self.loadings * (self.codes >= 0)[:, None])


class Table(NamedTuple):
    """Columns whose rows repeat, as a smooth's do. Each distinct row is held once."""

    codes: np.ndarray  # (n,) rows of the table
    table: np.ndarray  # (distinct, width)

    @property
    def width(self) -> int:
        return self.table.shape[1]

    def take(self, index: np.ndarray | slice) -> "Table":
        codes = self.codes[index]
        return (
            Table(np.arange(len(codes)), self.table[codes])
            if len(codes) < len(self.table)
            else Table(codes, self.table)
        )

    def compact(self) -> "Table":
        return self

    def dense(self) -> np.ndarray:
        return self.table[self.codes]

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        return (coefficients @ self.table.T)[..., self.codes]


TermColumns = Grouping | Table
