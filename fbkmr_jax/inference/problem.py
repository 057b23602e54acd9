"""One set of rows, as the Gaussian problem that the solvers see."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference import passes
from fbkmr_jax.inference.clusters import Clusters
from fbkmr_jax.inference.held_rows import HeldRows
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.model import Model, Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.model.terms import Unmoved
from fbkmr_jax.numerics.arrays import pad
from fbkmr_jax.runtime.lockstep import cached_property
from fbkmr_jax.runtime.workers import RemoteWorkers
from fbkmr_jax.sampling.exact import POWER, Exact, ExactLikelihood, StratifiedLikelihood
from fbkmr_jax.sampling.likelihood import Target, term_penalty
from fbkmr_jax.sampling.quadrature import IntegratedLikelihood
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.compressed import CompressedSolver, compressed_plan
from fbkmr_jax.solvers.grams import Grams
from fbkmr_jax.solvers.noise import GUESSED_SD, GroupedNoise, Index
from fbkmr_jax.solvers.planning import Plan, Shape, padded_size
from fbkmr_jax.solvers.resident import RANK_STEP
from fbkmr_jax.solvers.rows import Rows

NULL_EIGENVALUE = 1e-13
FLAT = 1e-8  # the prior precision of an intercept that the likelihood ignores


class Data(NamedTuple):
    rows: Rows
    observed: Observed
    clusters: Clusters | None = None  # a survey's

    def take(self, index: Index) -> "Data":
        """Some rows, with their weights but no design."""
        return Data(self.rows.take(index), jax.tree.map(lambda values: values[index], self.observed))

    def weighted(self, weights: np.ndarray) -> "Data":
        return Data(self.rows.weighted(weights), self.observed._replace(weight=weights), self.clusters)


class Approximation(NamedTuple):
    """A Gaussian likelihood in place of another: `sampling.exact` has the terms."""

    predictor: np.ndarray  # (n,): its posterior mean, as far as is known
    sd: np.ndarray  # (n,)
    weights: np.ndarray  # (n,)
    columns: np.ndarray  # (n, extras + 1): the extras' columns and the working response
    centre: np.ndarray  # (extras,)
    spread: np.ndarray  # (extras, extras)
    expanded_at: np.ndarray  # (extras,)
    loosened: bool = False  # its tails were widened, since chains stuck under it


class Problem:
    """Rows and a model. An outcome that is not Gaussian has no `rows` to solve until it is given an approximation.

    For a Gaussian outcome X is made orthonormal and y is replaced by its least-squares residual. Under a flat
    prior on beta that changes no answer, and it keeps the Gram matrices well conditioned.
    """

    def __init__(self, data: Data, model: Model, resources: Resources) -> None:
        self.data, self.whole_model, self.family, self.resources = data, model, model.family, resources
        self.approximation: Approximation | None = None
        self._grams: tuple[Basis, Grams] | None = None
        rows, (count, width) = data.rows, data.rows.columns.shape
        seen = rows.columns
        if self.family.is_stratified:
            seen = rows.noise.contrasts(seen * self.family.telling(data.observed)[:, None])
        gram = seen.T @ (seen if (rows.weights == 1).all() else rows.weights[:, None] * seen)
        norms = np.sqrt(np.diag(gram)[:-1])
        norms[norms == 0] = 1
        eigenvalues, rotation = np.linalg.eigh(gram[:-1, :-1] / norms / norms[:, None])
        known, axes = eigenvalues > NULL_EIGENVALUE * eigenvalues.max(initial=0), rotation / norms[:, None]
        self.null_space = np.linalg.qr(axes[:, ~known])[0]  # directions of beta that these rows say nothing of
        self.degrees_of_freedom = np.float64(rows.noise.freedom - known.sum())
        if self.family.has_variance:
            self.transform = axes * known * np.sqrt(count / np.where(known, eigenvalues, 1))
            if known.all():  # eigenvectors can turn on a rounding error, and the draws would turn with them
                self.transform = self.transform @ rotation.T
            self.shift = self.transform @ (self.transform.T @ gram[:-1, -1]) / count
            change = np.eye(width)
            change[:-1, :-1], change[:-1, -1] = self.transform, -self.shift
            self.model, self.rows, precision = model, rows._replace(columns=seen @ change), 1.0 - known
        else:
            self.rows, self.transform, self.shift = rows, np.eye(width - 1), np.zeros(width - 1)
            self.model, self.likelihood = _exact_likelihood(data, model)
            precision = np.append(np.full(width - 1, model.beta_sd**-2), np.ones(self.likelihood.extras))
            if self.family.has_flat_intercept:
                precision[0] = FLAT
            if self.family.is_stratified:  # what the baselines hold would otherwise be drawn from its prior
                self.transform -= self.null_space @ self.null_space.T
        self.beta_precision, widths = np.append(np.zeros(rows.term_width), precision), iter(rows.terms)
        self.term_widths = tuple(0 if k == model.eliminated else next(widths).width for k in range(len(model.terms)))
        self.shape = self._shape()

    @property
    def kernel(self) -> Kernel:
        return self.model.kernel

    @property
    def is_guided(self) -> bool:
        """Whether every step looks at the exact likelihood, since the approximation alone would mislead it."""
        return self.approximation is not None and self.approximation.loosened

    def use(self, approximation: Approximation | None) -> None:
        if approximation is None or approximation is self.approximation:
            return
        rows = self.data.rows.weighted(approximation.weights)
        self.likelihood, noise = self.likelihood.suited_to(approximation.expanded_at, rows.noise)
        self.rows = rows._replace(columns=np.hstack([rows.columns[:, :-1], approximation.columns]), noise=noise)
        self.approximation, self._grams, self.shape = approximation, None, self._shape()

    def grams(self, basis: Basis) -> Grams:
        if self._grams is None or self._grams[0] is not basis:
            if (held := self.held) is None:
                found = passes.grams(basis, self.rows, self._noise_moves, self.resources)
            else:
                others = self.rows.columns[:, held.rows.columns.shape[1] :]
                found = held.grams(basis, others, self.rows.noise, self._noise_moves)
            self._grams = basis, self.rows.noise.finished(found)
        return self._grams[1]

    def features(self, basis: Basis, dtype: type = np.float64, index: Index = slice(None)) -> np.ndarray:
        """F, at these rows."""
        if self.held is not None:
            return self.held.features(basis, index, dtype)
        return passes.features(basis, self.rows.z[index], self.resources, dtype)

    def at_rows(self, basis: Basis, values: np.ndarray) -> np.ndarray:
        """F @ values (rank, ...)."""
        if self.held is not None:
            return self.held.at_rows(basis, values)
        return passes.at_rows(basis, self.rows.z, values, self.resources)

    def algebra(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.resources.compute(function, *arguments) if self.resources.on_device else function(*arguments)

    @cached_property
    def held(self) -> HeldRows | None:
        """The rows on the device, unless the passes are the host's or an executor's."""
        if not self.resources.on_device or isinstance(self.resources.row_workers, RemoteWorkers):
            return None
        rows = self.data.rows
        return HeldRows(
            self.rows if self.family.has_variance else rows._replace(columns=rows.columns[:, :-1]), self.resources
        )

    def plan_at(self, rank: int, basis: Basis) -> Plan:
        """Compression to a basis's first anchors, for a few likelihoods. A device compiles each rank, so it pads."""
        is_whole = rank == len(basis.anchors) and self.resources.on_device
        return compressed_plan(-(-rank // RANK_STEP) * RANK_STEP if is_whole else rank, basis)

    def target(self, plan: Plan) -> Target:
        solver = plan.solver.make(plan, self)
        return Target(self.model, solver, self.beta_precision, self.degrees_of_freedom, self.term_widths)

    def surrogate(self, plan: Plan) -> Target:
        """A compressed plan's target with its columns projected out, unless its steps would miss the terms' part."""
        if self.model.term_size and plan.profiles is None:
            return self.target(plan).replace(correction=plan.correction)
        held = self.model.with_terms(Scales(None, None), np.zeros(0) if plan.profiles is None else plan.profiles.held)
        solver = CompressedSolver.projected(plan, self, held, self.prior_precision(held))
        return Target(self.model, solver, np.zeros(0), self.degrees_of_freedom, (), plan.correction, plan.profiles)

    def prior_precision(self, scales: Scales | None) -> np.ndarray:
        """That of all the columns' coefficients. Without scales, the terms' is a guess."""
        precision = np.diag(self.beta_precision)
        if width := self.rows.term_width:
            if scales is None:
                return precision + np.diag(GUESSED_SD**-2 * (np.arange(len(precision)) < width))
            precision += term_penalty(self.model.roots(scales.terms), self.term_widths, len(precision))[0]
        return precision

    def exact(self, features: np.ndarray | None = None, in_chain: bool = True) -> Exact:
        found, size = self.approximation, self.shape.padded_rows
        assert found is not None
        x = pad(self.data.rows.dense()[:, :-1], size) if in_chain else None
        noise = self.rows.noise.padded(size, few_levels=True)
        features = None if features is None else pad(features, size)
        return Exact(self.likelihood, noise, pad(found.columns, size), found.centre, found.spread, x, features)

    def restore(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """From a solver's draws of beta (..., columns): the terms', beta for X as it was given, and the parameters
        that the extras stand for."""
        first, last = self.rows.term_width, self.rows.term_width + len(self.shift)
        extras = coefficients[..., last:]
        if self.approximation is not None:
            extras = (self.approximation.centre + extras @ self.approximation.spread.T) ** POWER
        return coefficients[..., :first], self.shift + coefficients[..., first:last] @ self.transform.T, extras

    @cached_property
    def transforms(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coordinate's values at THETAS, and the log prior density there: (THETAS, coordinates) each."""
        return self.resources.compute(_transforms, self.model)

    def theta_of(self, values: Array, coordinate: int) -> Array:
        return np.interp(values, self.transforms[0][:, coordinate], tuned.THETAS)

    @property
    def _noise_moves(self) -> bool:
        return self.model.eliminated is not None and self.model.terms[self.model.eliminated].size > 0

    def _shape(self) -> Shape:
        rows, parts = self.rows, self.rows.noise.gram_parts() if self._noise_moves else 0
        return Shape(len(rows.z), self.kernel.inputs, len(self.beta_precision) + 1, parts, rows.term_width)


def _transforms(model: Model) -> tuple[jax.Array, jax.Array]:
    return model.constrain(jax.numpy.ones(model.coordinates) * tuned.THETAS[:, None])


def _exact_likelihood(data: Data, model: Model) -> tuple[Model, ExactLikelihood]:
    """And the model that is left for the chains to move."""
    size, noise, family = padded_size(len(data.rows.z)), data.rows.noise, model.family
    observed = jax.tree.map(lambda values: pad(values, size), data.observed)
    prepared = family.prepare(observed)
    if family.is_stratified:
        return model, StratifiedLikelihood(family, observed, prepared)
    if model.eliminated is None or not model.elimination.integrated:
        return model, ExactLikelihood(family, observed, prepared)
    assert isinstance(noise, GroupedNoise)
    noise, terms = noise.padded(size, few_levels=True), list(model.terms)
    covariance, terms[model.eliminated] = terms[model.eliminated], Unmoved(())
    return model.replace(terms=tuple(terms)), IntegratedLikelihood(
        family, observed, prepared, noise.codes, covariance, noise.levels
    )
