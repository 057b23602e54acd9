"""The solver for many candidate exposures with few active at once.

No fixed basis suits every such model, but each K_r has a low rank of its own. This solver finds it anew for each
likelihood, by a pivoted Cholesky factorisation that stops once what is left of lambda K_r is negligible.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp

from fbkmr_jax.model.covariance import is_computable
from fbkmr_jax.model.features import Features, prior_path
from fbkmr_jax.model.specification import Scales
from fbkmr_jax.solvers.interface import Factor, Rows, SurfaceDraw, cholesky, log_det, solve_lower

TOLERANCE = 0.05  # on the trace of what is left out, in units of the noise variance
FIRST_RANK = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LowRankSolver:
    rows: Rows
    max_rank: int = field(metadata={"static": True})

    def factorise(self, scales: Scales) -> Factor:
        features, pivots, rank = self._pivoted_cholesky(scales)
        whitened, columns, noise_log_det = features, self.rows.columns, jnp.zeros(())
        if self.rows.subject is not None:
            sizes = self.rows.subject_sizes()
            inflation = 1 + sizes * scales.lambda_subject
            share = (self.rows.mask * (1 - inflation**-0.5) / sizes)[:, None]
            whitened = features - (share * self.rows.subject_totals(features.T)).T
            columns = columns - share * self.rows.subject_totals(columns)
            noise_log_det = (self.rows.mask * jnp.log(inflation) / sizes).sum()
        root = cholesky(jnp.eye(self.max_rank) + scales.lambda_ * (whitened @ whitened.T))
        projected = solve_lower(root, jnp.sqrt(scales.lambda_) * (whitened @ columns))
        gram = columns.T @ columns - projected.T @ projected
        total = jnp.where(is_computable(self.rows.z, scales.r, jnp), noise_log_det + log_det(root), jnp.nan)
        return Factor(total, gram, (features, pivots, rank, root, projected))

    def draw_surface(
        self, key: jax.Array, scales: Scales, factor: Factor, residual: jax.Array, features: Features | None
    ) -> SurfaceDraw:
        own_features, pivots, rank, root, projected = factor.parts
        used = jnp.arange(self.max_rank) < rank
        white = projected @ residual + jax.random.normal(key, used.shape)
        weights = jnp.sqrt(scales.lambda_) * used * solve_lower(root, white, transpose=True)
        at_rows = weights @ own_features
        pivot_root = jnp.where(used[:, None] & used, own_features[:, pivots].T, jnp.eye(self.max_rank))
        if features is not None:
            path = jnp.sqrt(scales.lambda_) * used * prior_path(features, self.rows.z[pivots], scales.r, jnp)
            weights -= solve_lower(pivot_root, path)
        return SurfaceDraw(solve_lower(pivot_root, weights, transpose=True), pivots, at_rows)

    def with_outcome(self, outcome: jax.Array) -> Self:
        return replace(self, rows=self.rows.with_outcome(outcome))

    def holding(self, lambda_subject: jax.Array) -> None:
        return None

    def _pivoted_cholesky(self, scales: Scales) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Features (max_rank, n) with K_r ~ features.T @ features, their pivot rows, and how many are in use."""
        z, mask = self.rows.z * jnp.sqrt(scales.r), self.rows.mask
        z_by_exposure, norms = z.T, (z * z).sum(1)
        floor = 500 * jnp.finfo(z.dtype).eps

        def unfinished(carry: tuple) -> jax.Array:
            features, _, rank, left = carry
            return (rank < len(features)) & (scales.lambda_ * left.sum() > TOLERANCE) & (left.max() > floor)

        def add_pivot(carry: tuple) -> tuple:
            features, pivots, rank, left = carry
            pivot = jnp.argmax(left).astype(jnp.int32)
            column = mask * jnp.exp(2 * z[pivot] @ z_by_exposure - norms - norms[pivot])
            feature = (column - features[:, pivot] @ features) / jnp.sqrt(left[pivot])
            left = jnp.maximum(left - feature**2, 0)
            return features.at[rank].set(feature), pivots.at[rank].set(pivot), rank + 1, left

        carry = (jnp.zeros((0, len(z))), jnp.zeros(self.max_rank, jnp.int32), jnp.int32(0), mask)
        # The buffer doubles, since every pivot reads all of it.
        while (size := len(carry[0])) < self.max_rank:
            grown = jnp.pad(carry[0], ((0, min(max(size, FIRST_RANK), self.max_rank - size)), (0, 0)))
            carry = jax.lax.while_loop(unfinished, add_pivot, (grown, *carry[1:]))
        return carry[:3]
