"""The streaming pass: everything that the compressed solver needs of the rows, a chunk at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.part import Array, Part
from fbkmr_jax.numerics.arrays import pad, solve_lower
from fbkmr_jax.solvers.basis import Basis, Mixture
from fbkmr_jax.solvers.grams import Grams, LevelSums
from fbkmr_jax.solvers.rows import Rows
from fbkmr_jax.solvers.wide import Crossed, bordered, crossed, split_wide

CHUNK_ROWS = 1024
KERNEL_SLOTS = 32
UNCOMPILED_VALUES = 2e7  # of the kernel: NumPy makes so many in a tenth of the time that compiling would take
BAND = 96
LATE_WHITENING = 100.0  # the largest ratio of pivots; its square multiplies the Gram matrix's rounding error

# Runs a compiled function on arrays, and returns arrays.
Compute = Callable[..., Array]


class PaddedMixture(Part):
    """Kbar in one of few shapes, so that little is compiled."""

    r: Array  # (slots, `Kernel.size`)
    weights: Array  # (slots,)
    used: Array
    constant: Array  # the weight of the kernels without an input, which need no exponential
    kernel: Kernel

    @classmethod
    def of(cls, mixture: Mixture) -> "PaddedMixture":
        r, weights, kernel = mixture
        varies = r.any(1)
        slots = (int(varies.sum()) // KERNEL_SLOTS + 1) * KERNEL_SLOTS
        return cls(pad(r[varies], slots), pad(weights[varies], slots), varies.sum(), weights[~varies].sum(), kernel)


def chunk_kernel(mixture: PaddedMixture, z: jax.Array, anchors: jax.Array) -> jax.Array:
    def add(s: jax.Array, total: jax.Array) -> jax.Array:
        return total + mixture.weights[s] * mixture.kernel.between(z, anchors, mixture.r[s])

    return jax.lax.fori_loop(0, mixture.used, add, jnp.full((len(z), len(anchors)), mixture.constant))


def kernel_chunks(basis: Basis, z: np.ndarray, compute: Compute) -> Iterator[np.ndarray]:
    """Kbar(z, U), a chunk of rows at a time."""
    if len(z) <= CHUNK_ROWS and len(z) * len(basis.anchors) * len(basis.mixture.r) <= UNCOMPILED_VALUES:
        yield basis.mixture.between(z, basis.anchors)
        return
    mixture, rank = PaddedMixture.of(basis.mixture), len(basis.anchors)
    anchors = pad(basis.anchors, -(-rank // 16) * 16)
    for first in range(0, len(z), CHUNK_ROWS):
        chunk = z[first : first + CHUNK_ROWS]
        yield compute(chunk_kernel, mixture, pad(chunk, CHUNK_ROWS), anchors)[: len(chunk), :rank]


def block_grams(basis: Basis, rows: Rows, empty: Grams, compute: Compute) -> tuple[Grams, Crossed | None]:
    """Those of [F, the columns] for one of the noise's blocks, but for `finish_grams`. Wide terms' come apart."""
    rows, wide, _ = split_wide(rows)
    held = np.empty((len(rows.z) * bool(wide), len(empty.within)))
    within, levels = np.zeros(empty.within.shape), list[LevelSums]()
    for index, values in _chunk_values(basis, rows, compute):
        gram, sums = rows.noise.take(index).split(values)
        within += gram
        levels += sums
        if wide:
            held[index] = values
    across = crossed(wide, held, rows.noise, empty) if wide else None
    return rows.noise.grams(empty.replace(within=within), levels), across


def _chunk_values(basis: Basis, rows: Rows, compute: Compute) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each of the noise's chunks, and [F, the columns] there, in a buffer that the next one overwrites."""
    chunks = [np.arange(len(rows.z))[index] for index in rows.noise.blocks(CHUNK_ROWS)]
    rank, split = len(basis.anchors), _first_features(basis)
    projection, explained = basis.first(split).projection(), -basis.root[split:, :split].T
    buffer = np.empty((max(map(len, chunks)), rank + rows.term_width + rows.columns.shape[1]))
    late = np.empty((CHUNK_ROWS, rank - split))
    # The noise's chunks end with a level, so the kernel's run on across them rather than compute padding.
    kernels, ready = kernel_chunks(basis, rows.z[np.concatenate(chunks)], compute), np.empty((0, rank))
    for index in chunks:
        rest = values = buffer[: len(index)]
        while len(rest):
            kernel, ready = np.split(ready if len(ready) else next(kernels), [len(rest)])
            own, rest = np.split(rest, [len(kernel)])
            for start in range(0, split, BAND):  # in bands, which skip most of the triangle's zeros
                end = min(start + BAND, split)
                np.matmul(kernel[:, :end], projection[:end, start:end], out=own[:, start:end])
            np.add(
                kernel[:, split:], np.matmul(own[:, :split], explained, out=late[: len(own)]), out=own[:, split:rank]
            )
        np.concatenate([*(term.take(index).dense() for term in rows.terms), rows.columns[index]], 1, values[:, rank:])
        yield index, values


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
