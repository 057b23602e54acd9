"""The streaming pass: everything that the compressed solver needs of the rows, a chunk at a time."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

from fbkmr_jax.model.covariance import covariance
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.interface import Rows

CHUNK_ROWS = 1024
KERNEL_SLOTS = 32
BAND = 128  # triangular products skip their zeros in bands about this wide
MAX_BANDS = 6


class PaddedBasis(NamedTuple):
    """A basis in one of few shapes, so that little is compiled."""

    anchors: Any  # (m, exposures)
    mask: Any  # (m,)
    root: Any  # (m, m)
    projection: Any  # (m, m): L^-T, and zero for the padding
    r: Any  # (slots, exposures)
    weights: Any  # (slots,)
    kernels: Any  # slots in use


def pad(values: np.ndarray, length: int) -> np.ndarray:
    """Extend the first axis with zeros."""
    padded = np.zeros((length, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded


def pad_rows(rows: Rows, length: int) -> Rows:
    return jax.tree.map(lambda values: pad(values, length), rows)


def take_rows(rows: Rows, index: Any) -> Rows:
    """Some of the rows, with their subjects numbered afresh."""
    subject = None if rows.subject is None else np.unique(rows.subject[index], return_inverse=True)[1].astype(np.int32)
    return Rows(rows.z[index], rows.columns[index], rows.mask[index], subject)


def pad_basis(basis: Basis, rank: int) -> PaddedBasis:
    size, kernels = len(basis.anchors), len(basis.mixture.weights)
    root, projection = np.eye(rank), np.zeros((rank, rank))
    root[:size, :size] = basis.root
    projection[:size, :size] = solve_triangular(basis.root, np.eye(size), lower=True).T
    slots = -(-kernels // KERNEL_SLOTS) * KERNEL_SLOTS
    r, weights = (pad(values, slots) for values in basis.mixture)
    return PaddedBasis(pad(basis.anchors, rank), pad(np.ones(size), rank), root, projection, r, weights, kernels)


@jax.jit
def chunk_features(basis: PaddedBasis, rows: Rows) -> jax.Array:
    """F (rows, m)."""

    def add(s: jax.Array, total: jax.Array) -> jax.Array:
        return total + basis.weights[s] * covariance(rows.z, basis.anchors, basis.r[s], jnp)

    kernel = jax.lax.fori_loop(0, basis.kernels, add, jnp.zeros((len(rows.z), len(basis.anchors))))
    bands = [kernel[:, :end] @ basis.projection[:end, start:end] for start, end in _bands(len(basis.anchors))]
    return rows.mask[:, None] * jnp.hstack(bands)


def row_features(basis: PaddedBasis, z: np.ndarray) -> np.ndarray:
    """F for any number of rows."""
    chunks = _chunks(Rows(z, z[:, :0], np.ones(len(z)), None), CHUNK_ROWS)
    return np.vstack([chunk_features(basis, chunk) for _, chunk in chunks])[: len(z)]


@jax.jit
def add_chunk(grams: jax.Array, basis: PaddedBasis, rows: Rows, weights: jax.Array) -> jax.Array:
    """Add the rows' weighted Gram matrix of [F X y]: one matrix, or its parts within and between subjects.

    Only the lower triangles are right.
    """
    values = jnp.sqrt(weights)[:, None] * jnp.hstack([chunk_features(basis, rows), rows.columns])
    if rows.subject is None:
        return grams + _lower_gram(values)
    means = rows.subject_totals(values) * (rows.mask / rows.subject_sizes())[:, None]
    return grams + jnp.stack([_lower_gram(values - means), _lower_gram(means)])


def _lower_gram(values: jax.Array) -> jax.Array:
    # On a CPU, XLA multiplies a @ b.T twice as fast as a.T @ b. The barrier keeps it from folding this into the latter.
    columns = jax.lax.optimization_barrier(values.T)
    width = len(columns)
    return jnp.vstack(
        [jnp.pad(columns[start:end] @ columns[:end].T, ((0, 0), (0, width - end))) for start, end in _bands(width)]
    )


def _bands(size: int) -> Iterator[tuple[int, int]]:
    count = min(max(size // BAND, 1), MAX_BANDS)
    return pairwise(size * edge // count for edge in range(count + 1))


@jax.jit
def chunk_moments(basis: PaddedBasis, rows: Rows, mean: jax.Array, root: jax.Array) -> jax.Array:
    """The mean and variance (2, rows) of [F X] @ b, for b with this mean and the covariance root @ root.T.

    With subjects, a third row has the variance of the subject's total.
    """
    values = jnp.hstack([chunk_features(basis, rows), rows.columns[:, :-1]])
    loadings = values @ root
    moments = [values @ mean, (loadings**2).sum(1)]
    return jnp.stack(moments if rows.subject is None else [*moments, (rows.subject_totals(loadings) ** 2).sum(1)])


def subject_sizes(rows: Rows) -> np.ndarray:
    """For each row, how many rows its subject has."""
    return np.ones(len(rows.z), int) if rows.subject is None else np.bincount(rows.subject)[rows.subject]


def blocks(rows: Rows, length: int) -> Iterator[tuple[int, Any]]:
    """Cut the rows into blocks of about `length`: (size, index) pairs, each of whole subjects of that one size."""
    if rows.subject is None:
        yield from ((1, slice(start, start + length)) for start in range(0, len(rows.z), length))
        return
    sizes = subject_sizes(rows)
    order = np.lexsort((rows.subject, sizes))
    distinct, starts = np.unique(sizes[order], return_index=True)
    for size, index in zip(distinct.tolist(), np.split(order, starts[1:]), strict=True):
        step = max(length // size, 1) * size
        yield from ((size, index[start : start + step]) for start in range(0, len(index), step))


def _chunks(rows: Rows, length: int) -> Iterator[tuple[Any, Rows]]:
    for _, index in blocks(rows, length):
        chunk = take_rows(rows, index)
        yield index, pad_rows(chunk, -(-len(chunk.z) // length) * length)


def block_grams(basis: PaddedBasis, rows: Rows, weights: np.ndarray, chunk_rows: int) -> np.ndarray:
    """The Gram matrices (1 or 2, width, width) of one of `blocks`."""
    width, basis = len(basis.mask) + rows.columns.shape[1], jax.device_put(basis)
    grams: Any = np.zeros((1 + (rows.subject is not None), width, width))
    for index, chunk in _chunks(rows, chunk_rows):
        # Waiting for each chunk keeps only one in memory.
        grams = add_chunk(grams, basis, chunk, pad(weights[index], len(chunk.z))).block_until_ready()
    return np.tril(grams) + np.tril(grams, -1).swapaxes(1, 2)


def block_moments(
    basis: PaddedBasis, rows: Rows, mean: np.ndarray, root: np.ndarray, chunk_rows: int = CHUNK_ROWS
) -> np.ndarray:
    """`chunk_moments` for one of `blocks`."""
    basis, mean, root = jax.device_put((basis, mean, root))
    chunks = _chunks(rows, chunk_rows)
    return np.hstack([np.asarray(chunk_moments(basis, chunk, mean, root))[:, chunk.mask > 0] for _, chunk in chunks])
