"""Checks on the coded numbers: what makes a fit impossible raises, and what deserves a look is returned as text."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fbkmr_jax.design.coding import Coding
from fbkmr_jax.design.covariates import Factor
from fbkmr_jax.design.exposures import Exposures
from fbkmr_jax.design.expressions import columns_of
from fbkmr_jax.design.frames import Columns
from fbkmr_jax.errors import DataError
from fbkmr_jax.families.family import Kind
from fbkmr_jax.numerics.ranges import column_ranges
from fbkmr_jax.reading.columns import is_numeric, numbers, row_name
from fbkmr_jax.text.names import counted, fold, listing, quote

# A column is collinear if others leave less than this share of its variance. Percentages that sum to 100 +- 0.2
# leave 1e-4, and a calendar year's square 1e-7; rounding in a Gram matrix is near 1e-14.
_COLLINEAR = 1e-11
_BLOCK = 4096


class ConstantColumnsError(DataError):
    values: dict[str, float]  # in the data's units


def _gram(blocks: Sequence[np.ndarray], centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    gram = np.zeros((len(centre), len(centre)))
    for start in range(0, len(blocks[0]), _BLOCK):
        rows = np.hstack([block[start : start + _BLOCK] for block in blocks])
        rows -= centre
        rows /= scale
        gram += rows.T @ rows
    return gram


def _first_dependence(gram: np.ndarray) -> tuple[int, np.ndarray] | None:
    """The first column that earlier ones explain, and its coefficients on them. `gram` has a unit diagonal."""
    # Cholesky by hand, since LAPACK does not stop at a pivot that is tiny but positive.
    lower = np.zeros_like(gram)
    for j in range(len(gram)):
        rest = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        if rest[0] < _COLLINEAR:
            return j, np.linalg.solve(lower[:j, :j].T, lower[j, :j])
        lower[j:, j] = rest / np.sqrt(rest[0])
    return None


def check_columns(
    covariates: np.ndarray, outcome: np.ndarray, exposures: Exposures, names: Sequence[str], intercept: bool
) -> None:
    """Refuse constant and collinear columns.

    Parameters
    ----------
    covariates, outcome, exposures
        Shapes (n, p), (n,) and (n, q).
    names
        The p + 1 + q names, in that order.
    """
    n, p = covariates.shape
    blocks = [covariates, outcome[:, None], exposures.seen()]
    low, high = np.hstack([column_ranges(block) for block in blocks])
    size = np.maximum(np.abs(low), np.abs(high))
    if extreme := np.flatnonzero((size > 1e100) | ((size < 1e-100) & (size > 0))).tolist():
        raise DataError(
            f"Column {quote(names[extreme[0]])} has values of size {size[extreme[0]]:.3g}, too extreme to compute "
            "with. Change its units, or make the cell blank if it is a code for a missing value."
        )
    constant = high - low <= 1e-13 * size
    refused = constant.copy()
    if not intercept:
        refused[:p] &= size[:p] == 0  # a constant covariate is the user's own intercept
    if refused.any():
        found = np.flatnonzero(refused).tolist()
        always = np.append(low[: p + 1], exposures.values[0])
        described = ", ".join(f"{quote(names[j])} (always {always[j]:.6g})" for j in found[:12])
        remedy = "Choose another outcome." if refused[p] else f"Leave {'them' if len(found) > 1 else 'it'} out."
        error = ConstantColumnsError(f"A constant column carries no information: {described}. {remedy}")
        error.values = {names[j]: float(always[j]) for j in found}
        raise error

    mean = np.concatenate([block.mean(axis=0) for block in blocks])
    scale = np.where(constant, size, high - low)
    centred = _gram(blocks, mean, scale)
    # With an intercept, given or the user's own, the origin of a column is immaterial.
    own = np.flatnonzero(constant).tolist()
    if len(own) > 1:
        raise DataError(f"The covariates {listing(names[j] for j in own)} are constant, so collinear. Keep only one.")
    linear = np.flatnonzero(~constant[: p + 1])
    gram = centred if intercept or len(own) else centred + n * np.outer(mean / scale, mean / scale)
    dependence = _first_dependence(_unit_diagonal(gram[np.ix_(linear, linear)]))
    if dependence is not None:
        position, weights = dependence
        j = int(linear[position])
        others = listing(names[i] for i in linear[np.flatnonzero(np.abs(weights) > 1e-4 * np.abs(weights).max())])
        if j == p:
            raise DataError(
                f"The outcome {quote(names[p])} is an exact linear function of the covariates {others}, so nothing is "
                "left to explain. Leave out the covariate that repeats it."
            )
        raise DataError(
            f"The covariates are collinear: {quote(names[j])} is a linear function of {others}, so their effects "
            "cannot be told apart. Leave one out. (Of a full set of dummies, drop one; for powers, use poly().)"
        )

    # Exposures may sum to a total, which a kernel does not mind; and be covariates too. Any other copy is a mistake.
    varying = np.flatnonzero(~constant)
    copies = np.tril(1 - _unit_diagonal(centred[np.ix_(varying, varying)]) ** 2 < _COLLINEAR, -1)
    for j, i in varying[np.argwhere(copies)]:
        if j > p and i >= p:
            raise DataError(
                f"The exposure {quote(names[j])} is collinear with {quote(names[i])}: they are the same but for "
                "units, so their effects cannot be told apart. Leave one out."
            )


def explaining_columns(covariates: np.ndarray, column: np.ndarray) -> list[int]:
    """The covariates of which a column, (n,), is a linear function, if it is one."""
    blocks = [covariates, column[:, None]]
    spread = np.concatenate([block.std(axis=0) for block in blocks])
    mean = np.concatenate([block.mean(axis=0) for block in blocks])
    gram = _gram(blocks, mean, np.where(spread > 1e-13 * np.abs(mean), spread, np.inf)) / len(column)
    weights = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0]
    return np.flatnonzero(np.abs(weights) > 1e-6).tolist() if 1 - weights @ gram[:-1, -1] < _COLLINEAR else []


def _unit_diagonal(gram: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.diag(gram))
    return gram / np.outer(root, root)


def _zero_or_one(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def wild_values(name: str, values: np.ndarray, index: pd.Index, logged: bool = False) -> list[str]:
    """A caution if a few of the values, (n,), stand far apart from all the others.

    Distance alone would flag every skewed pollutant, so a wild value must also lie beyond a gap. Measured from the
    median, either it is 25 times as far as the 99th percentile and 5 times as far as the next value in, or it is in a
    cluster, of a fifth of the rows at most, that is 20 times as far as the next value in.
    """
    n = len(values)
    if n < 10 or _zero_or_one(values):
        return []
    seen = np.log(values) if logged else values
    distance = np.abs(seen - np.median(seen))
    ranked = np.sort(distance)
    first = n - max(2, n // 5)
    outer, inner = ranked[first:], ranked[first - 1 : -1]
    bulk = ranked[n - 1 - max(2, n // 100)]
    lone = (outer > 25 * bulk) & (outer > 5 * inner) & (bulk > 0)
    # Where most values tie, as at a detection limit, the gap to the rest is natural.
    cluster = (outer > 20 * inner) & (ranked[n // 2] > 0)
    if not (lone | cluster).any():
        return []
    wild = distance > inner[(lone | cluster).argmax()]
    worst, rest = int(distance.argmax()), values[~wild]
    return [
        f"Column {quote(name)} has {counted(int(wild.sum()), 'wild value')}: {values[worst]:,.6g} in "
        f"{row_name(index, worst)}{' is the farthest' if wild.sum() > 1 else ''}, while the rest lie between "
        f"{rest.min():,.4g} and {rest.max():,.4g}. One such value can decide a column's effect. Check for a typing "
        "error or a code for a missing value."
    ]


def lookalike_levels(factor: Factor) -> list[str]:
    """A caution if levels differ only in case, spacing or a stray full stop."""
    spellings: dict[str, list[str]] = {}
    for level in factor.levels or ():
        spellings.setdefault(fold(level).rstrip(".,;"), []).append(level)
    return [
        f"The covariate {quote(factor.label)} has levels that differ only in case, spacing or punctuation: "
        f"{listing(alike)}. They are fitted as different levels. If they mean the same, spell them alike."
        for alike in spellings.values()
        if len(alike) > 1
    ]


def one_sided_levels(factor: Factor, values: np.ndarray, kinds: Sequence[Kind]) -> list[str]:
    """A caution if a level of a category, or of a 0/1 column, lacks a kind of row, as when it has no event."""
    levels = factor.levels
    if levels is None:
        if factor.width > 1 or not _zero_or_one(values):
            return []
        levels, values = ("0", "1"), values[:, 0].astype(np.int64)
    rows = np.bincount(values)
    described = [
        f"{kind.lacking} in the {counted(rows[k], 'row')} at level {quote(levels[k])}"
        for kind in kinds
        for k in np.flatnonzero((rows > 0) & (np.bincount(values, kind.rows) == 0))
    ]
    if not described:
        return []
    more = f", and likewise at {len(described) - 5} more levels" if len(described) > 5 else ""
    return [
        f"The covariate {quote(factor.label)} has {', '.join(described[:5])}{more}. The size of such a level's "
        "coefficient comes from the prior, not the data, so do not report it or its interval. Consider merging it "
        "with another level."
    ]


def cautions(coding: Coding, columns: Columns, values: list[np.ndarray], outcome: np.ndarray) -> list[str]:
    """What deserves a look in the fitted columns. `values` are those of the coding's factors."""
    index = columns[coding.outcome].index
    measured = dict(zip(coding.exposures, coding.logged, strict=True))
    measured = {name: logged for name, logged in measured.items() if name not in coding.exposure_levels}
    for own in coding.indices:  # lags that were made repeat their first
        measured |= dict.fromkeys(own.columns[: 1 if own.order else None], measured.pop(own.name))
    found, kinds = [], coding.outcome_family.kinds(outcome)
    if coding.time is not None:
        measured[coding.time] = False
    for factor, value in zip(coding.factors, values, strict=True):
        found += lookalike_levels(factor)
        if kinds:
            found += one_sided_levels(factor, value, kinds)
        if factor.levels is None:
            sources = columns_of(factor.expression)
            plain = sources == [factor.label]
            measured.update({name: False for name in sources if plain or is_numeric(columns[name])})
    for name, logged in measured.items():
        found += wild_values(name, numbers(columns[name]), index, logged)
    return found
