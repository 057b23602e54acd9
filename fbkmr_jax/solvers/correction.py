"""What brings a surrogate likelihood closer to the accurate one. The test makes up for whatever is left."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import namespace

RIDGE = 2.0  # in draws
WORST = 4.0  # the most that one draw's error counts for


class Correction(NamedTuple):
    """About half of a surrogate's error is a plain trend in lambda and r.

    This is linear in each predictor between its bounds, and flat beyond, so that it cannot lure a chain away.
    """

    slopes: Array  # (predictors,)
    low: Array
    high: Array

    def at(self, r: Array, lambda_: Array) -> Array:
        return namespace(r, self.low).clip(_predictors(r, lambda_), self.low, self.high) @ self.slopes


class Profiles(NamedTuple):
    """A surrogate holds the terms' parameters at typical values. A table then adds the log likelihood of each."""

    held: Array  # (parameters,)
    grids: Array  # (parameters, points), rising
    values: Array  # (parameters, points)

    def at(self, terms: Array) -> Array:
        xp = namespace(terms, self.grids)
        return sum(xp.interp(terms[k], self.grids[k], self.values[k]) for k in range(len(self.held)))


def fit_correction(r: np.ndarray, lambda_: np.ndarray, errors: np.ndarray) -> tuple[Correction, np.ndarray]:
    """The correction that cancels most of these errors (draws,), and what is left of each, fitted without it."""
    predictors = _predictors(r, lambda_)
    low, high = np.quantile(predictors, [0.02, 0.98], axis=0)
    predictors, errors = np.clip(predictors, low, high), np.clip(errors - np.median(errors), -WORST, WORST)
    scale = np.where(high > low, predictors.std(0), np.inf)
    design = np.column_stack([(predictors - predictors.mean(0)) / scale, np.ones(len(predictors))])
    solution = np.linalg.solve(design.T @ design + RIDGE * np.eye(design.shape[1]), design.T)
    leverage = (design * solution.T).sum(1)
    return Correction(-(solution @ errors)[:-1] / scale, low, high), (errors - design @ solution @ errors) / (
        1 - leverage
    )


def _predictors(r: Array, lambda_: Array) -> Array:
    xp = namespace(r, lambda_)
    return xp.concatenate(
        [xp.sqrt(xp.abs(r)), xp.stack([xp.log(lambda_), xp.sqrt(lambda_ * xp.abs(r).sum(-1))], -1)], -1
    )
