"""From draws to the columns estimate, sd, lower and upper, a block of profiles at a time."""

from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError
from fbkmr_jax.posterior.convergence import FEWEST_DRAWS
from fbkmr_jax.posterior.record import Record
from fbkmr_jax.runtime.workers import cores, local_workers

COLUMNS = ["estimate", "sd", "lower", "upper"]
EFFECT_COLUMNS = [*COLUMNS, "mcse"]
BLOCK = 512  # profiles; memory is this many times the draws, however many are asked for


def tails(level: float) -> tuple[float, float]:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise DataError(f"level must be between 0 and 1 (0.95 for 95% intervals), not {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def summarise(draws: np.ndarray, level: float, median: bool = False, stratified: bool = False) -> np.ndarray:
    """The four COLUMNS (4, quantities) of draws (draws, quantities). One draw has no sd or interval."""
    ends = np.array(tails(level))
    if len(draws) == 1:
        return np.vstack([draws, np.full((3, draws.shape[1]), np.nan)])
    by_quantity = np.sort(np.ascontiguousarray(draws.T))
    centre = np.median(by_quantity, axis=1) if median else by_quantity.mean(1)
    if stratified:  # each draw stands for the middle of its share
        ends = np.clip((ends * len(draws) - 0.5) / (len(draws) - 1), 0, 1)
    return np.vstack([centre, by_quantity.std(1, ddof=1), np.quantile(by_quantity, ends, axis=1)])


def effect_columns(record: Record) -> list[str]:
    return EFFECT_COLUMNS if record.imputations == 1 else [*EFFECT_COLUMNS, "between"]


def between_share(draws: np.ndarray, imputations: int) -> np.ndarray:
    """The share of each column's variance that lies between the imputations."""
    between, total = _by_imputation(draws, imputations).mean(1).var(0), draws.var(0)
    return np.divide(between, total, out=0 * total, where=total > 0)


def summarise_effect(draws: np.ndarray, level: float, record: Record, median: bool) -> np.ndarray:
    """The `effect_columns` (columns, quantities). A ratio's mean is led by its long tail, so it takes the `median`."""
    columns = summarise(draws, level, median)
    between = []
    if record.imputations > 1:
        between = [between_share(np.log(draws) if median else draws, record.imputations)]
    if not median or not draws.size:
        return np.vstack([columns, error_of_mean(draws, record), *between])
    # How far the median moves as the share of draws below it moves by its own error.
    margin = error_of_mean((draws <= columns[0]).astype(float), record)
    ranks = np.round((0.5 + np.outer([-1, 1], np.minimum(np.nan_to_num(margin), 0.5))) * (len(draws) - 1)).astype(int)
    below, above = np.take_along_axis(np.sort(draws, axis=0), ranks, axis=0)
    return np.vstack([columns, np.where(np.isnan(margin), np.nan, (above - below) / 2), *between])


def _by_imputation(draws: np.ndarray, imputations: int) -> np.ndarray:
    return draws.reshape(imputations, len(draws) // imputations, draws.shape[1])


def error_of_mean(draws: np.ndarray, record: Record) -> np.ndarray:
    """The Monte Carlo error of each column's mean, from the chains' autocorrelations and their disagreement."""
    from numpyro.diagnostics import effective_sample_size  # it takes all columns at once, where ArviZ loops

    chains, length = record.draws.sigma2.shape
    if length < FEWEST_DRAWS or not draws.size:
        return np.full(draws.shape[1], np.nan)
    if record.diagnostics["combine"] == "mixture":  # each subset's share is fixed, so their differences add no error
        draws = draws.copy()
        for part in record.surface.parts:
            draws[part.draw] -= draws[part.draw].mean(0)
    if record.imputations > 1:  # nor do the imputations'
        own = _by_imputation(draws, record.imputations)
        draws = (own - own.mean(1, keepdims=True)).reshape(draws.shape)
    sd = draws.std(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        ess = effective_sample_size(draws.reshape(chains, length, -1))
    return np.where(sd == 0, 0, sd / np.sqrt(np.where(ess > 0, np.minimum(ess, len(draws)), len(draws))))


def in_blocks(compute: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
    """Join compute(block) along its last axis over blocks of range(count), on every core."""
    size = min(BLOCK, max(16, -(-count // cores())))
    with local_workers(cores()) as workers:
        blocks = ((slice(start, start + size),) for start in range(0, max(count, 1), size))
        return np.concatenate(list(workers.map(compute, blocks)), axis=-1)


def estimate_table(
    draws: Callable[[slice], np.ndarray], count: int, level: float, median: bool = False
) -> pd.DataFrame:
    tails(level)
    return pd.DataFrame(in_blocks(lambda block: summarise(draws(block), level, median), count).T, columns=COLUMNS)
