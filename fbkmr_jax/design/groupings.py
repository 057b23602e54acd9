"""Reading the column of the subsets' labels."""

import numpy as np
import pandas as pd

from fbkmr_jax.design import limits
from fbkmr_jax.reading.columns import categories
from fbkmr_jax.text.names import quote


def read_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """(n,) codes from 0, and their names."""
    codes, names = categories(column)
    remedy = f"Column {quote(column.name)} looks like an ID: give a column with fewer labels, or a number of subsets."
    limits.check_limit("subset labels", len(names), limits.MAX_SUBSETS, remedy)
    return codes, names
