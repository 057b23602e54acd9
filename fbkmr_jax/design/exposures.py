"""Reading the exposures as numbers, and taking their logs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design import limits
from fbkmr_jax.design.frames import Columns
from fbkmr_jax.design.indices import KNOTS, Index
from fbkmr_jax.design.problems import Problems
from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import (
    categories,
    find_level,
    gaps,
    is_numeric,
    is_time,
    looks_like_number,
    numbers,
    numbers_and_problem,
    row_name,
)
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted, listing, quote


class Exposures(NamedTuple):
    values: np.ndarray  # (n, q), in their own units
    logged: tuple[bool, ...]
    levels: dict[str, list[str]]  # of each category, the levels coded 0 and 1
    cautions: list[str]
    indices: tuple[Index, ...] = ()
    index_columns: np.ndarray | None = None  # (n, all their columns), in their own units

    def seen(self) -> np.ndarray:
        """The values, logged where that was asked for."""
        if not any(self.logged):
            return self.values
        return np.log(self.values, out=self.values.copy(), where=np.array(self.logged))


def read_exposures(
    columns: Columns, names: Sequence[str], indices: Sequence[Index], logged: Sequence[bool], problems: Problems
) -> Exposures:
    """The values are of no use if a problem was added."""
    values, levels, cautions, logged = np.empty((len(next(iter(columns.values()))), len(names))), {}, [], list(logged)
    indexed, blocks, not_positive = {index.name: index for index in indices}, [], {}
    limits.check_memory(len(values), 2 * sum(len(index.columns) for index in indices))
    for j, name in enumerate(names):
        if name in indexed:
            own = [columns[each] for each in indexed[name].columns]
            blocks.append(block := _read_index(indexed[name], own, problems))
            values[:, j] = indexed[name].value_of(block, logged[j])
            if not indexed[name].is_lagged:
                quantiles = np.quantile(np.column_stack([values[:, j], block]), KNOTS, axis=0).T
                indexed[name] = replace(indexed[name], quantiles=tuple(map(tuple, quantiles.tolist())))
            if logged[j]:
                not_positive[name] = next(filter(None, map(_not_positive, own, block.T)), "")
            continue
        column = columns[name]
        if coded := _two_levels(column):
            values[:, j], levels[str(column.name)] = coded
            cautions += _recoding(column, coded[1], logged[j])
            logged[j] = False
        else:
            values[:, j], problem = numbers_and_problem(column)
            problems.add(problem)
            cautions += category_as_measurement(column, "exposure")
            if logged[j]:
                not_positive[name] = _not_positive(column, values[:, j])
    problems.add(_cannot_log(not_positive))
    return Exposures(
        values, tuple(logged), levels, cautions, (*indexed.values(),), np.hstack(blocks) if blocks else None
    )


def _read_index(index: Index, columns: Sequence[pd.Series], problems: Problems) -> np.ndarray:
    """(n, columns), in float32 where the data is: a registry's histories are its largest array."""
    single = all(column.dtype == np.float32 for column in columns)
    values, found = np.empty((len(columns), len(columns[0])), np.float32 if single else float), []
    for own, column in zip(values, columns, strict=True):
        own[:], problem = numbers_and_problem(column)
        found.append(problem)
    problems.add(next(filter(None, found), ""))
    if constant := [name for name, own in zip(index.columns, values, strict=True) if own.min() == own.max()]:
        problems.add(
            f"A constant column carries no information, and {listing(constant, 6)}, given as {index.role}, "
            f"{'is' if len(constant) == 1 else 'are'} constant. Leave {'it' if len(constant) == 1 else 'them'} out."
        )
    return values.T


def level_codes(column: pd.Series, levels: Sequence[str]) -> np.ndarray:
    """New values of a two-level exposure as 0 and 1. They may be the levels, or the codes where those are words."""
    if not any(map(looks_like_number, levels)) and is_numeric(column):
        values = numbers(column)
        codes = np.where(np.isin(values, (0, 1)), values, np.nan)
    else:
        positions, seen = categories(column)
        codes = np.array([find_level(level, levels) for level in seen], float)[positions]
    if len(bad := np.flatnonzero(np.isnan(codes))):
        raise DataError(
            f"The exposure {quote(column.name)} is a category, and {quote(column.iloc[bad[0]])} in "
            f"{row_name(column.index, bad[0])} is none of its levels. Use one of {listing(levels)}."
        )
    return codes


def category_as_measurement(column: pd.Series, role: str) -> list[str]:
    """A caution if the labels of an unordered category are about to be taken as amounts."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.ordered:
        return []
    if len(levels := categories(column)[1]) <= 2:
        return []
    return [
        f"The {role} {quote(column.name)} is an unordered category (a factor) with the levels {listing(levels, 8)}, "
        "and they are taken as measurements. If they are amounts, store the column as numbers. If they are codes, the "
        f"fit has no meaning: use a column of 0 and 1 for each level of interest."
    ]


def _two_levels(column: pd.Series) -> tuple[np.ndarray, list[str]] | None:
    """The codes and levels of a category, or of words, with two values."""
    if is_numeric(column) or is_time(column) or pd.api.types.infer_dtype(column) == "boolean":
        return None
    codes, levels = categories(column)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if len(levels) != 2 or (not declared and any(map(looks_like_number, levels))):
        return None
    return np.where(gaps(column), np.nan, codes), levels


def _recoding(column: pd.Series, levels: list[str], logged: bool) -> list[str]:
    """A caution where the coding may surprise. The fit's overview states it in any case."""
    if not logged and (levels == ["0", "1"] or not any(map(looks_like_number, levels))):
        return []
    return [
        f"The exposure {quote(column.name)} is a category of two levels, so {quote(levels[0])} is coded 0 and "
        f"{quote(levels[1])} is coded 1{', and it is not logged' if logged else ''}. Tables show those codes."
    ]


def _not_positive(column: pd.Series, values: np.ndarray) -> str:
    if not len(bad := np.flatnonzero((values <= 0) & np.isfinite(values))):
        return ""
    example = f"{values[bad[0]]:g} in {row_name(column.index, bad[0])}"
    return f"{quote(column.name)} in {counted(len(bad), 'row')}, such as {example}"


def _cannot_log(not_positive: dict[str, str]) -> str:
    """From what `_not_positive` says of each logged exposure."""
    described, rest = list(filter(None, not_positive.values())), [name for name, own in not_positive.items() if not own]
    if not described:
        return ""
    otherwise = f"log only the others, with {option(log=rest)}" if rest else "do not log them"
    return (
        f"Cannot take the log of a zero or negative value: {'; '.join(described)}. Replace values below a "
        f"detection limit with a positive number, such as the limit divided by sqrt(2), or {otherwise}."
    )
