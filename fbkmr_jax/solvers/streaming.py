"""The streaming pass: everything that the compressed solver needs of the rows, a chunk at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.arrays import pad, solve_lower
from fbkmr_jax.model.covariance import Kernel
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.interface import Rows

CHUNK_ROWS = 1024
KERNEL_SLOTS = 32
BAND = 96
LATE_WHITENING = 100.0  # the largest ratio of pivots; its square multiplies the Gram matrix's rounding error

# Runs a compiled function on arrays, and returns arrays.
Compute = Callable[..., Any]


def pad_rows(rows: Rows, length: int) -> Rows:
    return jax.tree.map(lambda values: pad(values, length), rows)


def take_rows(rows: Rows, index: Any) -> Rows:
    """Some of the rows, with their subjects numbered afresh."""
    subject = None if rows.subject is None else np.unique(rows.subject[index], return_inverse=True)[1].astype(np.int32)
    return Rows(rows.z[index], rows.columns[index], rows.weights[index], subject)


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PaddedMixture:
    """Kbar in one of few shapes, so that little is compiled."""

    r: Any  # (slots, exposures)
    weights: Any  # (slots,)
    used: Any
    kernel: Kernel = field(metadata={"static": True})


def chunk_kernel(mixture: PaddedMixture, z: jax.Array, anchors: jax.Array) -> jax.Array:
    def add(s: jax.Array, total: jax.Array) -> jax.Array:
        return total + mixture.weights[s] * mixture.kernel.between(z, anchors, mixture.r[s])

    return jax.lax.fori_loop(0, mixture.used, add, jnp.zeros((len(z), len(anchors))))


def kernel_chunks(basis: Basis, z: np.ndarray, compute: Compute) -> Iterator[np.ndarray]:
    """Kbar(z, U), a chunk of rows at a time."""
    r, weights, kernel = basis.mixture
    slots, rank = -(-len(r) // KERNEL_SLOTS) * KERNEL_SLOTS, len(basis.anchors)
    mixture = PaddedMixture(pad(r, slots), pad(weights, slots), len(r), kernel)
    anchors = pad(basis.anchors, -(-rank // 16) * 16)
    for first in range(0, len(z), CHUNK_ROWS):
        chunk = z[first : first + CHUNK_ROWS]
        yield compute(chunk_kernel, mixture, pad(chunk, CHUNK_ROWS), anchors)[: len(chunk), :rank]


def block_grams(basis: Basis, rows: Rows, held_subject: float | None, compute: Compute) -> np.ndarray:
    """The weighted Gram matrix (1, width, width) of [F X y] for one of `blocks`.

    With subjects whose variance is not held, its parts (2, width, width) within and between them.
    """
    apart, rank = rows.subject is not None and held_subject is None, len(basis.anchors)
    width, split = rank + rows.columns.shape[1], rank if rows.subject is not None else _first_features(basis)
    projection, grams = basis.first(split).projection(), np.zeros((1 + apart, width, width))
    for _, index in blocks(rows, CHUNK_ROWS):
        chunk = take_rows(rows, index)
        kernel, values = np.concatenate(list(kernel_chunks(basis, chunk.z, compute))), np.empty((len(chunk.z), width))
        for start in range(0, split, BAND):  # in bands, which skip most of the triangle's zeros
            end = min(start + BAND, split)
            np.matmul(kernel[:, :end], projection[:end, start:end], out=values[:, start:end])
        np.subtract(kernel[:, split:], values[:, :split] @ basis.root[split:, :split].T, out=values[:, split:rank])
        values[:, rank:] = chunk.columns
        parts = [
            values
            if chunk.subject is None and (chunk.weights == 1).all()
            else chunk.whiten(values, np.inf if apart else held_subject)
        ]
        if apart:
            parts.append(np.sqrt(chunk.weights)[:, None] * values - parts[0])
        for gram, part in zip(grams, parts, strict=True):
            gram += part.T @ part
    if split < rank:
        for gram in (grams[0], grams[0].T):
            gram[split:rank] = solve_lower(basis.root[split:, split:], gram[split:rank])
    return grams


def _first_features(basis: Basis) -> int:
    """How many features a pass must compute row by row.

    What they leave of the kernel's other columns is conditioned well enough to be whitened once, in the Gram matrix.
    """
    pivots = basis.root.diagonal()
    return min(len(pivots), -(-max(int((pivots > LATE_WHITENING * pivots.min()).sum()), 1) // 32) * 32)
