"""The covariance function K_r."""

from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.arrays import namespace
from fbkmr_jax.model.shapes import SHAPES


class Kernel(NamedTuple):
    """K_r(z, z'), in one of the `shapes`. Its fields are part of the saved formats.

    With a modifier, the last column of z is the code of its level. It gives a factor of 1 within a level, and of
    rho = exp(-r) between levels.
    """

    shape: str = "gaussian"
    levels: int = 0  # of the modifier, if there is one

    def exposures(self, values: Any) -> Any:
        """Profiles, or anything else that is (..., columns of z), without the modifier's column."""
        return values[..., :-1] if self.levels else values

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
        values = SHAPES[self.shape].between(*map(self.exposures, (a, b, r)))
        if not self.levels:
            return values
        xp = namespace(a, b, r)
        return values * xp.where(a[..., -1:] == b[..., None, :, -1], 1, xp.exp(-r[..., -1, None, None]))

    def to_one(self, by_exposure: Any, profile: Any, r: Any) -> Any:
        """The kernel (..., rows) between the profiles (exposures, rows) and one more, for r (..., exposures)."""
        if not self.levels:
            return SHAPES[self.shape].to_one(by_exposure, profile, r)
        xp, values = (
            namespace(by_exposure, profile, r),
            SHAPES[self.shape].to_one(by_exposure[:-1], profile[:-1], r[..., :-1]),
        )
        return values * xp.where(by_exposure[-1] == profile[-1], 1, xp.exp(-r[..., -1:]))


def is_computable(profiles: Any, r: Any) -> Any:
    """Whether r is small enough that rounding in the exponent leaves K_r meaningful."""
    return _largest_norm(profiles, r) < float(np.finfo(profiles.dtype).eps) ** -0.6


def diagonal_jitter(profiles: Any, r: Any) -> Any:
    """What to add to K_r's diagonal so that rounding cannot spoil its Cholesky factor."""
    rounding = max(1e-9, 4 * len(profiles) * float(np.finfo(profiles.dtype).eps))
    return rounding * (1 + _largest_norm(profiles, r) / 10)


def _largest_norm(profiles: Any, r: Any) -> Any:
    return (profiles**2 * r).sum(1).max()
