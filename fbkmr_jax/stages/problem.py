"""One set of rows, made ready for the sampler under any plan."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from fbkmr_jax.model.specification import Model
from fbkmr_jax.sampling.likelihood import Target
from fbkmr_jax.solvers.compressed import CompressedSolver, reduce_once
from fbkmr_jax.solvers.dense import DenseSolver
from fbkmr_jax.solvers.interface import Rows, Solver
from fbkmr_jax.solvers.low_rank import LowRankSolver
from fbkmr_jax.solvers.planning import Plan, Shape, padded_size
from fbkmr_jax.solvers.streaming import (
    CHUNK_ROWS,
    PaddedBasis,
    block_grams,
    blocks,
    chunk_features,
    pad,
    pad_basis,
    pad_rows,
    subject_sizes,
    take_rows,
)
from fbkmr_jax.stages.workbench import BLOCK_ROWS, Workbench, in_float64

NULL_EIGENVALUE = 1e-13


class Problem:
    """Rows and a model. A binary outcome is sampled exactly, through its latent variable.

    For a Gaussian outcome X is made orthonormal and y is replaced by its least-squares residual. Under a flat
    prior on beta that changes no answer, and it keeps the Gram matrices well conditioned.
    """

    follows_basis = False  # whether the target depends on the basis even when the basis is accurate

    def __init__(self, rows: Rows, model: Model) -> None:
        self.model = model
        count, width = rows.columns.shape
        gram = rows.columns.T @ rows.columns
        norms = np.sqrt(np.diag(gram)[:-1])
        norms[norms == 0] = 1
        eigenvalues, rotation = np.linalg.eigh(gram[:-1, :-1] / norms / norms[:, None])
        known, axes = eigenvalues > NULL_EIGENVALUE * eigenvalues.max(initial=0), rotation / norms[:, None]
        self.null_space = np.linalg.qr(axes[:, ~known])[0]  # directions of beta that these rows say nothing of
        self.degrees_of_freedom = np.float64(count - known.sum())
        if model.binary:
            self.rows, self.transform, self.shift = rows, np.eye(width - 1), np.zeros(width - 1)
            self.beta_precision = np.full(width - 1, model.beta_sd**-2)
        else:
            self.transform = axes * known * np.sqrt(count / np.where(known, eigenvalues, 1))
            if known.all():  # eigenvectors can turn on a rounding error, and the draws would turn with them
                self.transform = self.transform @ rotation.T
            self.shift = self.transform @ (self.transform.T @ gram[:-1, -1]) / count
            change = np.eye(width)
            change[:-1, :-1], change[:-1, -1] = self.transform, -self.shift
            self.rows, self.beta_precision = replace(rows, columns=rows.columns @ change), 1.0 - known
        self.sizes, rows_by_size = np.unique(
            subject_sizes(rows) if rows.subject is not None else [], return_counts=True
        )
        self.subjects = rows_by_size / self.sizes
        self.shape = Shape(count, rows.z.shape[1], width, len(self.sizes), latent=model.binary)

    def restore_beta(self, beta: np.ndarray) -> np.ndarray:
        """Draws of beta (..., columns), for X as it was given."""
        return self.shift + beta @ self.transform.T

    def initial_latent(self) -> np.ndarray | None:
        """The mean of y* on each side of zero, if every row had the overall risk."""
        if not self.shape.latent:
            return None
        events = self.rows.columns[:, -1]
        risk = (events.sum() + 0.5) / (len(events) + 1)
        density = np.exp(-(ndtri(risk) ** 2) / 2) / np.sqrt(2 * np.pi)
        return pad(ndtri(risk) + density / (risk - (1 - events)), padded_size(len(events)))

    def target(self, plan: Plan, bench: Workbench) -> Target:
        if plan.basis is not None:
            return self._with_solver(self.compress(pad_basis(plan.basis, plan.rank), bench))
        return (
            self.dense_target()
            if plan.solver == "dense"
            else self._with_solver(LowRankSolver(self.padded(), plan.rank))
        )

    def dense_target(self) -> Target:
        return self._with_solver(DenseSolver(self.padded()))

    def _with_solver(self, solver: Solver) -> Target:
        signs = 2 * self.padded().columns[:, -1] - 1 if self.shape.latent else None
        return Target(self.model, solver, self.beta_precision, self.degrees_of_freedom, signs)

    def padded(self) -> Rows:
        return pad_rows(self.rows, padded_size(self.shape.rows))

    def compress(self, basis: PaddedBasis, bench: Workbench) -> CompressedSolver:
        solver = self.solver_from(basis, self.grams(basis, bench), bench)
        if not self.shape.latent:
            return solver
        features = np.asarray(in_float64(bench.placement, chunk_features, basis, self.padded()))
        return replace(solver, rows=self.padded(), features=features)

    def grams(self, basis: PaddedBasis, bench: Workbench) -> np.ndarray:
        """One pass over the rows: the Gram matrices that `CompressedSolver` describes."""
        width = len(basis.mask) + self.shape.columns
        shape = (1 + len(self.sizes), width, width)

        def task(block: tuple[int, Any]) -> tuple[Any, ...]:
            size, index = block
            return 1 + int(np.searchsorted(self.sizes, size)), basis, *self.weighted_rows(index)

        def add_up(results: Iterator[tuple[int, np.ndarray]]) -> np.ndarray:
            total = np.zeros(shape)
            for slot, gram in results:
                total[[0, slot][: len(gram)]] += gram
            return total

        return sum(bench.stream(_slot_grams, list(blocks(self.rows, BLOCK_ROWS)), task, add_up), np.zeros(shape))

    def weighted_rows(self, index: Any) -> tuple[Rows, np.ndarray]:
        return take_rows(self.rows, index), self.rows.mask[index]

    def solver_from(self, basis: PaddedBasis, grams: np.ndarray, bench: Workbench) -> CompressedSolver:
        solver = CompressedSolver(basis.anchors, basis.mask, basis.root, grams, self.sizes * 1.0, self.subjects)
        if len(self.sizes):
            return solver
        reduced = jax.tree.map(np.asarray, in_float64(bench.placement, reduce_once, solver))
        return replace(solver, grams=None, reduced=reduced)


def _slot_grams(slot: int, basis: PaddedBasis, rows: Rows, weights: np.ndarray) -> tuple[int, np.ndarray]:
    return slot, block_grams(basis, rows, weights, CHUNK_ROWS)
