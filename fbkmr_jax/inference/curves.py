"""Looking in the residuals for curves that the fit has missed.

A basis is built for the r that the chains have seen, and would reject any rougher. This search owes it nothing: it
bins the residuals along each exposure, and scores a one-dimensional kernel there.
"""

from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.model.covariance import Kernel
from fbkmr_jax.solvers.interface import Rows

BINS = 64
ROUGHNESS = np.geomspace(0.3, 100, 7)  # r, for an exposure of sd 1
STRENGTHS = np.geomspace(1, 1e6, 25)  # a curve's variance times the rows' information
# Log Bayes factors, beyond the log of the number of exposures. Noise passes the first in a few fits of a hundred.
NOTABLE, ALARMING = 2.5, 5.0
SUPPORT = (-2.0, 3.0)  # that a curve needs for a first attempt at fitting it, and for a second


class Curve(NamedTuple):
    exposure: int
    r: float
    variance: float  # over the noise's
    evidence: float  # the log Bayes factor, less the log of the number of exposures
    support: float  # the log Bayes factor at this r, plus the log of the prior's chance of an r as large


def worth_trying(curves: list[Curve], tried: tuple[Curve, ...]) -> list[Curve]:
    def needed(exposure: int) -> float:
        attempts = sum(curve.exposure == exposure for curve in tried)
        return SUPPORT[attempts] if attempts < len(SUPPORT) else np.inf

    return [curve for curve in curves if curve.support > needed(curve.exposure)]


class Search:
    """The bins of one set of rows."""

    def __init__(self, z: np.ndarray, clusters: np.ndarray | None) -> None:
        """Rows of one cluster may be correlated."""
        self.clusters, self.axes = clusters, [_Axis(column) for column in z.T]

    def curves(
        self, rows: Rows, residual: np.ndarray, lambda_subject: float, sigma2: float | None, typical_r: float
    ) -> list[Curve]:
        """Those with some evidence, the plainest first. Without `sigma2`, it comes from the residuals.

        `typical_r` is the prior's.
        """
        scores, shared = rows.weights * residual, 0.0
        if rows.subject is not None:
            shared = lambda_subject / (1 + lambda_subject * rows.subject_weights())
            scores = scores - rows.weights * shared * rows.subject_totals(scores)
        scores = scores / np.sqrt(sigma2 or scores @ residual / rows.weights.sum() + 1e-300)
        found = [
            Curve(j, *axis.score(scores, rows.weights, self.clusters, shared, typical_r))
            for j, axis in enumerate(self.axes)
        ]
        found = [curve._replace(evidence=curve.evidence - float(np.log(len(found)))) for curve in found]
        return sorted((curve for curve in found if curve.evidence > NOTABLE), key=lambda curve: -curve.evidence)


class _Axis:
    def __init__(self, values: np.ndarray) -> None:
        some = values[:: 1 + len(values) // 20_000]
        edges = np.quantile(some, np.linspace(0, 1, min(BINS, max(len(values) // 3, 2)) + 1)[1:-1])
        # A value that many rows share, as at a detection limit, gets a bin of its own.
        edges = np.unique([*edges, *np.nextafter(edges[1:][np.diff(edges) == 0], np.inf)])
        bins = np.searchsorted(edges, values, side="right")
        counts = np.bincount(bins)
        self.bins = (np.cumsum(counts > 0) - 1).astype(np.uint8)[bins]
        self.centres = np.bincount(self.bins, values) / counts[counts > 0]
        # A skewed exposure's sd is its tail's, and its bulk needs a finer scale.
        sd, quartiles = values.std() + 1e-300, np.quantile(some, [0.25, 0.75])
        bulk = np.clip((quartiles[1] - quartiles[0]) / 1.349, sd / 30, sd)
        self.r = np.geomspace(ROUGHNESS[0] / sd**2, ROUGHNESS[-1] / bulk**2, len(ROUGHNESS))

    def score(
        self, scores: np.ndarray, information: np.ndarray, clusters: np.ndarray | None, shared: Any, typical_r: float
    ) -> tuple[float, ...]:
        """The likeliest r and variance, the largest log Bayes factor against no curve, and `Curve.support`.

        `shared` is the posterior variance of each row's random intercept.
        """
        totals, bins = np.bincount(self.bins, scores), self.bins
        if clusters is not None:
            cells, cell = np.unique(clusters.astype(np.int64) * len(totals) + bins, return_inverse=True)
            bins, scores = cells % len(totals), np.bincount(cell, scores)
            information = information * (1 - shared * np.bincount(cell, information)[cell])
        weights = np.bincount(self.bins, information)
        # The larger of the model's variance and the observed one, so that neither wild rows nor rare events mislead.
        sd = np.sqrt(np.maximum(weights, np.bincount(bins, scores**2) - totals**2 / np.bincount(bins)))
        gain, centres = weights / sd, self.centres[:, None]
        level = gain / np.linalg.norm(gain)
        loadings = (np.eye(len(gain)) - np.outer(level, level)) * gain
        spectra, axes = np.linalg.eigh(loadings @ Kernel().between(centres, centres, self.r[:, None]) @ loadings.T)
        variances = STRENGTHS / (gain @ gain)
        signal = variances[:, None, None] * np.maximum(spectra, 0)
        evidence = (((totals / sd) @ axes) ** 2 * signal / (1 + signal) - np.log1p(signal)).sum(-1) / 2
        support = evidence + np.minimum(
            np.log(typical_r / 2 / self.r), 0
        )  # the default prior's tail, which is the longest
        strength, roughness = np.unravel_index(support.argmax(), support.shape)
        return float(self.r[roughness]), float(variances[strength]), float(evidence.max()), float(support.max())
