"""The Gram matrix C' N^-1 C of some columns, at any covariance of an eliminated grouping. It adds across rows."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np

from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array, Part
from fbkmr_jax.numerics.arrays import namespace, small_inverse_root

PRODUCT_SPEED = 20  # a matrix product is that much faster than a weighted sum of matrices
SIZE_ERROR = 1e-8  # relative, in any level's weight


class LevelSums(NamedTuple):
    """Each level adds sums' (I + A R R' A')^-1 sums to the Gram matrix, where A'A is its loadings' own."""

    sums: Array  # (levels, d, width)
    roots: Array  # (levels, d, d): A

    def at(self, root: Array) -> tuple[Array, Array]:
        """Their part of the Gram matrix and of log |N|."""
        xp, scaled = namespace(self.sums, root), self.roots @ root
        inverse = small_inverse_root(np.eye(len(root), dtype=scaled.dtype) + scaled @ scaled.swapaxes(1, 2))
        white = (inverse[..., None] * self.sums[:, None]).sum(2).reshape(-1, self.sums.shape[-1])
        return white.T @ white, -2 * xp.log(inverse.diagonal(0, 1, 2)).sum()


class Grams(Part):
    """Under a noise that the chains do not move."""

    within: Array  # (width, width)

    @property
    def parts(self) -> float:
        """What `at` costs, in matrices of its size."""
        return 0

    def at(self, scales: Scales) -> tuple[Array, Array]:
        """The Gram matrix, and log |N| up to a constant."""
        return self.within, 0.0

    def with_levels(self, levels: LevelSums, root: np.ndarray) -> Self:
        """With these levels' part added. `root` is the noise's own."""
        return self.replace(within=self.within + levels.at(root)[0])

    def plus(self, other: Self) -> Self:
        return self.replace(within=self.within + other.within)

    def map(self, change: Callable[[Array], Array]) -> Self:
        """Those of other columns, which `change` makes of these along the last axis."""
        return self.replace(within=_both_sides(change, self.within))


class GramsBySize(Grams):
    """For d = 1. A level of total weight s counts 1 / (1 + s R^2) times, so levels of one size are summed once.

    That is so smooth in log s that, where the sizes are many, each can be interpolated from a few.
    """

    between: Array  # (sizes, width, width)
    sizes: Array  # (sizes,)
    levels: Array  # (sizes,): how many have each

    @property
    def parts(self) -> float:
        return len(self.sizes)

    def at(self, scales: Scales) -> tuple[Array, Array]:
        xp, inflation = namespace(self.within, scales.noise), 1 + self.sizes * scales.noise[0, 0] ** 2
        return self.within + xp.tensordot(1 / inflation, self.between, 1), self.levels @ xp.log(inflation)

    def shares(self, sizes: np.ndarray) -> np.ndarray:
        """How much a level of each of these sizes counts as one of each of `self.sizes`: (levels, sizes)."""
        xp, count = namespace(sizes), len(self.sizes)
        nodes = xp.log(self.sizes)
        gaps = xp.log(sizes)[:, None] - nodes
        nearest, is_exact = abs(gaps).argmin(1)[:, None], abs(gaps).min(1)[:, None] <= SIZE_ERROR / 5
        barycentric = 1 / xp.where(is_exact, 1, gaps * (nodes[:, None] - nodes + np.eye(count)).prod(1))
        return xp.where(is_exact, nearest == np.arange(count), barycentric / barycentric.sum(1)[:, None])

    def with_levels(self, levels: LevelSums, root: np.ndarray) -> Self:
        xp, sizes, sums = namespace(levels.sums), levels.roots.ravel() ** 2, levels.sums[:, 0]
        shares = self.shares(xp.where(sizes > 0, sizes, self.sizes[0])) * (sizes > 0)[:, None]
        if xp is np:
            between = np.array([(sums[own != 0].T * own[own != 0]) @ sums[own != 0] for own in shares.T])
        else:
            between = jax.lax.map(lambda own: (sums.T * own) @ sums, shares.T)
        return self.replace(between=self.between + between, levels=self.levels + shares.sum(0))

    def plus(self, other: Self) -> Self:
        return super().plus(other).replace(between=self.between + other.between, levels=self.levels + other.levels)

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return super().map(change).replace(between=_both_sides(change, self.between))


class GramsByLevel(Grams):
    """For any d. It keeps every level's sums."""

    levels: LevelSums

    @property
    def parts(self) -> float:
        return self.levels.roots[..., 0].size / PRODUCT_SPEED

    def at(self, scales: Scales) -> tuple[Array, Array]:
        between, log_det = self.levels.at(scales.noise)
        return self.within + between, log_det

    def with_levels(self, levels: LevelSums, root: np.ndarray | None = None) -> Self:
        return self.replace(levels=LevelSums(*map(np.concatenate, zip(self.levels, levels, strict=True))))

    def plus(self, other: Self) -> Self:
        return super().plus(other).with_levels(other.levels)

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return super().map(change).replace(levels=self.levels._replace(sums=change(self.levels.sums)))


def no_levels(width: int, d: int) -> GramsByLevel:
    return GramsByLevel(np.zeros((width, width)), LevelSums(np.zeros((0, d, width)), np.zeros((0, d, d))))


def empty_grams(width: int, information: np.ndarray) -> Grams:
    """Those of no rows, for a grouping whose levels have these Gram matrices (levels, d, d) of their loadings."""
    within, d = np.zeros((width, width)), information.shape[1]
    if d > 1:
        return no_levels(width, d)
    sizes = information[information > 0]
    sizes = sizes[np.unique(np.round(np.log(sizes) / (SIZE_ERROR / 10)), return_index=True)[1]]  # up to rounding
    low, high = np.log(sizes[[0, -1]])
    # The function's poles lie pi off the real line, which sets how fast Chebyshev's points converge.
    count = 1 + int(np.ceil(np.log(8 / SIZE_ERROR) / np.arcsinh(2 * np.pi / (high - low + 1e-9))))
    if count < len(sizes):
        sizes = np.exp((low + high + (high - low) * np.cos(np.linspace(np.pi, 0, count))) / 2)
    return GramsBySize(within, np.zeros((len(sizes), width, width)), sizes, np.zeros(len(sizes)))


def _both_sides(change: Callable[[np.ndarray], np.ndarray], symmetric: np.ndarray) -> np.ndarray:
    return change(change(symmetric).swapaxes(-1, -2)).copy()
