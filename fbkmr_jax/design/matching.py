"""Cautions for options that look as if they conditioned on a grouping, and do not."""

import numpy as np
from scipy.special import bdtrc

from fbkmr_jax.design.matrices import Design
from fbkmr_jax.families import family_named
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import quote

MOST_SETS = 0.8  # not all, since a set may have lost its case to a gap
BY_CHANCE = 1e-3


def strata_remedy(column: str, family: str) -> str:
    """What someone who wrote strata() in a formula of this family may have wanted."""
    kind = family_named(family)
    if kind.has_times:
        return baselines_remedy(column)
    return "" if kind.has_variance or kind.is_count else matched_remedy(column)


def baselines_remedy(column: str) -> str:
    """How to give each level of a column its own baseline hazard."""
    return (
        f"For a baseline hazard of its own in each level of {quote(column)}, move the levels' follow-up apart: number "
        "them, add that number times a span longer than any time to both the time and the entry (0 if there is none), "
        f"and give those columns as {option('time')} and {option('entry')}. If the levels' hazards are proportional, "
        "it is enough to make it a categorical covariate."
    )


def matched_remedy(column: str) -> str:
    """How to fit conditional logistic regression."""
    return (
        f"To compare each case with its own controls, as conditional logistic regression does, pass "
        f"{option(family='cox')} and {option(psu=column)}, with a new column that numbers the sets from 1 as "
        f"{option('time')}, and that number less 0.5 as {option('entry')}. The hazard ratios are then the odds ratios."
    )


def are_matched(outcome: np.ndarray, sets: np.ndarray) -> bool:
    """Whether far more sets have one same number of cases, and some controls, than independent rows could give."""
    if not np.isin(outcome, (0, 1)).all():
        return False
    sizes, cases = np.bincount(sets), np.bincount(sets, outcome).astype(int)
    alike, count = np.bincount(cases[(cases > 0) & (cases < sizes)]).max(initial=0), (sizes > 1).sum()
    # Independent rows give any one such number a chance of a half at most.
    return bool(alike >= MOST_SETS * count and bdtrc(alike - 1, count, 0.5) < BY_CHANCE)


def grouping_cautions(design: Design) -> list[str]:
    each = zip(design.coding.terms, design.term_columns, strict=True)
    for term, own in sorted(each, key=lambda pair: -pair[1].width):  # the sets, before what they are nested in
        if isinstance(own, Grouping) and (own.loadings[:, 0] == 1).all() and are_matched(design.outcome, own.codes):
            given = option("subject") if term.in_subsets else "the term"
            return [
                f"The groups of {quote(term.label)} look like matched sets: all or most have the same number of cases. "
                f"{given if term.in_subsets else 'Its term'} gives each a random intercept, which ignores the matching "
                f"and shrinks the effects towards none. {matched_remedy(term.label)} Leave {given} out."
            ]
    named, survey = design.sampling.get("design", {}), design.survey
    if survey is None or named.keys() & {"weights", "psu"}:
        return []
    column = named["strata"]
    if are_matched(design.outcome, survey.stratum[survey.psu]) and not design.family.has_times:
        remedy = f"{matched_remedy(column)} Leave {option('strata')} out."
    elif design.family.has_times:
        remedy = baselines_remedy(column)
    elif column in design.coding.covariate_columns:
        return []
    else:
        remedy = "To adjust for it, make it a categorical covariate."
    return [
        f"{option(strata=column)} names the strata in which a survey was sampled. It changes only the intervals, and "
        f"removes no confounding by {quote(column)}. {remedy}"
    ]
