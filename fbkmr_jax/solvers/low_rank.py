"""The solver for many candidate exposures with few active at once.

No fixed basis suits every such model, but each K_r has a low rank of its own. This solver finds it anew for each
likelihood, by a pivoted Cholesky factorisation that stops once what is left of lambda K_r is negligible.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from fbkmr_jax.arrays import cholesky, log_det, solve_lower
from fbkmr_jax.model.covariance import Kernel, is_computable
from fbkmr_jax.model.features import Features, prior_path
from fbkmr_jax.model.specification import Scales
from fbkmr_jax.solvers.interface import DrawSurface, Factor, Rows, SurfaceDraw

TOLERANCE = 0.05  # on the trace of what is left out, in units of the noise variance
FIRST_RANK = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LowRankSolver:
    rows: Rows
    max_rank: int = field(metadata={"static": True})
    kernel: Kernel = field(metadata={"static": True})

    @property
    def normals(self) -> int:
        return self.max_rank

    def factorise(self, scales: Scales) -> Factor:
        rows, (features, pivots, rank) = self.rows, self._pivoted_cholesky(scales)
        whitened, columns = (rows.whiten(values, scales.lambda_subject) for values in (features.T, rows.columns))
        whitened, noise_log_det = whitened.T, jnp.zeros(())
        if rows.subject is not None:
            totals = rows.subject_weights()
            noise_log_det = (rows.weights / totals) @ jnp.log1p(totals * scales.lambda_subject)
        root = cholesky(jnp.eye(self.max_rank) + scales.lambda_ * (whitened @ whitened.T))
        projected = solve_lower(root, jnp.sqrt(scales.lambda_) * (whitened @ columns))
        gram = columns.T @ columns - projected.T @ projected
        total = jnp.where(is_computable(self.rows.z, scales.r), noise_log_det + log_det(root), jnp.nan)
        return Factor(total, gram, (features, pivots, rank, root, projected))

    def drawing(self, scales: Scales, factor: Factor) -> DrawSurface:
        own_features, pivots, rank, root, projected = factor.parts
        used = jnp.arange(self.max_rank) < rank
        amplitude = jnp.sqrt(scales.lambda_) * used
        pivot_root = jnp.where(used[:, None] & used, own_features[:, pivots].T, jnp.eye(self.max_rank))

        def draw(normals: Any, residual: Any, features: Features | None) -> SurfaceDraw:
            weights = amplitude * solve_lower(root, projected @ residual + normals, transpose=True)
            at_rows = weights @ own_features
            if features is not None:
                weights -= solve_lower(pivot_root, amplitude * prior_path(features, self.rows.z[pivots], scales.r))
            return SurfaceDraw(solve_lower(pivot_root, weights, transpose=True), pivots, at_rows)

        return draw

    def normals_for(self, scales: Scales, factor: Factor, prior: Any, score: Any) -> Any:
        own_features, _, _, root, _ = factor.parts
        return solve_lower(root, prior + jnp.sqrt(scales.lambda_) * (own_features @ score))

    def _pivoted_cholesky(self, scales: Scales) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Features (max_rank, n) with K_r ~ features.T @ features, their pivot rows, and how many are in use."""
        z, mask, weights = self.rows.z, self.rows.mask, self.rows.weights
        by_exposure = z.T
        floor = 500 * jnp.finfo(z.dtype).eps

        def unfinished(carry: tuple) -> jax.Array:
            features, _, rank, left = carry
            return (rank < len(features)) & (scales.lambda_ * weights @ left > TOLERANCE) & (left.max() > floor)

        def add_pivot(carry: tuple) -> tuple:
            features, pivots, rank, left = carry
            pivot = jnp.argmax(left).astype(jnp.int32)
            column = mask * self.kernel.to_one(by_exposure, z[pivot], scales.r)
            feature = (column - features[:, pivot] @ features) / jnp.sqrt(left[pivot])
            left = jnp.maximum(left - feature**2, 0)
            return features.at[rank].set(feature), pivots.at[rank].set(pivot), rank + 1, left

        carry = (jnp.zeros((0, len(z))), jnp.zeros(self.max_rank, jnp.int32), jnp.int32(0), mask)
        # The buffer doubles, since every pivot reads all of it.
        while (size := len(carry[0])) < self.max_rank:
            grown = jnp.pad(carry[0], ((0, min(max(size, FIRST_RANK), self.max_rank - size)), (0, 0)))
            carry = jax.lax.while_loop(unfinished, add_pivot, (grown, *carry[1:]))
        return carry[:3]
