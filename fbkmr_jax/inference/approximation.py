"""Fitting the Gaussian approximation of a likelihood, by Newton's method under a basis's own kernel.

The exact test corrects whatever this gets wrong, so its errors cost only acceptance.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_solve

from fbkmr_jax.errors import DataError
from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.problem import Approximation, Problem
from fbkmr_jax.model.model import Scales
from fbkmr_jax.numerics.arrays import cholesky, pad, solve_lower
from fbkmr_jax.sampling.exact import POWER, ExactLikelihood, expand
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.noise import Index, RowNoise
from fbkmr_jax.solvers.resident import fitted_lines


class _Slopes(NamedTuple):
    """Those of the log posterior, in the rows' predictors and in the extras."""

    score: np.ndarray  # (n,)
    weights: np.ndarray  # (n,)
    extra_score: np.ndarray  # (extras,)
    cross: np.ndarray  # (n, extras): information
    extra_information: np.ndarray  # (extras, extras)


def fit_approximation(
    problem: Problem, basis: Basis | None = None, scales: Scales | None = None, loosens: bool = False
) -> Approximation:
    """Start from the problem's last one, if it has one. Without a basis, h is left out. `scales` are typical ones."""
    rows, count, last = problem.data.rows, problem.shape.rows, problem.approximation
    regression, (low, high) = _Regression(problem, basis, scales), problem.likelihood.extra_bounds()
    predictor, sd = np.full(count, problem.family.level(problem.data.observed)), np.zeros(count)
    margin = np.minimum((high - low) / 2, tuned.FIRST_MARGIN)
    extras = np.clip(tuned.FIRST_PARAMETER ** (1 / POWER), low + margin, high - margin)
    noise = rows.noise if scales is None else rows.noise.at(scales)
    if last is not None:
        predictor, sd, extras, noise = last.predictor, last.sd, last.centre, noise.replace(weights=last.weights)

    for step in range(tuned.NEWTON_STEPS):
        likelihood, noise = problem.likelihood.suited_to(extras, noise)
        score, weights, extra_score, cross, information = _slopes(problem, likelihood, predictor, sd, extras)
        noise = noise.replace(weights=weights)
        left = likelihood.given_predictor(noise)
        responses = _responses(left, predictor, score, cross)
        lines, new_sd = regression.fit(responses, noise, likelihood)
        precisions, axes = np.linalg.eigh(information - cross.T @ lines[:, 1:])
        spread = axes / np.sqrt(np.maximum(precisions, tuned.LOOSEST_EXTRA**-2))
        shift = spread @ spread.T @ (extra_score + (predictor - lines[:, 0]) @ cross)
        # The very first step knows nothing of h and beta, and would put their effects down to the extras.
        shift = np.clip(shift, -tuned.LONGEST_EXTRA_STEP * extras, tuned.LONGEST_EXTRA_STEP * extras) * sd.any()
        shift = np.clip(shift, (low - extras) / 2, (high - extras) / 2)
        move = lines @ np.append(1, -shift) - predictor
        squares = move @ left.solve(move[:, None])[:, 0] + ((shift / np.linalg.norm(spread, axis=1)) ** 2).sum()
        if (squares < tuned.SETTLED**2 and sd.any()) or step == tuned.NEWTON_STEPS - 1:
            break
        share = min(1.0, tuned.LONGEST_STEP / (np.abs(move).max() + 1e-300))
        # Until the rows are near their mode, their weights give no fair sd.
        new_sd = np.minimum(new_sd, tuned.WIDEST_SD if squares < 100 else 0.5)
        predictor, extras = predictor + share * move, extras + share * shift
        sd = (sd + 2 * new_sd) / 3 if step > 3 else new_sd
    if loosens := loosens or problem.is_guided:
        leverage = np.minimum(weights * new_sd**2, 1)
        weights = weights * (1 - tuned.LOOSENING * np.sqrt(leverage))
        noise = noise.replace(weights=weights)
        responses = _responses(likelihood.given_predictor(noise), predictor, score, cross)
        lines = regression.fit(responses, noise, likelihood)[0]
    columns = np.column_stack([lines[:, 1:] @ spread, responses[:, 0] - lines[:, 1:] @ shift])
    return Approximation(predictor, sd, weights, columns, extras + shift, spread, extras, loosens)


def _responses(noise: RowNoise, predictor: np.ndarray, score: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """The working response, and the like for each extra."""
    responses = noise.times(np.column_stack([score, cross]))
    responses[:, 0] += predictor
    return responses


def _slopes(
    problem: Problem, likelihood: ExactLikelihood, predictor: np.ndarray, sd: np.ndarray, extras: np.ndarray
) -> _Slopes:
    count, size, (low, high) = problem.shape.rows, problem.shape.padded_rows, likelihood.extra_bounds()
    # A survey's intervals lie about the mode. The tempered posterior's mean is far from it for a light group.
    averaged = pad(sd if problem.data.clusters is None else 0 * sd, size)
    found = problem.resources.compute(expand, likelihood, pad(predictor, size), averaged, extras)
    if not all(np.isfinite(part).all() for part in found):
        raise DataError(
            "The likelihood overflowed, as happens when a covariate or the offset has wild values. Check them; an "
            "offset is on the log scale."
        )
    score, weights, extra_score, cross, information = found
    # A barrier at a prior's bounds gives the mean and sd of a posterior that is piled against one.
    below, above = extras - low, high - extras
    return _Slopes(
        score[:count],
        np.maximum(weights, 1e-6 * np.abs(score) + 1e-10)[:count],
        extra_score + 1 / below - 1 / above,
        cross[:, :count].T,
        information + np.diag(below**-2 + above**-2),
    )


class _Regression:
    """Penalised least squares on a basis's features and the columns, a block of rows at a time."""

    def __init__(self, problem: Problem, basis: Basis | None, scales: Scales | None) -> None:
        self.rows, self.each, count = problem.data.rows, problem.resources.each, problem.shape.rows
        rank = int(np.clip(tuned.APPROXIMATION_VALUES // count, *tuned.APPROXIMATION_RANKS))
        self.held = None if problem.family.is_stratified else problem.held  # contrasts are taken in NumPy
        self.basis, self.features = basis and basis.first(rank), np.empty((count, 0))
        if self.held is None and self.basis is not None:  # a device computes them again for each step
            self.features = problem.features(self.basis, np.float32)
        own = slice(len(problem.beta_precision) - problem.likelihood.extras)
        of_features = np.eye(0 if self.basis is None else len(self.basis.anchors))
        self.prior = block_diag(of_features, problem.prior_precision(scales)[own, own])
        self.blocks = [(index,) for index in self.rows.noise.blocks(tuned.NEWTON_BLOCK_ROWS)]

    def fit(self, responses: np.ndarray, noise: RowNoise, likelihood: ExactLikelihood) -> tuple[np.ndarray, np.ndarray]:
        """The predictors (n, k) that are fitted to responses (n, k), and a predictor's posterior sd (n,)."""
        width, lines, sd = len(self.prior), np.empty(responses.shape), np.empty(len(responses))

        def sums(index: Index) -> np.ndarray:
            return noise.take(index).gram(np.hstack([self._design(index), responses[index]]))[:width]

        if self.held is None:
            gram = sum(self.each(sums, self.blocks), np.zeros(()))
        else:
            gram = self.held.grams(self.basis, responses, noise, moves=False).within[:width]
        root = cholesky(gram[:, :width] + self.prior)
        solution = cho_solve((root, True), gram[:, width:], check_finite=False), solve_lower(root, np.eye(width)).T
        if self.held is not None:
            return self.held.lines(self.basis, responses, likelihood.drawn_effects(noise), *solution)

        def fill(index: Index) -> None:
            own = noise.take(index)  # no stratum's level is known, or matters, so the sd is that of contrasts
            given = (self._design(index), responses[index], likelihood.drawn_effects(own))
            lines[index], sd[index] = fitted_lines(*given, *solution, own.contrasts)

        list(self.each(fill, self.blocks))
        return lines, sd

    def _design(self, index: Index) -> np.ndarray:
        return np.hstack([self.features[index], self.rows.take(index).dense()[:, :-1]])
