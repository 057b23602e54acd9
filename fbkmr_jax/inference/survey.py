"""A survey's two corrections: one design effect for the chains, and the PSUs' scores for the draws of beta and h."""

import numpy as np

from fbkmr_jax.design.overlap import copies
from fbkmr_jax.inference.approximation import fit_approximation
from fbkmr_jax.inference.constants import BLOCK_ROWS
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.inference.risk_means import LinWei, excess_gram, risk_means
from fbkmr_jax.model.model import Model
from fbkmr_jax.numerics.arrays import pad
from fbkmr_jax.sampling.sandwich import Excess, RiskMeans, Sandwich, Shock
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.noise import Index
from fbkmr_jax.solvers.planning import Plan


def design_effect(data: Data, model: Model, resources: Resources) -> float:
    """The mean ratio of design-based to naive variance for the slopes of a model that is linear in the exposures."""
    z, clusters = data.rows.z, data.clusters
    assert clusters is not None
    repeated = copies(z, data.rows.columns[:, :-1])  # an exposure that is a covariate too has one slope
    others = np.append(~repeated.any(0), True)
    data = data._replace(rows=data.rows._replace(columns=data.rows.columns[:, others]))
    covariates = data.rows.columns.shape[1] - 1
    columns = np.hstack([data.rows.columns[:, :-1], (z - z.mean(0)) / z.std(0), data.rows.columns[:, -1:]])
    x, response, weights = columns[:, :-1], columns[:, -1], data.rows.weights
    # A row's worth of prior on each slope keeps residuals where the exposures outnumber the rows.
    prior = np.append(np.full(covariates, 1e-8), np.ones(z.shape[1]))
    problem = Problem(data._replace(rows=data.rows._replace(columns=columns)), model, resources)
    if not model.family.has_variance:
        problem.use(fit_approximation(problem))
        response, weights = problem.rows.columns[:, -1], problem.rows.weights
        prior = problem.beta_precision[: len(prior)]
    x, response = problem.rows.noise.contrasts(x), problem.rows.noise.contrasts(response)
    information = x.T @ (weights[:, None] * x)
    inverse = np.linalg.inv(information + np.diag(prior))
    residual = response - x @ (inverse @ (x.T @ (weights * response)))
    if data.observed.time is not None:
        assert problem.approximation is not None
        information -= excess_gram(risk_means(data.observed, problem.approximation.predictor), list(x.T))
    slopes = np.linalg.inv(information + np.diag(prior))[:, covariates:]
    if data.observed.time is not None:
        influence = np.apply_along_axis(LinWei(data.observed, response - residual).scores, 0, x @ slopes)
    else:
        influence = (weights * residual)[:, None] * (x @ slopes)
    naive = (slopes * (information @ slopes)).sum(0)
    if model.family.has_variance:
        naive *= weights @ residual**2 / problem.rows.noise.freedom
    ratios = np.diag(clusters.covariance(lambda rows: influence[rows])) / (naive + 1e-300)
    return float(np.mean(ratios[x[:, covariates:].any(0)]))


class Scores:
    """Random combinations of the PSUs' centred scores, for the solver of one plan."""

    def __init__(self, problem: Problem, plan: Plan, residual: np.ndarray) -> None:
        """`residual` (n,) is that of the posterior mean."""
        assert problem.data.clusters is not None
        rows, self.clusters, self.size = problem.rows, problem.data.clusters, plan.rank
        self.noise, self.root = rows.noise, None
        self.x, self.residual = rows.noise.contrasts(rows.dense()[:, :-1]), rows.noise.contrasts(residual)
        weighted, excess, self.cox = rows.weights[:, None] * self.x, None, None
        if problem.data.observed.time is not None:
            self.cox = LinWei(problem.data.observed, rows.columns[:, -1] - residual)
        if (basis := plan.own_basis) is None:
            self.size = problem.shape.padded_rows
            cross = pad(weighted, self.size).T
            if self.cox is not None:
                means, predictor = _at_approximation(problem)
                excess = Excess(self.x, means, means.excess(predictor))
        elif self.cox is None:
            cross, self.root = self._pass(problem, basis, weighted)
        else:
            cross, self.root, excess = self._cox_pass(problem, basis, weighted)
        self.sandwich = Sandwich(cross, excess)

    def shocks(self, rng: np.random.Generator, count: int, normals: int) -> Shock:
        if self.root is not None:
            scores = rng.standard_normal((count, len(self.root))) @ self.root
        else:
            drawn = self.clusters.multipliers(rng, count)
            if self.cox is None:
                by_row = self.noise.weights * self.noise.contrasts((drawn * self.residual).T).T
            else:
                by_row = np.apply_along_axis(self.cox.combined, 1, drawn)
            scores = np.hstack([by_row @ self.x, pad(by_row.T, self.size).T])
        return Shock(rng.standard_normal((count, normals)), self.clusters.t_scales(rng, count)[:, None] * scores)

    def _pass(self, problem: Problem, basis: Basis, weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """weighted.T @ F, and a root of the covariance of the totals of [scores * X, scores * F]."""
        loads, noise = np.zeros((weighted.shape[1], self.size)), self.noise

        def features(rows: Index) -> np.ndarray:
            return pad(problem.features(basis, index=rows).T, self.size).T

        means, strata = np.zeros((1, self.size)), np.zeros(len(weighted), int)
        if noise.clusters is not None:  # a block holds whole strata, in their order
            each = (noise.take(rows).effects(features(rows))[:, 0] for rows in noise.blocks(BLOCK_ROWS))
            means, strata = np.vstack(list(each)), noise.clusters

        def values(rows: np.ndarray) -> np.ndarray:
            own = features(rows) - means[strata[rows]]
            loads[:] += weighted[rows].T @ own
            return (noise.weights[rows] * self.residual[rows])[:, None] * np.hstack([self.x[rows], own])

        return loads, _root(self.clusters.covariance(values))

    def _cox_pass(self, problem: Problem, basis: Basis, weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray, Excess]:
        """As `_pass`. A row's score needs the others' features, so they are held, and then give way to the scores."""
        assert self.cox is not None
        held = problem.features(basis, np.float32)
        (means, predictor), width = _at_approximation(problem), self.x.shape[1] + self.size
        root = _root(excess_gram(means, [*self.x.T, *held.T, predictor]))
        loads, own = np.zeros((weighted.shape[1], self.size)), np.apply_along_axis(self.cox.scores, 0, self.x)
        for j, column in enumerate(held.T):
            loads[:, j], column[:] = column @ weighted, self.cox.scores(column)
        covariance = self.clusters.covariance(lambda rows: pad(np.hstack([own[rows], held[rows]]).T, width).T)
        root = pad(root, width + 1)
        return loads, _root(covariance), Excess(pad(root[:, :-1].T, width).T, None, root[:, -1])


def _at_approximation(problem: Problem) -> tuple[RiskMeans, np.ndarray]:
    assert problem.approximation is not None
    return risk_means(problem.data.observed, problem.approximation.predictor), problem.approximation.predictor


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with R.T @ R equal to a covariance that may be singular, and whose variances are far apart."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(sd > 0, sd, 1)
    variances, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    return (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T * sd
