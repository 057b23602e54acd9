"""A Gaussian stand-in for the probit likelihood, which gives a binary outcome a Gram matrix to pool.

Each row gets a working response and a weight by expectation propagation under the basis's own kernel. That
matches the posterior's mean and variance, where an expansion at the mode is biased for rare events.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import ndtri

from fbkmr_jax.model.specification import Model
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.solvers.compressed import CompressedSolver
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.solvers.quadrature import SMALLEST_WEIGHT, probit_terms
from fbkmr_jax.solvers.streaming import PaddedBasis, block_moments, blocks, take_rows
from fbkmr_jax.stages.problem import Problem
from fbkmr_jax.stages.workbench import BLOCK_ROWS, Workbench

MAX_PASSES = 30
SETTLED = 0.03  # the rms move of the linear predictor in one pass, in posterior sds


class ExpansionCheck(NamedTuple):
    settled: bool
    near: bool  # the draws of lambda_subject stay where the expansion holds


class ExpandedProblem(Problem):
    """A binary outcome without a random intercept, for the compressed solver."""

    follows_basis = True

    def __init__(self, rows: Rows, model: Model) -> None:
        super().__init__(rows, model)
        self.shape = self.shape._replace(latent=False)
        self.signs = 2 * rows.columns[:, -1] - 1
        self.predictor = np.full(len(self.signs), ndtri(rows.columns[:, -1].mean()))
        self.weights, self.response = match_moments(self.signs, self.predictor, np.zeros(len(self.signs)))
        self.last_move = np.inf

    def weighted_rows(self, index: Any) -> tuple[Rows, np.ndarray]:
        rows = take_rows(self.rows, index)
        return replace(rows, columns=np.column_stack([rows.columns[:, :-1], self.response[index]])), self.weights[index]

    def compress(self, basis: PaddedBasis, bench: Workbench) -> CompressedSolver:
        grams = self.grams(basis, bench)
        for done in range(MAX_PASSES):
            root = self._posterior_root(basis, grams[0, :-1, :-1])
            predictor, variance = self._linear_predictor(basis, root, grams[0, :-1, -1], bench)
            self.last_move = self._move(predictor, variance)
            if self.last_move < SETTLED:
                break
            # All rows are updated at once, so those that share a sparse level can overshoot together.
            self._update(predictor, variance, damping=1.0 if done < 3 else 0.7)
            grams = self.grams(basis, bench)
        return self.solver_from(basis, grams, bench)

    def check(self, draws: Draws) -> ExpansionCheck:
        return ExpansionCheck(bool(self.last_move < 10 * SETTLED), near=True)

    def _move(self, predictor: np.ndarray, variance: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predictor - self.predictor) ** 2 / (variance + 1e-12))))

    def _posterior_root(self, basis: PaddedBasis, information: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the posterior precision of the coefficients of [F X]."""
        return np.linalg.cholesky(information + np.diag(np.append(np.ones(len(basis.mask)), self.beta_precision)))

    def _linear_predictor(
        self, basis: PaddedBasis, root: np.ndarray, response: np.ndarray, bench: Workbench
    ) -> np.ndarray:
        """Its posterior moments (see `chunk_moments`) under the current expansion."""
        mean = cho_solve((root, True), response)
        spread = solve_triangular(root, np.eye(len(root)), lower=True).T
        indices = [index for _, index in blocks(self.rows, BLOCK_ROWS)]
        parts = bench.stream(
            block_moments,
            indices,
            lambda index: (basis, take_rows(self.rows, index), mean, spread),
            lambda moments: np.hstack([*moments]),
        )
        moments = np.hstack([*parts])
        return moments if self.rows.subject is None else moments[:, np.argsort(np.concatenate(indices))]

    def _update(self, predictor: np.ndarray, variance: np.ndarray, damping: float) -> None:
        left = np.maximum(1 - self.weights * variance, 1e-6)
        without_row = (predictor - variance * self.weights * self.response) / left
        weights, response = match_moments(self.signs, without_row, variance / left)
        kept, added = (1 - damping) * self.weights, damping * weights
        self.response = (kept * self.response + added * response) / (kept + added)
        self.weights, self.predictor = kept + added, predictor


def match_moments(signs: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight and response of the Gaussian that acts on N(f; mean, variance) as Phi(sign * f) does."""
    scale = np.sqrt(1 + variance)
    _, slope, curvature = probit_terms(signs, mean / scale)
    weights = np.maximum(curvature / (scale**2 - variance * curvature), SMALLEST_WEIGHT)
    return weights, mean + scale / (mean / scale + slope)
