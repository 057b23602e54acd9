"""Joint posterior draws of h, as functions that can be evaluated at any profiles."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.kernels.prior_paths import WAVES, Waves, draw_waves, prior_path

TILE = 2**17  # kernel values computed at once: about what fits in a core's cache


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

    def take(self, index: np.ndarray) -> "Paths":
        names = ("anchor_index", "r", "coefficients", "amplitude", "wave_row", "draw")
        return self._replace(**{n: getattr(self, n)[index] for n in names if getattr(self, n) is not None})

    def times(self, factor: float | np.ndarray) -> "Paths":
        """Scaled by one factor, or by one for each path."""
        coefficients = np.reshape(factor, (-1, 1)) * self.coefficients
        return self._replace(coefficients=coefficients, amplitude=factor * self.amplitude)

    def at(self, z: np.ndarray) -> np.ndarray:
        """The paths at profiles z (profiles, exposures) on the kernel's scale: (paths, profiles)."""
        varies = self.r[:, : self.kernel.inputs].any(1)
        if varies.all():
            return self._evaluate(z)
        # A path with no exposure is a constant, and in subsets that see little signal most are.
        values = np.empty((len(self.r), len(z)))
        values[varies] = self.take(np.flatnonzero(varies))._evaluate(z)
        values[~varies] = self.take(np.flatnonzero(~varies))._evaluate(np.zeros((1, z.shape[1])))
        return values

    def _evaluate(self, z: np.ndarray) -> np.ndarray:
        values = np.empty((len(self.r), len(z)))
        waves = draw_waves(self.wave_seed, int(self.wave_row.max(initial=0)) + 1, self.kernel)
        width = self.coefficients.shape[1] + WAVES
        profiles_at_once = max(1, min(len(z), TILE // width))
        paths_at_once = max(1, TILE // (width * profiles_at_once))
        for first in range(0, len(values), paths_at_once):
            paths = slice(first, first + paths_at_once)
            r, coefficients, anchors = self.r[paths], self.coefficients[paths], self.anchors
            if self.anchor_index is not None:
                rank = np.flatnonzero(coefficients.any(0)).max(initial=0) + 1
                coefficients, anchors = coefficients[:, :rank], anchors[self.anchor_index[paths, :rank]]
            own = Waves(*(part[self.wave_row[paths]] for part in waves))
            for start in range(0, len(z), profiles_at_once):
                profiles = slice(start, start + profiles_at_once)
                kriged = (self.kernel.between(z[profiles], anchors, r) @ coefficients[..., None])[..., 0]
                values[paths, profiles] = kriged + self.amplitude[paths, None] * prior_path(
                    self.kernel, own, z[profiles], r
                )
        return values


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
