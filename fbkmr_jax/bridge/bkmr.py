"""The quantities that a bkmr script asks for and that are not among a fit's own tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import fbkmr_jax as fb
from fbkmr_jax.bridge.grids import BLOCK, lattice, mean_and_sd
from fbkmr_jax.bridge.pool import Pool, unwarned

MOST_COVARIED = 15_000  # profiles; their covariance matrix takes 1.8 GB


def draws(fit: "fb.Fit") -> dict[str, Any]:
    """The parameters under bkmr's names, each (draws, components), with the `chains` end to end as in `h_draws`."""
    posterior = fit.to_arviz(predictive_rows=0).posterior
    count = posterior.sizes["chain"] * posterior.sizes["draw"]

    def joined(*names: str, absent: float = np.nan) -> np.ndarray:
        found = [posterior[name].to_numpy().reshape(count, -1) for name in names if name in posterior]
        return np.hstack(found, dtype=float) if found else np.full((count, 1), absent)

    return {
        "sigsq.eps": joined("sigma2", absent=1.0),
        "beta": joined("beta", absent=0.0),
        "lambda": joined("lambda", "lambda_subject"),
        "r": joined("r"),
        "delta": joined("eta"),
        "chains": posterior.sizes["chain"],
    }


def h_draws(pool: Pool, profiles: pd.DataFrame) -> np.ndarray:
    """(draws, profiles)"""
    return np.hstack(list(_h_blocks(pool, profiles)))


def h_estimates(pool: Pool, profiles: pd.DataFrame, quantiles: list[float]) -> np.ndarray:
    """The mean, sd and quantiles of h: (profiles, 2 + quantiles)."""
    return np.hstack(
        [np.vstack([h.mean(0), h.std(0, ddof=1), np.quantile(h, quantiles, axis=0)]) for h in _h_blocks(pool, profiles)]
    ).T


def moments(pool: Pool, profiles: pd.DataFrame) -> dict[str, np.ndarray]:
    """The posterior mean (profiles,) and covariance (profiles, profiles) of h."""
    if len(profiles) > MOST_COVARIED:
        raise fb.DataError(
            f"The covariance of h at {len(profiles):,} rows would take {8e-9 * len(profiles) ** 2:.1f} GB. Give at "
            f"most {MOST_COVARIED:,} rows in Znew, or get each row's mean and sd from fit$fbkmr$h(profiles)."
        )
    h = pool.h_draws(profiles)
    return {"postmean": h.mean(0), "postvar": np.atleast_2d(np.cov(h, rowvar=False))}


def surface(
    pool: Pool,
    exposures: pd.DataFrame,
    moving: list[int],
    held: list[float],
    points: int,
    reach: float,
    center: bool,
) -> dict[str, Any]:
    """h over an even grid of the `moving` exposures' ranges, the first fastest, with each other at its quantile `held`.

    `est` is centred on the whole grid's mean, and `se` is the sd of h itself. Both are NaN at a point further than
    `reach` from every observation.
    """
    observed = exposures.to_numpy(float)
    low, high = observed[:, moving].min(0), observed[:, moving].max(0)
    profile = [np.quantile(column, q) for column, q in zip(observed.T, held, strict=True)]

    def draws_at(unit: np.ndarray) -> np.ndarray:
        profiles = np.tile(profile, (len(unit), 1))
        profiles[:, moving] = low + (high - low) * (unit + 1) / 2
        return pool.h_draws(pd.DataFrame(profiles, columns=exposures.columns))

    with unwarned():  # `reach` says where a grid has left the data
        mean, sd = mean_and_sd(draws_at, points, len(moving))
    grid = np.take_along_axis(np.linspace(low, high, points), lattice(np.arange(points), len(moving)), axis=0)
    far = KDTree(observed[:, moving]).query(grid)[0] > reach
    if center:
        mean -= mean.mean()
    return {"grid": grid, "est": np.where(far, np.nan, mean), "se": np.where(far, np.nan, sd)}


def _h_blocks(pool: Pool, profiles: pd.DataFrame) -> Iterator[np.ndarray]:
    return (pool.h_draws(profiles.iloc[start : start + BLOCK]) for start in range(0, len(profiles), BLOCK))
