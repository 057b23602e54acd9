"""Which column plays which role."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbkmr_jax.design import limits
from fbkmr_jax.design.formula import Request, listed_covariates, request_covariates
from fbkmr_jax.design.indices import Index
from fbkmr_jax.design.outcome import Offset, read_offset
from fbkmr_jax.design.terms import Strata, Subject, Term
from fbkmr_jax.design.terms.writing import split_listed, split_terms
from fbkmr_jax.errors import DataError
from fbkmr_jax.options.records import DesignOptions
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import find_name, match_names, name_list, quote


class _Role(NamedTuple):
    words: str
    may_also_be: tuple[str, ...] = ()


# The options that name one column each, besides the outcome.
_ONE_COLUMN = {
    "subject": _Role("the subject"),
    "modifier": _Role("the modifier", ("a covariate",)),
    "labels": _Role("the subset labels", ("a covariate", "the subject")),  # a site or year may well be both
    "time": _Role("the time"),
    "entry": _Role("the entry time", ("a covariate",)),
    "weights": _Role("the weights", ("a covariate",)),
    "strata": _Role("the strata", ("a covariate",)),
    "psu": _Role("the PSU"),
    "subpopulation": _Role("the subpopulation"),
}
_OFFSET = _Role("part of the offset", ("a covariate", "the subset labels"))


class Roles(NamedTuple):
    """Names as the table spells them."""

    outcome: str
    exposures: list[str]
    covariates: Request
    terms: list[Term]
    others: dict[str, str]  # by option
    columns: list[str]  # all that are used, once each
    offset: Offset | None = None
    strata: Strata | None = None
    indices: tuple[Index, ...] = ()


def match_roles(available: Sequence[str], options: DesignOptions, indices: tuple[Index, ...] = ()) -> Roles:
    """Find the columns that the options name, and refuse one in two roles."""
    columns, survey, offset = options.columns, options.survey, options.outcome.offset
    others = {
        "subject": columns.subject,
        "labels": columns.labels,
        "time": options.outcome.time,
        "entry": options.outcome.entry,
        "modifier": columns.modifier,
        "weights": survey.weights,
        "strata": survey.strata,
        "psu": survey.psu,
        "subpopulation": survey.subpopulation,
    }
    outcome, covariates = _one_name(columns.outcome, "outcome"), columns.covariates
    asked = name_list(columns.exposures, "exposures")
    if not asked:
        raise DataError("No exposure is given. Name at least one column in exposures.")
    limits.check_limit("exposures", len(asked), limits.MAX_EXPOSURES, "Screen them first, or sum related ones.")
    terms, whole = list[Term](), ""
    if isinstance(covariates, str):
        whole, (covariates, terms) = covariates.strip(), split_terms(covariates, available)
    elif covariates is not None:
        items = name_list(covariates, "covariates")
        whole, (covariates, terms) = " + ".join(items), split_listed(items, available)
    given = {key: _one_name(name, _ONE_COLUMN[key].words) for key, name in others.items() if name is not None}
    # Listed covariates are matched here too, so that one error has every wrong name.
    own = {find_name(index.name, asked): index for index in indices}
    plain = [name for j, name in enumerate(asked) if j not in own]
    wanted = [outcome, *plain, *given.values(), *listed_covariates(covariates, available, whole)]
    first, *found = (available[i] for i in match_names(wanted, available))
    spelt, named = iter(found), dict(zip(given, found[len(plain) :], strict=False))
    names = [own[j].name if j in own else next(spelt) for j in range(len(asked))]
    request = request_covariates(covariates or None, available, options.coding.intercept)
    if terms:
        request = replace(request, text=whole)
    strata, terms = Strata.among(terms)
    _check_terms_columns(terms, names, named)

    of_terms = [name for term in terms for name in term.reads]
    roles = [(first, _Role("the outcome")), *((name, _Role("an exposure")) for name in names)]
    roles += [
        (name, _Role(index.role, ("an exposure",) * (name == index.name)))
        for index in indices
        for name in index.columns
    ]
    roles += [(name, _Role("a covariate", ("an exposure",))) for name in dict.fromkeys([*request.columns, *of_terms])]
    roles += [(name, _ONE_COLUMN[key]) for key, name in named.items()]
    shift = None if offset is None else read_offset(offset, available)
    roles += [(name, _OFFSET) for name in (shift.columns if shift else ())]
    taken: dict[str, str] = {}
    for name, (role, may_also_be) in roles:
        if name in taken and taken[name] not in may_also_be:
            how = f"twice as {role}" if taken[name] == role else f"both as {taken[name]} and as {role}"
            raise DataError(f"Column {quote(name)} is given {how}. Give each column one role, once.")
        taken.setdefault(name, role)
    if strata is not None:
        _check_strata_columns(strata, first, named)
        taken |= dict.fromkeys(strata.reads, "the strata")  # which may have any other role too
    if "subject" in named:
        terms.insert(0, Subject.of(named["subject"]))
    unread = {index.name for index in indices} - {name for name, role in roles if role.words != "an exposure"}
    unread -= {*(strata.reads if strata else ())}
    used = [name for name in taken if name not in unread]
    return Roles(first, names, request, terms, named, used, shift, strata, indices)


def _check_terms_columns(terms: list[Term], exposures: list[str], named: dict[str, str]) -> None:
    for term, name in [(own, name) for own in terms for name in own.reads]:
        where = f"Column {quote(name)} is in the term {quote(term.label)}"
        if name in exposures and not term.may_read_exposures:
            raise DataError(
                f"{where}, and is an exposure, whose curve the kernel fits already. Leave the term out; to let the "
                f"curve bend more, pass {option(priors='flexible')}."
            )
        if name == named.get("subject"):
            raise DataError(
                f"{where}, and is given as {option('subject')} too. Leave {option('subject')} out, and write all its "
                "effects in the formula, as in (1 | id), (1 + x | id) or (1 | id/visit)."
            )
        if name == named.get("psu"):
            raise DataError(
                f"{where}, and is given as {option('psu')} too, whose intervals already allow for what a PSU's rows "
                "share. Keep one of the two."
            )


def _check_strata_columns(strata: Strata, outcome: str, named: dict[str, str]) -> None:
    if outcome in strata.reads:
        raise DataError(
            f"Column {quote(outcome)} is the outcome, and is in {quote(strata.label)}. Take it out of there."
        )
    if "subject" in named:
        raise DataError(
            f"{option('subject')} does not go with {quote(strata.label)}. If each stratum lies within one subject, its "
            f"baseline holds the subject's intercept already, so leave {option('subject')} out. Otherwise write the "
            "intercept in the formula, as in (1 | id)."
        )


def _one_name(name: object, role: str) -> str:
    if not isinstance(name, str | int | np.integer):
        hint = " For arrays, call fit_arrays(y, Z, X)." if hasattr(name, "shape") else ""
        raise DataError(f"Give the name of one column for {role}. If you have its values, add them to the data.{hint}")
    return str(name)
