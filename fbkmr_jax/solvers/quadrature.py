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


def expand(
    signs: np.ndarray, predictor: np.ndarray, variance: np.ndarray, lambda_subject: float, noise: float
) -> Expansion:
    """Expand about the predictors (subjects, rows), which have this posterior variance."""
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

    # The mode is biased for rare events. The gradient of -sum(variance * information) / 2 moves it to the mean.
    spread = variance.clip(0, WIDEST_SPREAD * (1 + lambda_subject))
    penalty = np.einsum("is,isq->iq", spread, curvatures - deviations**2)
    slopes = scores * (1 - curvatures) - curvatures * (conditional + scores - 2 * deviations)
    return Expansion(
        score=score - (spread * mean(slopes) + mean(deviations, penalty)) / 2,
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
    rate = (lambda_subject + noise) / (1 + lambda_subject) / 2
    return found._replace(
        cross=found.cross - rate * found.plain_score,
        t_information=found.t_information - (rate - 3 * rate**2) * float(np.vdot(found.plain_score, predictor)),
    )


def expansion_gram(
    basis: PaddedBasis, rows: Rows, moments: np.ndarray, lambda_subject: float, noise: float
) -> np.ndarray:
    """The Gram matrix of [F X t y] whose Gaussian likelihood is the expansion, with a zero in y's corner.

    `moments` (2, rows) are the mean and variance of the linear predictor.
    """
    width = len(basis.mask) + rows.columns.shape[1] - 1
    gram = np.zeros((width + 2, width + 2))
    for size, index in blocks(rows, CHUNK_ROWS):
        predictor, variance = moments[:, index].reshape(2, -1, size)
        found = expand(2 * rows.columns[index, -1].reshape(-1, size) - 1, predictor, variance, lambda_subject, noise)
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
