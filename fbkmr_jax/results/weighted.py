"""Quantiles of weighted rows."""

import numpy as np
from numpy.typing import ArrayLike


def weighted_quantiles(
    values: np.ndarray, weights: np.ndarray, probabilities: ArrayLike, between: bool = True
) -> np.ndarray:
    """Those of one column (n,). With equal weights they are NumPy's: "linear" if `between`, and otherwise "lower"."""
    order = np.lexsort((weights, values))
    values, middles = values[order], np.cumsum(weights[order]) - weights[order] / 2
    places = (middles - middles[0]) / (middles[-1] - middles[0])
    if between:
        return np.interp(np.asarray(probabilities), places, values)
    return values[np.searchsorted(places, probabilities, side="right") - 1]
