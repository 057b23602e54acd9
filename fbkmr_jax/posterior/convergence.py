"""R-hat, effective sample sizes and Monte Carlo errors, as Vehtari et al. (2021) define them.

They equal ArviZ's, which takes longer to import than many fits take to sample, and handles one column at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

RARELY_INCLUDED = 0.02  # below this PIP, an r is nearly always zero, and its R-hat and ESS are noise
FEWEST_DRAWS = 8  # a chain shorter than this has no diagnostics


class InclusionSummary(NamedTuple):
    """PIPs and their Monte Carlo errors, each (exposures,)."""

    pip: np.ndarray
    mcse: np.ndarray
    group_pip: np.ndarray
    group_mcse: np.ndarray
    conditional_mcse: np.ndarray


def r_hat(samples: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat of each column of (chains, draws, columns); NaN for a constant."""
    if len(samples) == 1:
        half = samples.shape[1] // 2
        samples = samples[0, : 2 * half].reshape(2, half, samples.shape[2])
    return _each_column(_r_hat, samples)


def ess(samples: np.ndarray, method: str = "bulk") -> np.ndarray:
    """The effective sample size of each column of (chains, draws, columns); NaN for a constant."""
    return _each_column(lambda x: _ess(_normal_scores(_split(x)) if method == "bulk" else _split(x)), samples)


def mcse(samples: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of each column's mean."""
    sd = samples.std((0, 1))
    return np.where((sd == 0) & (samples.shape[1] >= FEWEST_DRAWS), 0, sd / np.sqrt(ess(samples, "mean")))


def summarise_inclusion(included: np.ndarray, membership: np.ndarray) -> InclusionSummary:
    """Summarise draws of included (chains, draws, exposures), given which exposures share a group."""
    own = included.astype(float)
    group = own @ membership
    pip, group_pip = own.mean((0, 1)), group.mean((0, 1))
    # An exposure that never changed state may still do so once in as many draws again.
    own_mcse = np.maximum(mcse(own), 1 / included[..., 0].size)
    if membership.sum() == len(membership):
        return InclusionSummary(pip, own_mcse, pip, own_mcse, np.zeros(len(pip)))
    with np.errstate(invalid="ignore", divide="ignore"):
        conditional_mcse = mcse(own - np.nan_to_num(pip / group_pip) * group) / group_pip
    return InclusionSummary(pip, own_mcse, group_pip, mcse(group), conditional_mcse)


def extreme(values: np.ndarray, largest: bool) -> float:
    """The largest or smallest value that is not NaN, or NaN."""
    known = values[~np.isnan(values)]
    return float("nan") if not known.size else float(known.max() if largest else known.min())


def _each_column(measure: Callable[[np.ndarray], np.ndarray], samples: np.ndarray) -> np.ndarray:
    """`measure` is given (columns, chains, draws)."""
    result = np.full(samples.shape[2], np.nan)
    varies = np.isfinite(samples).all((0, 1)) & (samples != samples[:1, :1]).any((0, 1))
    if samples.shape[1] >= FEWEST_DRAWS // 2 and varies.any() and samples[..., 0].size >= FEWEST_DRAWS:
        with np.errstate(invalid="ignore", divide="ignore"):
            result[varies] = measure(np.ascontiguousarray(samples[..., varies].transpose(2, 0, 1), float))
    return result


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    flat = x.reshape(len(x), -1)
    order, size = np.argsort(flat, axis=1), flat.shape[1]
    ordered, places = np.take_along_axis(flat, order, 1), np.arange(size)
    # Ties share the mean of their first and last places.
    first = np.maximum.accumulate(np.where(np.diff(ordered, prepend=-np.inf) > 0, places, 0), axis=1)
    last = np.minimum.accumulate(np.where(np.diff(ordered, append=np.inf) > 0, places, size)[:, ::-1], axis=1)[:, ::-1]
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))[first + last], 1)
    return scores.reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    def of(halves: np.ndarray) -> np.ndarray:
        scores = _normal_scores(halves)
        return np.sqrt(scores.mean(2).var(1, ddof=1) / scores.var(2, ddof=1).mean(1) + 1 - 1 / halves.shape[2])

    # Folded about their median, the draws of an r that is mostly zero can be constant.
    halves = _split(x)
    return np.fmax(of(halves), of(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))))


def _ess(x: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    draws, total = x.shape[2], x[0].size
    spectrum = np.fft.rfft(x - x.mean(2, keepdims=True), 2 ** (2 * draws - 1).bit_length())
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1))[:, :draws] / draws
    pooled = covariance[:, :1] + x.mean(2).var(1, ddof=1, keepdims=True)
    correlation = 1 - (covariance[:, :1] * draws / (draws - 1) - covariance) / pooled
    correlation[:, 0] = 1
    count = max((draws - 1) // 2, 1)
    even = correlation[:, : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    end = np.minimum(np.logical_and.accumulate(pairs > 0, axis=1).sum(1, keepdims=True), count - 1)
    summed = np.where(np.arange(count) < end, np.minimum.accumulate(pairs, axis=1), 0).sum(1)
    last_even, last_pair = (np.take_along_axis(values, end, 1)[:, 0] for values in (even, pairs))
    time = -1 + 2 * summed + np.where((last_pair >= 0) | (last_even > 0), last_even, 0)
    return total / np.maximum(time, 1 / np.log10(total))
