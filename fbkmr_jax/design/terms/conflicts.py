"""Terms that repeat one another or the covariates, or are more than the rows can bear."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from fbkmr_jax.design import limits
from fbkmr_jax.design.checks import explaining_columns
from fbkmr_jax.design.covariates import Factor, factor_values
from fbkmr_jax.design.formula import Request
from fbkmr_jax.design.frames import Columns
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.design.terms import Term
from fbkmr_jax.errors import DataError
from fbkmr_jax.model.terms import Grouping, TermColumns
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import listing, quote

Learnt = list[tuple[Factor, np.ndarray]]


def with_unpenalised(
    request: Request, learnt: Learnt, terms: Sequence[Term], columns: Columns
) -> tuple[Request, Learnt]:
    """The covariates, with each slope that a term leaves unpenalised, once."""
    asked = {learnt[product[0]][0].expression for product in request.products if len(product) == 1}
    learnt, products = list(learnt), list(request.products)
    for term, slope in [(own, slope) for own in terms for slope in own.unpenalised]:
        if slope.expression in asked:
            raise DataError(
                f"{quote(slope.label)} is a covariate, and is also in {quote(term.label)}, which holds its slope "
                "already. Leave one of them out. For a slope that differs by group, write s(x) + group + x:group."
            )
        known = [None if factor.levels else factor.expression for factor, _ in learnt]
        position = [*known, slope.expression].index(slope.expression)
        learnt += [(slope, factor_values(slope, columns))] * (position == len(learnt))
        products += [(position,)] * ((position,) not in products)
    return replace(request, products=products), learnt


def check_terms(design: Design) -> None:
    each = list(zip(design.coding.terms, design.term_columns, strict=True))
    groupings = [(term, own) for term, own in each if isinstance(own, Grouping)]
    for (first, one), (second, other) in combinations(groupings, 2):
        if _share_an_effect(one, other):
            raise DataError(
                f"A random effect is given twice: {quote(first.label)} and {quote(second.label)} group the rows alike. "
                "Give each intercept or slope once. (1 | a/b) holds (1 | a) already, and (1 + x | a) does too; a slope "
                "alone is (0 + x | a)."
            )
    # The spread of counts and times shows an effect for each row, which a free variance or two values would hide.
    if not (design.family.is_count or design.family.has_times):
        for term, own in groupings:
            _check_repeats(term, own)
    _check_width(design, each)
    for term, columns in each:
        if not term.in_subsets:
            _check_not_covariates(design, term, columns)


def _share_an_effect(one: Grouping, other: Grouping) -> bool:
    if one.levels != other.levels or len(np.unique(one.codes * other.levels + other.codes)) > one.levels:
        return False
    return any(np.allclose(mine, theirs) for mine in one.loadings.T for theirs in other.loadings.T)


def _check_repeats(term: Term, own: Grouping) -> None:
    if own.levels >= len(own.codes):
        raise DataError(
            f"Every row has its own level of {quote(term.label)}, so its random effect cannot be told from noise. "
            "Leave the term out, or group by a column whose values repeat."
        )
    if own.width >= len(own.codes):
        raise DataError(
            f"The random effects of {quote(term.label)} are {own.width:,} coefficients for {len(own.codes):,} rows, "
            "so they cannot be told from noise. Keep fewer slopes, or only the intercept."
        )


def _check_width(design: Design, each: list[tuple[Term, TermColumns]]) -> None:
    widths = {term.label: own.width for k, (term, own) in enumerate(each) if k != design.elimination.term}
    if sum(widths.values()) <= limits.MAX_TERM_COLUMNS:
        return
    widest = max(widths, key=widths.__getitem__)
    if design.survey is not None:
        rule = "Under a survey's design every grouping counts, and the design allows for any grouping within a PSU."
    elif design.strata is not None:
        rule = "Beside strata(), every grouping counts."
    else:
        rule = "Only the largest grouping is free of this limit."
        rule += "" if design.coding.indices else f" For cluster-robust intervals, use {option('psu')}."
    raise DataError(
        f"The terms need {sum(widths.values()):,} columns, and the limit is {limits.MAX_TERM_COLUMNS:,}, since the "
        f"time grows with their cube. The widest is {quote(widest)}, with {widths[widest]:,}. Leave it out, use "
        "coarser levels, fewer slopes or a smaller k, or replace places by s(east, north) and times by s(week). "
        f"{rule}"
    )


def _check_not_covariates(design: Design, term: Term, own: TermColumns) -> None:
    """Covariates that reproduce one arbitrary sum of a term's columns reproduce them all."""
    sets, size = (own.levels, own.loadings.shape[1]) if isinstance(own, Grouping) else (own.width, 1)
    if sets > design.covariates.shape[1] + 1:
        return
    arbitrary = np.random.default_rng(0).standard_normal(sets)
    for effect in np.eye(size):
        if found := explaining_columns(design.covariates, own.times(np.outer(arbitrary, effect).ravel())):
            raise DataError(
                f"The term {quote(term.label)} is among the covariates too: "
                f"{listing([design.coding.covariates[j] for j in found], 3)} can stand for it exactly, which leaves it "
                "nothing to estimate. Keep either the term or those covariates."
            )
