"""From a table and the roles of its columns to checked arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.choices import MISSING
from fbkmr_jax.design import checks, limits
from fbkmr_jax.design.coding import Coding, with_levels
from fbkmr_jax.design.covariates import coded_matrix, coded_names, learn_factor
from fbkmr_jax.design.exposures import read_exposures
from fbkmr_jax.design.expressions import columns_of
from fbkmr_jax.design.frames import (
    Columns,
    Prepared,
    as_frame,
    column_names,
    find_gaps,
    pointing_elsewhere,
    take_columns,
    take_rows,
)
from fbkmr_jax.design.modifier import level_covariates, read_levels, small_levels, with_dummies
from fbkmr_jax.design.outcome import read_response
from fbkmr_jax.design.problems import Problems
from fbkmr_jax.design.roles import match_roles
from fbkmr_jax.design.survey import Sample, Survey, check_design
from fbkmr_jax.errors import DataError, check_choice, check_switch
from fbkmr_jax.families import check_options, family_named
from fbkmr_jax.families.family import Family
from fbkmr_jax.messages import option
from fbkmr_jax.model.likelihood import Observed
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
    offset, time, entry
        (n,) float64, or None.
    sampling
        The survey options that were given, and how many rows they left out.
    level
        (n,) int64 codes of the modifier's levels, or None.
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
    offset: np.ndarray | None = None
    time: np.ndarray | None = None
    entry: np.ndarray | None = None
    level: np.ndarray | None = None
    survey: Survey | None = None
    sampling: dict[str, Any] = field(default_factory=dict)

    @property
    def family(self) -> Family:
        return self.coding.outcome_family

    @property
    def observed(self) -> Observed:
        offset = np.zeros(len(self.outcome)) if self.offset is None else self.offset
        weights = np.ones(len(self.outcome)) if self.survey is None else self.survey.tempered
        return Observed(self.outcome, weights, offset, self.time, self.entry)

    def kernel_inputs(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Some rows as the kernel sees them."""
        level = None if self.level is None else self.level[rows]
        return self.coding.kernel_inputs(with_levels(self.exposures[rows], level))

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
    link: str | None = None,
    event: object = None,
    offset: str | None = None,
    time: str | None = None,
    entry: str | None = None,
    subject: str | None = None,
    labels: str | None = None,
    modifier: str | None = None,
    log: bool | Sequence[str] = False,
    standardize: bool = True,
    intercept: bool = True,
    missing: str = "error",
    weights: str | None = None,
    strata: str | None = None,
    psu: str | None = None,
    subpopulation: str | None = None,
    lonely_psu: str = "error",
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
    family, link, event, offset, time, entry, weights, strata, psu, subpopulation, lonely_psu
        As for `fit`.
    subject, labels, modifier
        The columns that identify a subject, a subset and a modifier's level.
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
    kind = family_named(family, link)
    check_options(kind, {"event": event, "offset": offset, "time": time, "entry": entry, "subject": subject})
    _check_options(kind, missing, standardize, intercept)
    check_design({"weights": weights, "strata": strata, "psu": psu}, lonely_psu, subject, labels)
    prepared = data if isinstance(data, Prepared) else Prepared(as_frame(data), [])
    frame = prepared.frame
    limits.check_limit("rows", len(frame), limits.MAX_ROWS, "Fit a random sample of them.")
    with pointing_elsewhere(frame):
        roles = match_roles(
            column_names(frame), outcome, exposures, covariates, intercept, offset, subject=subject, labels=labels,
            time=time, entry=entry, modifier=modifier, weights=weights, strata=strata, psu=psu,
            subpopulation=subpopulation,
        )  # fmt: skip
    outcome, names, request = roles.outcome, roles.exposures, roles.covariates
    subject, labels = roles.others.get("subject"), roles.others.get("labels")
    clocks: dict[str, str] = {role: roles.others[role] for role in ("time", "entry") if role in roles.others}
    logged = _logged(log, names)

    columns, problems = take_columns(frame, roles.columns), Problems()
    sample = Sample(columns, roles.others, lonely_psu)
    index, cautions, fitted = frame.index, list(prepared.cautions), sample.eligible
    if len(fitted) < len(frame):
        index, columns = index[fitted], take_rows(columns, fitted)
    incomplete, dropped, described = find_gaps({name: columns[name] for name in sample.without_design(columns)})
    if incomplete is not None:
        with problems.noted():
            cautions.append(_dropping(incomplete, described, missing))
            limits.check_memory(len(frame), len(columns))
            kept = np.flatnonzero(~incomplete)
            index, columns, incomplete, fitted = index[kept], take_rows(columns, kept), None, fitted[kept]
        if incomplete is not None and incomplete.all():
            problems.refuse_any()
    n = len(index)
    _check_rows(n, int(intercept))

    def present(wanted: list[str]) -> Columns:
        """Some columns without their gaps, so that those hide no other problem."""
        some = {name: columns[name] for name in wanted}
        absent = None if incomplete is None else find_gaps(some)[0]
        return some if absent is None else take_rows(some, np.flatnonzero(~absent))

    with problems.noted():
        observed, event_text, about_outcome = read_response(
            kind, {"outcome": outcome, **clocks}, roles.offset, event, present
        )
    with problems.noted():
        survey, about_survey = sample.at(fitted if incomplete is None else fitted[~incomplete])
    measured = read_exposures([columns[name] for name in names], logged, problems)
    learnt = []
    for label, expression, options in request.factors:
        with problems.noted():
            learnt.append(learn_factor(label, expression, options, present(columns_of(expression))))
    levels = None
    if (modifier := roles.others.get("modifier")) is not None:
        with problems.noted():
            levels = read_levels(present([modifier])[modifier])
    problems.refuse_any()

    factors, values = [factor for factor, _ in learnt], [value for _, value in learnt]
    terms = request.terms([factor.levels is not None for factor in factors])
    if levels is not None:
        factors, terms, values = with_dummies(levels, factors, terms, values, intercept)
        cautions += small_levels(levels)
    coded = coded_names(factors, terms)
    _check_rows(n, len(coded) + intercept)
    if len(set(coded)) < len(coded):
        twice = next(name for name in coded if coded.count(name) > 1)
        raise DataError(f"Two coded covariates would be named {quote(twice)}. Rename a column, or drop the repeat.")
    limits.check_memory(n, len(coded) + 2 * len(names))
    z, seen = measured.values, measured.seen()
    x = coded_matrix(factors, terms, values, n)
    y = observed.y
    # Every row may have its event, and then it is the times that must vary.
    response = (clocks["time"], observed.time) if clocks and y.all() else (outcome, y)
    checks.check_columns(x, response[1], seen, [*coded, response[0], *names], intercept)

    coding = Coding(
        outcome=outcome,
        family=family,
        event=event_text,
        exposures=tuple(names),
        logged=measured.logged,
        centre=tuple(float(column.mean()) if standardize else 0.0 for column in seen.T),
        scale=tuple(float(column.std(ddof=1)) if standardize else 1.0 for column in seen.T),
        covariates=tuple(coded),
        covariate_terms=request.text,
        factors=tuple(factors),
        terms=tuple(terms),
        intercept=bool(intercept),
        standardize=bool(standardize),
        subject=subject,
        exposure_levels=measured.levels,
        aliases=prepared.aliases,
        numbered=prepared.numbered,
        link=link,
        offset=roles.offset,
        time=clocks.get("time"),
        entry=clocks.get("entry"),
        modifier=modifier,
        modifier_levels=() if levels is None else levels.names,
        level_covariates=() if levels is None else level_covariates(levels, x, intercept),
    )
    cautions += [*about_outcome, *measured.cautions, *request.cautions({f.label for f in factors if f.levels})]
    cautions += _cautions(coding, columns, values, y) + about_survey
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
        len(sample.eligible) - n,
        dropped,
        cautions,
        columns[outcome].index,
        offset=None if roles.offset is None else observed.offset,
        time=observed.time,
        entry=observed.entry,
        survey=survey,
        sampling=sample.described,
        level=None if levels is None else levels.codes,
    )


def _check_options(family: Family, missing: str, standardize: object, intercept: object) -> None:
    check_choice("missing", missing, MISSING)
    check_switch("standardize", standardize)
    check_switch("intercept", intercept)
    if not intercept and not family.has_level:
        raise DataError(f"A {family.title} model has no intercept to remove. Leave {option(intercept=False)} out.")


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
    measured = {name: logged for name, logged in measured.items() if name not in coding.exposure_levels}
    found, kinds = [], coding.outcome_family.kinds(outcome)
    if coding.time is not None:
        measured[coding.time] = False
    for factor, value in zip(coding.factors, values, strict=True):
        found += checks.lookalike_levels(factor)
        if kinds:
            found += checks.one_sided_levels(factor, value, kinds)
        if factor.levels is None:
            sources = columns_of(factor.expression)
            plain = sources == [factor.label]
            measured.update({name: False for name in sources if plain or is_numeric(columns[name])})
    for name, logged in measured.items():
        found += checks.wild_values(name, numbers(columns[name]), index, logged)
    return found
