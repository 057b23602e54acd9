"""The mean and sd of h over an even grid.

A draw of h is smooth, so a few Chebyshev nodes usually determine it over a surface's thousands of points. That is
checked at points of the grid, and where it fails every point is evaluated.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

NODES = (9, 17, 33)  # along an axis; each set holds the one before
CHECKED = 24  # points, beside the corners' neighbours
TOLERANCE = 0.02  # in posterior sds; the Monte Carlo error of a mean of 2,500 independent draws
BLOCK = 4096  # points whose draws are held at once

Draws = Callable[[np.ndarray], np.ndarray]  # from points (points, axes) in [-1, 1] to (draws, points)


def lattice(axis: np.ndarray, axes: int) -> np.ndarray:
    """Every combination (points, axes) of an axis's values, the first axis fastest."""
    return np.column_stack([values.ravel() for values in np.meshgrid(*[axis] * axes, indexing="ij")][::-1])


def mean_and_sd(draws_at: Draws, points: int, axes: int) -> np.ndarray:
    """(2, points ** axes), over the lattice of `points` even steps from -1 to 1."""
    axis = np.linspace(-1, 1, points)
    grid = lattice(axis, axes)
    counts = [count for count in NODES if 2 * (count**axes + CHECKED) < len(grid)]
    if counts and (found := _interpolated(draws_at, axis, axes, counts)) is not None:
        return found
    return np.hstack([_moments(draws_at(grid[start : start + BLOCK])) for start in range(0, len(grid), BLOCK)])


def _interpolated(draws_at: Draws, axis: np.ndarray, axes: int, counts: list[int]) -> np.ndarray | None:
    grid = lattice(axis, axes)
    near_corner = np.isin(grid, axis[[1, -2]]).all(1)
    checked = np.union1d(np.random.default_rng(0).choice(len(grid), CHECKED), np.flatnonzero(near_corner))
    truth = draws_at(grid[checked])
    # The uncertainty of h's level cancels from its shape, so it does not count as room for error.
    room = TOLERANCE * (truth - truth.mean(1, keepdims=True)).std(0) + 1e-12 * np.abs(truth).max()
    values = np.empty((len(truth), 0))
    for count in counts:
        known = (lattice(np.arange(count), axes) % 2 == 0).all(1) & (count != counts[0])
        before, values = values, np.empty((len(truth), count**axes))
        values[:, known], values[:, ~known] = before, draws_at(lattice(chebpts2(count), axes)[~known])
        along = chebvander(axis, count - 1) @ np.linalg.inv(chebvander(chebpts2(count), count - 1))
        weights = reduce(np.kron, [along] * axes)
        if (np.abs(_moments(values @ weights[checked].T) - _moments(truth)) <= room).all():
            variance = ((weights @ np.cov(values, rowvar=False)) * weights).sum(1)
            return np.array([weights @ values.mean(0), np.sqrt(np.maximum(variance, 0))])
    return None


def _moments(draws: np.ndarray) -> np.ndarray:
    return np.array([draws.mean(0), draws.std(0, ddof=1)])
