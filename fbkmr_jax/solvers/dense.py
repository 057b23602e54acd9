"""The exact solver: an n x n Cholesky factorisation for each likelihood."""

from typing import Self

from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import namespace
from fbkmr_jax.solvers.anchored import AnchoredSolver, PseudoRows
from fbkmr_jax.solvers.planning import Plan, Shape
from fbkmr_jax.solvers.rounded import RoundedSolver
from fbkmr_jax.solvers.rows import Rows
from fbkmr_jax.solvers.solver import Factorisation, Ingredients, Solver

OBVIOUS_ROWS, MOST_ROWS = 160, 4000  # for solver="auto"


class DenseSolver(AnchoredSolver):
    rows: Rows

    name, is_exact = "dense", True

    @classmethod
    def competes(cls, shape: Shape) -> bool:
        return shape.rows <= MOST_ROWS

    @classmethod
    def is_obvious(cls, shape: Shape) -> bool:
        return shape.rows <= OBVIOUS_ROWS

    @classmethod
    def memory(cls, plan: Plan, shape: Shape) -> int:
        return super().memory(plan, shape._replace(gram_parts=0))

    @classmethod
    def make(cls, plan: Plan, source: Ingredients) -> Self:
        return cls(source.kernel, source.rows.padded(plan.rank))

    @property
    def normals(self) -> int:
        return 2 * len(self.rows.z) + self.rows.noise.effect_count

    def anchor_set(self) -> tuple[Array, Array]:
        return self.rows.z, self.rows.noise.mask

    def pseudo_rows(self, scales: Scales) -> PseudoRows:
        return PseudoRows(self.rows.columns, self.rows.noise.at(scales).covariance(), None, 0.0, 0.0)

    def rounded(self, error: float) -> Solver:
        if (noise := self.rows.noise).effect_count:
            return self
        return RoundedSolver.of(self, 0 * noise.weights, noise.covariance().diagonal(), noise.weights, error) or self

    def draw_noise(self, normals: Array, pseudo: PseudoRows, scales: Scales) -> Array:
        return self.rows.noise.at(scales).draw(normals)

    def normals_for(self, scales: Scales, factor: Factorisation, prior: Array, score: Array) -> Array:
        return namespace(prior).append(prior[: len(score)], -self.rows.noise.normals_for(score))

    def values(self, at_anchors: Array) -> Array:
        return at_anchors
