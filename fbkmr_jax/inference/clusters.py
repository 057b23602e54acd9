"""The sampling variance of a total, from its PSUs' totals within strata, as for PSUs drawn with replacement."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from fbkmr_jax.numerics.arrays import totals_by

BLOCK = 8192  # rows, or PSUs
SCALE_TAIL = 1e-3  # the t's scale is capped here, which leaves its intervals as they are and gives it a mean


class Clusters(NamedTuple):
    """A PSU need have no rows. One that is alone in its stratum is centred on the mean of all."""

    psu: np.ndarray  # (n,) codes
    stratum: np.ndarray  # (PSUs,) codes
    degrees_of_freedom: int

    def covariance(self, values: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """That of the column totals of a matrix (n, k), which `values` gives for a few rows at a time."""
        sizes, order = np.bincount(self.stratum), np.argsort(self.psu, kind="stable")
        inflation, lonely = sizes / np.maximum(sizes - 1, 1), sizes == 1
        firsts = range(0, len(self.stratum), BLOCK)
        by_stratum, squares = np.zeros((len(sizes), 1)), np.zeros((1, 1))
        for first, rows in zip(firsts, np.split(order, np.searchsorted(self.psu[order], firsts[1:])), strict=True):
            if len(rows):
                strata, pieces = self.stratum[first : first + BLOCK], np.split(rows, range(BLOCK, len(rows), BLOCK))
                totals = np.asarray(sum(totals_by(self.psu[i] - first, values(i), len(strata)) for i in pieces))
                squares = squares + totals.T @ (inflation[strata, None] * totals)
                by_stratum = by_stratum + totals_by(strata, totals, len(sizes))
        alone, others = by_stratum[lonely], by_stratum[~lonely]
        centred = alone - by_stratum.sum(0) / len(self.stratum)
        return squares - others.T @ (others / (sizes[~lonely, None] - 1)) - alone.T @ alone + centred.T @ centred

    def multipliers(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Normal draws (count, n) whose product with any matrix has its `covariance`."""
        sizes, normals = np.bincount(self.stratum), rng.standard_normal((len(self.stratum), count))
        own = sizes[self.stratum, None]
        means = totals_by(self.stratum, normals, len(sizes))[self.stratum] / own
        drawn = np.where(own == 1, normals, (normals - means) * np.sqrt(own / np.maximum(own - 1, 1)))
        return (drawn - drawn.mean(0))[self.psu].T

    def t_scales(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Factors (count,) that turn normal draws into t's."""
        freedom = self.degrees_of_freedom
        return np.sqrt(freedom / np.maximum(rng.chisquare(freedom, count), chdtri(freedom, 1 - SCALE_TAIL)))
