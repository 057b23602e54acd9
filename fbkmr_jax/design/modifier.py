"""An effect modifier: its levels, and their place among the covariates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design.covariates import Factor, coded_matrix
from fbkmr_jax.design.expressions import column_expression
from fbkmr_jax.design.formula import Product
from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import categories, is_category
from fbkmr_jax.text.messages import phrase
from fbkmr_jax.text.names import counted, listing, quote

MOST_LEVELS = 10
SMALL_LEVEL = 20  # rows
SPANNED = 1e-6  # the sd of a dummy that other columns leave


class Levels(NamedTuple):
    name: str
    names: tuple[str, ...]  # the reference first
    codes: np.ndarray  # (n,)

    def dummies(self) -> np.ndarray:
        return np.eye(len(self.names))[self.codes]


def read_levels(column: pd.Series) -> Levels:
    name, (codes, levels) = quote(column.name), categories(column)
    if len(levels) < 2:
        raise DataError(f"The modifier {name} is constant: every row has {listing(levels)}. Leave it out.")
    if len(levels) > MOST_LEVELS and is_category(column):
        raise DataError(
            f"The modifier {name} has {len(levels):,} levels, and the limit is {MOST_LEVELS}. Merge some of them."
        )
    if len(levels) > MOST_LEVELS:
        how = phrase(
            f"pandas.qcut(data[{name}], 3) or pandas.cut",
            shell="thirds, in a new column of the file",
            r="cut(x, quantile(x, 0:3 / 3), include.lowest = TRUE)",
        )
        raise DataError(
            f"The modifier {name} is a number with {len(levels):,} values, and a modifier is a category of 2 to "
            f"{MOST_LEVELS} levels. Cut it into groups, as with {how}. Or list it among the exposures, where it can "
            "interact with the others."
        )
    return Levels(str(column.name), tuple(levels), codes)


def small_levels(levels: Levels) -> list[str]:
    return [
        f"The level {quote(level)} of the modifier {quote(levels.name)} has only {counted(int(rows), 'row')}, so its "
        "effects come mostly from the other levels and the prior. Consider merging it with another."
        for level, rows in zip(levels.names, np.bincount(levels.codes), strict=True)
        if rows < SMALL_LEVEL
    ]


def with_dummies(
    levels: Levels, factors: list[Factor], products: list[Product], values: list[np.ndarray], intercept: bool
) -> tuple[list[Factor], list[Product], list[np.ndarray]]:
    """The covariates with the levels' dummies, unless they span those already. The kernel then only modifies."""
    x = coded_matrix(factors, products, values, len(levels.codes))
    left = _regress(levels.dummies(), x, intercept)[1]
    lacking = int((np.linalg.eigvalsh(left.T @ left / len(x)) > SPANNED**2).sum())
    if not lacking:
        return factors, products, values
    if lacking < len(levels.names) - 1:
        spelt = levels.name if levels.name.isidentifier() else f"`{levels.name}`"
        raise DataError(
            f"The covariates hold part of the modifier {quote(levels.name)}, such as a slope over its codes or one of "
            f"its levels. Leave that out, and the levels are added for you; or write C({spelt}) in a formula."
        )
    factor = Factor(levels.name, column_expression(levels.name), levels.names)
    return [*factors, factor], [*products, ((len(factors), lacking < len(levels.names)),)], [*values, levels.codes]


def level_covariates(levels: Levels, x: np.ndarray, intercept: bool) -> tuple[tuple[float, ...], ...]:
    """For each level, the mean of the coded covariates that make up the dummies, and 0 for the rest."""
    dummies = levels.dummies()
    involved = np.abs(_regress(dummies, x, intercept)[0]).max(1) > SPANNED
    return tuple(map(tuple, (involved * (dummies.T @ x) / dummies.sum(0)[:, None]).tolist()))


def _regress(dummies: np.ndarray, x: np.ndarray, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, for columns of x scaled alike, and the residuals."""
    if intercept:
        dummies, x = dummies - dummies.mean(0), x - x.mean(0)
    x = x / np.maximum(np.sqrt((x**2).mean(0)), 1e-300)
    coefficients = np.linalg.lstsq(x, dummies)[0]
    return coefficients, dummies - x @ coefficients
