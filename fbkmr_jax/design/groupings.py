"""Reading the columns that group rows: subjects, and the subsets' labels."""

import numpy as np
import pandas as pd

from fbkmr_jax.design import limits
from fbkmr_jax.errors import DataError
from fbkmr_jax.names import quote
from fbkmr_jax.reading.columns import categories, is_numeric, numbers


def read_subjects(column: pd.Series) -> np.ndarray:
    """(n,) codes from 0."""
    name = quote(column.name)
    if column.dtype.kind == "f" and np.abs(numbers(column)).max() >= 2.0 ** (
        np.finfo(column.to_numpy().dtype).nmant + 1
    ):
        raise DataError(
            f"The subject column {name} has IDs too long for floating point, so different subjects may have been "
            "rounded to one. Store them as text or integers."
        )
    codes = pd.factorize(column, sort=True)[0] if is_numeric(column) else categories(column)[0]
    if codes.max() == 0:
        raise DataError(f"The subject column {name} is constant, so there is only one subject. Leave subject out.")
    if codes.max() + 1 == len(codes):
        raise DataError(
            f"Every row has its own value of the subject column {name}, so a random intercept cannot be told from "
            "noise. Leave subject out, or name the column that repeats within a subject."
        )
    return codes.astype(np.int64, copy=False)


def read_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """(n,) codes from 0, and their names."""
    codes, names = categories(column)
    remedy = f"Column {quote(column.name)} looks like an ID: give a column with fewer labels, or a number of subsets."
    limits.check_limit("subset labels", len(names), limits.MAX_SUBSETS, remedy)
    return codes, names
