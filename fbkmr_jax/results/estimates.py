"""From draws to the columns estimate, sd, lower and upper, a block of profiles at a time."""

from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError
from fbkmr_jax.runtime.workers import cores, local_workers

COLUMNS = ["estimate", "sd", "lower", "upper"]
BLOCK = 512  # profiles; memory is this many times the draws, however many are asked for


def tails(level: float) -> tuple[float, float]:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise DataError(f"level must be between 0 and 1 (0.95 for 95% intervals), not {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def summarise(draws: np.ndarray, level: float) -> np.ndarray:
    """The four COLUMNS (4, quantities) of draws (draws, quantities). One draw has no sd or interval."""
    ends = tails(level)
    if len(draws) == 1:
        return np.vstack([draws, np.full((3, draws.shape[1]), np.nan)])
    by_quantity = np.sort(np.ascontiguousarray(draws.T))
    return np.vstack([by_quantity.mean(1), by_quantity.std(1, ddof=1), np.quantile(by_quantity, ends, axis=1)])


def in_blocks(compute: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
    """Join compute(block) along its last axis over blocks of range(count), on every core."""
    size = min(BLOCK, max(16, -(-count // cores())))
    with local_workers(cores()) as workers:
        blocks = ((slice(start, start + size),) for start in range(0, max(count, 1), size))
        return np.concatenate(list(workers.map(compute, blocks)), axis=-1)


def estimate_table(draws: Callable[[slice], np.ndarray], count: int, level: float) -> pd.DataFrame:
    tails(level)
    return pd.DataFrame(in_blocks(lambda block: summarise(draws(block), level), count).T, columns=COLUMNS)
