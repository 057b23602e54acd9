"""A problem whose kernel's inputs change with every sweep, while its columns stay."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse import csc_array

from fbkmr_jax.indexing.kernel_passes import features
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.terms import Grouping, TermColumns
from fbkmr_jax.numerics.arrays import pad, small_inverse_root
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.grams import Grams, LevelSums
from fbkmr_jax.solvers.noise import GroupedNoise
from fbkmr_jax.solvers.planning import Plan
from fbkmr_jax.solvers.rows import Rows

BLOCK_VALUES = 2**20  # of further columns, held at once
RIDGE = 1e-10  # on the features, of their own squares: there may be more of them than rows
STEADYING = 2e-6  # the same for a surrogate in float32, whose error the tests correct


class Columns:
    """The rows' columns C = [the terms', X, y]. Their products with one another are made once."""

    def __init__(self, rows: Rows, noise_moves: bool) -> None:
        self.rows, self.count, noise = rows, len(rows.z), rows.noise
        self.width, self.x = rows.term_width + rows.columns.shape[1], np.ascontiguousarray(rows.columns.T)
        self.root_weights, self.is_weighted = np.sqrt(noise.weights), bool((noise.weights != 1).any())
        self.noise_moves, self._empty = noise_moves, dict[int, Grams]()
        self.eliminated: list[TermColumns] = []
        if isinstance(noise, GroupedNoise):
            self.eliminated = [grouping := Grouping(noise.codes, noise.loadings, noise.levels)]
            self.of_levels = grouping.sparse()
            self.level_roots = noise.split(np.zeros((self.count, 1)))[1][0].roots
            self.whitening = np.linalg.pinv(self.level_roots.swapaxes(1, 2))
        self.own = self._sums(lambda block: rows.take(block).dense().copy(), self.width, squared=False)[1]

    def grams(self, values: Callable[[slice], np.ndarray], width: int) -> Grams:
        """Those of [further columns, C]. `values` makes a block (rows, width) of them, which may be overwritten."""
        among, across = self._sums(values, width)
        among[np.diag_indices(width)] *= 1 + RIDGE
        totals = np.hstack([across, self.own])
        within = np.vstack([np.hstack([among, across[: self.width].T]), totals[: self.width]])
        if not self.eliminated:
            return Grams(within)
        noise, sums = (
            self.rows.noise,
            self.whitening @ totals[self.width :].reshape(len(self.whitening), -1, len(within)),
        )
        if width not in self._empty:
            self._empty[width] = noise.no_grams(len(within), self.noise_moves)
        flat = sums.reshape(-1, len(within))
        centred = self._empty[width].replace(within=within - flat.T @ flat)
        return noise.finished(noise.grams(centred, [LevelSums(sums, self.level_roots)]))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """C' values (n,), without y."""
        of_terms = [_totals(term, values) for term in self.rows.terms]
        return np.concatenate([*of_terms, self.x[:-1] @ values])

    def _sums(self, values: Callable[[slice], np.ndarray], width: int, squared: bool = True) -> list[np.ndarray]:
        """The values' weighted products with themselves, and with [C, the eliminated grouping's columns]."""
        among, across, step = np.zeros((width, width)), np.zeros(()), max(256, BLOCK_VALUES // width)
        for block in (slice(first, first + step) for first in range(0, self.count, step)):
            own = values(block)
            roots = self.root_weights[block].astype(own.dtype)
            if self.is_weighted:
                own *= roots[:, None]
            if squared:
                among += own.T @ own
            terms, eliminated = (
                [_crossed(term, block, roots, own) for term in some] for some in (self.rows.terms, self.eliminated)
            )
            of_x = (self.x[:, block] * roots).astype(own.dtype, copy=False) @ own
            across = across + np.vstack([*terms, of_x, *eliminated], dtype=float)
        return [among, across]


class Adjusted(NamedTuple):
    """What is left of some values, once C's coefficients are fitted to them under their prior."""

    beta: np.ndarray
    squares: float  # with beta integrated out
    slope: np.ndarray  # (n,): half that of the squares in the values


class Adjuster:
    """Fits the columns to any values, at one value of the scales."""

    def __init__(self, columns: Columns, scales: Scales, root: np.ndarray) -> None:
        """`root` is the Cholesky factor of the coefficients' posterior precision."""
        self.columns, self.root, noise = columns, root, columns.rows.noise.at(scales)
        if isinstance(noise, GroupedNoise):  # its own `solve` would make these again for every pass
            scaled = columns.level_roots @ noise.root
            inverse = small_inverse_root(np.eye(len(noise.root)) + scaled.swapaxes(1, 2) @ scaled) @ noise.root.T
            self.covariances = inverse.swapaxes(1, 2) @ inverse

    def adjust(self, values: np.ndarray) -> Adjusted:
        solved = self._solve(values)
        if not len(self.root):
            return Adjusted(np.zeros(0), values @ solved, solved)
        beta = cho_solve((self.root, True), totals := self.columns.totals(solved), check_finite=False)
        return Adjusted(beta, values @ solved - totals @ beta, self._solve(values - self.columns.rows.times(beta)))

    def _solve(self, values: np.ndarray) -> np.ndarray:
        """N^-1 values."""
        columns, weights = self.columns, self.columns.rows.weights
        if columns.eliminated:
            totals = columns.of_levels.T @ (weights * values if columns.is_weighted else values)
            effects = np.einsum("gij,gj->gi", self.covariances, totals.reshape(len(self.covariances), -1))
            values = values - columns.of_levels @ effects.ravel()
        return weights * values if columns.is_weighted else values


class IndexedProblem(Problem):
    _columns: Columns | None = None
    _single = False
    held = None  # its inputs change with every sweep, so its passes are the host's

    def algebra(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    @property
    def columns(self) -> Columns:
        """Under the present approximation."""
        if self._columns is None or self._columns.rows.columns is not self.rows.columns:
            self._columns = Columns(self.rows, self._noise_moves)
        return self._columns

    def at(self, z: np.ndarray, single: bool = False) -> Self:
        """A copy with these inputs (inputs, n), whose passes are in float32 if `single`."""
        columns, moved = self.columns, copy.copy(self)
        moved.rows, moved.data = self.rows._replace(z=z.T), self.data._replace(rows=self.data.rows._replace(z=z.T))
        moved._grams, moved._columns, moved._single = None, columns, single
        return moved

    def grams(self, basis: Basis) -> Grams:
        if self._grams is None or self._grams[0] is not basis:
            z, projection = (
                self.rows.z.T,
                np.ascontiguousarray(basis.projection(), np.float32 if self._single else float),
            )
            self._grams = (
                basis,
                self.columns.grams(lambda rows: features(basis, projection, z[:, rows]), len(projection)),
            )
        return self._grams[1]

    def steadied(self, plan: Plan) -> Self:
        """A copy for a surrogate, which takes the intercept out of the features. Float32 would leave less than none."""
        assert plan.basis is not None
        grams, steady = self.grams(plan.basis), copy.copy(self)
        if self._single:
            ridge = STEADYING * np.diag(pad(grams.within.diagonal()[: len(plan.basis.anchors)], len(grams.within)))
            steady._grams = plan.basis, grams.replace(within=grams.within + ridge)
        return steady


def _totals(term: TermColumns, values: np.ndarray) -> np.ndarray:
    if isinstance(term, Grouping):
        return np.column_stack([np.bincount(term.codes, own * values, term.levels) for own in term.loadings.T]).ravel()
    return np.bincount(term.codes, values, len(term.table)) @ term.table


def _crossed(term: TermColumns, block: slice, factors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(the term's columns * factors)' values, in one block of rows."""
    codes = term.codes[block]
    if isinstance(term, Grouping):
        size = term.loadings.shape[1]
        places, entries = size * codes[:, None] + np.arange(size), factors[:, None] * term.loadings[block]
        starts = size * np.arange(len(codes) + 1)
        return (
            csc_array((entries.ravel().astype(values.dtype), places.ravel(), starts), (term.width, len(codes))) @ values
        )
    if 2 * len(term.table) > len(codes):
        return (factors[:, None] * term.table[codes]).T @ values
    return term.table.T @ (
        csc_array((factors, codes, np.arange(len(codes) + 1)), (len(term.table), len(codes))) @ values
    )
