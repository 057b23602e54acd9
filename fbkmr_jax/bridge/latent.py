"""The normal outcome behind a probit model's 0 and 1, on which bkmr's own functions condition."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

SWEEPS = 50


def latent_outcomes(
    means: np.ndarray, outcome: list[int], subject: list[int] | None, subject_variance: list[float] | None, seed: int
) -> np.ndarray:
    """A draw of the latent outcomes for each draw of their `means` (draws, rows), which lack any random intercept.

    `subject` numbers the rows' subjects from 0, and `subject_variance` has a value for each draw.
    """
    rng, event = np.random.default_rng(seed), np.asarray(outcome) == 1
    sign = np.where(event, 1.0, -1.0)

    def noise(centre: np.ndarray) -> np.ndarray:
        return -sign * ndtri_exp(log_ndtr(sign * centre) - rng.exponential(size=centre.shape))

    if subject is None or subject_variance is None:
        return means + noise(means)
    order, counts = np.argsort(subject), np.bincount(subject)
    starts, sd = np.cumsum(counts) - counts, np.sqrt(np.reshape(subject_variance, (-1, 1)))
    precision, intercepts = counts + sd**-2, np.zeros((len(means), len(counts)))

    def by_subject(reduction: np.ufunc, values: np.ndarray) -> np.ndarray:
        return reduction.reduceat(values[:, order], starts, axis=1)

    # The intercepts are not kept, so they are drawn here: given the outcomes, and then given the noise. Either
    # step alone crawls, the first where a subject's rows all agree and the second where they are many.
    for _ in range(SWEEPS):
        residuals = intercepts[:, subject] + noise(means + intercepts[:, subject])
        intercepts = rng.normal(by_subject(np.add, residuals) / precision, precision**-0.5)
        without = means + residuals - intercepts[:, subject]
        low = by_subject(np.maximum, np.where(event, -without, -np.inf))
        high = by_subject(np.minimum, np.where(event, np.inf, -without))
        intercepts = sd * _normal_between(low / sd, high / sd, rng)
    return without + intercepts[:, subject]


def _normal_between(low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    side = np.where(low > 0, -1.0, 1.0)  # the lower tail keeps its precision
    share = rng.random(low.shape)
    below = np.logaddexp(np.log(share) + log_ndtr(side * low), np.log1p(-share) + log_ndtr(side * high))
    return side * ndtri_exp(below)
