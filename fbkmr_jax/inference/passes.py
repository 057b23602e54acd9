"""Passes over the rows with a basis."""

from functools import partial

import numpy as np

from fbkmr_jax.inference.constants import BLOCK_ROWS
from fbkmr_jax.inference.resources import Resources, compute
from fbkmr_jax.runtime.devices import Placement
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.grams import Grams, GramsByLevel, GramsBySize, no_levels
from fbkmr_jax.solvers.rows import Rows
from fbkmr_jax.solvers.streaming import block_grams, finish_grams, kernel_chunks
from fbkmr_jax.solvers.wide import Crossed, split_wide

LARGE_LEVEL = 32  # rows


def grams(basis: Basis, rows: Rows, noise_moves: bool, resources: Resources) -> Grams:
    """Those of [F, the columns]."""
    is_wide = split_wide(rows)[2]
    empty = rows.noise.no_grams(len(basis.anchors) + int((~is_wide).sum()), noise_moves)
    blocks = rows.noise.blocks(BLOCK_ROWS * (1 + int(is_wide.sum()) // 256))  # a wide term makes each result large
    # The sums of a few large levels are smaller than a matrix for each size, so they are sorted by size only once.
    few = isinstance(empty, GramsBySize) and LARGE_LEVEL * rows.noise.effect_count < len(rows.z) and not is_wide.any()
    each = no_levels(len(empty.within), 1) if few else empty
    tasks = ((resources.placement, basis, rows.take(index), each) for index in blocks)
    found = finish_grams(basis, rows, resources.row_workers.map(_block_grams, tasks))
    if few and isinstance(found, GramsByLevel):
        return rows.noise.grams(empty.replace(within=found.within), [found.levels])
    return found


def features(basis: Basis, z: np.ndarray, resources: Resources, dtype: type = np.float64) -> np.ndarray:
    """F (rows, rank)."""
    whole: np.ndarray = np.empty((len(z), len(basis.anchors)), dtype)
    projection = basis.projection()

    def fill(block: slice) -> None:
        whole[block] = np.vstack([kernel @ projection for kernel in kernel_chunks(basis, z[block], resources.compute)])

    list(resources.each(fill, _slices(len(z))))
    return whole


def at_rows(basis: Basis, z: np.ndarray, values: np.ndarray, resources: Resources) -> np.ndarray:
    """F @ values, for values (rank, ...), without holding F."""
    at_anchors = basis.projection() @ values[: len(basis.anchors)]

    def part(block: slice) -> np.ndarray:
        return np.concatenate([kernel @ at_anchors for kernel in kernel_chunks(basis, z[block], resources.compute)])

    return np.concatenate(list(resources.each(part, _slices(len(z)))))


def kernel_totals(basis: Basis, z: np.ndarray, counts: np.ndarray, resources: Resources) -> np.ndarray:
    """counts @ Kbar(z, U)."""

    def part(block: slice) -> np.ndarray:
        return counts[block] @ np.vstack(list(kernel_chunks(basis, z[block], resources.compute)))

    return np.sum(list(resources.each(part, _slices(len(z)))), axis=0)


def _slices(rows: int) -> list[tuple[slice]]:
    return [(slice(first, first + BLOCK_ROWS),) for first in range(0, rows, BLOCK_ROWS)]


def _block_grams(placement: Placement, basis: Basis, rows: Rows, empty: Grams) -> tuple[Grams, Crossed | None]:
    return block_grams(basis, rows, empty, partial(compute, placement))
