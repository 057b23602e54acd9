"""The ranges of a long table's columns."""

import numpy as np

SIDE_BY_SIDE = 64  # rows


def column_ranges(values: np.ndarray) -> np.ndarray:
    """The least and the greatest (2, ...) along the first axis. NumPy is slow along short rows, so they are joined."""
    whole = len(values) // SIDE_BY_SIDE * SIDE_BY_SIDE
    if values.ndim == 2 and values.flags.c_contiguous and values[:whole].size:
        joined = values[:whole].reshape(whole // SIDE_BY_SIDE, -1)
        values = np.vstack([np.reshape([joined.min(0), joined.max(0)], (2 * SIDE_BY_SIDE, -1)), values[whole:]])
    return np.array([values.min(0), values.max(0)])
