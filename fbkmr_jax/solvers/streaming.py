"""The streaming pass: everything that the compressed solver needs of the rows, a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.part import Array, Part
from fbkmr_jax.numerics.arrays import pad, solve_lower
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.grams import Grams, LevelSums
from fbkmr_jax.solvers.rows import Rows
from fbkmr_jax.solvers.wide import Crossed, bordered, crossed, split_wide

CHUNK_ROWS = 1024
KERNEL_SLOTS = 32
BAND = 96
LATE_WHITENING = 100.0  # the largest ratio of pivots; its square multiplies the Gram matrix's rounding error

# Runs a compiled function on arrays, and returns arrays.
Compute = Callable[..., Array]


class PaddedMixture(Part):
    """Kbar in one of few shapes, so that little is compiled."""

    r: Array  # (slots, `Kernel.size`)
    weights: Array  # (slots,)
    used: Array
    kernel: Kernel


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


def block_grams(basis: Basis, rows: Rows, empty: Grams, compute: Compute) -> tuple[Grams, Crossed | None]:
    """Those of [F, the columns] for one of the noise's blocks, but for `finish_grams`. Wide terms' come apart."""
    rows, wide, _ = split_wide(rows)
    held = np.empty((len(rows.z) * bool(wide), len(empty.within)))
    rank, split, within, levels = len(basis.anchors), _first_features(basis), 0.0, list[LevelSums]()
    projection = basis.first(split).projection()
    for index in rows.noise.blocks(CHUNK_ROWS):
        chunk = rows.take(index)
        kernel = np.concatenate(list(kernel_chunks(basis, chunk.z, compute)))
        values = np.empty((len(chunk.z), len(empty.within)))
        for start in range(0, split, BAND):  # in bands, which skip most of the triangle's zeros
            end = min(start + BAND, split)
            np.matmul(kernel[:, :end], projection[:end, start:end], out=values[:, start:end])
        np.subtract(kernel[:, split:], values[:, :split] @ basis.root[split:, :split].T, out=values[:, split:rank])
        values[:, rank:] = chunk.dense()
        gram, sums = chunk.noise.split(values)
        within, levels = within + gram, levels + sums
        if wide:
            held[index] = values
    return rows.noise.grams(empty.replace(within=within), levels), crossed(
        wide, held, rows.noise, empty
    ) if wide else None


def finish_grams(basis: Basis, rows: Rows, blocks: Iterable[tuple[Grams, Crossed | None]]) -> Grams:
    """Add up the blocks', whiten the features that the pass left for later, and put in the wide terms."""
    grams, across = reduce(lambda a, b: (a[0].plus(b[0]), a[1] and b[1] and a[1].plus(b[1])), blocks)
    late, (_, wide, is_wide) = slice(_first_features(basis), len(basis.anchors)), split_wide(rows)

    def whiten(values: np.ndarray) -> np.ndarray:
        flat = values.reshape(-1, values.shape[-1]).copy()
        if flat[:, late].size:
            flat[:, late] = solve_lower(basis.root[late, late], flat[:, late].T).T
        return flat.reshape(values.shape)

    if across is None:
        return grams.map(whiten)
    among, is_wide = crossed(wide, None, rows.noise, grams), np.append(np.zeros(late.stop, bool), is_wide)
    return bordered(grams.map(whiten), Crossed(*map(whiten, across)), among, is_wide)


def _first_features(basis: Basis) -> int:
    """How many features a pass must compute row by row.

    What they leave of the kernel's other columns is conditioned well enough to be whitened once, in the Gram matrix.
    """
    pivots = basis.root.diagonal()
    return min(len(pivots), -(-max(int((pivots > LATE_WHITENING * pivots.min()).sum()), 1) // 32) * 32)
