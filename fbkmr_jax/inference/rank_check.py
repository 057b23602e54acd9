"""What more anchors change: the direct measure of a compression's error."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.evaluating import Means, conditional_means, likelihoods
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.model.model import Scales
from fbkmr_jax.numerics.arrays import cholesky, pad, solve_lower
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.correction import Correction, Profiles, fit_correction
from fbkmr_jax.solvers.planning import Needs


class Change(NamedTuple):
    """Between two ranks."""

    likelihood: float  # the mean absolute change in the log likelihood, less what all draws share
    h: float  # the rms change in the fitted values, in posterior sds
    acceptance: float  # of a test at the higher rank, after many steps at the lower


class RankCheck:
    """One basis at any of its ranks, over a few draws and births."""

    def __init__(self, problem: Problem, basis: Basis, needs: Needs) -> None:
        self.problem, self.basis, self.top, self._means = problem, basis, len(basis.anchors), dict[int, Means]()
        draws = needs.draws.spread(tuned.CHECKED_DRAWS)
        self.draws, self.checked = draws.length, Scales.join([draws, needs.births.spread(tuned.CHECKED_BIRTHS)])
        self.gram = problem.grams(basis).at(needs.draws.typical())[0][:-1, :-1]
        # The rows' posterior variances add up to the fit's degrees of freedom. Those of h and its level are these.
        size = min(self.top, 128)
        root = cholesky(self.gram[:size, :size] + np.eye(size))
        self.freedom = max(size - float((solve_lower(root, np.eye(size)) ** 2).sum()), 1.0)

    def change(self, rank: int) -> Change:
        """From this rank to the top."""
        low, high, draws, worst = self._at(rank), self._at(self.top), slice(self.draws), tuned.WORST
        usable = np.isfinite(low.log_likelihood + high.log_likelihood)[draws]
        if not usable.any():
            return Change(worst, worst, 0.0)
        errors = low.log_likelihood - high.log_likelihood
        shared = np.median(errors[draws][usable])
        errors = np.clip(np.nan_to_num(errors - shared, nan=worst), -worst, worst)
        # A birth that neither rank would accept does no harm.
        best = np.fmax(low.log_likelihood - shared, high.log_likelihood)[self.draws :]
        chances = np.exp(np.minimum(np.nan_to_num(best - np.nanmedian(high.log_likelihood[draws]), nan=-50) + 2, 0))
        births = chances @ np.abs(errors[self.draws :]) / max(len(chances), 1) / tuned.BIRTH_ALLOWANCE
        gaps = np.hstack([pad(low.values.T, self.top).T - pad(high.values.T, self.top).T, low.beta - high.beta])
        gaps = gaps[draws][usable]
        gaps = np.vstack([gaps.mean(0), gaps])
        squares = np.maximum(((gaps @ self.gram) * gaps).sum(1), 0) / np.nanmean(high.sigma2[draws]) / self.freedom
        h = max(np.sqrt(squares[0]), np.sqrt(squares[1:]).mean() / tuned.SINGLE_DRAW_ALLOWANCE)
        return Change(float(max(np.abs(errors[draws]).mean(), births)), float(h), _acceptance(errors[draws]))

    def corrections(
        self, ranks: list[int], reference: int, pilot: Scales, profiles: Profiles | None
    ) -> dict[int, tuple[float, Correction]]:
        """For surrogates of these ranks, the test's acceptance with a correction toward the reference; and that."""
        draws = pilot.spread(min(tuned.CORRECTION_DRAWS * (pilot.r.shape[1] + 2), tuned.MOST_CORRECTION_DRAWS))

        def at_rank(rank: int, profiles: Profiles | None) -> np.ndarray:
            plan = self.problem.plan_at(min(rank, self.top), self.basis)._replace(profiles=profiles)
            target = self.problem.surrogate(plan)
            threads = rank + len(target.beta_precision) > tuned.THREADED_RANK
            return likelihoods(target, draws, self.problem.resources, threads)

        accurate, found = at_rank(reference, None), {}
        for rank in ranks:
            errors = np.nan_to_num(at_rank(rank, profiles) - accurate, posinf=0, neginf=0)
            correction, left = fit_correction(draws.r, draws.lambda_, errors)
            found[rank] = _acceptance(np.clip(left, -tuned.WORST, tuned.WORST)), correction
        return found

    def _at(self, rank: int) -> Means:
        if (rank := min(rank, self.top)) not in self._means:
            target = self.problem.target(self.problem.plan_at(rank, self.basis))
            means = conditional_means(target, self.checked, self.problem.resources)
            self._means[rank] = means._replace(values=means.values[:, :rank])
        return self._means[rank]


def _acceptance(errors: np.ndarray) -> float:
    """A harmonic mean over the states, since those that the lower rank serves worst hold a chain longest."""
    ratios = np.exp(errors)
    return float(1 / np.mean(ratios.mean() / np.minimum(ratios[:, None], ratios).mean(1)))
