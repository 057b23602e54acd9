"""Whether the rows of a group are alike, and by how much that widens the exposures' slopes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from fbkmr_jax.analyses.slope_scores import SlopeScores
from fbkmr_jax.numerics.arrays import totals_by

ALIKE_P = 0.001  # for the groups' exposures, all together


class Clustering:
    """Judges groupings of some rows. A grouping is codes (n,) from 1, with 0 for a row in no group.

    Pairs of rows within one `psu` are allowed for already, so only the other pairs count.
    """

    def __init__(self, scores: SlopeScores, psu: np.ndarray | None = None) -> None:
        self.residual, self.exposures, self.psu = scores.residual / (scores.residual.std() or 1), scores.exposures, psu
        self.slopes = self.residual[:, None] * self.exposures
        self._squares, self._fourths = self.residual**2, np.square(self.residual**2)
        self._plain = _squared(self.slopes if psu is None else _totals(psu, self.slopes))
        self._spread = self.exposures.var(0) + 1e-300

    def p_value(self, codes: np.ndarray) -> float:
        """Of the products of residuals within groups, over their own sd, so that the variances need not be equal."""
        residual, squares, fourths = self.residual, self._squares, self._fourths
        if self.psu is not None:
            cell, codes = self._cells(codes, self.psu)
            residual = np.bincount(cell, residual)
            squares, fourths = residual**2, np.square(residual**2)
        sizes = np.maximum(np.bincount(codes)[1:], 1)
        total, square, fourth = (np.bincount(codes, values)[1:] for values in (residual, squares, fourths))
        excess, variance = ((total**2 - square) / sizes).sum(), 2 * ((square**2 - fourth) / sizes**2).sum()
        if not variance > 1e-9:
            return 1.0
        # The chi-squared with this mean and variance has about the right skew.
        degrees = 2 * (square / sizes)[sizes > 1].sum() ** 2 / variance
        return float(chdtrc(degrees, max(degrees + excess * np.sqrt(2 * degrees / variance), 0)))

    def ratio(self, codes: np.ndarray) -> float:
        """The cluster-robust sd of a slope over the plain one: the largest among the exposures that groups share.

        For any other exposure it is 1 but for chance, however much the groups' residuals differ.
        """
        between = self._between(codes, self.exposures)
        shared = chdtrc(between.groups, between.squares / self._spread) < ALIKE_P / len(self._spread)
        if not shared.any():
            return 1.0
        if self.psu is None:
            counted = np.einsum("n,nq,nq->q", codes > 0, self.slopes, self.slopes)
        else:
            cell, of_cell = self._cells(codes, self.psu)
            counted = _squared(_totals(cell, self.slopes)[of_cell > 0])
        added = (_squared(_totals(codes, self.slopes)[1:]) - counted) / (self._plain + 1e-300)
        return float(np.sqrt(max(1 + added[shared].max(), 0)))

    def is_smooth(self, levels: np.ndarray, bins: np.ndarray) -> bool:
        """Whether bins of neighbouring levels differ at least twice as much as their levels alone would make them."""
        fine, coarse = (self._between(codes, self.residual[:, None]) for codes in (levels, bins))
        within = (fine.squares - coarse.squares) / max(fine.groups - coarse.groups, 1)
        return bool(coarse.squares[0] / coarse.groups > 2 * within[0])

    @staticmethod
    def _between(codes: np.ndarray, values: np.ndarray) -> "_Between":
        sizes = np.bincount(codes)[1:]
        squares = (1 / np.maximum(sizes, 1)) @ _totals(codes, values)[1:] ** 2
        return _Between(squares, max(int(np.count_nonzero(sizes)), 1))

    @staticmethod
    def _cells(codes: np.ndarray, psu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's combination of group and PSU, and each combination's group."""
        groups = int(codes.max()) + 1
        cell, present = pd.factorize(psu.astype(np.int64) * groups + codes)
        return cell, present % groups


class _Between(NamedTuple):
    squares: np.ndarray
    groups: int


def _totals(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return totals_by(codes, values, codes.max() + 1)


def _squared(values: np.ndarray) -> np.ndarray:
    return np.einsum("nq,nq->q", values, values)
