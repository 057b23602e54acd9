"""The solver whose cost does not depend on the number of rows.

h at the rows is interpolated from h at the anchors, h(Z) = W h(U) with W = F L^-1 (see `basis`). The data then
enter only through Gram matrices of [F X y], which add across rows.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp

from fbkmr_jax.solvers.anchored import AnchoredSolver, PseudoRows
from fbkmr_jax.solvers.interface import Rows, cholesky, log_det, solve_lower

RIDGE = 1e-13  # relative to the diagonal: ties can make F'F singular


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CompressedSolver(AnchoredSolver):
    anchors: Any  # (m, exposures)
    mask: Any  # (m,)
    basis_root: Any  # (m, m): L
    # (1 + sizes, width, width): the Gram matrix within subjects, then one between the subjects of each size.
    grams: Any
    sizes: Any  # (sizes,) rows of a subject; empty without a random intercept
    subjects: Any  # (sizes,) how many subjects have each size
    reduced: PseudoRows | None = None  # where it does not change from step to step
    rows: Rows | None = None  # these two only for a latent outcome
    features: Any = None  # (n, m): F

    def anchor_set(self) -> tuple[jax.Array, jax.Array]:
        return self.anchors, self.mask

    def pseudo_rows(self, lambda_subject: jax.Array) -> PseudoRows:
        if self.reduced is not None:
            return self.reduced
        m, inflation = len(self.mask), 1 + self.sizes * lambda_subject
        gram = self.grams[0] + jnp.tensordot(1 / inflation, self.grams[1:], 1)
        information = gram[:m, :m]
        root = cholesky(information + jnp.diag(RIDGE * jnp.diagonal(information) + (1 - self.mask)))
        noise_root = solve_lower(root, self.basis_root.T).T
        whitened = solve_lower(root, gram[:m, m:])
        return PseudoRows(
            columns=noise_root @ whitened,
            noise=noise_root @ noise_root.T,
            noise_root=noise_root,
            remainder=gram[m:, m:] - whitened.T @ whitened,
            log_det=log_det(root) - log_det(self.basis_root) + self.subjects @ jnp.log(inflation),
        )

    def draw_noise(self, key: jax.Array, pseudo: PseudoRows, lambda_subject: jax.Array) -> jax.Array:
        return pseudo.noise_root @ jax.random.normal(key, self.mask.shape)

    def to_rows(self, at_anchors: jax.Array) -> jax.Array | None:
        return None if self.rows is None else self.features @ solve_lower(self.basis_root, at_anchors)

    def with_outcome(self, outcome: jax.Array) -> Self:
        assert self.rows is not None
        rows = self.rows.with_outcome(outcome)
        solver = replace(self, rows=rows)
        y = rows.columns[:, -1]
        if self.reduced is not None:
            # Only y's column changes, and N W'y gives it without factorising again.
            totals = solve_lower(self.basis_root, y @ self.features, transpose=True)
            columns = self.reduced.columns.at[:, -1].set(self.reduced.noise @ totals)
            remainder = _set_border(self.reduced.remainder, y @ rows.columns - totals @ columns)
            return replace(solver, reduced=self.reduced._replace(columns=columns, remainder=remainder))
        sizes = rows.subject_sizes()
        means = rows.mask * rows.subject_totals(y) / sizes
        parts = jnp.vstack([y - means, means * (self.sizes[:, None] == sizes)])
        borders = jnp.hstack([parts @ self.features, parts @ rows.columns])
        return replace(solver, grams=jax.vmap(_set_border)(self.grams, borders))

    def holding(self, lambda_subject: jax.Array) -> Self | None:
        return None if self.reduced is not None else replace(self, grams=None, reduced=self.pseudo_rows(lambda_subject))


@jax.jit
def reduce_once(solver: CompressedSolver) -> PseudoRows:
    """The pseudo-rows of a model without a random intercept."""
    return solver.pseudo_rows(jnp.zeros(()))


def _set_border(symmetric: jax.Array, border: jax.Array) -> jax.Array:
    return symmetric.at[-1].set(border).at[:, -1].set(border)
