"""From a table and the roles of its columns to checked arrays."""

from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.design import checks, limits
from fbkmr_jax.design.coding import Coding
from fbkmr_jax.design.covariates import Factor, coded_matrix, coded_names, learn_factor
from fbkmr_jax.design.exposures import Exposures, read_exposures
from fbkmr_jax.design.expressions import columns_of
from fbkmr_jax.design.formula import Product, Request
from fbkmr_jax.design.frames import Data, Prepared, as_frame, column_names, pointing_elsewhere, take_columns
from fbkmr_jax.design.groupings import read_labels
from fbkmr_jax.design.index_options import find_indices
from fbkmr_jax.design.matching import grouping_cautions
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.design.modifier import Modifier, read_modifier
from fbkmr_jax.design.outcome import Response, read_response
from fbkmr_jax.design.overlap import overlap_cautions
from fbkmr_jax.design.problems import Problems
from fbkmr_jax.design.roles import Roles, match_roles
from fbkmr_jax.design.rows import KeptRows
from fbkmr_jax.design.strata import strata_cautions
from fbkmr_jax.design.survey import SampledRows, Survey, check_design, lost_in_join
from fbkmr_jax.design.terms import Strata, Term
from fbkmr_jax.design.terms.conflicts import check_terms, with_unpenalised
from fbkmr_jax.errors import DataError, check_choice, check_switch
from fbkmr_jax.families import check_options, family_named, stratified
from fbkmr_jax.families.family import Family
from fbkmr_jax.options.choices import MISSING
from fbkmr_jax.options.records import DesignOptions
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import match_names, name_list, quote


class _Values(NamedTuple):
    """The columns, each read as its role requires."""

    rows: KeptRows
    response: Response
    exposures: Exposures
    factors: list[tuple[Factor, np.ndarray]]
    modifier: Modifier
    level: np.ndarray
    terms: list[tuple[Term, np.ndarray]]
    survey: Survey | None
    about_survey: list[str]
    sampling: dict[str, Any]
    strata: Strata | None
    stratum: np.ndarray | None


class _Covariates(NamedTuple):
    factors: list[Factor]
    products: list[Product]
    values: list[np.ndarray]  # of each factor
    names: list[str]  # of the coded columns
    matrix: np.ndarray


def build_design(data: Data | Prepared, options: DesignOptions) -> Design:
    """Check a table and code it.

    Parameters
    ----------
    data
        A pandas or polars frame, or a file's path. It is not changed.

    Raises
    ------
    DataError
        If the data cannot be fitted as asked. The message names the column and the remedy.
    """
    family = _checked_family(options)
    table = data if isinstance(data, Prepared) else Prepared(as_frame(data), [])
    limits.check_limit("rows", len(table.frame), limits.MAX_ROWS, "Fit a random sample of them.")
    with pointing_elsewhere(table.frame):
        table, indices, without_history = find_indices(table, options.columns.exposures, options.indexing)
        roles = match_roles(column_names(table.frame), options, indices)
    family = family if roles.strata is None else stratified(family)
    if not options.coding.intercept and not family.has_level:
        raise DataError(f"A {family.title} model has no intercept to remove. Leave {option(intercept=False)} out.")
    values = _read_values(table, roles, family, options, without_history)
    covariates = _code_covariates(roles.covariates, values, options.coding.intercept)
    rows, observed = values.rows, values.response.observed

    # Every row may have its event, and then it is the times that must vary.
    is_timed = observed.time is not None and observed.y.all()
    name, varying = (roles.others["time"], observed.time) if is_timed else (roles.outcome, observed.y)
    names = [*covariates.names, name, *roles.exposures]
    checks.check_columns(covariates.matrix, varying, values.exposures, names, options.coding.intercept)

    coding = _coding(table, roles, values, covariates, values.exposures.seen(), options)
    cautions = [
        *table.cautions,
        *rows.cautions,
        *values.modifier.cautions(values.level),
        *values.response.cautions,
        *values.exposures.cautions,
        *roles.covariates.cautions({factor.label for factor in covariates.factors if factor.levels}),
        *checks.cautions(coding, rows.columns, covariates.values, observed.y),
        *(caution for term, own in values.terms for caution in term.cautions(own)),
        *values.about_survey,
        *lost_in_join(table, roles.others),
    ]
    labels, label_names = read_labels(rows.columns[roles.others["labels"]]) if "labels" in roles.others else (None, [])
    design = Design(
        coding=coding,
        outcome=observed.y,
        exposures=values.exposures.values,
        covariates=covariates.matrix,
        term_values=tuple(own for _, own in values.terms),
        labels=labels,
        label_names=label_names,
        index=rows.index,
        dropped_rows=rows.dropped,
        dropped_by_column=rows.dropped_by_column,
        cautions=cautions,
        named_index=rows.columns[roles.outcome].index,
        offset=None if roles.offset is None else observed.offset,
        time=observed.time,
        entry=observed.entry,
        level=values.level,
        survey=values.survey,
        sampling=values.sampling,
        positions=rows.complete,
        strata=values.stratum,
        index_columns=values.exposures.index_columns,
    )
    check_terms(design)
    cautions += strata_cautions(design) + overlap_cautions(design) + grouping_cautions(design)
    return design


def _checked_family(options: DesignOptions) -> Family:
    """The family, once the options are known to go together."""
    outcome, coding = options.outcome, options.coding
    family = family_named(outcome.family, outcome.link)
    given = {"event": outcome.event, "offset": outcome.offset, "time": outcome.time, "entry": outcome.entry}
    as_term = "For a random intercept here, add (1 | id) to a covariate formula, with your column for id."
    check_options(family, {**given, "subject": options.columns.subject}, remedies={"subject": as_term})
    check_choice("missing", coding.missing, MISSING)
    check_switch("standardize", coding.standardize)
    check_switch("intercept", coding.intercept)
    check_design(options.survey, options.columns)
    return family


def _read_values(
    table: Prepared, roles: Roles, family: Family, options: DesignOptions, without_history: np.ndarray | None
) -> _Values:
    """Every problem that the columns have is raised in one error."""
    logged = _logged(options.coding.log, roles.exposures)
    columns, problems = take_columns(table.frame, [*roles.columns, *table.required]), Problems()
    sample = SampledRows(columns, roles.others, options.survey.lonely_psu, table.unmatched)
    rows = KeptRows(columns, table.frame.index, sample, options.coding.missing, problems, without_history)
    limits.check_rows(len(rows.index), int(options.coding.intercept))

    clocks: dict[str, str] = {role: roles.others[role] for role in ("time", "entry") if role in roles.others}
    with problems.noted():
        names = {"outcome": roles.outcome, **clocks}
        response = read_response(family, names, roles.offset, options.outcome.event, rows.present)
    with problems.noted():
        survey, about_survey = sample.at(rows.complete)
    exposures = read_exposures(rows.columns, roles.exposures, roles.indices, logged, problems)
    factors = []
    for label, expression, settings in roles.covariates.factors:
        with problems.noted():
            factors.append(learn_factor(label, expression, settings, rows.present(columns_of(expression))))
    with problems.noted():
        modifier, level = read_modifier(roles.others.get("modifier"), rows.present, len(rows.index))
    terms = []
    for term in roles.terms:
        with problems.noted():
            terms.append(term.learn(rows.present(term.reads)))
    with problems.noted():
        strata, stratum = roles.strata.learn(rows.present(roles.strata.reads)) if roles.strata else (None, None)
    problems.refuse_any()
    return _Values(
        rows,
        response,
        exposures,
        factors,
        modifier,
        level,
        terms,
        survey,
        about_survey,
        sample.described | ({"rows_without_history": rows.without_history} if rows.without_history else {}),
        strata,
        stratum,
    )


def _code_covariates(request: Request, read: _Values, intercept: bool) -> _Covariates:
    request, learnt = with_unpenalised(request, read.factors, [term for term, _ in read.terms], read.rows.columns)
    factors, values = [factor for factor, _ in learnt], [value for _, value in learnt]
    products = request.coded_products([factor.levels is not None for factor in factors])
    factors, products, values = read.modifier.with_dummies(read.level, factors, products, values, intercept)
    names, (rows, exposures) = coded_names(factors, products), read.exposures.values.shape
    limits.check_rows(rows, len(names) + intercept)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two coded covariates would be named {quote(twice)}. Rename a column, or drop the repeat.")
    limits.check_memory(rows, len(names) + 2 * exposures)
    return _Covariates(factors, products, values, names, coded_matrix(factors, products, values, rows))


def _coding(
    table: Prepared, roles: Roles, values: _Values, covariates: _Covariates, seen: np.ndarray, options: DesignOptions
) -> Coding:
    """`seen` holds the exposures after any logs."""
    standardize, intercept = bool(options.coding.standardize), bool(options.coding.intercept)
    return Coding(
        outcome=roles.outcome,
        family=options.outcome.family,
        event=values.response.event,
        exposures=tuple(roles.exposures),
        logged=values.exposures.logged,
        centre=tuple(float(column.mean()) if standardize else 0.0 for column in seen.T),
        scale=tuple(float(column.std(ddof=1)) if standardize else 1.0 for column in seen.T),
        covariates=tuple(covariates.names),
        covariate_terms=roles.covariates.text,
        factors=tuple(covariates.factors),
        products=tuple(covariates.products),
        intercept=intercept,
        standardize=standardize,
        terms=tuple(term for term, _ in values.terms),
        exposure_levels=values.exposures.levels,
        aliases=table.aliases,
        numbered=table.numbered,
        link=options.outcome.link,
        offset=roles.offset and (roles.offset.text, roles.offset.expression),
        time=roles.others.get("time"),
        entry=roles.others.get("entry"),
        modifier=values.modifier.among(values.level, covariates.matrix, intercept),
        strata=values.strata,
        indices=values.exposures.indices,
    )


def _logged(log: object, exposures: list[str]) -> tuple[bool, ...]:
    if isinstance(log, bool | np.bool_):
        return (bool(log),) * len(exposures)
    chosen = match_names(name_list(log, "Besides True and False, log"), exposures, "exposure")
    return tuple(j in chosen for j in range(len(exposures)))
