"""A survey's two corrections: one design effect for the chains, and the PSUs' scores for the draws of beta and h."""

from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legvander

from fbkmr_jax.arrays import pad
from fbkmr_jax.design.overlap import copies
from fbkmr_jax.inference import passes
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.stand_in import fit_stand_in
from fbkmr_jax.inference.workbench import Workbench
from fbkmr_jax.model.specification import Model
from fbkmr_jax.sampling.sandwich import Sandwich, Shock
from fbkmr_jax.solvers.planning import Plan, padded_size

TRENDS = 24  # polynomials in the order of the events, which follow the risk sets' means through time


def design_effect(data: Data, model: Model, bench: Workbench) -> float:
    """The mean ratio of design-based to naive variance for the slopes of a model that is linear in the exposures."""
    assert data.clusters is not None
    z = data.rows.z
    repeated = copies(z, data.rows.columns[:, :-1])  # an exposure that is a covariate too has one slope
    others = np.append(~repeated.any(0), True)
    data = data._replace(rows=replace(data.rows, columns=data.rows.columns[:, others]))
    covariates = data.rows.columns.shape[1] - 1
    columns = np.hstack([data.rows.columns[:, :-1], (z - z.mean(0)) / z.std(0), data.rows.columns[:, -1:]])
    x, response, weights = columns[:, :-1], columns[:, -1], data.rows.weights
    # A row's worth of prior on each slope keeps residuals where the exposures outnumber the rows.
    prior = np.append(np.full(covariates, 1e-8), np.ones(z.shape[1]))
    problem = Problem(data._replace(rows=replace(data.rows, columns=columns)), model)
    if not model.family.has_variance:
        problem.use(fit_stand_in(problem, None, bench))
        response, weights = problem.rows.columns[:, -1], problem.rows.weights
        prior = problem.beta_precision[: len(prior)]
    information = x.T @ (weights[:, None] * x)
    inverse = np.linalg.inv(information + np.diag(prior))
    residual = response - x @ (inverse @ (x.T @ (weights * response)))
    means, martingales = _trends(problem, weights * residual)
    excess = means.T @ (weights[:, None] * x)
    information -= excess.T @ excess
    slopes = np.linalg.inv(information + np.diag(prior))[:, covariates:]
    influence = (weights * residual)[:, None] * (x @ slopes) - martingales @ (excess @ slopes)
    naive = (slopes * (information @ slopes)).sum(0)
    if model.family.has_variance:
        naive *= weights @ residual**2 / weights.sum()
    return float(np.mean(np.diag(data.clusters.covariance(lambda rows: influence[rows])) / (naive + 1e-300)))


class Scores:
    """Random combinations of the PSUs' centred scores, for the solver of one plan."""

    def __init__(self, problem: Problem, plan: Plan, residual: np.ndarray, bench: Workbench) -> None:
        """`residual` (n,) is that of the posterior mean."""
        assert problem.data.clusters is not None
        rows, self.clusters, self.size = problem.rows, problem.data.clusters, plan.rank
        self.x, self.scores, self.root = rows.columns[:, :-1], rows.weights * residual, None
        means, self.martingales = _trends(problem, self.scores)
        weighted, covariates = rows.weights[:, None] * np.hstack([self.x, means]), self.x.shape[1]
        self.trends = weighted[:, covariates:].T
        if plan.solver == "compressed":
            loads, covariance = self._pass(plan, rows.z, weighted, bench)
        else:
            self.size = padded_size(len(residual))
            loads, covariance = pad(weighted, self.size).T, None
        excess = np.hstack([self.trends @ self.x, loads[covariates:]])
        predictor = np.zeros(len(residual)) if problem.stand_in is None else problem.stand_in.predictor
        self.sandwich = Sandwich(loads[:covariates], excess, self.trends @ predictor)
        if covariance is not None:
            to_scores = np.vstack([np.eye(excess.shape[1]), -excess])
            self.root = _root(to_scores.T @ covariance @ to_scores)

    def shocks(self, rng: np.random.Generator, count: int, normals: int) -> Shock:
        if self.root is not None:
            scores = rng.standard_normal((count, len(self.root))) @ self.root
        else:
            multipliers = self.clusters.multipliers(rng, count)
            by_row = multipliers * self.scores - multipliers @ self.martingales @ self.trends
            scores = np.hstack([by_row @ self.x, pad(by_row.T, self.size).T])
        return Shock(rng.standard_normal((count, normals)), self.clusters.t_scales(rng, count)[:, None] * scores)

    def _pass(self, plan: Plan, z: np.ndarray, weighted: np.ndarray, bench: Workbench) -> tuple[np.ndarray, np.ndarray]:
        """weighted.T @ F, and the covariance of the totals of [scores * X, scores * F, martingales]."""
        assert plan.basis is not None
        basis, loads = plan.basis.first(plan.rank), np.zeros((weighted.shape[1], plan.rank))

        def values(rows: np.ndarray) -> np.ndarray:
            features = pad(passes.features(basis, z[rows], bench).T, plan.rank).T
            loads[:] += weighted[rows].T @ features
            return np.hstack([self.scores[rows, None] * np.hstack([self.x[rows], features]), self.martingales[rows]])

        return loads, self.clusters.covariance(values)


def _trends(problem: Problem, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What turns the Poisson stand-in's information and scores into the partial likelihood's, and Lin and Wei's.

    Both subtract each risk set's mean from the rows. Over time that mean is a sum of trends, which are orthonormal
    over the events; the stand-in's intercept is the constant one.

    Returns
    -------
    Each trend's mean over a row's hazard, and its integral over the row's martingale: (n, trends) each. There are no
    trends for another outcome.
    """
    observed, stand_in = problem.data.observed, problem.stand_in
    if observed.time is None or stand_in is None:
        return np.empty((len(scores), 0)), np.empty((len(scores), 0))
    events = observed.weight * observed.y
    times, which = np.unique(observed.time[events > 0], return_inverse=True)
    last, first = np.searchsorted(times, observed.time, side="right"), np.zeros(len(events), int)
    if observed.entry is not None:
        entry = np.where(observed.entry == observed.time, np.nextafter(observed.entry, -np.inf), observed.entry)
        first = np.searchsorted(times, entry, side="right")

    def over_rows(values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(first, values, len(times) + 1) - np.bincount(last, values, len(times) + 1))[:-1]

    def over_times(values: np.ndarray) -> np.ndarray:
        running = np.cumsum(np.insert(values, 0, 0, axis=0), axis=0)
        return running[last] - running[first]

    at_risk = observed.weight * np.exp(stand_in.predictor - stand_in.predictor.max())
    hazard = np.bincount(which, events[events > 0]) / np.maximum(over_rows(at_risk), 1e-13 * at_risk.sum())
    exposure = np.where(last > first, np.maximum(over_times(hazard), hazard.min()), np.inf)
    expected = np.maximum(hazard * over_rows(stand_in.weights / exposure), 1e-12)
    order = (2 * np.cumsum(expected) - expected) / expected.sum() - 1
    root = np.sqrt(expected)[:, None]
    trends = pad((np.linalg.qr(root * legvander(order, TRENDS))[0] / root)[:, 1:].T, TRENDS).T
    means = over_times(hazard[:, None] * trends) / exposure[:, None]
    return means, events[:, None] * trends[last - 1] - (events - scores)[:, None] * means


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with R.T @ R equal to a covariance that may be singular, and whose variances are far apart."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(sd > 0, sd, 1)
    variances, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    return (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T * sd
