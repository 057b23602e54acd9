"""The Gaussian kernel, exp(-sum_j r_j (z_j - z'_j)^2)."""

import numpy as np

from fbkmr_jax.model.kernels.kernel import Kernel
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import namespace


class GaussianKernel(Kernel):
    def between(self, a: Array, b: Array, r: Array) -> Array:
        xp = namespace(a, b, r)
        root = xp.sqrt(r)[..., None, :]
        a, b = a * root, b * root
        a_norm, b_norm = (a * a).sum(-1, keepdims=True), (b * b).sum(-1, keepdims=True)
        # The norms ride along as two more columns, so that one matrix product gives the whole exponent.
        left = xp.concatenate([2 * a, -a_norm, xp.ones_like(a_norm)], axis=-1)
        right = xp.concatenate([b, xp.ones_like(b_norm), -b_norm], axis=-1)
        exponent = left @ xp.swapaxes(right, -1, -2)
        return np.exp(exponent, out=exponent) if xp is np else xp.exp(exponent)

    def to_one(self, by_input: Array, profile: Array, r: Array) -> Array:
        return namespace(by_input, profile, r).exp(-r @ (by_input - profile[:, None]) ** 2)

    def spectrum(self, normals: np.ndarray) -> tuple[np.ndarray, float]:
        return np.sqrt(2) * normals, 1.0
