"""R-hat, effective sample sizes and Monte Carlo errors, from ArviZ."""

import threading
import warnings
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

FEWEST_DRAWS = 8  # a chain shorter than this has no diagnostics

_importing = threading.Lock()  # two threads' `catch_warnings` would restore each other's filters


class InclusionSummary(NamedTuple):
    """PIPs and their Monte Carlo errors, each (exposures,)."""

    pip: np.ndarray
    mcse: np.ndarray
    group_pip: np.ndarray
    group_mcse: np.ndarray
    conditional_mcse: np.ndarray


@cache
def arviz() -> ModuleType:
    """ArviZ, which takes seconds to import and announces its own future when it does."""
    with _importing, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ", FutureWarning)
        import arviz

    return arviz


def r_hat(samples: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat of each column of (chains, draws, columns); NaN for a constant."""
    if len(samples) == 1:
        half = samples.shape[1] // 2
        samples = samples[0, : 2 * half].reshape(2, half, samples.shape[2])
    result = _each_column("rhat", samples, "rank")
    # That also folds the draws about their median, which makes 0/0 of an r that is mostly zero.
    undefined = np.isnan(result)
    result[undefined] = _each_column("rhat", samples[..., undefined], "z_scale")
    return result


def ess(samples: np.ndarray, method: str = "bulk") -> np.ndarray:
    """The effective sample size of each column of (chains, draws, columns); NaN for a constant."""
    return _each_column("ess", samples, method)


def mcse(samples: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of each column's mean."""
    sd = samples.std((0, 1))
    return np.where((sd == 0) & (samples.shape[1] >= FEWEST_DRAWS), 0, sd / np.sqrt(ess(samples, "mean")))


def summarise_inclusion(eta: np.ndarray, membership: np.ndarray) -> InclusionSummary:
    """Summarise draws of eta (chains, draws, exposures), given which exposures share a group."""
    own = eta.astype(float)
    group = own @ membership
    pip, group_pip = own.mean((0, 1)), group.mean((0, 1))
    # An exposure that never changed state may still do so once in as many draws again.
    own_mcse = np.maximum(mcse(own), 1 / eta[..., 0].size)
    if membership.sum() == len(membership):
        return InclusionSummary(pip, own_mcse, pip, own_mcse, np.zeros(len(pip)))
    with np.errstate(invalid="ignore", divide="ignore"):
        conditional_mcse = mcse(own - np.nan_to_num(pip / group_pip) * group) / group_pip
    return InclusionSummary(pip, own_mcse, group_pip, mcse(group), conditional_mcse)


def extreme(values: np.ndarray, largest: bool) -> float:
    """The largest or smallest value that is not NaN, or NaN."""
    known = values[~np.isnan(values)]
    return float("nan") if not known.size else float(known.max() if largest else known.min())


def _each_column(measure: str, samples: np.ndarray, method: str) -> np.ndarray:
    import xarray

    result = np.full(samples.shape[2], np.nan)
    varies = np.isfinite(samples).all((0, 1)) & (samples != samples[:1, :1]).any((0, 1))
    if samples.shape[1] >= FEWEST_DRAWS // 2 and varies.any() and samples[..., 0].size >= FEWEST_DRAWS:
        dataset = xarray.Dataset({"x": (("chain", "draw", "column"), samples[..., varies].astype(float))})
        with np.errstate(invalid="ignore", divide="ignore"):
            result[varies] = getattr(arviz(), measure)(dataset, method=method)["x"].values
    return result
