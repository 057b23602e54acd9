"""Taking a few of many."""

import numpy as np


def evenly(count: int, total: int) -> np.ndarray:
    """At most `count` positions, spread evenly over `total`."""
    count = min(count, total)
    return ((np.arange(count) + 0.5) * total / max(count, 1)).astype(int)
