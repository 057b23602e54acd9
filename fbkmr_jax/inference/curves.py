"""Looking in the residuals for curves that the fit has missed.

A basis is built for the r that the chains have seen, and would reject any rougher. This search owes it nothing: it
bins the residuals along each exposure, and scores a one-dimensional kernel there.
"""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.inference.constants import BINS, NOTABLE, ROUGHNESS, STRENGTHS, SUPPORT
from fbkmr_jax.model.kernels import GaussianKernel
from fbkmr_jax.model.part import Array
from fbkmr_jax.solvers.noise import RowNoise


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

    def curves(self, noise: RowNoise, residual: np.ndarray, sigma2: float | None, typical_r: float) -> list[Curve]:
        """Those with some evidence, the plainest first. Without `sigma2`, it comes from the residuals.

        `typical_r` is the prior's.
        """
        scores, shared = noise.solve(residual[:, None])[:, 0], noise.effect_variance()
        scores = scores / np.sqrt(sigma2 or scores @ residual / noise.freedom + 1e-300)
        found = [
            Curve(j, *axis.score(scores, noise.weights, self.clusters, shared, typical_r))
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
        self, scores: np.ndarray, information: np.ndarray, clusters: np.ndarray | None, shared: Array, typical_r: float
    ) -> tuple[float, ...]:
        """The likeliest r and variance, the largest log Bayes factor against no curve, and `Curve.support`.

        `shared` is the posterior variance of what random effects add to each row.
        """
        totals, bins = np.bincount(self.bins, scores), self.bins
        if clusters is not None:
            cells, cell = np.unique(clusters.astype(np.int64) * len(totals) + bins, return_inverse=True)
            bins, scores = cells % len(totals), np.bincount(cell, scores)
            information = information * np.maximum(1 - shared * np.bincount(cell, information)[cell], 1e-9)
        weights = np.bincount(self.bins, information)
        # The larger of the model's variance and the observed one, so that neither wild rows nor rare events mislead.
        sd = np.sqrt(np.maximum(weights, np.bincount(bins, scores**2) - totals**2 / np.bincount(bins)))
        gain, centres = weights / sd, self.centres[:, None]
        level = gain / np.linalg.norm(gain)
        loadings = (np.eye(len(gain)) - np.outer(level, level)) * gain
        spectra, axes = np.linalg.eigh(
            loadings @ GaussianKernel(1).between(centres, centres, self.r[:, None]) @ loadings.T
        )
        variances = STRENGTHS / (gain @ gain)
        signal = variances[:, None, None] * np.maximum(spectra, 0)
        evidence = (((totals / sd) @ axes) ** 2 * signal / (1 + signal) - np.log1p(signal)).sum(-1) / 2
        support = evidence + np.minimum(
            np.log(typical_r / 2 / self.r), 0
        )  # the default prior's tail, which is the longest
        strength, roughness = np.unravel_index(support.argmax(), support.shape)
        return float(self.r[roughness]), float(variances[strength]), float(evidence.max()), float(support.max())
