"""The solver whose cost does not depend on the number of rows.

h at the rows is interpolated from h at the anchors, h(Z) = F L^-1 h(U) (see `basis`). The data then enter only
through Gram matrices of [F X y], which add across rows.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from fbkmr_jax.arrays import cholesky, log_det, namespace, pad, solve_lower
from fbkmr_jax.model.covariance import Kernel
from fbkmr_jax.model.specification import Scales
from fbkmr_jax.solvers.anchored import AnchoredSolver, PseudoRows
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.interface import Factor

RIDGE = 1e-13  # relative to the diagonal: ties can make F'F singular
WIDE_PRIOR = 1e-4  # a precision for beta where X is projected out, lest that leave F'F singular


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CompressedSolver(AnchoredSolver):
    anchors: Any  # (m, exposures)
    mask: Any  # (m,)
    basis_root: Any  # (m, m): L
    # (1 + sizes, width, width): the Gram matrix within subjects, then one between the subjects of each size.
    grams: Any
    sizes: Any  # (sizes,) rows of a subject; empty unless lambda_subject varies
    subjects: Any  # (sizes,) how many subjects have each size
    kernel: Kernel = field(metadata={"static": True})
    reduced: PseudoRows | None = None  # in place of the Gram matrices, where it does not change from step to step

    @property
    def normals(self) -> int:
        return 2 * len(self.mask)

    def anchor_set(self) -> tuple[Any, Any]:
        return self.anchors, self.mask

    def pseudo_rows(self, lambda_subject: Any) -> PseudoRows:
        if self.reduced is not None:
            return self.reduced
        xp, m, inflation = namespace(self.grams), len(self.mask), 1 + self.sizes * lambda_subject
        gram = self.grams[0] + xp.tensordot(1 / inflation, self.grams[1:], 1)
        information = gram[:m, :m]
        root = cholesky(information + xp.diag(RIDGE * information.diagonal() + (1 - self.mask)))
        noise_root = solve_lower(root, self.basis_root.T).T
        whitened = solve_lower(root, gram[:m, m:])
        return PseudoRows(
            columns=noise_root @ whitened,
            noise=noise_root @ noise_root.T,
            noise_root=noise_root,
            remainder=gram[m:, m:] - whitened.T @ whitened,
            log_det=log_det(root) - log_det(self.basis_root) + self.subjects @ xp.log(inflation),
        )

    def noise(self, white: Any, pseudo: PseudoRows, lambda_subject: Any) -> Any:
        return pseudo.noise_root @ white

    def normals_for(self, scales: Scales, factor: Factor, prior: Any, score: Any) -> Any:
        white = solve_lower(self.basis_root, score, transpose=True) @ factor.parts[0].noise_root
        return namespace(prior).append(prior[: len(score)], -white)

    def values(self, at_anchors: Any) -> Any:
        return solve_lower(self.basis_root, at_anchors)


class Compression(NamedTuple):
    """What one pass over the rows gives. The anchors are nested, so it serves every lower rank too."""

    basis: Basis
    grams: np.ndarray  # as in `CompressedSolver`, without padding
    sizes: np.ndarray
    subjects: np.ndarray

    def solver(self, rank: int, beta_precision: np.ndarray | None = None) -> CompressedSolver:
        """The solver on the first anchors, padded to `rank`.

        Given beta's prior precision, it has X projected out where that can be done once. It then has only the column
        y, and a likelihood that is nearly the same.
        """
        basis, top = self.basis.first(rank), len(self.basis.anchors)
        size, width = len(basis.anchors), self.grams.shape[1] - top
        kept, places = np.r_[:size, top : top + width], np.r_[:size, rank : rank + width]
        grams, root = np.zeros((len(self.grams), rank + width, rank + width)), np.eye(rank)
        grams[:, places[:, None], places], root[:size, :size] = self.grams[:, kept[:, None], kept], basis.root
        if beta_precision is not None and not len(self.sizes) and width > 1:
            x, rest = slice(rank, -1), np.r_[:rank, -1]
            prior = np.diag(np.maximum(beta_precision, WIDE_PRIOR))
            explained = solve_lower(cholesky(grams[0, x, x] + prior), grams[0, x][:, rest])
            grams = (grams[0, rest[:, None], rest] - explained.T @ explained)[None]
        anchors, mask = pad(basis.anchors, rank), pad(np.ones(size), rank)
        solver = CompressedSolver(anchors, mask, root, grams, self.sizes, self.subjects, basis.mixture.kernel)
        if len(self.sizes):
            return solver
        return replace(
            solver, grams=None, reduced=PseudoRows(*(np.array(part, order="C") for part in solver.pseudo_rows(0.0)))
        )
