"""The solver for many candidate exposures with few active at once.

No fixed basis suits every such model, but each K_r has a low rank of its own. This solver finds it anew for each
likelihood, by a pivoted Cholesky factorisation that stops once what is left of lambda K_r is negligible.
"""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.kernels.prior_paths import Waves, prior_path
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array, static
from fbkmr_jax.numerics.arrays import cholesky, log_det, solve_lower
from fbkmr_jax.solvers.basis import Mixture, RunEach, Sample, overall_error, pivot
from fbkmr_jax.solvers.planning import ACCURATE, Needs, Plan, Shape, padded_size
from fbkmr_jax.solvers.rows import Rows
from fbkmr_jax.solvers.solver import DrawSurface, Factorisation, Ingredients, Solver, SurfaceDraw

TOLERANCE = 0.05  # on the trace of what is left out, in units of the noise variance
FIRST_RANK = 16
CAPS = (64, 128, 256, 512, 1024)
MOST_ROWS = 50_000
LEAST_BREADTH = 6  # inputs, or parts of a Gram matrix; with fewer, a fixed basis always wins


class LowRankSolver(Solver):
    kernel: Kernel
    rows: Rows
    max_rank: int = static()

    name = "low_rank"

    @classmethod
    def competes(cls, shape: Shape) -> bool:
        return max(shape.inputs, shape.gram_parts) >= LEAST_BREADTH and shape.rows <= MOST_ROWS

    @classmethod
    def refusal(cls, shape: Shape) -> str | None:
        reason = f"reads every row for each likelihood, so it takes at most {MOST_ROWS:,} rows at once"
        return f"{reason}, not {shape.rows:,} rows" if shape.rows > MOST_ROWS else None

    @classmethod
    def cheapest(cls, shape: Shape) -> Plan:
        return Plan(cls, CAPS[0], None, CAPS[0] / 2)

    @classmethod
    def plan(cls, kernel: Kernel, sample: Sample, needs: Needs, shape: Shape, max_rank: int) -> tuple[Plan, bool]:
        caps = [rank for rank in CAPS if rank < max_rank] + [min(max_rank, CAPS[-1])]
        draws, births = (list(_left_out(kernel, sample, at.spread(12), caps[-1])) for at in needs)
        for cap in caps:
            errors = (np.array([path[:cap][-1] for path in paths]) for paths in (draws, births))
            if accurate := max(map(overall_error, errors)) <= ACCURATE:
                break
        return Plan(cls, cap, None, float(np.mean([len(path[:cap]) for path in draws]))), accurate

    @classmethod
    def seconds(cls, plan: Plan, shape: Shape) -> float:
        m, k, n = plan.rank, plan.typical_rank, shape.rows
        products = m * (m + shape.columns) + shape.term_columns**2
        return k * (4e-6 + n * (2e-10 * k + 4e-10 * shape.inputs + 5e-9)) + n * products * 4e-11

    @classmethod
    def memory(cls, plan: Plan, shape: Shape) -> int:
        return 8 * 6 * shape.rows * (plan.rank + shape.columns)

    @classmethod
    def lost_variance(cls, plan: Plan, kernel: Kernel, sample: Sample, at: Scales, run_each: RunEach) -> np.ndarray:
        return np.array([path[-1] for path in _left_out(kernel, sample, at, plan.rank)])

    @classmethod
    def make(cls, plan: Plan, source: Ingredients) -> Self:
        return cls(source.kernel, source.rows.padded(padded_size(len(source.rows.z))), plan.rank)

    @property
    def normals(self) -> int:
        return self.max_rank

    def factorise(self, scales: Scales) -> Factorisation:
        rows, noise, (features, pivots, rank) = self.rows, self.rows.noise.at(scales), self._pivoted_cholesky(scales)
        solved = noise.solve(rows.columns)
        root = cholesky(jnp.eye(self.max_rank) + scales.lambda_ * (features @ noise.solve(features.T)))
        projected = solve_lower(root, jnp.sqrt(scales.lambda_) * (features @ solved))
        gram = rows.columns.T @ solved - projected.T @ projected
        total = jnp.where(self.kernel.is_computable(rows.z, scales.r), noise.log_det() + log_det(root), jnp.nan)
        return Factorisation(total, gram, (features, pivots, rank, root, projected))

    def drawing(self, scales: Scales, factor: Factorisation) -> DrawSurface:
        own_features, pivots, rank, root, projected = factor.parts
        used = jnp.arange(self.max_rank) < rank
        amplitude = jnp.sqrt(scales.lambda_) * used
        pivot_root = jnp.where(used[:, None] & used, own_features[:, pivots].T, jnp.eye(self.max_rank))

        def draw(normals: Array, residual: Array, waves: Waves | None) -> SurfaceDraw:
            weights = amplitude * solve_lower(root, projected @ residual + normals, transpose=True)
            at_rows = weights @ own_features
            if waves is not None:
                weights -= solve_lower(
                    pivot_root, amplitude * prior_path(self.kernel, waves, self.rows.z[pivots], scales.r)
                )
            return SurfaceDraw(solve_lower(pivot_root, weights, transpose=True), pivots, at_rows)

        return draw

    def normals_for(self, scales: Scales, factor: Factorisation, prior: Array, score: Array) -> Array:
        own_features, _, _, root, _ = factor.parts
        return solve_lower(root, prior + jnp.sqrt(scales.lambda_) * (own_features @ score))

    def _pivoted_cholesky(self, scales: Scales) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Features (max_rank, n) with K_r ~ features.T @ features, their pivot rows, and how many are in use."""
        z, mask, weights = self.rows.z, self.rows.noise.mask, self.rows.weights
        by_input = z.T
        floor = 500 * jnp.finfo(z.dtype).eps

        def unfinished(carry: tuple) -> jax.Array:
            features, _, rank, left = carry
            return (rank < len(features)) & (scales.lambda_ * weights @ left > TOLERANCE) & (left.max() > floor)

        def add_pivot(carry: tuple) -> tuple:
            features, pivots, rank, left = carry
            row = jnp.argmax(left).astype(jnp.int32)
            column = mask * self.kernel.to_one(by_input, z[row], scales.r)
            feature = (column - features[:, row] @ features) / jnp.sqrt(left[row])
            left = jnp.maximum(left - feature**2, 0)
            return features.at[rank].set(feature), pivots.at[rank].set(row), rank + 1, left

        carry = (jnp.zeros((0, len(z))), jnp.zeros(self.max_rank, jnp.int32), jnp.int32(0), mask)
        # The buffer doubles, since every pivot reads all of it.
        while (size := len(carry[0])) < self.max_rank:
            grown = jnp.pad(carry[0], ((0, min(max(size, FIRST_RANK), self.max_rank - size)), (0, 0)))
            carry = jax.lax.while_loop(unfinished, add_pivot, (grown, *carry[1:]))
        return carry[:3]


def _left_out(kernel: Kernel, sample: Sample, at: Scales, max_rank: int) -> Iterator[list[float]]:
    """For each draw, what the factorisation leaves out of its kernel after each pivot."""
    for r, lambda_ in zip(at.r, at.lambda_, strict=True):
        path = []
        for _, _, left_out in pivot(sample, Mixture(r[None], lambda_[None], kernel), max_rank, preference=0):
            path.append(left_out)
            if left_out <= TOLERANCE:
                break
        yield path
