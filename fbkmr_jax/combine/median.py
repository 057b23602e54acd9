"""The median posterior: the geometric median of the subsets' empirical measures, under the energy kernel."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.errors import DataError
from fbkmr_jax.numerics.arrays import in_float64

TILE = 512  # atoms to a side of the Gram matrix's tiles
MAX_ITERATIONS = 2000


class MedianPosterior(NamedTuple):
    """The median of K posteriors: a mixture of them.

    Attributes
    ----------
    weights : (K,)
        Each posterior's share, after those under 1/(2K) have been set to zero.
    raw_weights : (K,)
        The shares before that: Weiszfeld's solution.
    distances : (K,)
        Each posterior's distance from the median.
    """

    weights: np.ndarray
    raw_weights: np.ndarray
    distances: np.ndarray


def median_posterior(draws: Sequence[Any], *, standardize: bool = True) -> MedianPosterior:
    """Weigh posteriors from disjoint subsets of the data, so that a minority of wild ones has no say.

    Parameters
    ----------
    draws : list of (draws, dimensions) arrays
        One array a subset, from any model. Their lengths may differ.
    standardize : bool
        Divide each dimension by its typical sd within a subset, so that units do not matter.

    Returns
    -------
    MedianPosterior
        Draw i of subset k has the weight `weights[k] / len(draws[k])`.
    """
    atoms = _checked(draws)
    centre = np.median([subset.mean(0) for subset in atoms], axis=0)
    scale = typical_sd(np.array([subset.std(0) for subset in atoms])) if standardize else 1.0
    with in_float64():
        gram = block_means([(subset - centre) / scale for subset in atoms])
        raw, distances = jax.device_get(weiszfeld(jax.device_put(gram)))
    weights = np.where(raw < 1 / (2 * len(atoms)), 0, raw)
    return MedianPosterior(weights / weights.sum(), raw, distances)


def typical_sd(sds: np.ndarray) -> np.ndarray:
    """The median over subsets of each column's nonzero sds (subsets, dimensions); 1 if there is none."""
    return np.array([np.median(column[column > 0]) if (column > 0).any() else 1.0 for column in sds.T])


def block_means(atoms: Sequence[np.ndarray]) -> np.ndarray:
    """The mean of the kernel -|a - b| over each pair of subsets (K, K), without ever holding the atoms' Gram matrix."""
    # Equal pieces, each within one subset, let a tile be reduced by a reshape.
    longest = max(map(len, atoms))
    piece = -(-longest // -(-longest // TILE))
    cuts = [
        (k, subset[start : start + piece]) for k, subset in enumerate(atoms) for start in range(0, len(subset), piece)
    ]
    per_tile = min(max(1, TILE // piece), len(cuts))
    tiles = -(-len(cuts) // per_tile)
    points, shares = np.zeros((tiles * per_tile, piece, atoms[0].shape[1])), np.zeros((tiles * per_tile, piece))
    for i, (k, cut) in enumerate(cuts):
        points[i, : len(cut)], shares[i, : len(cut)] = cut, 1 / len(atoms[k])
    tiled = jax.device_put((points.reshape(tiles, per_tile * piece, -1), shares.reshape(tiles, per_tile * piece)))
    rows = np.vstack(jax.device_get([_tile_row(*tiled, jax.device_put(tile), piece) for tile in range(tiles)]))
    rows = rows[: len(cuts), : len(cuts)]
    pieces = np.triu(rows) + np.triu(rows, 1).T
    firsts = np.unique([k for k, _ in cuts], return_index=True)[1]
    return np.add.reduceat(np.add.reduceat(pieces, firsts, axis=0), firsts, axis=1)


@partial(jax.jit, static_argnames="piece")
def _tile_row(points: jax.Array, shares: jax.Array, row: jax.Array, piece: int) -> jax.Array:
    """Sums over pairs of pieces, between one tile of atoms and itself and each later tile."""
    tiles, per_tile = len(points), points.shape[1] // piece
    a, norms = points[row], (points[row] ** 2).sum(1)
    to_pieces = jnp.repeat(jnp.eye(per_tile), piece, axis=1)

    def add(column: jax.Array, sums: jax.Array) -> jax.Array:
        b = points[column]
        distances = jnp.sqrt(jnp.maximum(norms[:, None] + (b**2).sum(1) - 2 * a @ b.T, 0))
        return sums.at[:, column].set(-(to_pieces * shares[row]) @ distances @ (to_pieces * shares[column]).T)

    return jax.lax.fori_loop(row, tiles, add, jnp.zeros((per_tile, tiles, per_tile))).reshape(per_tile, -1)


@jax.jit
def weiszfeld(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The weights of the geometric median of K points with this Gram matrix, and each point's distance from it."""
    eps = jnp.finfo(gram.dtype).eps

    def distances(weights: jax.Array) -> jax.Array:
        pull = gram @ weights
        return jnp.sqrt(jnp.maximum(weights @ pull - 2 * pull + jnp.diagonal(gram), 0))

    def unsettled(carry: tuple) -> jax.Array:
        return (carry[1] > eps**0.6) & (carry[2] < MAX_ITERATIONS)

    def reweigh(carry: tuple) -> tuple:
        # The floor guards a median that falls on a subset, where its distance is zero but for rounding.
        closeness = 1 / jnp.maximum(distances(carry[0]), jnp.sqrt(100 * eps * (1 + jnp.abs(jnp.diagonal(gram)).min())))
        weights = closeness / closeness.sum()
        return weights, jnp.abs(weights - carry[0]).max(), carry[2] + 1

    equal = jnp.full(len(gram), 1 / len(gram), gram.dtype)
    weights, _, _ = jax.lax.while_loop(unsettled, reweigh, (equal, jnp.ones((), gram.dtype), 0))
    return weights, distances(weights)


def _checked(draws: Sequence[Any]) -> list[np.ndarray]:
    usage = "median_posterior takes a list of (draws, dimensions) arrays of numbers, one a subset"
    try:
        atoms = [np.asarray(subset, float) for subset in draws]
    except (TypeError, ValueError):
        raise DataError(f"{usage}.") from None
    if isinstance(draws, Mapping) or any(subset.ndim == 0 for subset in atoms):
        raise DataError(f"{usage}, not a dict or a list of single numbers.")
    atoms = [subset[:, None] if subset.ndim == 1 else subset for subset in atoms]
    if not atoms:
        raise DataError(f"{usage}, and the list is empty.")
    for k, subset in enumerate(atoms):
        if subset.ndim != 2 or not subset.size or subset.shape[1] != atoms[0].shape[1]:
            raise DataError(f"{usage}. Subset {k} has the shape {subset.shape}, and subset 0 has {atoms[0].shape}.")
        if not np.isfinite(subset).all():
            raise DataError(f"The draws of subset {k} hold NaN or infinity. Remove those draws, or the subset.")
    return atoms
