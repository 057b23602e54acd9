"""The kernel at every row, which each sweep needs several times. Inputs are held as z (inputs, n)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fbkmr_jax.model.kernels import GaussianKernel, Kernel
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import cholesky, solve_lower
from fbkmr_jax.solvers.basis import Basis, Sample

CHUNK_BYTES = 2**18  # two such arrays stay in a core's cache
BAND = 32  # features
NUDGE = 1e-4  # of an index, for a slope by differences
# What h may lose, in squares over the noise's variance summed over all the rows: by fewer anchors, and by float32.
THINNING, ROUNDING = 0.01, 0.003
PIVOT, RIDGE = 1e-10, 1e-13  # of the kernel, below which an anchor adds nothing; and of its columns' own squares


class Function(NamedTuple):
    """One draw of h: K_r(z, anchors) @ coefficients."""

    kernel: Kernel
    anchors: np.ndarray
    r: np.ndarray
    coefficients: np.ndarray  # their type is that of the arithmetic

    def thinned(self, sample: Sample) -> "Function":
        """Nearly the same function of as few anchors as will do, and in float32 if its coefficients allow.

        The anchors serve every input that may come in, and a draw has only some. The sample's weights are the
        information of the rows that it stands for.
        """
        kernel, roots = self.kernel, np.sqrt(sample.weights)
        root, order, rank, _ = lapack.dpstrf(kernel.between(self.anchors, self.anchors, self.r), tol=PIVOT, lower=True)
        values, order = roots[:, None] * kernel.between(sample.z, self.anchors, self.r), order[:rank] - 1
        h, columns = values @ self.coefficients, solve_lower(root[:rank, :rank], values[:, order].T)
        fitting = cholesky(columns @ columns.T + RIDGE * np.diag((columns**2).sum(1)))
        explained = solve_lower(fitting, columns @ h)
        if not len(enough := np.flatnonzero(h @ h - np.cumsum(explained**2) < THINNING)):
            return self
        own = slice(enough[0] + 1)
        fewer = solve_lower(root[own, own], solve_lower(fitting[own, own], explained[own], True), True)
        anchors = self.anchors[order[own]]
        rounding = np.finfo(np.float32).eps * (1 + (anchors**2 @ self.r).mean())
        is_small = sample.weights.sum() * (fewer @ fewer) * rounding**2 < ROUNDING
        return Function(kernel, anchors, self.r, fewer.astype(np.float32 if is_small else float))

    def at(self, z: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """h (n,), and its slopes (inputs, n) along these inputs."""
        if type(self.kernel) is not GaussianKernel:
            h, nudges = self._values(z), NUDGE * np.eye(len(z))[inputs, :, None]
            return h, np.reshape([(self._values(z + nudge) - h) / NUDGE for nudge in nudges], (len(inputs), len(h)))
        used, kind = np.flatnonzero(self.r), self.coefficients.dtype
        exponents = _exponents(self.anchors[:, used], self.r[used]).astype(kind)
        factors = np.vstack([self.coefficients, self.coefficients * self.anchors[:, inputs].T]).astype(kind)
        sums, powers = np.empty((len(factors), z.shape[1]), kind), _powers(z, used, kind)
        for rows in _chunks(z, self.anchors, kind.itemsize):
            values = exponents @ powers[:, rows]
            np.matmul(factors, np.exp2(values, out=values), out=sums[:, rows])
        for slope, j in zip(sums[1:], inputs, strict=True):
            if j in used:
                slope -= powers[np.searchsorted(used, j)] * sums[0]
            slope *= 2 * float(self.r[j])
        return sums[0].astype(float), sums[1:]

    def _values(self, z: np.ndarray) -> np.ndarray:
        chunks = (self.kernel.between(z[:, rows].T, self.anchors, self.r) for rows in _chunks(z, self.anchors))
        return np.concatenate([values @ self.coefficients for values in chunks])


def features(basis: Basis, projection: np.ndarray, z: np.ndarray) -> np.ndarray:
    """As `Basis.features`, given the basis's own `projection`, whose type is that of the arithmetic: (n, rank)."""
    (r, weights, kernel), kind = basis.mixture, projection.dtype
    whole = np.empty((z.shape[1], len(basis.anchors)), kind)
    if type(kernel) is not GaussianKernel:
        for rows in _chunks(z, basis.anchors):
            np.matmul(basis.mixture.between(z[:, rows].T, basis.anchors), projection, out=whole[rows])
        return whole
    varies, powers = r.any(1) & (weights > 0), _powers(z, np.arange(len(z)), kind)
    each = zip(r[varies], np.log(weights[varies]), strict=True)
    exponents, constant = [_exponents(basis.anchors, *own).astype(kind) for own in each], weights[~varies].sum()
    bands = [slice(first, first + BAND) for first in range(0, len(projection), BAND)]
    for rows in _chunks(z, basis.anchors, kind.itemsize):
        total: Array = kind.type(constant)
        for own in exponents:
            values = own @ powers[:, rows]
            total = np.add(np.exp2(values, out=values), total, out=values)
        total = np.broadcast_to(total, whole[rows].T.shape).T
        for band in bands:  # which skip most of the triangle's zeros
            np.matmul(total[:, : band.stop], projection[: band.stop, band], out=whole[rows, band])
    return whole


def _powers(z: np.ndarray, inputs: np.ndarray, kind: np.dtype) -> np.ndarray:
    """Some inputs, their squares and a row of ones."""
    powers = np.empty((2 * len(inputs) + 1, z.shape[1]), kind)
    for own, j in zip(powers, inputs, strict=False):
        own[:] = z[j]
    np.square(powers[: len(inputs)], out=powers[len(inputs) : -1])
    powers[-1] = 1
    return powers


def _exponents(anchors: np.ndarray, r: np.ndarray, log_weight: float = 0.0) -> np.ndarray:
    """The matrix that makes the Gaussian kernel's logarithm (anchors, n) of `_powers`, to base 2, the quickest."""
    natural = np.column_stack([2 * r * anchors, np.broadcast_to(-r, anchors.shape), log_weight - anchors**2 @ r])
    return natural / np.log(2)


def _chunks(z: np.ndarray, anchors: np.ndarray, size: int = 8) -> Iterator[slice]:
    step = max(128, CHUNK_BYTES // size // len(anchors) // 64 * 64)
    return (slice(first, first + step) for first in range(0, z.shape[1], step))
