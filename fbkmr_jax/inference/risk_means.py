"""What a design needs of Cox's partial likelihood: both its information and its scores subtract risk sets' means."""

import numpy as np

from fbkmr_jax.families.risk_sets import below_largest, event_rows, risk_sets, risk_totals, while_at_risk
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.sampling.sandwich import RiskMeans


def risk_means(observed: Observed, predictor: np.ndarray) -> RiskMeans:
    sets = risk_sets(observed)
    hazards = observed.weight * np.exp(below_largest(predictor, observed.weight, sets))
    return RiskMeans(sets, hazards, np.maximum(risk_totals(hazards, sets), 1e-13 * hazards.sum()))


def excess_gram(means: RiskMeans, columns: list[np.ndarray]) -> np.ndarray:
    """What the Poisson approximation's information between these columns (n,) has beyond the partial likelihood's."""
    events = np.count_nonzero(means.sets.weight)
    excess = np.empty((len(columns), events))
    for row, column in zip(excess, columns, strict=True):
        row[:] = means.excess(column)[:events]
    return excess @ excess.T


class LinWei:
    """The rows' score residuals (Lin and Wei 1989) at one predictor, with Efron's rule for ties."""

    def __init__(self, observed: Observed, predictor: np.ndarray) -> None:
        self.means, self.events = risk_means(observed, predictor), observed.weight * observed.y
        sets, hazards, totals = self.means
        self.baseline, self.rows = sets.weight / totals, event_rows(observed, sets)
        self.martingale = self.events - hazards * while_at_risk(self.baseline, sets)
        self.tie = np.unique(sets.stayed[: len(self.rows)], return_inverse=True)[1]

    def scores(self, column: np.ndarray) -> np.ndarray:
        """Each row's, for the slope of a column (n,)."""
        means = self.means.of(column)
        scores = self.martingale * column + self.means.hazards * while_at_risk(self.baseline * means, self.means.sets)
        scores[self.rows] -= self.events[self.rows] * self._over_ties(means[: len(self.rows)])
        return scores

    def combined(self, multipliers: np.ndarray) -> np.ndarray:
        """The vector (n,) whose product with any column is that of the multipliers (n,) with its `scores`."""
        sets, hazards, totals = self.means
        amounts = sets.weight * self.means.of(multipliers)
        amounts[: len(self.rows)] -= self._over_ties((multipliers * self.events)[self.rows])
        return multipliers * self.martingale + hazards * while_at_risk(amounts / totals, sets)

    def _over_ties(self, values: np.ndarray) -> np.ndarray:
        return (np.bincount(self.tie, values) / np.bincount(self.tie))[self.tie]
