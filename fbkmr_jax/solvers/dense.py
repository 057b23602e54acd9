"""The exact solver: an n x n Cholesky factorisation for each likelihood."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp

from fbkmr_jax.solvers.anchored import AnchoredSolver, PseudoRows
from fbkmr_jax.solvers.interface import Rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseSolver(AnchoredSolver):
    rows: Rows

    def anchor_set(self) -> tuple[jax.Array, jax.Array]:
        return self.rows.z, self.rows.mask

    def pseudo_rows(self, lambda_subject: jax.Array) -> PseudoRows:
        mask, subject = self.rows.mask, self.rows.subject
        noise = jnp.eye(len(mask))
        if subject is not None:
            noise += lambda_subject * mask[:, None] * mask * (subject[:, None] == subject)
        return PseudoRows(self.rows.columns, noise, None, 0.0, 0.0)

    def draw_noise(self, key: jax.Array, pseudo: PseudoRows, lambda_subject: jax.Array) -> jax.Array:
        own, shared = jax.random.normal(key, (2, len(self.rows.mask)))
        return own if self.rows.subject is None else own + jnp.sqrt(lambda_subject) * shared[self.rows.subject]

    def to_rows(self, at_anchors: jax.Array) -> jax.Array:
        return at_anchors

    def with_outcome(self, outcome: jax.Array) -> Self:
        return replace(self, rows=self.rows.with_outcome(outcome))

    def holding(self, lambda_subject: jax.Array) -> None:
        return None
