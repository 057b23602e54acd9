"""The Gaussian kernel K_r(z, z') = exp(-sum_j r_j (z_j - z'_j)^2)."""

from types import ModuleType
from typing import Any

import numpy as np


def covariance(a: Any, b: Any, r: Any, xp: ModuleType = np) -> Any:
    """Evaluate the kernel between two sets of profiles.

    Parameters
    ----------
    a, b : (..., rows, exposures) and (..., columns, exposures)
    r : (..., exposures)
    xp : `numpy` or `jax.numpy`

    Returns
    -------
    (..., rows, columns)
    """
    root = xp.sqrt(r)[..., None, :]
    a, b = a * root, b * root
    a_norm, b_norm = (a * a).sum(-1, keepdims=True), (b * b).sum(-1, keepdims=True)
    # The norms ride along as two more columns, so that one matrix product gives the whole exponent.
    left = xp.concatenate([2 * a, -a_norm, xp.ones_like(a_norm)], axis=-1)
    right = xp.concatenate([b, xp.ones_like(b_norm), -b_norm], axis=-1)
    exponent = left @ xp.swapaxes(right, -1, -2)
    return np.exp(exponent, out=exponent) if xp is np else xp.exp(exponent)


def is_computable(profiles: Any, r: Any, xp: ModuleType = np) -> Any:
    """Whether r is small enough that rounding in the exponent leaves K_r meaningful."""
    return _largest_norm(profiles, r, xp) < float(np.finfo(profiles.dtype).eps) ** -0.6


def diagonal_jitter(profiles: Any, r: Any, xp: ModuleType = np) -> Any:
    """What to add to K_r's diagonal so that rounding cannot spoil its Cholesky factor."""
    rounding = max(1e-9, 4 * len(profiles) * float(np.finfo(profiles.dtype).eps))
    return rounding * (1 + _largest_norm(profiles, r, xp) / 10)


def _largest_norm(profiles: Any, r: Any, xp: ModuleType) -> Any:
    return xp.max(((profiles * xp.sqrt(r)) ** 2).sum(1))
