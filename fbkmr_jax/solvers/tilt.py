"""A fitted correction to a cheap likelihood. About half of its error is a plain trend in lambda and r."""

from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.arrays import namespace

RIDGE = 2.0  # in draws
WORST = 4.0  # the most that one draw's error counts for


class Tilt(NamedTuple):
    """Linear in each term between its bounds, and flat beyond, so that it cannot lure a chain away."""

    slopes: Any  # (terms,)
    low: Any
    high: Any

    def at(self, r: Any, lambda_: Any) -> Any:
        return namespace(r, self.low).clip(_terms(r, lambda_), self.low, self.high) @ self.slopes


def fit_tilt(r: np.ndarray, lambda_: np.ndarray, errors: np.ndarray) -> tuple[Tilt, np.ndarray]:
    """The tilt that cancels most of these errors (draws,), and what is left of each when it has no say in the fit."""
    terms = _terms(r, lambda_)
    low, high = np.quantile(terms, [0.02, 0.98], axis=0)
    terms, errors = np.clip(terms, low, high), np.clip(errors - np.median(errors), -WORST, WORST)
    scale = np.where(high > low, terms.std(0), np.inf)
    design = np.column_stack([(terms - terms.mean(0)) / scale, np.ones(len(terms))])
    solution = np.linalg.solve(design.T @ design + RIDGE * np.eye(design.shape[1]), design.T)
    leverage = (design * solution.T).sum(1)
    return Tilt(-(solution @ errors)[:-1] / scale, low, high), (errors - design @ solution @ errors) / (1 - leverage)


def _terms(r: Any, lambda_: Any) -> Any:
    xp = namespace(r, lambda_)
    return xp.concatenate([xp.sqrt(r), xp.stack([xp.log(lambda_), xp.sqrt(lambda_ * r.sum(-1))], -1)], -1)
