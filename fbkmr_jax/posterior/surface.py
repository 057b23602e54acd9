"""Joint posterior draws of h, as functions that can be evaluated at any profiles."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.kernels.prior_paths import WAVES, Waves, draw_waves, prior_path, prior_plane
from fbkmr_jax.posterior.grids import FEWEST_PROFILES, find_grids

TILE = 2**17  # kernel values computed at once: about what fits in a core's cache
INDEXED_PATHS = 8  # share each reading of a wide profile


class Weights(NamedTuple):
    """How each path makes its indices of the columns that follow the exposures in a wide profile."""

    inputs: np.ndarray  # (columns,): the kernel's input that each adds to
    centre: np.ndarray  # (columns,)
    values: np.ndarray  # (paths, columns)

    def applied(self, wide: np.ndarray, exposures: int, paths: slice) -> np.ndarray:
        """The kernel's inputs (paths, profiles, inputs)."""
        (first, columns, last), values = (
            np.split(wide, [exposures, exposures + len(self.inputs)], 1),
            self.values[paths],
        )
        z = np.repeat(np.hstack([first, last])[None], len(values), axis=0)
        for j, start, count in zip(*np.unique(self.inputs, return_index=True, return_counts=True), strict=True):
            own = slice(start, start + count)
            z[..., j] = values[:, own] @ columns[:, own].T - (values[:, own] @ self.centre[own])[:, None]
        return z


class Paths(NamedTuple):
    """Functions K_r(z, anchors) @ coefficients + amplitude * prior_path(z), each of which adds to one draw."""

    kernel: Kernel
    anchors: np.ndarray  # (anchors, inputs)
    anchor_index: np.ndarray | None  # (paths, rank), or None where every path uses all the anchors
    r: np.ndarray  # (paths, `Kernel.size`)
    coefficients: np.ndarray  # (paths, rank)
    amplitude: np.ndarray  # (paths,)
    wave_seed: int
    wave_row: np.ndarray  # (paths,): which of the seed's waves
    draw: np.ndarray  # (paths,): distinct positions among the surface's draws
    weights: Weights | None = None  # where some exposures are indices. Profiles must then be wide

    def take(self, index: np.ndarray) -> "Paths":
        names = ("anchor_index", "r", "coefficients", "amplitude", "wave_row", "draw")
        own = {n: getattr(self, n)[index] for n in names if getattr(self, n) is not None}
        return self._replace(**own, weights=self.weights and self.weights._replace(values=self.weights.values[index]))

    def times(self, factor: float | np.ndarray) -> "Paths":
        """Scaled by one factor, or by one for each path."""
        coefficients = np.reshape(factor, (-1, 1)) * self.coefficients
        return self._replace(coefficients=coefficients, amplitude=factor * self.amplitude)

    def at(self, z: np.ndarray) -> np.ndarray:
        """The paths at profiles z (profiles, exposures) on the kernel's scale: (paths, profiles)."""
        waves = draw_waves(self.wave_seed, int(self.wave_row.max(initial=0)) + 1, self.kernel)
        if self.weights is not None:
            return self._of_indices(z, self.weights, waves)
        common, grids = find_grids(z) if len(z) >= FEWEST_PROFILES else (z, [])
        if not grids:
            return self._anywhere(z, waves)
        # A path without a grid's inputs is flat along it, and among many exposures most are.
        values, scattered = np.empty((len(self.r), len(z))), np.ones(len(z), bool)
        varies = np.array([self.r[:, inputs].any(1) for _, inputs in grids])
        flat = np.flatnonzero(~varies.all(0))
        values[flat] = self.take(flat)._anywhere(common[None], waves)
        for (profiles, inputs), paths in zip(grids, map(np.flatnonzero, varies), strict=True):
            index = paths if len(profiles) == len(z) else (paths[:, None], profiles)
            values[index], scattered[profiles] = self.take(paths)._on_grid(z[profiles], inputs, waves), False
        if scattered.any():
            values[:, scattered] = self._anywhere(z[scattered], waves)
        return values

    def _of_indices(self, wide: np.ndarray, weights: Weights, waves: Waves) -> np.ndarray:
        values, width = np.empty((len(self.r), len(wide))), self.coefficients.shape[1] + WAVES
        at_once = max(1, min(len(wide), TILE // width // INDEXED_PATHS))
        for paths, r, coefficients, anchors, own in self._batches(width * at_once, waves):
            for profiles in (slice(start, start + at_once) for start in range(0, len(wide), at_once)):
                z = weights.applied(wide[profiles], self.kernel.exposures, paths)
                kriged = (self.kernel.between(z, anchors, r) @ coefficients[..., None])[..., 0]
                values[paths, profiles] = kriged + prior_path(self.kernel, own, z, r)
        return values

    def _anywhere(self, z: np.ndarray, waves: Waves) -> np.ndarray:
        varies = self.r[:, : self.kernel.inputs].any(1)
        if varies.all():
            return self._evaluate(z, waves)
        # A path with no exposure is a constant, and in subsets that see little signal most are.
        values = np.empty((len(self.r), len(z)))
        values[varies] = self.take(np.flatnonzero(varies))._evaluate(z, waves)
        values[~varies] = self.take(np.flatnonzero(~varies))._evaluate(np.zeros((1, z.shape[1])), waves)
        return values

    def _evaluate(self, z: np.ndarray, waves: Waves) -> np.ndarray:
        values, width = np.empty((len(self.r), len(z))), self.coefficients.shape[1] + WAVES
        at_once = max(1, min(len(z), TILE // width))
        for paths, r, coefficients, anchors, own in self._batches(width * max(at_once, z.shape[1] // 4), waves):
            for start in range(0, len(z), at_once):
                profiles = slice(start, start + at_once)
                kriged = (self.kernel.between(z[profiles], anchors, r) @ coefficients[..., None])[..., 0]
                values[paths, profiles] = kriged + prior_path(self.kernel, own, z[profiles], r)
        return values

    def _on_grid(self, z: np.ndarray, inputs: np.ndarray, waves: Waves) -> np.ndarray:
        """At profiles that differ only in these inputs. A product's values on a plane follow from two lines'."""
        (across, row), (along, column) = (np.unique(z[:, j], return_inverse=True) for j in inputs[[0, -1]])
        is_full = len(across) + len(along) < len(z) and len(across) * len(along) < min(8 * len(z), TILE)
        if not (len(inputs) == 2 and self.kernel.is_product and is_full):
            return self._evaluate(z, waves)
        first, second = (np.repeat(z[:1], len(line), axis=0) for line in (across, along))
        first[:, inputs[0]], second[:, inputs[1]] = across, along
        values, last = np.empty((len(self.r), len(z))), np.arange(self.kernel.size) == inputs[1]
        size = (self.coefficients.shape[1] + 2 * WAVES) * (len(across) + len(along))
        for paths, r, coefficients, anchors, own in self._batches(size, waves):
            weighted = self.kernel.between(first, anchors, r * ~last) * coefficients[:, None]
            plane = weighted @ self.kernel.between(second, anchors, r * last).swapaxes(1, 2)
            plane += prior_plane(self.kernel, own, (first, second), (r * ~last, r * last))
            values[paths] = plane[:, row, column]
        return values

    def _batches(self, size: int, waves: Waves) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray, Waves]]:
        """A few paths at a time, if each makes `size` values: their r, coefficients, anchors and scaled waves."""
        for first in range(0, len(self.r), at_once := max(1, TILE // size)):
            paths = slice(first, first + at_once)
            coefficients, anchors = self.coefficients[paths], self.anchors
            if self.anchor_index is not None:
                rank = np.flatnonzero(coefficients.any(0)).max(initial=0) + 1
                coefficients, anchors = coefficients[:, :rank], anchors[self.anchor_index[paths, :rank]]
            frequencies, phases, amplitudes = (part[self.wave_row[paths]] for part in waves)
            own = Waves(frequencies, phases, amplitudes * self.amplitude[paths, None])
            yield paths, self.r[paths], coefficients, anchors, own


class Surface(NamedTuple):
    """Each draw of h is its offset plus its paths: one for a single posterior, and one a subset for a median."""

    parts: tuple[Paths, ...]
    offset: np.ndarray  # (draws,)

    def at(self, z: np.ndarray) -> np.ndarray:
        """(draws, profiles). A draw is the same function in every call."""
        values = np.repeat(self.offset[:, None], len(z), axis=1)
        for part in self.parts:
            values[part.draw] += part.at(z)
        return values

    def take(self, draws: np.ndarray) -> "Surface":
        """Some distinct draws, in this order."""
        position = np.full(len(self.offset), -1)
        position[draws] = np.arange(len(draws))
        parts = (part._replace(draw=position[part.draw]) for part in self.parts)
        return Surface(tuple(part.take(np.flatnonzero(part.draw >= 0)) for part in parts), self.offset[draws])

    def inputs_used(self) -> np.ndarray:
        """(draws, inputs) bool: those on which each draw depends."""
        used = np.zeros((len(self.offset), self.parts[0].kernel.inputs), bool)
        for part in self.parts:
            used[part.draw] |= part.r[:, : part.kernel.inputs] > 0
        return used

    def work(self) -> int:
        """Kernel values and waves computed for each profile."""
        return sum(int(np.count_nonzero(part.coefficients)) + WAVES * len(part.r) for part in self.parts)
