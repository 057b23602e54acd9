"""The scales on which effects are reported."""

import numpy as np
from scipy.special import ndtr

from fbkmr_jax.families import scale_named
from fbkmr_jax.families.scales import is_ratio
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.spacing import evenly

AVERAGED_ROWS = 10_000
BINS = 24


class EffectScale:
    """Turns draws of h at two profiles into draws of an effect."""

    def __init__(self, contents: Contents, scale: str | None) -> None:
        self.family, chosen = contents.family, scale_named(contents.family, scale)
        self.is_ratio, self.bins = is_ratio(chosen.name), covariate_bins(contents) if chosen.averaged else None
        self.shift = 0 if contents.level is None else contents.level_shifts()[:, [contents.level]]

    def response(self, h: np.ndarray) -> np.ndarray:
        """h (draws, profiles) or its exponential, or the risk there, averaged over the covariates and over subjects."""
        if self.bins is None:
            return np.exp(h + self.shift) if self.is_ratio else h + self.shift
        risks = (share * self.family.mean(h + mean[:, None], spread[:, None]) for share, mean, spread in self.bins)
        return sum(risks, np.zeros(h.shape))

    def compare(self, response: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return response / reference if self.is_ratio else response - reference


def covariate_bins(contents: Contents) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Each draw's distribution of x'beta over the kept rows (of a modifier's level), as a mixture of narrow normals.

    Each is (share, means, variances), and the variances take in the random intercept's.
    """
    x, draws, weights = contents.whole.rows.covariates, contents.record.draws.flat(), contents.whole.averaging_weights()
    # Among the kept rows, a coefficient that they cannot estimate meets only zeros, or cancels against h's level.
    draws = draws._replace(beta=np.nan_to_num(draws.beta))
    order = np.argsort(x @ draws.beta.mean(0), kind="stable")
    order = order[weights[order] > 0]
    x = x[order[_representatives(weights[order])]]
    # Bins are narrow in the tails, which carry most of a rare outcome's risk.
    edges = np.unique([0, *np.round(len(x) * ndtr(np.linspace(-3.7, 3.7, BINS + 1))).astype(int), len(x)])
    moments = []
    for beta in np.array_split(draws.beta, -(-len(draws.beta) // 256)):
        groups = np.split(np.sort(beta @ x.T), edges[1:-1], axis=1)
        moments.append([(group.mean(1), group.var(1)) for group in groups])
    means, variances = np.concatenate(moments, axis=-1).swapaxes(0, 1)
    return list(zip(np.diff(edges) / len(x), means, draws.lambda_subject + variances, strict=True))


def _representatives(weights: np.ndarray) -> np.ndarray:
    """Positions in order, whose plain average stands for the weighted one."""
    if (weights == weights[0]).all():
        return evenly(AVERAGED_ROWS, len(weights))
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(AVERAGED_ROWS) + 0.5) / AVERAGED_ROWS)
