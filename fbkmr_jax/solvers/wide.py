"""The Gram matrices of a grouping that has many levels and is not eliminated. Its columns are nearly all zeros."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.solvers.grams import Grams, GramsBySize
from fbkmr_jax.solvers.noise import GroupedNoise, RowNoise
from fbkmr_jax.solvers.rows import Rows

WIDE = 128  # columns; fewer cost no more than the features do


class Crossed(NamedTuple):
    """The rows of `Grams` that belong to the wide columns."""

    within: np.ndarray  # (wide, width)
    between: np.ndarray  # (sizes, wide, width)

    def plus(self, other: "Crossed") -> "Crossed":
        return Crossed(self.within + other.within, self.between + other.between)


def split_wide(rows: Rows) -> tuple[Rows, list[Grouping], np.ndarray]:
    """The rows without their wide terms; those terms; and which of the rows' columns are theirs."""
    # Under random slopes every level's sums are kept, and those are dense.
    possible = not isinstance(rows.noise, GroupedNoise) or rows.noise.loadings.shape[1] == 1
    wide = {
        k: term for k, term in enumerate(rows.terms) if possible and isinstance(term, Grouping) and term.width > WIDE
    }
    others = tuple(term for k, term in enumerate(rows.terms) if k not in wide)
    widths = [*(term.width for term in rows.terms), rows.columns.shape[1]]
    return rows._replace(terms=others), list(wide.values()), np.repeat([k in wide for k in range(len(widths))], widths)


def crossed(wide: list[Grouping], values: np.ndarray | None, noise: RowNoise, like: Grams) -> Crossed:
    """Between the wide columns and these values (n, width); without values, among themselves."""
    left = sparse.hstack([term.sparse() for term in wide], format="csr")
    right = left if values is None else values
    within = _dense(left.T.multiply(noise.weights) @ right)
    if not isinstance(noise, GroupedNoise):
        return Crossed(within, np.zeros((0, *within.shape)))
    loadings = noise.loadings[:, 0]
    sizes = np.bincount(noise.codes, noise.weights * loadings**2, noise.levels)
    sizes[sizes == 0] = sizes.max()  # such a level's sums are zero anyway
    to_sums = Grouping(
        noise.codes, (noise.weights * loadings / np.sqrt(sizes)[noise.codes])[:, None], noise.levels
    ).sparse()
    left, right = (to_sums.T @ left).tocsr(), to_sums.T @ right

    def total(shares: np.ndarray) -> np.ndarray:
        some = np.flatnonzero(shares)
        return _dense(left[some].T.multiply(shares[some]) @ right[some])

    if not isinstance(like, GramsBySize):
        return Crossed(within - total(1 - 1 / (1 + sizes * noise.root[0, 0] ** 2)), np.zeros((0, *within.shape)))
    between = np.array([total(shares) for shares in like.shares(sizes).T])
    return Crossed(within - between.sum(0), between)


def bordered(grams: Grams, across: Crossed, among: Crossed, is_wide: np.ndarray) -> Grams:
    """Those of all the columns, in their order, from those of the narrow ones."""
    narrow, wide = np.flatnonzero(~is_wide), np.flatnonzero(is_wide)

    def joined(own: np.ndarray, across: np.ndarray, among: np.ndarray) -> np.ndarray:
        whole = np.empty((*own.shape[:-2], len(is_wide), len(is_wide)))
        whole[..., narrow[:, None], narrow], whole[..., wide[:, None], wide] = own, among
        whole[..., wide[:, None], narrow] = whole[..., narrow, wide[:, None]] = across
        return whole

    grams = grams.replace(within=joined(grams.within, across.within, among.within))
    return (
        grams.replace(between=joined(grams.between, across.between, among.between))
        if isinstance(grams, GramsBySize)
        else grams
    )


def _dense(matrix: np.ndarray | sparse.sparray) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
