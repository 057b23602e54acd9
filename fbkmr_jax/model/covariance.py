"""The covariance function K_r."""

from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.arrays import namespace


class Kernel(NamedTuple):
    """K_r(z, z') = exp(-sum_j r_j (z_j - z'_j)^2). Its fields are part of the saved formats."""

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
        xp = namespace(a, b, r)
        root = xp.sqrt(r)[..., None, :]
        a, b = a * root, b * root
        a_norm, b_norm = (a * a).sum(-1, keepdims=True), (b * b).sum(-1, keepdims=True)
        # The norms ride along as two more columns, so that one matrix product gives the whole exponent.
        left = xp.concatenate([2 * a, -a_norm, xp.ones_like(a_norm)], axis=-1)
        right = xp.concatenate([b, xp.ones_like(b_norm), -b_norm], axis=-1)
        exponent = left @ xp.swapaxes(right, -1, -2)
        return np.exp(exponent, out=exponent) if xp is np else xp.exp(exponent)

    def to_one(self, by_exposure: Any, profile: Any, r: Any) -> Any:
        """The kernel (..., rows) between the profiles (exposures, rows) and one more, for r (..., exposures)."""
        return namespace(by_exposure, profile, r).exp(-r @ (by_exposure - profile[:, None]) ** 2)


def is_computable(profiles: Any, r: Any) -> Any:
    """Whether r is small enough that rounding in the exponent leaves K_r meaningful."""
    return _largest_norm(profiles, r) < float(np.finfo(profiles.dtype).eps) ** -0.6


def diagonal_jitter(profiles: Any, r: Any) -> Any:
    """What to add to K_r's diagonal so that rounding cannot spoil its Cholesky factor."""
    rounding = max(1e-9, 4 * len(profiles) * float(np.finfo(profiles.dtype).eps))
    return rounding * (1 + _largest_norm(profiles, r) / 10)


def _largest_norm(profiles: Any, r: Any) -> Any:
    return (profiles**2 * r).sum(1).max()
