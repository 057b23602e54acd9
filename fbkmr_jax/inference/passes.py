"""Passes over the rows with a basis."""

from functools import partial

import numpy as np

from fbkmr_jax.inference.workbench import BLOCK_ROWS, Workbench, compute
from fbkmr_jax.runtime.devices import Placement
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.compressed import Compression
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.solvers.streaming import block_grams, blocks, kernel_chunks, subject_sizes, take_rows

HELD_VALUES = 3e8  # the most features that are kept in memory, in float32


def compress(basis: Basis, rows: Rows, held_subject: float | None, bench: Workbench) -> Compression:
    """`held_subject` is lambda_subject where the chains do not move it."""
    varies = rows.subject is not None and held_subject is None
    sizes, rows_by_size = np.unique(subject_sizes(rows) if varies else [], return_counts=True)
    width, cuts = len(basis.anchors) + rows.columns.shape[1], list(blocks(rows, BLOCK_ROWS))
    grams = np.zeros((1 + len(sizes), width, width))
    tasks = ((bench.placement, basis, take_rows(rows, index), held_subject) for _, index in cuts)
    for (size, _), gram in zip(cuts, bench.row_workers.map(_block_grams, tasks), strict=True):
        grams[[0, 1 + int(np.searchsorted(sizes, size))][: len(gram)]] += gram
    return Compression(basis, grams, sizes * 1.0, rows_by_size / sizes)


def features(basis: Basis, z: np.ndarray, bench: Workbench, dtype: type = np.float64) -> np.ndarray:
    """F (rows, rank)."""
    whole: np.ndarray = np.empty((len(z), len(basis.anchors)), dtype)
    projection = basis.projection()

    def fill(block: slice) -> None:
        whole[block] = np.vstack([kernel @ projection for kernel in kernel_chunks(basis, z[block], bench.compute)])

    list(bench.each(fill, _slices(len(z))))
    return whole


def at_rows(basis: Basis, z: np.ndarray, values: np.ndarray, bench: Workbench) -> np.ndarray:
    """F @ values, for values (rank, ...), without holding F."""
    at_anchors = basis.projection() @ values[: len(basis.anchors)]

    def part(block: slice) -> np.ndarray:
        return np.concatenate([kernel @ at_anchors for kernel in kernel_chunks(basis, z[block], bench.compute)])

    return np.concatenate(list(bench.each(part, _slices(len(z)))))


def kernel_totals(basis: Basis, z: np.ndarray, counts: np.ndarray, bench: Workbench) -> np.ndarray:
    """counts @ Kbar(z, U)."""

    def part(block: slice) -> np.ndarray:
        return counts[block] @ np.vstack(list(kernel_chunks(basis, z[block], bench.compute)))

    return np.sum(list(bench.each(part, _slices(len(z)))), axis=0)


def _slices(rows: int) -> list[tuple[slice]]:
    return [(slice(first, first + BLOCK_ROWS),) for first in range(0, rows, BLOCK_ROWS)]


def _block_grams(placement: Placement, basis: Basis, rows: Rows, held_subject: float | None) -> np.ndarray:
    return block_grams(basis, rows, held_subject, partial(compute, placement))
