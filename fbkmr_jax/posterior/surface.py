"""Joint posterior draws of h, as functions that can be evaluated at any profiles."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.model.covariance import Kernel
from fbkmr_jax.model.features import FEATURES, Features, draw_features, prior_path

TILE = 2**17  # kernel values computed at once: about what fits in a core's cache


class Terms(NamedTuple):
    """Functions K_r(z, anchors) @ coefficients + amplitude * prior_path(z), each of which adds to one draw."""

    anchors: np.ndarray  # (anchors, exposures)
    anchor_index: np.ndarray | None  # (terms, rank), or None where every term uses all the anchors
    r: np.ndarray  # (terms, exposures)
    coefficients: np.ndarray  # (terms, rank)
    amplitude: np.ndarray  # (terms,)
    feature_seed: int
    feature_row: np.ndarray  # (terms,): which of the seed's features
    draw: np.ndarray  # (terms,): distinct positions among the surface's draws
    kernel: Kernel = Kernel()

    def take(self, index: np.ndarray) -> "Terms":
        names = ("anchor_index", "r", "coefficients", "amplitude", "feature_row", "draw")
        return self._replace(**{n: getattr(self, n)[index] for n in names if getattr(self, n) is not None})

    def times(self, factor: float | np.ndarray) -> "Terms":
        """Scaled by one factor, or by one for each term."""
        coefficients = np.reshape(factor, (-1, 1)) * self.coefficients
        return self._replace(coefficients=coefficients, amplitude=factor * self.amplitude)

    def at(self, z: np.ndarray) -> np.ndarray:
        """The terms at profiles z (profiles, exposures) on the kernel's scale: (terms, profiles)."""
        varies = self.r.sum(1) > 0
        if varies.all():
            return self._evaluate(z)
        # A term with no exposure is a constant, and in subsets that see little signal most are.
        values = np.empty((len(self.r), len(z)))
        values[varies] = self.take(np.flatnonzero(varies))._evaluate(z)
        values[~varies] = self.take(np.flatnonzero(~varies))._evaluate(np.zeros((1, z.shape[1])))
        return values

    def _evaluate(self, z: np.ndarray) -> np.ndarray:
        values = np.empty((len(self.r), len(z)))
        features = draw_features(self.feature_seed, int(self.feature_row.max(initial=0)) + 1, z.shape[1], self.kernel)
        width = self.coefficients.shape[1] + FEATURES
        profiles_at_once = max(1, min(len(z), TILE // width))
        terms_at_once = max(1, TILE // (width * profiles_at_once))
        for first in range(0, len(values), terms_at_once):
            terms = slice(first, first + terms_at_once)
            r, coefficients, anchors = self.r[terms], self.coefficients[terms], self.anchors
            if self.anchor_index is not None:
                rank = np.flatnonzero(coefficients.any(0)).max(initial=0) + 1
                coefficients, anchors = coefficients[:, :rank], anchors[self.anchor_index[terms, :rank]]
            own = Features(*(part[self.feature_row[terms]] for part in features))
            for start in range(0, len(z), profiles_at_once):
                profiles = slice(start, start + profiles_at_once)
                kriged = (self.kernel.between(z[profiles], anchors, r) @ coefficients[..., None])[..., 0]
                values[terms, profiles] = kriged + self.amplitude[terms, None] * prior_path(own, z[profiles], r)
        return values


class Surface(NamedTuple):
    """Each draw of h is its offset plus its terms: one for a single posterior, and one a subset for a median."""

    parts: tuple[Terms, ...]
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

    def work(self) -> int:
        """Kernel values and features computed for each profile."""
        return sum(int(np.count_nonzero(part.coefficients)) + FEATURES * len(part.r) for part in self.parts)
