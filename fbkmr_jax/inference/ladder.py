"""What more anchors change: the direct measure of a compression's error."""

from itertools import starmap
from typing import NamedTuple

import numpy as np

from fbkmr_jax.arrays import cholesky, pad, solve_lower
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.workbench import Workbench
from fbkmr_jax.model.specification import Scales
from fbkmr_jax.sampling.likelihood import Target, draw_beta, draw_sigma2, likelihood_of, log_likelihood, posterior_shape
from fbkmr_jax.solvers.anchored import AnchoredSolver
from fbkmr_jax.solvers.basis import Cloud, join
from fbkmr_jax.solvers.compressed import Compression
from fbkmr_jax.solvers.planning import Needs
from fbkmr_jax.solvers.tilt import Tilt, fit_tilt

DRAWS, BIRTHS = 24, 8
TILT_DRAWS, MOST_TILT_DRAWS = 8, 160  # for each term of a tilt, and in all
THREADED_RANK = 200  # below it, threads would only queue for the GIL
BIRTH_ALLOWANCE = 4.0  # a birth's error only shifts its acceptance, so it may be this much larger
SINGLE_DRAW_ALLOWANCE = 2.5  # changes in h that cancel over the draws only add, in squares, to its variance
WORST = 3.0  # the most that one draw's error in the log likelihood counts for


class Change(NamedTuple):
    """Between two ranks."""

    likelihood: float  # the mean absolute change in the log likelihood, less what all draws share
    h: float  # the rms change in the fitted values, in posterior sds
    acceptance: float  # of a test at the higher rank, after many steps at the lower


class Rung(NamedTuple):
    """A target at each of a cloud's draws."""

    log_likelihood: np.ndarray  # (draws,)
    sigma2: np.ndarray  # (draws,)
    values: np.ndarray  # (draws, rank): the means of `SurfaceDraw.values`
    beta: np.ndarray  # (draws, columns)


def climb(target: Target, cloud: Cloud, lambda_subject: float, bench: Workbench) -> Rung:
    """In NumPy, since compiling would take longer than these few likelihoods."""
    solver = target.solver
    assert isinstance(solver, AnchoredSolver)

    def at(r: np.ndarray, lambda_: float) -> tuple[np.ndarray, ...]:
        scales = Scales(r, lambda_, lambda_subject)
        with np.errstate(all="ignore"):
            factor = solver.factorise(scales)
            beta = draw_beta(target, factor, np.zeros(len(target.beta_precision)))
            values = solver.mean_values(scales, factor, np.append(-beta, 1))
            return likelihood_of(target, factor), draw_sigma2(target, factor, posterior_shape(target)), values, beta

    return Rung(*map(np.array, zip(*bench.each(at, zip(*cloud, strict=True)), strict=True)))


def _quiet_likelihood(target: Target, scales: Scales) -> float:
    with np.errstate(all="ignore"):
        return log_likelihood(target, scales)


def _acceptance(errors: np.ndarray) -> float:
    """A harmonic mean over the states, since those that the lower rank serves worst hold a chain longest."""
    ratios = np.exp(errors)
    return float(1 / np.mean(ratios.mean() / np.minimum(ratios[:, None], ratios).mean(1)))


class Ladder:
    """One compression at any of its ranks, over a few draws and births."""

    def __init__(
        self, problem: Problem, compression: Compression, needs: Needs, lambda_subject: float, bench: Workbench
    ) -> None:
        self.problem, self.compression, self.lambda_subject, self.bench = problem, compression, lambda_subject, bench
        draws = needs.draws.spread(DRAWS)
        self.draws, self.cloud = len(draws.r), join([draws, needs.births.spread(BIRTHS)])
        self.top, self.rungs = len(compression.basis.anchors), dict[int, Rung]()
        inflation = 1 + compression.sizes * lambda_subject
        self.gram = (compression.grams[0] + np.tensordot(1 / inflation, compression.grams[1:], 1))[:-1, :-1]
        # The rows' posterior variances add up to the fit's degrees of freedom. Those of h and its level are these.
        size = min(self.top, 128)
        root = cholesky(self.gram[:size, :size] + np.eye(size))
        self.freedom = max(size - float((solve_lower(root, np.eye(size)) ** 2).sum()), 1.0)

    def change(self, rank: int) -> Change:
        """From this rank to the top."""
        low, high, draws = self._rung(rank), self._rung(self.top), slice(self.draws)
        usable = np.isfinite(low.log_likelihood + high.log_likelihood)[draws]
        if not usable.any():
            return Change(WORST, WORST, 0.0)
        errors = low.log_likelihood - high.log_likelihood
        shared = np.median(errors[draws][usable])
        errors = np.clip(np.nan_to_num(errors - shared, nan=WORST), -WORST, WORST)
        # A birth that neither rank would accept does no harm.
        best = np.fmax(low.log_likelihood - shared, high.log_likelihood)[self.draws :]
        chances = np.exp(np.minimum(np.nan_to_num(best - np.nanmedian(high.log_likelihood[draws]), nan=-50) + 2, 0))
        births = chances @ np.abs(errors[self.draws :]) / max(len(chances), 1) / BIRTH_ALLOWANCE
        gaps = np.hstack([pad(low.values.T, self.top).T - pad(high.values.T, self.top).T, low.beta - high.beta])
        gaps = gaps[draws][usable]
        gaps = np.vstack([gaps.mean(0), gaps])
        squares = np.maximum(((gaps @ self.gram) * gaps).sum(1), 0) / np.nanmean(high.sigma2[draws]) / self.freedom
        h = max(np.sqrt(squares[0]), np.sqrt(squares[1:]).mean() / SINGLE_DRAW_ALLOWANCE)
        return Change(float(max(np.abs(errors[draws]).mean(), births)), float(h), _acceptance(errors[draws]))

    def tilts(self, ranks: list[int], reference: int, cloud: Cloud) -> dict[int, tuple[float, Tilt]]:
        """For each of these ranks, a tilt toward the reference's likelihood, and the test's acceptance with it."""
        cloud = cloud.spread(min(TILT_DRAWS * (cloud.r.shape[1] + 2), MOST_TILT_DRAWS))

        def likelihoods(rank: int) -> np.ndarray:
            target = self.problem.compressed_target(self.compression, min(rank, self.top), projected=True)
            tasks = ((target, Scales(r, lambda_, self.lambda_subject)) for r, lambda_ in zip(*cloud, strict=True))
            return np.array(
                list(
                    self.bench.each(_quiet_likelihood, tasks)
                    if rank > THREADED_RANK
                    else starmap(_quiet_likelihood, tasks)
                )
            )

        accurate, found = likelihoods(reference), {}
        for rank in ranks:
            tilt, left = fit_tilt(*cloud, np.nan_to_num(likelihoods(rank) - accurate, posinf=0, neginf=0))
            found[rank] = _acceptance(np.clip(left, -WORST, WORST)), tilt
        return found

    def _rung(self, rank: int) -> Rung:
        rank = min(rank, self.top)
        if rank not in self.rungs:
            target = self.problem.compressed_target(self.compression, rank)
            self.rungs[rank] = climb(target, self.cloud, self.lambda_subject, self.bench)
        return self.rungs[rank]
