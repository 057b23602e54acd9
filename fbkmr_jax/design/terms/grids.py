"""The points at which a table shows a function of a term's variables."""

import numpy as np
import pandas as pd
import scipy

CURVE_POINTS, MAP_POINTS = 200, 40  # along each variable
NEAR = 0.1  # of the variables' ranges


def grid_near(values: np.ndarray) -> np.ndarray:
    """For one variable, its values if they are few, and else even steps. For two, an even grid's cells near a row."""
    low, high = values.min(0), values.max(0)
    if values.shape[1] > 2:
        return pd.DataFrame(values).drop_duplicates().to_numpy()
    if values.shape[1] == 1:
        distinct = np.unique(values)
        return distinct[:, None] if len(distinct) <= CURVE_POINTS else np.linspace(low, high, CURVE_POINTS)
    cells = np.indices((MAP_POINTS, MAP_POINTS)).reshape(2, -1).T / (MAP_POINTS - 1)
    seen = pd.DataFrame(((values - low) / (high - low)).round(2)).drop_duplicates()
    return low + (high - low) * cells[scipy.spatial.KDTree(seen).query(cells)[0] <= NEAR]
