"""The exact solver: an n x n Cholesky factorisation for each likelihood."""

from dataclasses import dataclass, field
from typing import Any

import jax

from fbkmr_jax.arrays import namespace
from fbkmr_jax.model.covariance import Kernel
from fbkmr_jax.model.specification import Scales
from fbkmr_jax.solvers.anchored import AnchoredSolver, PseudoRows
from fbkmr_jax.solvers.interface import Factor, Rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseSolver(AnchoredSolver):
    rows: Rows
    kernel: Kernel = field(metadata={"static": True})

    @property
    def normals(self) -> int:
        return len(self.rows.z) * (2 if self.rows.subject is None else 3)

    def anchor_set(self) -> tuple[Any, Any]:
        return self.rows.z, self.rows.mask

    def pseudo_rows(self, lambda_subject: Any) -> PseudoRows:
        mask, subject = self.rows.mask, self.rows.subject
        noise = namespace(mask).eye(len(mask)) * self._variances()
        if subject is not None:
            noise = noise + lambda_subject * mask[:, None] * mask * (subject[:, None] == subject)
        return PseudoRows(self.rows.columns, noise, None, 0.0, 0.0)

    def noise(self, white: Any, pseudo: PseudoRows, lambda_subject: Any) -> Any:
        rows = self.rows
        own = self._variances() ** 0.5 * white[: len(rows.z)]
        return own if rows.subject is None else own + lambda_subject**0.5 * white[len(rows.z) :][rows.subject]

    def normals_for(self, scales: Scales, factor: Factor, prior: Any, score: Any) -> Any:
        return namespace(prior).append(prior[: len(score)], -score * self._variances() ** 0.5)

    def values(self, at_anchors: Any) -> Any:
        return at_anchors

    def _variances(self) -> Any:
        return 1 / (self.rows.weights + (1 - self.rows.mask))
