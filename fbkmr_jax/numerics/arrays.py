"""Algebra that runs in JAX on traced arrays, and at once in NumPy on plain ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack, solve_triangular


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


@contextmanager
def in_float64() -> Iterator[None]:
    """For a small program outside the chains. A TPU has no float64, so its host runs it."""
    device = jax.local_devices(backend="cpu")[0] if jax.default_backend() == "tpu" else None
    with jax.enable_x64(True), jax.default_matmul_precision("highest"), jax.default_device(device):
        yield


def cholesky(symmetric: Any) -> Any:
    """The lower factor; NaN where the matrix is not positive definite."""
    # LAPACK wants column-major input, and the transpose of a symmetric matrix is that without a copy.
    if namespace(symmetric) is jnp:
        return jax.lax.linalg.cholesky(symmetric.T, symmetrize_input=False)
    root, failed = lapack.dpotrf(symmetric.T, lower=True)
    return root * np.nan if failed else root


def solve_lower(root: Any, values: Any, transpose: bool = False) -> Any:
    if namespace(root, values) is jnp:
        return jax.scipy.linalg.solve_triangular(root, values, lower=True, trans=int(transpose))
    return solve_triangular(root, values, lower=True, trans=int(transpose), check_finite=False)


def log_det(root: Any) -> Any:
    """The log determinant of root @ root.T."""
    return 2 * namespace(root).log(root.diagonal()).sum()


def totals_by(codes: Any, values: Any, count: int, weights: Any = None) -> Any:
    """The sums (count, ...) of `values` (n, ...), times any `weights` (n,), over the rows that have each code."""
    if namespace(codes, values, weights) is jnp:
        weighted = values if weights is None else weights.reshape(-1, *(1,) * (values.ndim - 1)) * values
        return jax.ops.segment_sum(weighted, codes, count)
    from scipy.sparse import csc_array

    weights = np.ones(len(codes)) if weights is None else weights
    return csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes))) @ values


def pad(values: np.ndarray, length: int) -> np.ndarray:
    """Extend the first axis with zeros."""
    padded = np.zeros((length, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded


def power_of_two(count: int) -> int:
    """The least that is no less."""
    return 2 ** max(count - 1, 0).bit_length()


def small_inverse_root(symmetric: Any) -> Any:
    """The inverse Cholesky factors of many tiny matrices (..., d, d). LAPACK would take them one by one."""
    xp, size = namespace(symmetric), symmetric.shape[-1]
    inverse = xp.zeros_like(symmetric) + np.eye(size, dtype=symmetric.dtype)
    for k in range(size):
        pivot, place = xp.sqrt(symmetric[..., k, k, None]), np.arange(size)
        below, row = symmetric[..., k] / pivot * (place > k), inverse[..., k, :] / pivot
        symmetric = symmetric - below[..., :, None] * below[..., None, :]
        inverse = xp.where((place == k)[:, None], row[..., None, :], inverse - below[..., :, None] * row[..., None, :])
    return inverse
