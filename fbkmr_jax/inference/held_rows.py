"""One posterior's rows on an accelerator, and the work that reads them there. Each answer takes one call."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.inference.constants import BLOCK_ROWS
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import pad, power_of_two
from fbkmr_jax.runtime.engine import Call
from fbkmr_jax.runtime.held import Held, stacked
from fbkmr_jax.runtime.lockstep import cached_property
from fbkmr_jax.sampling.exact import Exact, log_weights
from fbkmr_jax.solvers import resident
from fbkmr_jax.solvers.basis import Basis, Mixture, Sample
from fbkmr_jax.solvers.grams import Grams, LevelSums
from fbkmr_jax.solvers.noise import GroupedNoise, RowNoise
from fbkmr_jax.solvers.planning import padded_size
from fbkmr_jax.solvers.resident import Block, Columns, Current, Features, PaddedTerm, padded_index
from fbkmr_jax.solvers.rows import Rows
from fbkmr_jax.solvers.streaming import PaddedMixture

FIRST_PIVOTS, MORE_PIVOTS = 96, 4  # in the first call, and how many times that in each next one
COPIES = 6  # of a block's values, that a program may have at once


class HeldRows:
    def __init__(self, rows: Rows, resources: Resources) -> None:
        """The rows have only the columns that never change. A pass may add others."""
        self.rows, self.resources, self.count, self.length = rows, resources, len(rows.z), padded_size(len(rows.z))
        self.block = self.length if self.length <= BLOCK_ROWS else int(np.gcd(self.length, BLOCK_ROWS))
        self.width = rows.term_width + rows.columns.shape[1]
        self.z = Held(pad(rows.z, self.length).reshape(-1, self.block, rows.z.shape[1]))

    # Passes
    def grams(self, basis: Basis | None, columns: np.ndarray, noise: RowNoise, moves: bool) -> Grams:
        """Those of [F, the held columns, these]."""
        form, (blocks, levels), features = noise.no_grams(0, moves), self._blocks, basis and Features.of(basis)
        own = (self._columns, blocks, features, self._current(columns, noise), form)
        found, sums = self._run(resident.pass_grams, own, blocks.tree.index.shape[1], features, form.parts)
        if sums is not None:
            used = np.arange(sums.roots.shape[1]) < levels[:, None]
            found = form.replace(within=found.within, levels=LevelSums(*(values[used] for values in sums)))
        return found.map(lambda values: np.delete(values, _padding(basis, features), axis=-1))

    def lines(
        self, basis: Basis | None, responses: np.ndarray, noise: RowNoise, coefficients: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`resident.fitted_lines`, on [F, the held columns]."""
        blocks, features = self._blocks[0], basis and Features.of(basis)
        gap, index = _padding(basis, features), blocks.tree.index

        def widened(values: np.ndarray) -> np.ndarray:
            return np.insert(values, [gap.start] * (gap.stop - gap.start), 0, axis=0)

        solution = widened(coefficients), widened(widened(spread).T).T
        own = (self._columns, blocks, features, self._current(responses, noise), solution)
        lines, sd = self._run(resident.pass_lines, own, index.shape[1], features)
        order = np.argsort(index[index >= 0])
        return lines[index >= 0][order], sd[index >= 0][order]

    def at_rows(self, basis: Basis, values: np.ndarray) -> np.ndarray:
        """F @ values (rank, ...)."""
        features, values = Features.of(basis), values[: len(basis.anchors)]
        flat = pad(values.reshape(len(values), -1), len(features.anchors))
        found = self._run(resident.pass_values, (features, flat), self.length, features)
        return found[: self.count].reshape(self.count, *values.shape[1:])

    def features(self, basis: Basis, index: np.ndarray | slice, dtype: type) -> np.ndarray:
        """F at these rows, for the host. It comes a block at a time, since all of it may not fit on the device."""
        features, index = Features.of(basis), np.arange(self.count)[index]
        size, held = min(power_of_two(len(index)), BLOCK_ROWS), Held(features)
        whole: np.ndarray = np.empty((len(index), len(basis.anchors)), dtype)
        for first in range(0, len(index), size):
            own = whole[first : first + size]
            found = self._run(resident.features_at, (held, pad(index[first : first + size], size)), size, features)
            own[:] = found[: len(own), : own.shape[1]]
        return whole

    def kernel_totals(self, basis: Basis, counts: np.ndarray) -> np.ndarray:
        features = Features.of(basis)
        found = self._run(resident.pass_totals, (features, pad(counts, self.length)), self.block, features)
        return found[: len(basis.anchors)]

    def weigh(self, basis: Basis | None, exact: Held, draws: tuple[Any, ...], at_once: int) -> tuple[np.ndarray, ...]:
        """`Exact.log_weight` at draws of (`SurfaceDraw.values`, the columns' coefficients, its other arguments)."""
        features, (values, *others), calls = basis and Features.of(basis), draws, []
        if features is not None:
            values = pad(values[:, : len(features.anchors)].T, len(features.anchors)).T
        memory = self._memory(self.block, features) + 8 * COPIES * at_once * self.length
        fixed = (self.z, self._columns, exact, features and Held(features), self.count)
        for first in range(0, len(values), at_once):
            some = jax.tree.map(
                lambda each, first=first: pad(each[first : first + at_once], at_once), (values, *others)
            )
            calls.append(Call(weigh_draws, (*fixed, *some), (), False, memory, factorises=False))
        return tuple(np.concatenate(part)[: len(values)] for part in zip(*self.resources.run(calls), strict=True))

    # Plans
    def pivot(
        self, sample: Sample, mixture: Mixture, max_rank: int, preference: float
    ) -> Iterator[tuple[list[int], np.ndarray, float]]:
        """`basis.pivot`. Most callers stop early, so it computes a few pivots, and starts again for more."""
        (index, weights), done = _padded(sample), 0
        while done < (most := min(max_rank, len(index))):
            size = min(max(FIRST_PIVOTS, MORE_PIVOTS * done), most)
            own = (PaddedMixture.of(mixture), index, weights, float(preference), np.arange(size))
            features, pivots, left, needed = self._run(resident.pivot_sample, own, len(index) * -(-size // self.width))
            for rank in range(done, size):
                if not needed[rank]:
                    return
                yield pivots[: rank + 1].tolist(), features[: rank + 1, : len(sample.z)], float(left[rank])
            done = size

    def interpolation_errors(self, basis: Basis, sample: Sample, at: Scales) -> np.ndarray:
        features, (index, counts) = Features.of(basis), _padded(sample)
        own = (features, index, counts, pad(at.r, power_of_two(at.length)))
        return at.lambda_ * self._run(resident.interpolation_losses, own, len(index), features)[: at.length]

    @cached_property
    def _columns(self) -> Held:
        terms = tuple(PaddedTerm.of(term, self.length) for term in self.rows.terms)
        return Held(Columns(terms, pad(self.rows.columns, self.length)))

    @cached_property
    def _blocks(self) -> tuple[Held, np.ndarray]:
        """And how many levels each has."""
        noise, rows = self.rows.noise, np.arange(self.count)
        # All are padded to the longest, so none should be much shorter than the largest level.
        length = max(BLOCK_ROWS, 0 if noise.clusters is None else int(np.bincount(noise.clusters).max()))
        each = [Block(rows[index], noise.take(index)) for index in noise.blocks(length)]
        size = padded_size(max(len(block.index) for block in each))
        levels = np.array([own.levels if isinstance(own, GroupedNoise) else 0 for _, own in each])
        same = {"levels": power_of_two(int(levels.max()))} if levels.any() else {}
        padded = [Block(padded_index(index, size), own.padded(size).replace(**same)) for index, own in each]
        return Held(stacked(padded)), levels

    def _current(self, columns: np.ndarray, noise: RowNoise) -> Current:
        weights = None if noise.weights is self.rows.weights else pad(noise.weights, self.length)
        return Current(pad(columns, self.length), weights, noise.root if isinstance(noise, GroupedNoise) else None)

    def _run(
        self,
        program: Callable[..., Any],
        own: tuple[Any, ...],
        rows: int,
        features: Features | None = None,
        parts: float = 0,
    ) -> Any:
        call = Call(program, (self.z, *own), (), False, self._memory(rows, features, parts), factorises=False)
        return self.resources.run([call])[0]

    def _memory(self, rows: int, features: Features | None, parts: float = 0) -> int:
        width = self.width + (0 if features is None else len(features.anchors))
        return 8 * int(COPIES * (rows + (1 + parts) * width) * width + self.length * self.width)


def weigh_draws(
    z: Array,
    columns: Columns,
    exact: Exact,
    features: Features | None,
    count: Array,
    values: Array,
    beta: Array,
    *others: Any,
) -> tuple[Array, Array]:
    predictors = resident.predictors(z, columns, features, values, beta)
    return log_weights(exact, jnp.where(jnp.arange(predictors.shape[1]) < count, predictors, 0), *others)


def _padding(basis: Basis | None, features: Features | None) -> slice:
    return slice(0, 0) if basis is None or features is None else slice(len(basis.anchors), len(features.anchors))


def _padded(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    size = max(128, power_of_two(len(sample.rows)))
    return padded_index(sample.rows, size), pad(sample.weights, size)
