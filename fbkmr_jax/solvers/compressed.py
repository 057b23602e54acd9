"""The solver whose cost does not depend on the number of rows.

h at the rows is interpolated from h at the anchors, h(Z) = F L^-1 h(U) (see `basis`). The data then enter only
through the Gram matrix of [F, the columns], which adds across rows.
"""

from typing import Self

import numpy as np

from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import cholesky, log_det, namespace, pad, solve_lower
from fbkmr_jax.solvers.anchored import AnchoredSolver, PseudoRows
from fbkmr_jax.solvers.basis import Basis, RunEach, Sample, interpolation_errors
from fbkmr_jax.solvers.grams import Grams
from fbkmr_jax.solvers.planning import Plan, Shape
from fbkmr_jax.solvers.rounded import RoundedSolver
from fbkmr_jax.solvers.solver import Factorisation, Ingredients, Solver

RIDGE = 1e-13  # relative to the diagonal: ties can make F'F singular
WIDE_PRIOR = 1e-4  # a precision for beta where X is projected out, lest that leave F'F singular
USUAL_RANK = 512


class CompressedSolver(AnchoredSolver):
    anchors: Array  # (m, inputs)
    mask: Array  # (m,)
    basis_root: Array  # (m, m): L
    grams: Grams | None
    reduced: PseudoRows | None = None  # in place of those, where they do not change from step to step

    name = "compressed"

    @classmethod
    def cheapest(cls, shape: Shape) -> Plan:
        return compressed_plan(min(USUAL_RANK, shape.rows))

    @classmethod
    def seconds(cls, plan: Plan, shape: Shape) -> float:
        own = super().seconds(plan, shape)
        return 4 * own + 1e-9 * shape.gram_parts * (plan.rank + shape.term_columns) ** 2 if shape.gram_parts else own

    @classmethod
    def basis(cls, plan: Plan) -> Basis | None:
        return plan.basis and plan.basis.first(plan.rank)

    @classmethod
    def lost_variance(cls, plan: Plan, kernel: Kernel, sample: Sample, at: Scales, run_each: RunEach) -> np.ndarray:
        assert plan.basis is not None
        return interpolation_errors(plan.basis.first(plan.rank), sample, at, run_each)

    @classmethod
    def make(cls, plan: Plan, source: Ingredients) -> Self:
        return cls._unreduced(plan, source)._reduced(source)

    @classmethod
    def projected(cls, plan: Plan, source: Ingredients, held: Scales, precision: np.ndarray) -> Self:
        """With every column but y integrated out once, under this prior precision and the noise of `held`.

        Its likelihood in lambda and r is nearly the same, and costs less.
        """
        solver, m = cls._unreduced(plan, source), plan.rank
        assert solver.grams is not None
        gram, x, rest = solver.grams.at(held)[0], slice(m, -1), np.r_[:m, -1]
        if len(precision):
            prior = precision + np.diag(np.maximum(WIDE_PRIOR - precision.diagonal(), 0))
            explained = solve_lower(cholesky(gram[x, x] + prior), gram[x][:, rest])
            gram = gram[rest[:, None], rest] - explained.T @ explained
        return solver.replace(grams=Grams(gram))._reduced(source)

    @property
    def normals(self) -> int:
        return 2 * len(self.mask)

    def anchor_set(self) -> tuple[Array, Array]:
        return self.anchors, self.mask

    def pseudo_rows(self, scales: Scales) -> PseudoRows:
        if self.grams is None:
            assert self.reduced is not None
            return self.reduced
        m, (gram, of_noise) = len(self.mask), self.grams.at(scales)
        information = gram[:m, :m]
        root = cholesky(information + namespace(gram).diag(RIDGE * information.diagonal() + (1 - self.mask)))
        # In one solve, since two batched ones at once can deadlock XLA on a CPU.
        both = solve_lower(root, namespace(gram).hstack([self.basis_root.T, gram[:m, m:]]))
        noise_root, whitened = both[:, :m].T, both[:, m:]
        return PseudoRows(
            columns=noise_root @ whitened,
            noise=noise_root @ noise_root.T,
            noise_root=noise_root,
            remainder=gram[m:, m:] - whitened.T @ whitened,
            log_det=log_det(root) - log_det(self.basis_root) + of_noise,
        )

    def rounded(self, error: float) -> Solver:
        if self.reduced is None or not np.isfinite(self.reduced.noise).all():
            return self
        # With the intercept integrated out, the anchors' mean has a vast variance. All but 1 of that is set apart.
        along = self.reduced.noise @ self.mask
        total = along @ self.mask
        apart = max(1 - self.mask.sum() ** 2 / total, 0)
        shared = along * np.sqrt(apart / total)
        noise = self.reduced.noise - np.outer(shared, shared)
        precisions = (np.linalg.inv(self.reduced.noise_root) ** 2).sum(0) + apart / (1 - apart) / total
        rest = self.replace(reduced=self.reduced._replace(noise=noise, noise_root=None))
        return RoundedSolver.of(rest, shared, noise.diagonal(), precisions, error) or self

    def draw_noise(self, normals: Array, pseudo: PseudoRows, scales: Scales) -> Array:
        return pseudo.noise_root @ normals

    def normals_for(self, scales: Scales, factor: Factorisation, prior: Array, score: Array) -> Array:
        white = solve_lower(self.basis_root, score, transpose=True) @ factor.parts[0].noise_root
        return namespace(prior).append(prior[: len(score)], -white)

    def values(self, at_anchors: Array) -> Array:
        return solve_lower(self.basis_root, at_anchors)

    @classmethod
    def _unreduced(cls, plan: Plan, source: Ingredients) -> Self:
        """On the first anchors, padded to the plan's rank. The anchors are nested, so one pass serves every rank."""
        assert plan.basis is not None
        basis, top, rank = plan.basis.first(plan.rank), len(plan.basis.anchors), plan.rank
        size, root = len(basis.anchors), np.eye(rank)
        root[:size, :size] = basis.root

        def first_features(values: np.ndarray) -> np.ndarray:
            kept = np.zeros((*values.shape[:-1], values.shape[-1] - top + rank))
            kept[..., :size], kept[..., rank:] = values[..., :size], values[..., top:]
            return kept

        grams = source.grams(plan.basis)
        grams = grams if rank == top else grams.map(first_features)
        return cls(source.kernel, pad(basis.anchors, rank), pad(np.ones(size), rank), root, grams)

    def _reduced(self, source: Ingredients) -> Self:
        if self.grams is None or self.grams.parts:
            return self
        pseudo = source.algebra(type(self).pseudo_rows, self, Scales(None, None))
        return self.replace(grams=None, reduced=PseudoRows(*(np.array(part, order="C") for part in pseudo)))


def compressed_plan(rank: int, basis: Basis | None = None) -> Plan:
    return Plan(CompressedSolver, rank, basis, rank)


def plan_for_draws(plan: Plan) -> Plan:
    """That of the solver which draws beta, sigma2 and h."""
    if not plan.draw_rank:
        return plan
    return plan._replace(solver=CompressedSolver, rank=plan.draw_rank, typical_rank=plan.draw_rank, draw_rank=0)
