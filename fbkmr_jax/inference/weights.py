"""Correcting an approximation's draws after the chains have run, by their exact weights."""

import numpy as np
from scipy.special import softmax


def resample(log_weight: np.ndarray) -> np.ndarray:
    """Which draws (chains, draws) stand for the exact posterior.

    Each is repeated about as often as its weight says, and they stay in order, so the ESS counts the cost of both the
    chain and the weights.
    """
    draws = log_weight.shape[1]
    totals = np.cumsum(softmax(np.maximum(log_weight, -1e300), axis=1), axis=1)
    return np.array([np.searchsorted(chain, (np.arange(draws) + 0.5) / draws) for chain in totals]).clip(max=draws - 1)


def acceptance(log_weight: np.ndarray) -> float:
    """That of a Metropolis test which took these draws as independent proposals."""
    weights = np.sort(softmax(np.maximum(log_weight.ravel(), -1e300)))
    return float(weights @ (2 * np.arange(len(weights), 0, -1) - 1) / len(weights))
