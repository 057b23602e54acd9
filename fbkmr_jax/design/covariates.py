"""Coding covariates as a matrix, in the same way for the fit and for new data."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.design import limits
from fbkmr_jax.design.expressions import evaluate, plain_column
from fbkmr_jax.design.formula import Product
from fbkmr_jax.design.frames import Columns
from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import as_text, categories, codes_among, find_level, is_category, numbers, row_name
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted, listing, quote

_BLOCK = 4096  # rows filled at a time, so that turning columns into rows stays in the cache


@dataclass(frozen=True)
class Factor:
    """One column or expression, with all that was learnt about it from the fitted data."""

    label: str
    expression: str
    levels: tuple[str, ...] | None = None  # of a category, the reference first
    width: int = 1  # columns of a spline or polynomial basis
    state: dict[str, Any] = field(default_factory=dict, hash=False)  # knots, centring constants

    def parts(self, reduced: bool) -> range:
        """The levels or basis columns that enter a term."""
        return range(self.width) if self.levels is None else range(int(reduced), len(self.levels))

    def part_name(self, part: int) -> str:
        """For example "age", "race[Black]" or "bs(age, df=4)[2]"."""
        if self.levels is not None:
            return f"{self.label}[{self.levels[part]}]"
        return self.label if self.width == 1 else f"{self.label}[{part + 1}]"


def _compute(factor: Factor, columns: Columns, *, learn: bool) -> pd.Series | np.ndarray:
    try:
        result = evaluate(factor.expression, columns, factor.state, learn=learn)
    except DataError:
        raise
    except (ValueError, TypeError, LookupError, ArithmeticError, RuntimeError, AttributeError) as error:
        hint = " For example, write bs(x, df=4, extrapolation='clip')." if "extrapolation" in str(error) else ""
        raise DataError(f"Cannot compute the covariate {quote(factor.label)}: {error}{hint}") from error
    if isinstance(result, pd.Series):
        return result
    bad = np.flatnonzero(~np.isfinite(result).reshape(len(result), -1).all(axis=1))
    if len(bad):
        raise DataError(
            f"The covariate {quote(factor.label)} is undefined or infinite in {counted(len(bad), 'row')}, such as "
            f"{row_name(_index(columns), bad[0])}. Look for the log or root of a value that is not positive, or a "
            "division by zero, and change the formula or the values."
        )
    return result


def _index(columns: Columns) -> pd.Index:
    return next(iter(columns.values())).index


def _as_column(factor: Factor, result: pd.Series | np.ndarray, columns: Columns) -> pd.Series:
    if result.ndim > 1:
        raise DataError(f"{quote(factor.label)} gives several columns, so it cannot be a category. Remove C().")
    return result if isinstance(result, pd.Series) else pd.Series(result, _index(columns), name=factor.label)


def _spelt(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def factor_column(factor: Factor, columns: Columns) -> pd.Series:
    """A factor's values as they are, whether numbers, text or dates."""
    return _as_column(factor, _compute(factor, columns, learn=False), columns)


def _as_numbers(result: pd.Series | np.ndarray) -> np.ndarray:
    if isinstance(result, pd.Series):
        result = numbers(result, f" If it is a category, say so in a covariate formula: C({_spelt(str(result.name))}).")
    return np.asarray(result, np.float64).reshape(len(result), -1)


def _learn_levels(column: pd.Series, options: dict[str, Any]) -> tuple[np.ndarray, tuple[str, ...]]:
    codes, levels = categories(column)
    name, rows = quote(column.name), len(column)
    if len(levels) > limits.MAX_COVARIATES + 1 or len(levels) > max(20, rows / 2):
        raise DataError(
            f"The covariate {name} has {len(levels):,} levels in {rows:,} rows, such as {listing(levels[:3])}: it "
            f"looks like an ID, a date or free text. The limit is {limits.MAX_COVARIATES:,} coded columns, with two "
            f"rows a level on average. Leave it out, merge its levels, or give it a random intercept: "
            f"(1 | {_spelt(str(column.name))}) in a covariate formula, or {option(subject=...)}."
        )
    if len(levels) < 2:
        raise DataError(f"The covariate {name} is constant: every row has {listing(levels)}. Leave it out.")

    def known(value: object) -> str:
        position = find_level(value, levels)
        if position is None:
            raise DataError(f"The covariate {name} has no level {quote(as_text(value))}. It has {listing(levels)}.")
        return levels[position]

    order = [known(level) for level in options.get("levels", ())] or levels
    first = [] if options.get("reference") is None else [known(options["reference"])]
    order = list(dict.fromkeys([*first, *order]))
    return (codes if order == levels else codes_among(column, order)), tuple(order)


def learn_factor(
    label: str, expression: str, options: dict[str, Any] | None, columns: Columns
) -> tuple[Factor, np.ndarray]:
    """Fix a factor's levels or knots. Its values come too: codes (n,) for a category, else numbers (n, width)."""
    factor = Factor(label, expression)
    result = _compute(factor, columns, learn=True)
    if options is not None or (plain_column(expression) is not None and is_category(result)):
        codes, levels = _learn_levels(_as_column(factor, result, columns), options or {})
        return replace(factor, levels=levels), codes
    values = _as_numbers(result)
    return replace(factor, width=values.shape[1]), values


def factor_values(factor: Factor, columns: Columns) -> np.ndarray:
    """A factor's values in new data, as `learn_factor` gives them."""
    result = _compute(factor, columns, learn=False)
    if factor.levels is not None:
        return codes_among(_as_column(factor, result, columns), factor.levels)
    values = numbers(result)[:, None] if isinstance(result, pd.Series) else _as_numbers(result)
    if values.shape[1] != factor.width:
        raise DataError(f"The covariate {quote(factor.label)} no longer gives {factor.width} columns. Fit again.")
    return values


def _products(factors: Sequence[Factor], terms: Sequence[Product]) -> list[tuple[tuple[int, int], ...]]:
    """For each coded column, the (factor, part) pairs that multiply to give it."""
    widths = [math.prod(len(factors[i].parts(reduced)) for i, reduced in term) for term in terms]
    if terms:
        widest = ":".join(factors[i].label for i, _ in terms[widths.index(max(widths))])
        remedy = f"The widest term is {quote(widest)}, with {max(widths):,}. Merge levels, or use fewer covariates."
        limits.check_limit("coded covariate columns", sum(widths), limits.MAX_COVARIATES, remedy)
    return [
        product
        for term in terms
        for product in itertools.product(*([(i, part) for part in factors[i].parts(reduced)] for i, reduced in term))
    ]


def coded_names(factors: Sequence[Factor], terms: Sequence[Product]) -> list[str]:
    """The names of the p coded columns."""
    return [":".join(factors[i].part_name(part) for i, part in product) for product in _products(factors, terms)]


def coded_matrix(
    factors: Sequence[Factor], terms: Sequence[Product], values: list[np.ndarray], rows: int
) -> np.ndarray:
    """The coded covariates, (rows, p) float64 in C order."""
    products = _products(factors, terms)
    limits.check_memory(rows, len(products))
    matrix = np.empty((rows, len(products)))
    for start in range(0, rows, _BLOCK):
        block = slice(start, start + _BLOCK)
        for j, product in enumerate(products):
            pieces = [values[i][block] == k if factors[i].levels else values[i][block, k] for i, k in product]
            matrix[block, j] = math.prod(pieces[1:], start=pieces[0])
    return matrix
