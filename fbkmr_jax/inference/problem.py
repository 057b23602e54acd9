"""One set of rows, as the Gaussian problem that the solvers see."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from fbkmr_jax.arrays import pad
from fbkmr_jax.inference.clusters import Clusters
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.specification import Model
from fbkmr_jax.sampling.exact import POWER, Exact, Outcome
from fbkmr_jax.sampling.likelihood import Target
from fbkmr_jax.solvers.compressed import Compression
from fbkmr_jax.solvers.dense import DenseSolver
from fbkmr_jax.solvers.interface import Rows, Solver
from fbkmr_jax.solvers.low_rank import LowRankSolver
from fbkmr_jax.solvers.planning import Shape, padded_size
from fbkmr_jax.solvers.streaming import pad_rows, subject_sizes, take_rows

NULL_EIGENVALUE = 1e-13
FLAT = 1e-8  # the prior precision of an intercept that the likelihood ignores


class Data(NamedTuple):
    rows: Rows
    observed: Observed
    clusters: Clusters | None = None  # a survey's

    def take(self, index: Any) -> "Data":
        """Some rows, with their weights but no design."""
        return Data(take_rows(self.rows, index), jax.tree.map(lambda values: values[index], self.observed))

    def weighted(self, weights: np.ndarray) -> "Data":
        return Data(replace(self.rows, weights=weights), self.observed._replace(weight=weights), self.clusters)


class StandIn(NamedTuple):
    """A Gaussian likelihood in place of another: `sampling.exact` has the terms."""

    predictor: np.ndarray  # (n,): its posterior mean, as far as is known
    sd: np.ndarray  # (n,)
    weights: np.ndarray  # (n,)
    columns: np.ndarray  # (n, extras + 1): the extras' columns and the working response
    centre: np.ndarray  # (extras,)
    spread: np.ndarray  # (extras, extras)
    held_subject: float


class Problem:
    """Rows and a model. An outcome that is not Gaussian has no `rows` to solve until it is given a stand-in.

    For a Gaussian outcome X is made orthonormal and y is replaced by its least-squares residual. Under a flat
    prior on beta that changes no answer, and it keeps the Gram matrices well conditioned.
    """

    stand_in: StandIn | None = None

    def __init__(self, data: Data, model: Model) -> None:
        self.data, self.model, self.family, rows = data, model, model.family, data.rows
        count, width = rows.columns.shape
        gram = rows.columns.T @ (rows.columns if (rows.weights == 1).all() else rows.weights[:, None] * rows.columns)
        norms = np.sqrt(np.diag(gram)[:-1])
        norms[norms == 0] = 1
        eigenvalues, rotation = np.linalg.eigh(gram[:-1, :-1] / norms / norms[:, None])
        known, axes = eigenvalues > NULL_EIGENVALUE * eigenvalues.max(initial=0), rotation / norms[:, None]
        self.null_space = np.linalg.qr(axes[:, ~known])[0]  # directions of beta that these rows say nothing of
        self.degrees_of_freedom = np.float64(rows.weights.sum() - known.sum())
        sizes = 0
        if self.family.has_variance:
            self.transform = axes * known * np.sqrt(count / np.where(known, eigenvalues, 1))
            if known.all():  # eigenvectors can turn on a rounding error, and the draws would turn with them
                self.transform = self.transform @ rotation.T
            self.shift = self.transform @ (self.transform.T @ gram[:-1, -1]) / count
            change = np.eye(width)
            change[:-1, :-1], change[:-1, -1] = self.transform, -self.shift
            self.rows, self.beta_precision = replace(rows, columns=rows.columns @ change), 1.0 - known
            self.extras, sizes = 0, 0 if rows.subject is None else len(np.unique(subject_sizes(rows)))
        else:
            self.rows, self.transform, self.shift = rows, np.eye(width - 1), np.zeros(width - 1)
            self.extras = len(self.family.parameters) + (rows.subject is not None)
            self.beta_precision = np.append(np.full(width - 1, model.beta_sd**-2), np.ones(self.extras))
            if not self.family.has_level:
                self.beta_precision[0] = FLAT
            self.model, self._outcome = replace(model, subject_prior=None), _padded_outcome(data, model)
        self.shape = Shape(count, rows.z.shape[1], width + self.extras, sizes)

    def use(self, stand_in: StandIn | None) -> None:
        if stand_in is not None and stand_in is not self.stand_in:
            columns = np.hstack([self.data.rows.columns[:, :-1], stand_in.columns])
            self.stand_in, self.rows = stand_in, replace(self.data.rows, columns=columns, weights=stand_in.weights)
            self.model = replace(self.model, held_subject=np.float64(stand_in.held_subject))

    @property
    def held_subject(self) -> float | None:
        return None if self.stand_in is None else self.stand_in.held_subject

    def outcome(self, lambda_subject: float) -> Outcome:
        """The exact likelihood, with a quadrature that suits intercepts of about this variance."""
        nodes = 11 if lambda_subject < 1 else 21 if lambda_subject < 4 else 41
        return self._outcome if self.rows.subject is None else replace(self._outcome, nodes=nodes)

    def extra_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Those that a prior sets on each extra, apart from its being positive."""
        low, high = np.full(self.extras, -np.inf), np.full(self.extras, np.inf)
        if self.rows.subject is not None:
            support = self._outcome.subject_prior.support
            low[-1] = float(getattr(support, "lower_bound", 0)) ** (1 / POWER) or -np.inf
            high[-1] = float(getattr(support, "upper_bound", np.inf)) ** (1 / POWER)
        return low, high

    def exact(self, features: np.ndarray | None = None, in_chain: bool = True) -> Exact:
        stand_in, size = self.stand_in, padded_size(self.shape.rows)
        assert stand_in is not None
        rows = pad_rows(replace(self.rows, z=self.rows.z[:, :0], columns=stand_in.columns), size)
        x = pad(self.data.rows.columns[:, :-1], size) if in_chain else None
        outcome, features = self.outcome(stand_in.held_subject), None if features is None else pad(features, size)
        return Exact(outcome, rows, stand_in.held_subject, stand_in.centre, stand_in.spread, x, features)

    def restore(self, coefficients: Any) -> tuple[Any, Any]:
        """From a solver's draws of beta (..., columns): beta for X as it was given, and the extras' parameters."""
        beta, extras = coefficients[..., : len(self.shift)], coefficients[..., len(self.shift) :]
        if self.stand_in is not None:
            extras = (self.stand_in.centre + extras @ self.stand_in.spread.T) ** POWER
        return self.shift + beta @ self.transform.T, extras

    def dense_target(self) -> Target:
        return self._target(DenseSolver(self._padded(), self.model.kernel))

    def low_rank_target(self, rank: int) -> Target:
        return self._target(LowRankSolver(self._padded(), rank, self.model.kernel))

    def compressed_target(self, compression: Compression, rank: int, projected: bool = False) -> Target:
        """A projected one serves only for cheap steps."""
        solver = compression.solver(rank, self.beta_precision if projected else None)
        target = self._target(solver)
        return replace(target, beta_precision=np.zeros(0)) if projected and solver.reduced is not None else target

    def _target(self, solver: Solver) -> Target:
        return Target(self.model, solver, self.beta_precision, self.degrees_of_freedom)

    def _padded(self) -> Rows:
        return pad_rows(self.rows, padded_size(self.shape.rows))


def _padded_outcome(data: Data, model: Model) -> Outcome:
    size, subject = padded_size(len(data.rows.z)), data.rows.subject
    observed = jax.tree.map(lambda values: pad(values, size), data.observed)
    subjects, subject = (0, None) if subject is None else (padded_size(int(subject.max()) + 1), pad(subject, size))
    return Outcome(observed, model.family.prepare(observed), subject, model.subject_prior, model.family, subjects, 0)
