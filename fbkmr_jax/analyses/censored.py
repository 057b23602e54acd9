"""Drawing values that are known only to lie under a limit, from a censored normal regression."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import log_ndtr, ndtri_exp

RIDGE = 1e-2  # on predictors of sd 1: it matters only for a level whose rows are all under the limit
NEWTON_STEPS = 60


class Regression(NamedTuple):
    """The mode of (coefficients, 1) / sd, in which the likelihood is concave (Olsen 1978), and its curvature."""

    mode: np.ndarray  # (predictors + 1,)
    root: np.ndarray  # the lower Cholesky factor of the information


def fit_censored(x: np.ndarray, y: np.ndarray, below: np.ndarray) -> Regression:
    """Regress y (n,) on x (n, predictors). Where `below`, y is a limit that the value lies under."""
    columns, measured = np.column_stack([-x, y]), int((~below).sum())
    hidden, seen = columns[below], columns[~below]
    quadratic = seen.T @ seen + RIDGE * np.eye(columns.shape[1])

    def log_posterior(point: np.ndarray) -> float:
        if point[-1] <= 0:
            return -np.inf
        return measured * np.log(point[-1]) - point @ quadratic @ point / 2 + log_ndtr(hidden @ point).sum()

    point = np.eye(columns.shape[1])[-1]
    for _ in range(NEWTON_STEPS):
        at = hidden @ point
        hazard = np.exp(-(at**2) / 2 - log_ndtr(at)) / np.sqrt(2 * np.pi)
        score = hidden.T @ hazard - quadratic @ point
        information = quadratic + (hidden.T * (hazard * (hazard + at))) @ hidden
        score[-1] += measured / point[-1]
        information[-1, -1] += measured / point[-1] ** 2
        root = np.linalg.cholesky(information)
        step = cho_solve((root, True), score)
        if score @ step < 1e-6:
            break
        height = log_posterior(point)
        while log_posterior(point + step) < height:
            step /= 2
        point = point + step
    return Regression(point, root)


def draw_below(x: np.ndarray, y: np.ndarray, below: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Values for the rows `below`, under parameters that are themselves drawn. The intercept is added here."""
    varies = np.ptp(x, axis=0) > 0
    x = np.column_stack([np.ones(len(x)), (x[:, varies] - x[:, varies].mean(0)) / x[:, varies].std(0)])
    centre, unit = y.mean(), y.std()
    y = (y - centre) / unit
    mode, root = fit_censored(x, y, below)
    point = np.zeros(len(mode))
    while point[-1] <= 0:
        point = mode + solve_triangular(root.T, rng.standard_normal(len(mode)))
    mean = x[below] @ point[:-1]
    noise = ndtri_exp(log_ndtr(point[-1] * y[below] - mean) - rng.standard_exponential(len(mean)))
    return centre + unit * (mean + noise) / point[-1]
