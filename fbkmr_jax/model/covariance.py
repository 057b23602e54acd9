"""The covariance function K_r."""

from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.model.shapes import SHAPES


class Kernel(NamedTuple):
    """K_r(z, z'), in one of the `shapes`. Its fields are part of the saved formats."""

    shape: str = "gaussian"

    def between(self, a: Any, b: Any, r: Any) -> Any:
        """Evaluate the kernel between two sets of profiles.

        Parameters
        ----------
        a, b : (..., rows, exposures) and (..., columns, exposures)
        r : (..., exposures)

        Returns
        -------
        (..., rows, columns)
        """
        return SHAPES[self.shape].between(a, b, r)

    def to_one(self, by_exposure: Any, profile: Any, r: Any) -> Any:
        """The kernel (..., rows) between the profiles (exposures, rows) and one more, for r (..., exposures)."""
        return SHAPES[self.shape].to_one(by_exposure, profile, r)


def is_computable(profiles: Any, r: Any) -> Any:
    """Whether r is small enough that rounding in the exponent leaves K_r meaningful."""
    return _largest_norm(profiles, r) < float(np.finfo(profiles.dtype).eps) ** -0.6


def diagonal_jitter(profiles: Any, r: Any) -> Any:
    """What to add to K_r's diagonal so that rounding cannot spoil its Cholesky factor."""
    rounding = max(1e-9, 4 * len(profiles) * float(np.finfo(profiles.dtype).eps))
    return rounding * (1 + _largest_norm(profiles, r) / 10)


def _largest_norm(profiles: Any, r: Any) -> Any:
    return (profiles**2 * r).sum(1).max()
