"""The Gaussian kernel, exp(-sum_j r_j (z_j - z'_j)^2)."""

from typing import Any

import numpy as np

from fbkmr_jax.arrays import namespace


def between(a: Any, b: Any, r: Any) -> Any:
    xp = namespace(a, b, r)
    root = xp.sqrt(r)[..., None, :]
    a, b = a * root, b * root
    a_norm, b_norm = (a * a).sum(-1, keepdims=True), (b * b).sum(-1, keepdims=True)
    # The norms ride along as two more columns, so that one matrix product gives the whole exponent.
    left = xp.concatenate([2 * a, -a_norm, xp.ones_like(a_norm)], axis=-1)
    right = xp.concatenate([b, xp.ones_like(b_norm), -b_norm], axis=-1)
    exponent = left @ xp.swapaxes(right, -1, -2)
    return np.exp(exponent, out=exponent) if xp is np else xp.exp(exponent)


def to_one(by_exposure: Any, profile: Any, r: Any) -> Any:
    return namespace(by_exposure, profile, r).exp(-r @ (by_exposure - profile[:, None]) ** 2)


def normals_needed(exposures: int) -> int:
    return exposures


def spectrum(normals: np.ndarray) -> tuple[np.ndarray, float]:
    return np.sqrt(2) * normals, 1.0
