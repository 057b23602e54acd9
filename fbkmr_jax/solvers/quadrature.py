"""A probit likelihood with each subject's intercept integrated out, expanded to second order.

The expansion is in the rows' linear predictors f and in t = log(lambda_subject + noise), in which the likelihood is
nearly quadratic both for large subjects and near lambda_subject = 0. Arrays are (subjects, rows of each, nodes).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import log_ndtr, softmax

from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.solvers.streaming import CHUNK_ROWS, PaddedBasis, blocks, row_features

LARGEST_VARIANCE = 20.0  # of the intercepts. The nodes needed grow with it
NEWTON_STEPS = 6
LOADINGS = 6  # the most directions kept of the covariance of a subject's scores
SMALLEST_WEIGHT = 1e-10
WIDEST_SPREAD = 0.1  # a predictor's variance, over 1 + lambda_subject, up to which the mode's bias is corrected

_rule = cache(hermegauss)


class Expansion(NamedTuple):
    """In f, a subject's information is diag(weights) - loadings @ loadings.T."""

    score: np.ndarray  # (subjects, rows)
    weights: np.ndarray  # (subjects, rows)
    loadings: np.ndarray  # (subjects, rows, at most LOADINGS)
    cross: np.ndarray  # (subjects, rows): the information between f and t
    t_score: float
    t_information: float
    plain_score: np.ndarray  # without the correction of the mode's bias


def probit_terms(signs: np.ndarray, predictor: np.ndarray) -> np.ndarray:
    """log Phi(sign * predictor), its derivative, and minus its second derivative, stacked."""
    x = signs * predictor
    value = log_ndtr(x)
    hazard = np.exp(-(x**2) / 2 - np.log(2 * np.pi) / 2 - value)
    return np.stack([value, signs * hazard, hazard * (x + hazard)])


def expand(signs: np.ndarray, moments: np.ndarray, lambda_subject: float, noise: float) -> Expansion:
    """Expand about the predictors, given their `chunk_moments` (3, subjects, rows) under the posterior."""
    predictor, variance, total_variance = moments
    intercepts, log_weights = _adaptive_nodes(signs, predictor, lambda_subject)
    conditional = predictor[..., None] + intercepts[:, None]
    values, scores, curvatures = probit_terms(signs[..., None], conditional)
    posterior = softmax(values.sum(1) + log_weights, axis=1)

    def mean(by_row: np.ndarray, factor: np.ndarray | float = 1.0) -> np.ndarray:
        return np.einsum("isq,iq->is", by_row, posterior * factor)

    # Louis's identity: the information is the expected information given the intercept, less the score's variance.
    stretch, squares = 1 + noise / lambda_subject, intercepts**2 / lambda_subject
    t_scores = stretch * (squares - 1) / 2
    score, t_score = mean(scores), (posterior * t_scores).sum(1, keepdims=True)
    deviations, t_deviations = scores - score[..., None], t_scores - t_score
    t_information = (posterior * (stretch**2 * (squares - 0.5) - t_scores - t_deviations**2)).sum()

    # The mode is biased for rare events. The gradient of -trace(covariance @ information) / 2 moves it to the mean.
    sds = np.sqrt(variance.clip(0, WIDEST_SPREAD * (1 + lambda_subject)))[..., None]
    shared, scaled = _correlation(variance, total_variance[:, 0])[:, None, None], sds * deviations
    covaried = sds * (shared * scaled.sum(1, keepdims=True) + (1 - shared) * scaled)
    penalty = (sds**2 * curvatures - deviations * covaried).sum(1)
    slopes = sds**2 * (scores * (1 - curvatures) - curvatures * (conditional + scores)) + 2 * curvatures * covaried
    return Expansion(
        score=score - (mean(slopes) + mean(deviations, penalty)) / 2,
        weights=mean(curvatures) + SMALLEST_WEIGHT,
        loadings=_principal_loadings(deviations * np.sqrt(posterior)[:, None]),
        cross=-mean(scores, t_deviations),
        t_score=float(t_score.sum() - (posterior * penalty * t_deviations).sum() / 2),
        t_information=float(t_information),
        plain_score=score,
    )


def straighten(found: Expansion, predictor: np.ndarray, lambda_subject: float, noise: float) -> Expansion:
    """Take the curvature at fixed f / sqrt(1 + lambda_subject), which small subjects determine far better than f.

    That changes nothing at the likelihood's mode. Near it, the bend of that ridge would pass for information on t.
    """
    rate = _ridge_slope(lambda_subject, noise)
    return found._replace(
        cross=found.cross - rate * found.plain_score,
        t_information=found.t_information - (rate - 3 * rate**2) * float(np.vdot(found.plain_score, predictor)),
    )


def bend(lambda_subject: np.ndarray, centre: float, noise: float) -> np.ndarray:
    """The factors that take draws of f from the straightened ridge back to the true one."""
    shift = np.log((lambda_subject + noise) / (centre + noise))
    return np.sqrt((1 + lambda_subject) / (1 + centre)) / (1 + _ridge_slope(centre, noise) * shift)


def expansion_gram(
    basis: PaddedBasis, rows: Rows, moments: np.ndarray, lambda_subject: float, noise: float
) -> np.ndarray:
    """The Gram matrix of [F X t y] whose Gaussian likelihood is the expansion, with a zero in y's corner.

    `moments` are the linear predictor's `chunk_moments`.
    """
    width = len(basis.mask) + rows.columns.shape[1] - 1
    gram = np.zeros((width + 2, width + 2))
    for size, index in blocks(rows, CHUNK_ROWS):
        signs, predictor = 2 * rows.columns[index, -1].reshape(-1, size) - 1, moments[0, index].reshape(-1, size)
        found = expand(signs, moments[:, index].reshape(3, -1, size), lambda_subject, noise)
        found = straighten(found, predictor, lambda_subject, noise)
        values = np.hstack([row_features(basis, rows.z[index]), rows.columns[index, :-1]])
        own = np.sqrt(found.weights).reshape(-1, 1) * values
        shared = (found.loadings.swapaxes(1, 2) @ values.reshape(-1, size, width)).reshape(-1, width)
        explained = np.einsum("isd,id->is", found.loadings, np.einsum("isd,is->id", found.loadings, predictor))
        response = found.score + found.weights * predictor - explained
        gram[:width, :width] += own.T @ own - shared.T @ shared
        gram[width:, :width] += np.stack([found.cross.ravel(), response.ravel()]) @ values
        gram[width:, width] += found.t_information, found.t_score + np.vdot(found.cross, predictor)
    return np.tril(gram) + np.tril(gram, -1).T


def _ridge_slope(lambda_subject: float, noise: float) -> float:
    """The derivative in t of log sqrt(1 + lambda_subject)."""
    return (lambda_subject + noise) / (1 + lambda_subject) / 2


def _correlation(variance: np.ndarray, total_variance: np.ndarray) -> np.ndarray:
    """For each subject, the one correlation among its rows' predictors that gives their total its variance."""
    independent, identical = variance.sum(1), np.sqrt(variance).sum(1) ** 2
    return np.clip((total_variance - independent) / np.maximum(identical - independent, 1e-300), -1, 1)


def _adaptive_nodes(signs: np.ndarray, predictor: np.ndarray, lambda_subject: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes (subjects, nodes) about each intercept's mode, and their log weights under its prior."""
    mode = np.zeros((len(signs), 1))
    for _ in range(NEWTON_STEPS):
        _, slope, curvature = probit_terms(signs, predictor + mode).sum(2, keepdims=True)
        precision = curvature + 1 / lambda_subject
        mode += (slope - mode / lambda_subject) / precision
    nodes, weights = _rule(21 + 10 * int(lambda_subject))
    intercepts = mode + nodes / np.sqrt(precision)
    return intercepts, np.log(weights) + (nodes**2 - intercepts**2 / lambda_subject) / 2


def _principal_loadings(deviations: np.ndarray) -> np.ndarray:
    """A few columns A with A @ A.T ~ deviations @ deviations.T, for each subject."""
    transposed = deviations.swapaxes(1, 2)
    if deviations.shape[1] > deviations.shape[2]:
        return deviations @ np.linalg.eigh(transposed @ deviations)[1][..., -LOADINGS:]
    variances, axes = np.linalg.eigh(deviations @ transposed)
    return (axes * np.sqrt(variances.clip(0))[:, None])[..., -LOADINGS:]
