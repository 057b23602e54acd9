"""The compressed solver for a likelihood that is quadratic in [h, beta] and in one function of lambda_subject."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from fbkmr_jax.solvers.anchored import PseudoRows
from fbkmr_jax.solvers.compressed import CompressedSolver

WALL = 1.0  # keeps chains from running off along the expansion. Those that come near it are not trusted anyway


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExpandedSolver(CompressedSolver):
    """The pseudo-rows are [X t y], where t has a known coefficient, which lambda_subject sets."""

    centre: Any = None  # the lambda_subject of the expansion
    noise: Any = None  # the variance of an intercept's estimate from one subject's rows

    def pseudo_rows(self, lambda_subject: jax.Array) -> PseudoRows:
        assert self.reduced is not None
        width = self.reduced.columns.shape[1]
        shift = jnp.log((lambda_subject + self.noise) / (self.centre + self.noise))
        absorb = jnp.eye(width, width - 1).at[-2:, -1].set(jnp.array([-shift, 1]))
        return self.reduced._replace(
            columns=self.reduced.columns @ absorb,
            remainder=absorb.T @ self.reduced.remainder @ absorb,
            log_det=self.reduced.log_det + 1000 * jnp.maximum(jnp.abs(shift) - WALL, 0) ** 2,
        )
