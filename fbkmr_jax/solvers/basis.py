"""Choosing the anchors from which h is interpolated, and measuring what that loses.

The interpolation uses one fixed kernel, Kbar: an average of lambda K_r over likely values of (r, lambda). With
L L' = Kbar(U, U), the features of a profile z are F(z) = Kbar(z, U) L^-T.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import starmap
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack, solve_triangular

from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.model import Scales

# Edges of the strata of roughness that each give Kbar one kernel. They narrow toward the rough end, which is
# hardest to interpolate, and leave out the last 1%, which would take every anchor.
STRATA = 0.99 * (1 - np.linspace(1, 0, 25) ** 1.5)
BIRTH_SHARE = 0.05
PIVOT_FLOOR = 1e-13
BATCH_VALUES = 2**18  # every NumPy call hands the GIL to another thread, so small kernels are computed together
TILE_ROWS = 64  # the fewest at which a mixture's kernels are added up together, while they are in the cache
CACHED_VALUES, LOOK_AHEAD = 2**20, 32  # more features are slow to read for each pivot, so are read for several
TASK_ROWS = 400  # fixed, so that sums do not depend on the number of cores

# Like `starmap`, but perhaps on several threads.
RunEach = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]


class Mixture(NamedTuple):
    """The kernel Kbar = sum_s weights[s] K_r[s]."""

    r: np.ndarray  # (kernels, inputs)
    weights: np.ndarray  # (kernels,)
    kernel: Kernel

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        total, step = np.zeros((len(a), len(b))), max(TILE_ROWS, BATCH_VALUES // max(2 * len(b) * len(self.r), 1))
        for first in range(0, len(a), step):
            tile = total[first : first + step].reshape(-1)
            for some, kernels in _kernels(self.kernel, a[first : first + step], b, self.r):
                tile += np.dot(self.weights[some], kernels)
        return total


class Basis(NamedTuple):
    anchors: np.ndarray  # (m, inputs)
    mixture: Mixture
    root: np.ndarray  # (m, m): L

    def first(self, rank: int) -> "Basis":
        return Basis(self.anchors[:rank], self.mixture, self.root[:rank, :rank])

    def projection(self) -> np.ndarray:
        """L^-T, which turns Kbar(z, U) into F(z)."""
        return lapack.dtrtri(self.root, lower=True)[0].T

    def features(self, z: np.ndarray) -> np.ndarray:
        return solve_triangular(self.root, self.mixture.between(z, self.anchors).T, lower=True, check_finite=False).T

    def interpolation(self, features: np.ndarray) -> np.ndarray:
        """The weights W (rows, m) with h(z) ~ W h(anchors)."""
        return solve_triangular(self.root, features.T, lower=True, trans=1, check_finite=False).T


class Sample(NamedTuple):
    """Rows that stand for all of them, the far-out ones included."""

    z: np.ndarray  # (rows, inputs)
    weights: np.ndarray  # (rows,): how many rows each stands for
    rows: np.ndarray  # (rows,): their positions
    device: "OnDevice | None" = None  # one that holds those rows, and does this file's work on them


class OnDevice(Protocol):
    def pivot(
        self, sample: Sample, mixture: Mixture, max_rank: int, preference: float
    ) -> Iterator[tuple[list[int], np.ndarray, float]]: ...

    def interpolation_errors(self, basis: Basis, sample: Sample, at: Scales) -> np.ndarray: ...


def mix(kernel: Kernel, draws: Scales, births: Scales) -> Mixture:
    """Summarise pilot draws by a few of their kernels."""
    rough, total = _rough(kernel, draws), draws.length
    parts = [(births.r, BIRTH_SHARE * births.lambda_)]
    if rough.length:
        middles = rough.take(((STRATA[:-1] + STRATA[1:]) / 2 * rough.length).astype(int))
        parts.append((middles.r, middles.lambda_ * np.diff(STRATA) * rough.length / total))
    # A stratum's kernel need not be rough in every direction, so each input adds one that is rough in its own.
    for column in rough.r.T[: kernel.inputs]:
        if len(included := np.flatnonzero(column)):
            high = rough.take(included[np.argsort(column[included])[[int(0.9 * len(included))]]])
            parts.append((high.r, 0.1 * high.lambda_ * len(included) / total))
    # The constant kernel makes the interpolation all but exact for a constant, whose variance is the largest.
    parts.append((_constant(kernel, draws)[None], draws.lambda_.mean(keepdims=True)))
    r, weights = map(np.concatenate, zip(*parts, strict=True))
    return Mixture(r, weights, kernel)


def brief_mix(kernel: Kernel, draws: Scales, births: Scales) -> Mixture:
    """The same by four kernels, which need a few more anchors and make a pass several times faster."""
    if (rough := _rough(kernel, draws)).length < 4:
        return mix(kernel, draws, births)
    floor, lambda_ = BIRTH_SHARE * births.r.max(0, initial=0), rough.lambda_.sum() / draws.length
    caps = np.quantile(rough.r, 0.99, axis=0)
    halves = [rough.take(half) for half in np.array_split(np.arange(rough.length), 2)]
    r = [np.average(np.minimum(half.r, caps), axis=0, weights=half.lambda_) for half in halves]
    r = np.maximum([*r, np.quantile(rough.r, 0.95, axis=0)], floor)
    weights = [*(half.lambda_.sum() / draws.length for half in halves), 0.03 * lambda_, draws.lambda_.mean()]
    return Mixture(np.vstack([r, _constant(kernel, draws)]), np.array(weights), kernel)


def _rough(kernel: Kernel, draws: Scales) -> Scales:
    """Those that include an input, the smoothest first."""
    return draws.take(np.flatnonzero(draws.r[:, : kernel.inputs].any(1))).by_roughness()


def _constant(kernel: Kernel, draws: Scales) -> np.ndarray:
    return np.where(np.arange(kernel.size) < kernel.inputs, 0, draws.r[0])


def sample_rows(z: np.ndarray, sizes: Sequence[int], rng: np.random.Generator) -> list[Sample]:
    """Independent samples of about these sizes. The further out a row is, the likelier it is to be in them."""
    if len(z) <= min(sizes):
        return [Sample(z, np.ones(len(z)), np.arange(len(z)))] * len(sizes)
    centred = z - z.mean(0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(z))
    # Partly whitened: a row can be far out along an exposure, or across two correlated ones.
    centred = centred @ (axes * (np.abs(variances) + 0.01 * variances.max() + 1e-300) ** -0.25)
    order = np.argsort(-np.einsum("ij,ij->i", centred, centred), kind="stable")
    samples = []
    for size in sizes:
        chance = np.minimum(1, size / 2 / len(z) + size / 2 / np.log(len(z) / size + 4) / 2 / np.arange(1, len(z) + 1))
        taken = (rng.random(len(z)) < chance) | (len(z) <= size)
        samples.append(Sample(z[order[taken]], np.ones(len(z)) if len(z) <= size else 1 / chance[taken], order[taken]))
    return samples


def pivot(
    sample: Sample, mixture: Mixture, max_rank: int, preference: float = 1.0
) -> Iterator[tuple[list[int], np.ndarray, float]]:
    """A pivoted Cholesky factorisation of Kbar.

    After each pivot it yields the pivot rows, the features (rank, rows) and the prior variance still left out,
    summed over all the rows that the sample stands for.
    """
    if sample.device is not None:
        yield from sample.device.pivot(sample, mixture, max_rank, preference)
        return
    z, variance = sample.z, mixture.weights.sum()
    by_input = np.ascontiguousarray(z.T)
    features, left = np.empty((min(max_rank, len(z)), len(z))), np.full(len(z), variance)
    pivots: list[int] = []
    priority, ahead, known = sample.weights**preference, dict[int, np.ndarray](), 0
    for rank in range(len(features)):
        row = int(np.argmax(left * priority))
        if left[row] <= PIVOT_FLOOR * variance:
            return
        column = mixture.weights @ mixture.kernel.to_one(by_input, z[row], mixture.r)
        if row not in ahead and rank * len(z) > CACHED_VALUES:  # one product serves the likeliest pivots to come
            likely = np.union1d(np.argpartition(-left * priority, LOOK_AHEAD)[:LOOK_AHEAD], row)
            ahead, known = dict(zip(likely.tolist(), features[:rank, likely].T @ features[:rank], strict=True)), rank
        column -= ahead.get(row, 0) + features[known:rank, row] @ features[known:rank]
        features[rank] = column / np.sqrt(left[row])
        left -= features[rank] ** 2
        pivots.append(row)
        yield pivots, features[: rank + 1], float(sample.weights @ np.maximum(left, 0))


def grow_basis(sample: Sample, mixture: Mixture, ranks: Sequence[int]) -> Iterator[tuple[Basis, float]]:
    """Nested bases of these ranks, with the variance that each leaves out. The last may be smaller, and exact."""
    for pivots, features, left in pivot(sample, mixture, max(ranks)):
        if len(pivots) in ranks:
            yield Basis(sample.z[pivots], mixture, np.tril(features[:, pivots].T)), left
    if len(pivots) not in ranks:
        yield Basis(sample.z[pivots], mixture, np.tril(features[:, pivots].T)), left


def interpolation_errors(basis: Basis, sample: Sample, at: Scales, run_each: RunEach = starmap) -> np.ndarray:
    """For each draw, lambda * sum over rows of Var_r[h(z) - W h(U)]: the lost variance over the noise's."""
    if sample.device is not None:
        return sample.device.interpolation_errors(basis, sample, at)
    kernel = basis.mixture.kernel

    def over_rows(z: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.ascontiguousarray(basis.interpolation(basis.features(z)))
        weighted = weights * counts[:, None]
        return weighted.T @ weights, _inner_products(kernel, weighted, z, basis.anchors, at.r)

    gram, shared = np.zeros(basis.root.shape), np.zeros(at.length)
    edges = range(TASK_ROWS, len(sample.z), TASK_ROWS)
    for part in run_each(over_rows, zip(np.split(sample.z, edges), np.split(sample.weights, edges), strict=True)):
        gram += part[0]
        shared += part[1]
    tasks = ((kernel, gram, basis.anchors, basis.anchors, at.r[some]) for some in _batches(at.length, gram.size))
    kept = np.concatenate([[], *run_each(_inner_products, tasks)])
    return at.lambda_ * np.maximum(sample.weights.sum() - 2 * shared + kept, 0)


def _inner_products(kernel: Kernel, matrix: np.ndarray, a: np.ndarray, b: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The sum of matrix * K_r(a, b), for each row of r."""
    return np.concatenate([[], *(kernels @ matrix.ravel() for _, kernels in _kernels(kernel, a, b, r))])


def _kernels(kernel: Kernel, a: np.ndarray, b: np.ndarray, r: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """K_r(a, b), flattened, for a batch of the rows of r at a time."""
    for some in _batches(len(r), len(a) * len(b)):
        yield some, kernel.between(a, b, r[some]).reshape(len(r[some]), -1)


def _batches(count: int, size: int) -> Iterator[slice]:
    step = max(1, BATCH_VALUES // max(size, 1))
    return (slice(first, first + step) for first in range(0, count, step))


def overall_error(errors: np.ndarray) -> float:
    """One error for many draws. The harm that each does goes as its root, so the roots are averaged."""
    return float(np.mean(np.sqrt(errors)) ** 2) if len(errors) else 0.0
