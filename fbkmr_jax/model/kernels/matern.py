"""The Matern 3/2 kernel: a product over the exposures of (1 + a) exp(-a), with a = sqrt(2 r_j) |z_j - z'_j|."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from fbkmr_jax.model.kernels.kernel import Kernel
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import namespace

TILE = 2**14  # pairs that NumPy computes at once: its temporaries then stay in a core's cache
FAST_SCALE = 4.0  # of the Cauchy distribution of the fast waves, in sds of the kernel's own frequencies


class MaternKernel(Kernel):
    @property
    def is_product(self) -> bool:
        return True

    def between(self, a: Array, b: Array, r: Array) -> Array:
        xp = namespace(a, b, r)
        root = xp.sqrt(2 * r)[..., None, :]
        a, b = xp.moveaxis(a * root, -1, 0), xp.moveaxis(b * root, -1, 0)
        if xp is np:
            used = np.reshape(r, (-1, len(a))).any(0)
            return _in_tiles(a[used], b[used])
        return _fused([jnp.abs(left[..., None] - right[..., None, :]) for left, right in zip(a, b, strict=True)])

    def to_one(self, by_input: Array, profile: Array, r: Array) -> Array:
        xp = namespace(by_input, profile, r)
        root, gaps = xp.sqrt(2 * r), xp.abs(by_input - profile[:, None])
        if xp is jnp:
            return _fused([root[..., j, None] * gap for j, gap in enumerate(gaps)])
        product = np.ones((*root.shape[:-1], gaps.shape[1]))
        for j in np.flatnonzero(root.reshape(-1, len(gaps)).any(0)):
            product *= 1 + root[..., j, None] * gaps[j]
        return product * np.exp(-root @ gaps)

    @property
    def normals(self) -> int:
        return 2 * self.inputs + 1

    def spectrum(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies are t with 3 degrees of freedom, sampled by importance.

        What the anchors leave open lies in the fast waves. Drawn at their own rate, most paths would have none and a
        few would have too much: the right variance, but intervals that are too narrow. So half the waves are fast along
        one exposure, and weigh less for it.
        """
        (x, y), exposures = np.split(normals[:, 1:], 2, axis=1), normals.shape[1] // 2
        squared = x**2 + y**2
        own = x * np.sqrt(np.expm1(squared / 3) / squared)  # Bailey's polar method, for a t of variance 1
        fast = np.floor(2 * exposures * ndtr(normals[:, :1])) == np.arange(exposures)[:, None]
        frequencies = np.where(fast, FAST_SCALE * x / y, own)
        cauchy_over_t = FAST_SCALE * (1 + frequencies**2) ** 2 / (2 * (FAST_SCALE**2 + frequencies**2))
        return np.sqrt(2) * frequencies, 2 / (1 + cauchy_over_t.mean(1))


def _fused(distances: list[jax.Array]) -> jax.Array:
    """Unrolled over the exposures, so that XLA makes one loop of it, with one exponential a pair."""
    total, product = distances[0], 1 + distances[0]
    for distance in distances[1:]:
        total, product = total + distance, product * (1 + distance)
    # Where the product overflows the exponential is zero.
    return jnp.minimum(product, jnp.finfo(product.dtype).max) * jnp.exp(-total)


def _in_tiles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For scaled profiles (exposures, ..., rows) and (exposures, ..., columns)."""
    # A matrix product makes the differences three times as fast as broadcasting does.
    left, right = np.stack([a, np.ones_like(a)], -1), np.stack([np.ones_like(b), -b], -2)
    values = np.empty((*np.broadcast_shapes(a.shape[1:-1], b.shape[1:-1]), a.shape[-1], b.shape[-1]))
    step = max(32, TILE * a.shape[-1] // max(values.size, 1))
    for first in range(0, a.shape[-1], step):
        rows = np.s_[..., first : first + step, :]
        distance, exponent, product = (np.full(values[rows].shape, start) for start in (0.0, 0.0, 1.0))
        for own, other in zip(left[rows], right, strict=True):
            exponent -= np.abs(np.matmul(own, other, out=distance), out=distance)
            distance += 1
            product *= distance
        np.multiply(product, np.exp(exponent, out=exponent), out=values[rows])
    return values
