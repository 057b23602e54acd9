"""The shapes that a kernel can have: one file each, and one line below."""

from typing import Any, Protocol

import numpy as np

from fbkmr_jax.model.shapes import gaussian, matern


class Shape(Protocol):
    """A stationary kernel of unit variance, in which r_j gives h's slope along exposure j a variance of 2 r_j."""

    def between(self, a: Any, b: Any, r: Any) -> Any:
        """See `Kernel.between`. It runs in JAX on traced arrays, and in NumPy on plain ones."""

    def to_one(self, by_exposure: Any, profile: Any, r: Any) -> Any:
        """See `Kernel.to_one`."""

    def normals_needed(self, exposures: int) -> int:
        """How many standard normals make one wave of `spectrum`."""

    def spectrum(self, normals: np.ndarray) -> tuple[np.ndarray, Any]:
        """Waves for r = 1, from normals (draws, needed, waves). Saved fits rely on this never changing.

        Returns
        -------
        frequencies : (draws, exposures, waves)
        weights : (draws, waves), or a number
            The kernel at a distance d is the expectation of weight * cos(d @ frequency).
        """


# The names are part of the saved formats.
SHAPES: dict[str, Shape] = {"gaussian": gaussian, "matern": matern}
