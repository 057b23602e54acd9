"""The covariance N of all that is neither h nor a column: the rows' own noise, and a grouping that is eliminated."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array, Part, static
from fbkmr_jax.model.strata import free_weight, within
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.numerics.arrays import cholesky, namespace, pad, small_inverse_root, totals_by
from fbkmr_jax.solvers.grams import PRODUCT_SPEED, Grams, LevelSums, empty_grams
from fbkmr_jax.solvers.planning import padded_size

GUESSED_SD = 0.3  # of a term, in units of sigma, before any chain has run
# The share of the information between strata that is kept. It changes no answer, and keeps every matrix invertible.
LEAK = 1e-10
LARGEST_STRATUM = 8192  # rows; a pass holds a whole one in memory

Index = np.ndarray | slice


class RowNoise(Part):
    """Independent rows: N = W^-1. A row that only pads the arrays has no weight."""

    weights: Array  # (n,)

    @property
    def mask(self) -> Array:
        return (self.weights > 0).astype(self.weights.dtype)

    @property
    def clusters(self) -> np.ndarray | None:
        """(n,) codes of rows that are correlated, if any are."""
        return None

    @property
    def effect_count(self) -> int:
        """How many random effects N has absorbed."""
        return 0

    def at(self, scales: Scales) -> Self:
        return self

    def covariance(self) -> Array:
        """N (n, n)."""
        return namespace(self.weights).diag(self._variances())

    def times(self, values: Array) -> Array:
        """N @ values (n, k)."""
        return self._variances()[:, None] * values

    def solve(self, values: Array) -> Array:
        """N^-1 @ values (n, k)."""
        return self.weights[:, None] * (values - self.at_rows(self.effects(values)))

    def log_det(self) -> Array:
        """log |N|, up to a constant."""
        return 0.0

    def draw(self, normals: Array) -> Array:
        """A draw from N(0, N), made of n + `effect_count` standard normals."""
        return self._variances() ** 0.5 * normals[: len(self.weights)]

    def normals_for(self, score: Array) -> Array:
        """The shortest normals whose `draw` is N @ score (n,). Not for a random effect."""
        return self._variances() ** 0.5 * score

    def effects(self, residuals: Array, normals: Array = None) -> Array:
        """The random effects (levels, d, k), given residuals (n, k): their mean, or a draw made of these normals."""
        return np.zeros((0, 0, residuals.shape[1]))

    def at_rows(self, effects: Array) -> Array:
        """What effects (levels, d, k) add to the rows: (n, k)."""
        return 0.0

    def effect_variance(self) -> Array:
        """That of `at_rows`, given the residuals: (n,)."""
        return 0.0

    # In NumPy
    @property
    def freedom(self) -> float:
        """The rows' total weight, less what any strata take."""
        return float(self.weights.sum())

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        """What any strata leave of values (n,) or (n, k)."""
        return values

    def take(self, index: Index) -> Self:
        return self.replace(weights=self.weights[index])

    def padded(self, length: int, few_levels: bool = False) -> Self:
        """Any levels are padded to the rows too, so that subsets share a compiled program, unless they must be few."""
        return self.replace(weights=pad(self.weights, length))

    def blocks(self, length: int) -> Iterator[Index]:
        """Sets of about `length` rows, between which N is zero."""
        return (slice(start, start + length) for start in range(0, len(self.weights), length))

    def no_grams(self, width: int, moves: bool) -> Grams:
        """Those of no rows, in the form that suits this noise. `moves` says whether the chains move its covariance."""
        return Grams(np.zeros((width, width)))

    def gram_parts(self) -> float:
        """`Grams.parts`, where the chains move the covariance."""
        return 0

    def gram(self, values: np.ndarray) -> np.ndarray:
        """values' N^-1 values."""
        within, levels = self.split(values)
        return self.grams(Grams(within), levels).within

    def split(self, values: np.ndarray) -> tuple[np.ndarray, list[LevelSums]]:
        """The part of values' N^-1 values that no covariance changes, and what the rest is made of."""
        is_plain = namespace(self.weights) is np and (self.weights == 1).all()
        weighted = values if is_plain else self.weights[:, None] ** 0.5 * values
        return weighted.T @ weighted, []

    def grams(self, within: Grams, levels: list[LevelSums]) -> Grams:
        """Put together what `split` gave."""
        return within

    def finished(self, grams: Grams) -> Grams:
        """Those of all the rows, ready to be factorised."""
        return grams

    def _variances(self) -> Array:
        return 1 / (self.weights + (1 - self.mask))


class GroupedNoise(RowNoise):
    """N = W^-1 + Z (I x R R') Z', for the columns Z of a grouping. Each level is solved by itself."""

    codes: Array  # (n,)
    loadings: Array  # (n, d)
    root: Array  # (d, d): R
    levels: int = static()

    @classmethod
    def of(cls, weights: np.ndarray, grouping: Grouping) -> "GroupedNoise":
        root = GUESSED_SD * np.eye(grouping.loadings.shape[1])
        return cls(weights, grouping.codes.astype(np.int32), grouping.loadings, root, grouping.levels)

    @property
    def clusters(self) -> np.ndarray:
        return self.codes

    @property
    def effect_count(self) -> int:
        return self.levels * len(self.root)

    def at(self, scales: Scales) -> Self:
        return self if scales.noise is None else self.replace(root=scales.noise)

    def covariance(self) -> Array:
        scaled = self.loadings @ self.root
        return super().covariance() + (self.codes[:, None] == self.codes) * (scaled @ scaled.T)

    def times(self, values: Array) -> Array:
        return super().times(values) + self.at_rows(_product(self.root @ self.root.T, self._totals(values)))

    def log_det(self) -> Array:
        return -2 * namespace(self.root, self.weights).log(self._inverse_roots().diagonal(0, 1, 2)).sum()

    def draw(self, normals: Array) -> Array:
        effects = normals[len(self.weights) :].reshape(self.levels, -1, 1)
        return super().draw(normals) + self.at_rows(_product(self.root, effects))[:, 0]

    def effects(self, residuals: Array, normals: Array = None) -> Array:
        spread = self._spreads()
        white = _product(spread.swapaxes(1, 2), self._totals(self.weights[:, None] * residuals))
        return _product(spread, white if normals is None else white + normals.reshape(white.shape))

    def at_rows(self, effects: Array) -> Array:
        if namespace(self.loadings, effects) is np:  # a sparse product writes the rows once
            return Grouping(self.codes, self.loadings, self.levels).sparse() @ effects.reshape(-1, effects.shape[2])
        return _product(self.loadings[:, None], effects[self.codes])[:, 0]

    def effect_variance(self) -> Array:
        return (self.at_rows(self._spreads()) ** 2).sum(1)

    def take(self, index: Index) -> Self:
        present, codes = np.unique(self.codes[index], return_inverse=True)
        own = {"codes": codes.astype(np.int32), "loadings": self.loadings[index], "levels": len(present)}
        return super().take(index).replace(**own)

    def padded(self, length: int, few_levels: bool = False) -> Self:
        levels = padded_size(self.levels) if few_levels else length
        own = {"codes": pad(self.codes, length), "loadings": pad(self.loadings, length), "levels": levels}
        return super().padded(length).replace(**own)

    def blocks(self, length: int) -> Iterator[Index]:
        order, ends = np.argsort(self.codes, kind="stable"), np.cumsum(np.bincount(self.codes))
        cuts = np.unique(ends[np.searchsorted(ends, np.arange(length, len(order), length))])
        return iter(np.split(order, cuts[cuts < len(order)]))

    def no_grams(self, width: int, moves: bool) -> Grams:
        return empty_grams(width, self._information()) if moves else Grams(np.zeros((width, width)))

    def gram_parts(self) -> float:
        return self.no_grams(0, moves=True).parts or self.effect_count / PRODUCT_SPEED

    def split(self, values: np.ndarray) -> tuple[np.ndarray, list[LevelSums]]:
        # Within the levels, it is what least squares on each level's loadings leaves.
        xp = namespace(values)
        sizes, axes = xp.linalg.eigh(self._information())
        known = sizes > 1e-12 * sizes[:, -1:]
        roots = xp.sqrt(xp.where(known, sizes, 1))
        whitening = axes * (known / roots)[:, None]
        sums = _product(whitening.swapaxes(1, 2), self._totals(values, self.weights))
        left = self.at_rows(-_product(whitening, sums))
        left += values
        within = super().split(left)[0]
        return within, [LevelSums(sums, (axes * (known * roots)[:, None]).swapaxes(1, 2))]

    def grams(self, within: Grams, levels: list[LevelSums]) -> Grams:
        return within.with_levels(LevelSums(*map(np.concatenate, zip(*levels, strict=True))), self.root)

    def _totals(self, values: Array, weights: Array = 1.0) -> Array:
        """Z' diag(weights) values, as (levels, d, k)."""
        each = [totals_by(self.codes, values, self.levels, weights * column) for column in self.loadings.T]
        return namespace(*each).stack(each, axis=1)

    def _information(self) -> Array:
        return self._totals(self.weights[:, None] * self.loadings)

    def _inverse_roots(self) -> Array:
        whitened = _product(self.root.T, _product(self._information(), self.root))
        return small_inverse_root(np.eye(len(self.root), dtype=whitened.dtype) + whitened)

    def _spreads(self) -> Array:
        """Roots (levels, d, d) of the effects' covariances, given the residuals."""
        return _product(self.root, self._inverse_roots().swapaxes(1, 2))


class StratifiedNoise(GroupedNoise):
    """A grouping whose variance is without limit, so that N^-1 centres the rows within each stratum, by weight."""

    @classmethod
    def of_strata(cls, weights: np.ndarray, strata: np.ndarray) -> "StratifiedNoise":
        """A very large stratum is dealt at random into several, each of which costs it one row's information."""
        sizes = np.bincount(strata)
        pieces = -(-sizes // LARGEST_STRATUM)
        piece = np.random.default_rng(0).integers(pieces[strata]) if pieces.max() > 1 else 0
        present, codes = np.unique(strata * pieces.max() + piece, return_inverse=True)
        return cls(weights, codes.astype(np.int32), np.ones((len(codes), 1)), None, len(present)).unbounded()

    def unbounded(self) -> Self:
        """With a variance that is vast beside these weights' own."""
        return self.replace(root=np.sqrt([[self.levels / (LEAK * self.weights.sum())]]))

    def times(self, values: Array) -> Array:
        """But for a constant in each stratum, which nothing sees."""
        return RowNoise.times(self, values)

    def normals_for(self, score: Array) -> Array:
        """A score adds up to zero in each stratum."""
        return namespace(score).append(super().normals_for(score), np.zeros(self.effect_count))

    @property
    def freedom(self) -> float:
        return free_weight(self.weights, self.codes)

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        return within(values, self.weights, self.codes)

    def finished(self, grams: Grams) -> Grams:
        """With more anchors than comparisons the matrix is singular, and a pass's rounding can take it below zero."""
        used = np.ix_(*[np.flatnonzero(grams.within.diagonal() > 0)] * 2)
        units = np.outer(*[np.sqrt(grams.within[used].diagonal())] * 2)
        scaled, whole = grams.within[used] / units, grams.within.copy()
        if np.isfinite(cholesky(scaled - LEAK / 100 * np.eye(len(scaled)))).all() or not np.isfinite(scaled).all():
            return grams
        sizes, axes = np.linalg.eigh(scaled)
        whole[used] += (axes * np.maximum(LEAK - sizes, 0)) @ axes.T * units
        return grams.replace(within=whole)


def _product(a: Array, b: Array) -> Array:
    """a @ b for many tiny matrices, which broadcasting multiplies faster."""
    first, *others = (a[..., k, None] * b[..., None, k, :] for k in range(a.shape[-1]))
    return sum(others, first)
