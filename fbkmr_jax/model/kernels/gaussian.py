"""The Gaussian kernel, exp(-sum_j r_j (z_j - z'_j)^2)."""

import numpy as np

from fbkmr_jax.model.kernels.kernel import Kernel
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import namespace


class GaussianKernel(Kernel):
    @property
    def is_product(self) -> bool:
        return True

    def between(self, a: Array, b: Array, r: Array) -> Array:
        if (xp := namespace(a, b, r)) is np:
            return _in_numpy(a, b, r)
        root = xp.sqrt(r)[..., None, :]
        a, b = a * root, b * root
        a_norm, b_norm = (a * a).sum(-1, keepdims=True), (b * b).sum(-1, keepdims=True)
        # The norms ride along as two more columns, so that one matrix product gives the whole exponent.
        left = xp.concatenate([2 * a, -a_norm, xp.ones_like(a_norm)], axis=-1)
        right = xp.concatenate([b, xp.ones_like(b_norm), -b_norm], axis=-1)
        return xp.exp(left @ xp.swapaxes(right, -1, -2))

    def to_one(self, by_input: Array, profile: Array, r: Array) -> Array:
        return namespace(by_input, profile, r).exp(-r @ (by_input - profile[:, None]) ** 2)

    def spectrum(self, normals: np.ndarray) -> tuple[np.ndarray, float]:
        return np.sqrt(2) * normals, 1.0


def _in_numpy(a: np.ndarray, b: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The same product, without the excluded inputs. The profiles go last, since NumPy is slow along a short axis."""
    used = np.flatnonzero(r.reshape(-1, r.shape[-1]).any(0))
    a, b = (np.take(profiles.swapaxes(-1, -2), used, axis=-2) for profiles in (a, b))
    r, batch = r[..., None, used], np.broadcast_shapes(a.shape[:-2], b.shape[:-2], r.shape[:-1])
    left, right = (np.empty((*batch, len(used) + 2, own.shape[-1]), np.result_type(a, b, r, 1.0)) for own in (a, b))
    np.multiply(a, 2 * r.swapaxes(-1, -2), out=left[..., :-2, :])
    left[..., -2:-1, :], left[..., -1, :] = -r @ (a * a), 1
    right[..., :-2, :], right[..., -2, :], right[..., -1:, :] = b, 1, -r @ (b * b)
    exponent = left.swapaxes(-1, -2) @ right
    return np.exp(exponent, out=exponent)
