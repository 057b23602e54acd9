"""What is left of the rows once each stratum has a baseline of its own. `strata` are codes (n,), or None for none."""

import numpy as np

from fbkmr_jax.numerics.arrays import totals_by

ROUNDING = 1e-11  # of a column's size
NO_WEIGHT = 1e-200  # so that a stratum without weight has its plain mean


def stratum_means(values: np.ndarray, weights: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """The weighted mean of values (n,) or (n, k) in each row's stratum."""
    weights = weights + NO_WEIGHT
    shares = weights / np.bincount(strata, weights)[strata]
    return totals_by(strata, (shares * values.T).T, int(strata.max()) + 1)[strata]


def within(values: np.ndarray, weights: np.ndarray, strata: np.ndarray | None) -> np.ndarray:
    """Values less their `stratum_means`. A column that is constant in every stratum becomes exactly zero."""
    if strata is None or not values.size:
        return values
    left = values - stratum_means(values, weights, strata)
    return left * (np.abs(left).max(0) > ROUNDING * np.abs(values).max(0))


def free_weight(weights: np.ndarray, strata: np.ndarray | None) -> float:
    """The total weight, less what the baselines take: one row's from each stratum."""
    if strata is None:
        return float(weights.sum())
    return float(weights.sum() - weights @ (weights / (np.bincount(strata, weights)[strata] + NO_WEIGHT)))
