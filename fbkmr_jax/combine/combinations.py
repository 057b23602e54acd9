"""Turning weighted subsets into one posterior: `median` averages their draws, and `mixture` takes them as they are."""

from collections.abc import Sequence

import numpy as np

from fbkmr_jax.combine.atoms import SubsetPosterior
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.posterior.draws import Draws, join_draws
from fbkmr_jax.posterior.surface import Paths, Surface

MIXTURE_DRAWS = 4000
LAST_RESORT = 1e-9  # the say that a subset keeps on what it does not identify, in case none does


def median(
    subsets: Sequence[SubsetPosterior],
    rescaled: Sequence[SubsetPosterior],
    paths: Sequence[Paths],
    weights: np.ndarray,
    intercept: bool,
) -> tuple[Draws, Surface]:
    """Each draw is the weighted sum of one from every subset, drawn under its share of the prior.

    `rescaled` and `paths` are those draws. lambda, r and inclusion cannot be averaged, and come from the mixture.
    """
    flat = [subset.draws.flat() for subset in subsets]
    beta = _average_beta(rescaled, weights, intercept)
    level = np.tensordot(weights, [subset.h.mean(1) for subset in rescaled], 1)
    average = join_draws(lambda arrays: np.tensordot(weights, arrays, 1), flat)
    draws = _gather(flat, _resample(weights, len(level), len(level)))._replace(
        beta=beta, sigma2=average.sigma2, terms=average.terms, of_family=average.of_family
    )
    parts = tuple(part.times(weight) for part, weight in zip(paths, weights, strict=True) if weight)
    return draws.map(lambda values: values[None]), Surface(parts, -level * intercept)


def mixture(
    subsets: Sequence[SubsetPosterior], paths: Sequence[Paths], weights: np.ndarray, intercept: bool
) -> tuple[Draws, Surface]:
    """The atoms, resampled by weight. What a subset does not identify comes from the others."""
    available = len(subsets[0].h)
    picks = _resample(weights, available, max(1, min(MIXTURE_DRAWS, int(available / weights.max()))))
    average = _average_beta(subsets, weights, intercept)
    completed = []
    for subset in subsets:
        beta = _levelled_beta(subset, intercept)
        beta = beta + (average - beta) @ subset.null_space @ subset.null_space.T
        completed.append(subset.draws.flat()._replace(beta=beta))
    starts = np.cumsum([0, *map(len, picks)])
    parts = tuple(
        part.take(pick)._replace(draw=start + np.arange(len(pick)))
        for part, pick, start in zip(paths, picks, starts, strict=False)
        if len(pick)
    )
    level = np.concatenate([subset.h.mean(1)[pick] for subset, pick in zip(subsets, picks, strict=True)])
    return _gather(completed, picks).map(lambda values: values[None]), Surface(parts, -level * intercept)


def _levelled_beta(subset: SubsetPosterior, intercept: bool) -> np.ndarray:
    """beta, with h's level moved into the intercept: the data tell their sum, not either."""
    beta = subset.draws.flat().beta.copy()
    if intercept:
        beta[:, 0] += subset.h.mean(1)
    return beta


def _average_beta(subsets: Sequence[SubsetPosterior], weights: np.ndarray, intercept: bool) -> np.ndarray:
    """The weighted average of each draw of beta, in which a subset has a say only on what it identifies."""
    size = len(subsets[0].null_space)
    total_say, total = np.zeros((size, size)), np.zeros((len(subsets[0].h), size))
    for subset, weight in zip(subsets, weights, strict=True):
        say = weight * ((1 + LAST_RESORT) * np.eye(size) - subset.null_space @ subset.null_space.T)
        total_say += say
        total += _levelled_beta(subset, intercept) @ say
    return np.linalg.solve(total_say, total.T).T


def _resample(weights: np.ndarray, available: int, count: int) -> list[np.ndarray]:
    """Which of each subset's draws make up about `count` in all."""
    counts = np.diff(np.round(np.append(0, np.cumsum(weights)) * count).astype(int))
    return [evenly(number, available) for number in counts]


def _gather(flat: Sequence[Draws], picks: Sequence[np.ndarray]) -> Draws:
    return join_draws(lambda arrays: np.concatenate([a[pick] for a, pick in zip(arrays, picks, strict=True)]), flat)
