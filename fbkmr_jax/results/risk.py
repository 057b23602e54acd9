"""The scales on which effects are reported."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtr

from fbkmr_jax.families import scale_named
from fbkmr_jax.families.scales import is_ratio
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.predictor import adjustment, mean_adjustment
from fbkmr_jax.results.terms import TermsAt

AVERAGED_ROWS = 10_000
BINS = 24


class EffectScale:
    """Turns draws of h at two profiles into draws of an effect."""

    def __init__(self, contents: Contents, scale: str | None) -> None:
        self.family, chosen = contents.family, scale_named(contents.family, scale)
        self.is_ratio, self.bins = is_ratio(chosen.name), covariate_bins(contents) if chosen.averaged else None
        self.shift = 0 if contents.level is None else contents.level_shifts()[:, [contents.level]]

    def response(self, h: np.ndarray) -> np.ndarray:
        """h (draws, profiles) or its exponential, or the risk there, averaged over the covariates and the terms."""
        if self.bins is None:
            return np.exp(h + self.shift) if self.is_ratio else h + self.shift
        risks = (share * self.family.mean(h + mean[:, None], spread[:, None]) for share, mean, spread in self.bins)
        return sum(risks, np.zeros(h.shape))

    def compare(self, response: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return response / reference if self.is_ratio else response - reference


def covariate_bins(contents: Contents) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Each draw's distribution of x'beta with the terms, over the kept rows (of a level), as narrow normals.

    Each is (share, means, variances). The variances take in that of any grouping which was integrated out.
    """
    whole, order = contents.whole, _by_risk(contents)
    rows = order[_representatives(whole.averaging_weights()[order])]
    at_rows, unknown = adjustment(whole, rows), TermsAt.without_coefficients(whole, rows)
    # Bins are narrow in the tails, which carry most of a rare outcome's risk.
    edges = np.unique([0, *np.round(len(rows) * ndtr(np.linspace(-3.7, 3.7, BINS + 1))).astype(int), len(rows)])
    moments = []
    for first in range(0, len(unknown.draws.beta), 256):
        groups = np.split(np.sort(at_rows(slice(first, first + 256))), edges[1:-1], axis=1)
        moments.append([(group.mean(1), group.var(1)) for group in groups])
    means, variances = np.concatenate(moments, axis=-1).swapaxes(0, 1)
    return list(zip(np.diff(edges) / len(rows), means, unknown.mean_variance() + variances, strict=True))


def tilted_shares(contents: Contents, shares: np.ndarray, tilts: Iterable[np.ndarray]) -> np.ndarray:
    """The shares (bins, tilts) of `covariate_bins`, once each row's weight is multiplied by one plus its tilt."""
    order = _by_risk(contents)
    weights = contents.whole.averaging_weights()[order]
    weights = weights / weights.sum()
    bins = np.searchsorted(np.cumsum(shares)[:-1], np.cumsum(weights) - weights / 2)
    # The rows of imputations are stacked, and share their tilts.
    changes = [np.bincount(bins, weights * tilt[order % len(tilt)], len(shares)) for tilt in tilts]
    tilted = np.maximum(shares[:, None] + np.transpose(changes), 1e-9 * shares[:, None])
    return tilted / tilted.sum(0)


def _by_risk(contents: Contents) -> np.ndarray:
    """The rows that are averaged over, in the order of their mean x'beta with the terms."""
    order = np.argsort(mean_adjustment(contents.whole), kind="stable")
    return order[contents.whole.averaging_weights()[order] > 0]


def _representatives(weights: np.ndarray) -> np.ndarray:
    """Positions in order, whose plain average stands for the weighted one."""
    if (weights == weights[0]).all():
        return evenly(AVERAGED_ROWS, len(weights))
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(AVERAGED_ROWS) + 0.5) / AVERAGED_ROWS)
