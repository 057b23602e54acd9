"""Each draw's mean outcome over many rows, before and after a change, from a sample of the rows.

A few draws, the guides, are taken over all the rows. The sample's weights are then calibrated, as a survey's are, until
it gives the guides' means exactly. What is left of the sampling error differs from draw to draw, and so widens the
interval. The same regression on the guides carries a survey's design over to each draw's mean.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

LEAST_SHARE = 0.01  # of a mean that is positive: the least to which the design's error may take it


class Guides:
    """The guides in one group of rows. Outcomes are (2, draws, rows): before the change, and after it."""

    def __init__(self, outcomes: np.ndarray, moved: np.ndarray, weights: np.ndarray) -> None:
        self.shares, before, change = weights / weights.sum(), outcomes[0], outcomes[1] - outcomes[0]
        self.order = np.lexsort((before.mean(0), change.mean(0), moved))
        # Rows matter by how much the draws disagree there. One that moved may matter in draws that are no guide.
        needs = (np.ptp(before, axis=0), np.ptp(change, axis=0), moved, np.ones(len(moved)))
        chances = self.shares * sum(need / (self.shares @ need) for need in needs if need.any())
        self.chances = chances / chances.sum()
        columns = np.vstack([moved, before, change]).T
        size = np.abs(columns).max(0)
        columns -= self.shares @ columns
        spread = np.sqrt(self.shares @ columns**2)
        varies = spread > 1e-9 * size
        self.columns = columns[:, varies] / spread[varies]  # (rows, any number), each with a mean of 0

    def sample(self, size: int) -> "Sample":
        if size >= len(self.shares):
            return Sample(np.arange(len(self.shares)), self.shares, self.columns, np.zeros(len(self.shares)))
        taken = np.searchsorted(np.cumsum(self.chances[self.order]), (np.arange(size) + 0.5) / size)
        rows, counts = np.unique(self.order[taken], return_counts=True)
        expected = size * self.chances[rows]
        shares = self.shares[rows] * np.where(expected >= 1, 1, counts / expected)
        return Sample(rows, shares / shares.sum(), self.columns[rows], np.maximum(1 - expected, 0))


class Sample(NamedTuple):
    rows: np.ndarray  # positions in the group
    shares: np.ndarray
    columns: np.ndarray  # see `Guides`
    unsampled: np.ndarray  # each row's chance of having been left out

    def averages(self, outcomes: np.ndarray) -> "Averages":
        """From every draw's outcomes at these rows."""
        root, centre = np.sqrt(self.shares), self.shares @ self.columns
        centred, means = self.columns - centre, outcomes @ self.shares
        residuals = outcomes - means[..., None]
        slopes = residuals @ (root * np.linalg.pinv(root[:, None] * centred, rcond=1e-6)).T
        residuals -= slopes @ centred.T
        # The regression hides some of the sample's error, and its slopes add as much again.
        freedom = max(len(self.rows) - centred.shape[1] - 1, 1)
        residuals *= self.shares * np.sqrt(self.unsampled) * len(self.rows) / freedom
        variance, common = ((residuals[1] - residuals[0]) ** 2).sum(1), residuals.mean(1)
        return Averages(means - slopes @ centre, slopes, variance, common @ common.T)


class Averages(NamedTuple):
    means: np.ndarray  # (2, draws)
    slopes: np.ndarray  # (2, draws, guides' columns)
    variance: np.ndarray  # (draws,): what sampling the rows adds to the difference
    covariance: np.ndarray  # (2, 2): what it adds to the estimates, before and after

    def with_design(self, shifts: np.ndarray, positive: bool) -> "Averages":
        """With the error of a survey's sample as a picture of its population, from `design_shifts`."""
        before, after = (self.slopes * shifts).sum(-1)
        # The estimates stay as they are, and so does a difference of exactly zero.
        change, differs = after - before, self.means[0] != self.means[1]
        change = np.where(differs, change - (change[differs].mean() if differs.any() else 0), 0)
        means = self.means + (before - before.mean()) + np.outer([0, 1], change)
        return self._replace(means=np.maximum(means, LEAST_SHARE * self.means) if positive else means)


def design_shifts(
    guides: Sequence[Guides], groups: Sequence[np.ndarray], tilts: Iterable[np.ndarray]
) -> list[np.ndarray]:
    """For each group (tilts, guides' columns): their means once each row's weight is times one plus its tilt."""
    each = list(zip(guides, groups, strict=True))
    shifts = ([(own.shares * tilt[rows]) @ own.columns for own, rows in each] for tilt in tilts)
    return [np.array(own) for own in zip(*shifts, strict=True)]
