"""From a table and the roles of its columns to checked arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.choices import FAMILIES, MISSING
from fbkmr_jax.design import checks, limits
from fbkmr_jax.design.coding import Coding
from fbkmr_jax.design.covariates import coded_matrix, coded_names, learn_factors
from fbkmr_jax.design.expressions import columns_of
from fbkmr_jax.design.formula import listed_covariates, request_covariates
from fbkmr_jax.design.frames import Columns, as_frame, column_names, find_gaps, take_columns
from fbkmr_jax.design.outcome import binary_outcome
from fbkmr_jax.errors import DataError, check_choice, check_switch
from fbkmr_jax.messages import option
from fbkmr_jax.names import counted, match_names, name_list, quote
from fbkmr_jax.reading.columns import categories, is_numeric, numbers, row_name


@dataclass(frozen=True, eq=False)
class Design:
    """The kept rows as arrays, all in the data's own units.

    Attributes
    ----------
    outcome
        (n,) float64; 0/1 if binary.
    exposures
        (n, q) float64, neither logged nor scaled: see `Coding.kernel_inputs`.
    covariates
        (n, p) float64 in C order, coded, without an intercept column.
    subject, labels
        (n,) int64 codes from 0, or None. `label_names` names the labels' codes.
    index
        The frame's own index at the kept rows.
    dropped_by_column
        The gaps in each column that has any. A row with several gaps counts in each.
    cautions
        Messages about what deserves a look. They have not been raised as warnings.
    named_index
        `index`, marked if it holds positions in the user's table.
    """

    coding: Coding
    outcome: np.ndarray
    exposures: np.ndarray
    covariates: np.ndarray
    subject: np.ndarray | None
    labels: np.ndarray | None
    label_names: list[str]
    index: pd.Index
    dropped_rows: int
    dropped_by_column: dict[str, int]
    cautions: list[str]
    named_index: pd.Index

    def row_name(self, position: int) -> str:
        """A kept row, as every message names it."""
        return row_name(self.named_index, position)


def build_design(
    data: Any,
    *,
    outcome: str,
    exposures: Sequence[str],
    covariates: Sequence[str] | str | None = None,
    family: str = "gaussian",
    event: object = None,
    subject: str | None = None,
    labels: str | None = None,
    log: bool | Sequence[str] = False,
    standardize: bool = True,
    intercept: bool = True,
    missing: str = "error",
) -> Design:
    """Check a table and code it.

    Parameters
    ----------
    data
        A pandas or polars frame, or a file's path. It is not changed.
    outcome, exposures
        Column names. Case and spacing are forgiven.
    covariates
        Column names (text, categories and booleans are dummy-coded), or a formula.
    family, event
        "gaussian" or "binomial"; for the latter, the value that counts as the event.
    subject, labels
        The columns that identify a subject and a subset.
    log
        True, or the exposures to log.
    standardize, intercept
        Whether exposures are scaled to mean 0 and sd 1, and whether the model has an intercept.
    missing
        "error", or "drop" to leave out rows with a missing or infinite value in a column that is used.

    Raises
    ------
    DataError
        If the data cannot be fitted as asked. The message names the column and the remedy.
    """
    _check_options(family, event, missing, standardize=standardize, intercept=intercept)
    frame = as_frame(data)
    limits.check_limit("rows", len(frame), limits.MAX_ROWS, "Fit a random sample of them.")
    available = column_names(frame)
    asked = name_list(exposures, "exposures")
    if not asked:
        raise DataError("No exposure is given. Name at least one column in exposures.")
    limits.check_limit("exposures", len(asked), limits.MAX_EXPOSURES, "Screen them first, or sum related ones.")
    if not isinstance(covariates, str | None):
        covariates = name_list(covariates, "covariates")
    # Listed covariates are matched here too, so that one error has every wrong name.
    wanted = [_one_name(outcome, "outcome"), *asked, *listed_covariates(covariates, available)]
    outcome, *names = (available[i] for i in match_names(wanted, available)[: 1 + len(asked)])
    subject, labels = (
        None if name is None else available[match_names([_one_name(name, role)], available)[0]]
        for name, role in ((subject, "subject"), (labels, "the subset labels"))
    )
    request = request_covariates(covariates, available, intercept)
    used = _check_roles(outcome, names, request.columns, subject, labels)
    logged = _logged(log, names)

    columns = take_columns(frame, used)
    incomplete, dropped, described = find_gaps(columns)
    index, cautions = frame.index, []
    if incomplete is not None:
        cautions.append(_dropping(incomplete, described, missing))
        limits.check_memory(len(frame), len(columns))
        kept = np.flatnonzero(~incomplete)
        index, shared = index[kept], columns[outcome].index[kept]
        columns = {k: pd.Series(v.array.take(kept), shared, name=k, copy=False) for k, v in columns.items()}
    n = len(index)
    _check_rows(n, int(intercept))

    if family == "binomial":
        y, event_text = binary_outcome(columns[outcome], event)
    else:
        y, event_text = (
            numbers(columns[outcome], f" For a binary outcome, pass {option(family='binomial')}.").copy(),
            None,
        )
    factors, values = learn_factors(request, columns)
    terms = request.terms([factor.levels is not None for factor in factors])
    coded = coded_names(factors, terms)
    _check_rows(n, len(coded) + intercept)
    if len(set(coded)) < len(coded):
        twice = next(name for name in coded if coded.count(name) > 1)
        raise DataError(f"Two coded covariates would be named {quote(twice)}. Rename a column, or drop the repeat.")
    limits.check_memory(n, len(coded) + 2 * len(names))
    z = np.column_stack([numbers(columns[name]) for name in names])
    seen = _log_exposures(z, names, logged, columns[outcome].index)
    x = coded_matrix(factors, terms, values, n)
    checks.check_columns(x, y, seen, [*coded, outcome, *names], intercept)

    coding = Coding(
        outcome=outcome,
        family=family,
        event=event_text,
        exposures=tuple(names),
        logged=logged,
        centre=tuple(float(column.mean()) if standardize else 0.0 for column in seen.T),
        scale=tuple(float(column.std(ddof=1)) if standardize else 1.0 for column in seen.T),
        covariates=tuple(coded),
        covariate_terms=request.text,
        factors=tuple(factors),
        terms=tuple(terms),
        intercept=bool(intercept),
        standardize=bool(standardize),
        subject=subject,
    )
    cautions += _cautions(coding, columns, values, y)
    subject_codes = None if subject is None else _subjects(columns[subject])
    label_codes, label_names = (None, []) if labels is None else categories(columns[labels])
    remedy = f"Column {quote(labels)} looks like an ID: give a column with fewer labels, or a number of subsets."
    limits.check_limit("subset labels", len(label_names), limits.MAX_SUBSETS, remedy)
    return Design(
        coding,
        y,
        z,
        x,
        subject_codes,
        label_codes,
        label_names,
        index,
        len(frame) - n,
        dropped,
        cautions,
        columns[outcome].index,
    )


def _check_options(family: str, event: object, missing: str, **flags: object) -> None:
    check_choice("family", family, FAMILIES)
    check_choice("missing", missing, MISSING)
    if event is not None and family != "binomial":
        raise DataError(
            f"{option(event=event)} applies only to a binary outcome. "
            f"Pass {option(family='binomial')}, or leave it out."
        )
    for name, value in flags.items():
        check_switch(name, value)


def _one_name(name: object, role: str) -> str:
    if not isinstance(name, str | int | np.integer):
        raise DataError(f"Give the name of one column for {role}, not a {type(name).__name__}.")
    return str(name)


def _check_roles(
    outcome: str, exposures: list[str], covariates: list[str], subject: str | None, labels: str | None
) -> list[str]:
    """Refuse a column in two roles, and list the columns used."""
    roles = [(outcome, "the outcome")]
    roles += [(name, "an exposure") for name in exposures] + [(name, "a covariate") for name in covariates]
    if subject is not None:
        roles.append((subject, "the subject"))
    if labels is not None and labels not in covariates and labels != subject:  # a site or year may well be both
        roles.append((labels, "the subset labels"))
    taken: dict[str, str] = {}
    for name, role in roles:
        if name in taken:
            how = f"twice as {role}" if taken[name] == role else f"both as {taken[name]} and as {role}"
            raise DataError(f"Column {quote(name)} is given {how}. Give each column one role, once.")
        taken[name] = role
    return list(taken)


def _logged(log: object, exposures: list[str]) -> tuple[bool, ...]:
    if isinstance(log, bool | np.bool_):
        return (bool(log),) * len(exposures)
    chosen = match_names(name_list(log, "Besides True and False, log"), exposures, "exposure")
    return tuple(j in chosen for j in range(len(exposures)))


def _dropping(incomplete: np.ndarray, described: str, missing: str) -> str:
    """Refuse rows with gaps, or say what is dropped."""
    count, total = int(incomplete.sum()), len(incomplete)
    if count == total:
        raise DataError(
            f"No row is complete. Values are missing or infinite: {described}. Leave out the emptiest columns."
        )
    if missing == "error":
        raise DataError(
            f"Values are missing (NaN) or infinite: {described}. Fill them in, or pass {option(missing='drop')} to "
            f"leave out {count:,} of the {total:,} rows."
        )
    return f"Dropped {count:,} of {total:,} rows ({count / total:.1%}) with missing or infinite values: {described}."


def _check_rows(rows: int, coefficients: int) -> None:
    if rows < coefficients + limits.SPARE_ROWS:
        raise DataError(
            f"The data has {counted(rows, 'usable row')}, too few: a model with {counted(coefficients, 'coefficient')} "
            f"needs at least {coefficients + limits.SPARE_ROWS}. Use more rows or fewer covariates."
        )


def _log_exposures(z: np.ndarray, names: list[str], logged: tuple[bool, ...], index: pd.Index) -> np.ndarray:
    if not any(logged):
        return z
    faults = {j: bad for j in np.flatnonzero(logged).tolist() if len(bad := np.flatnonzero(z[:, j] <= 0))}
    if faults:
        described = [
            f"{quote(names[j])} in {counted(len(bad), 'row')}, such as {z[bad[0], j]:g} in {row_name(index, bad[0])}"
            for j, bad in faults.items()
        ]
        rest = [name for j, name in enumerate(names) if logged[j] and j not in faults]
        otherwise = f"log only the others, with {option(log=rest)}" if rest else "do not log them"
        raise DataError(
            f"Cannot take the log of a zero or negative value: {'; '.join(described)}. Replace values below a "
            f"detection limit with a positive number, such as the limit divided by sqrt(2), or {otherwise}."
        )
    return np.log(z, out=z.copy(), where=np.array(logged))


def _subjects(column: pd.Series) -> np.ndarray:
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


def _cautions(coding: Coding, columns: Columns, values: list[np.ndarray], outcome: np.ndarray) -> list[str]:
    index = columns[coding.outcome].index
    measured = dict(zip(coding.exposures, coding.logged, strict=True))
    found = []
    for factor, value in zip(coding.factors, values, strict=True):
        found += checks.lookalike_levels(factor)
        if coding.family == "binomial":
            found += checks.one_sided_levels(factor, value, outcome)
        if factor.levels is None:
            sources = columns_of(factor.expression)
            plain = sources == [factor.label]
            measured.update({name: False for name in sources if plain or is_numeric(columns[name])})
    for name, logged in measured.items():
        found += checks.wild_values(name, numbers(columns[name]), index, logged)
    return found
