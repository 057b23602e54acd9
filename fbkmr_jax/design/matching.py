"""Cautions for options that look as if they conditioned on a grouping, and do not."""

from collections.abc import Sequence

import numpy as np
from scipy.special import bdtrc

from fbkmr_jax.design.matrices import Design
from fbkmr_jax.families import toward_strata
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import quote

MOST_SETS = 0.8  # not all, since a set may have lost its case to a gap
BY_CHANCE = 1e-3


def _with_strata(columns: Sequence[str]) -> str:
    written = ", ".join(name if name.isidentifier() else f"`{name}`" for name in columns)
    return f"add strata({written}) to the formula in {option('covariates')}"


def _matched_remedy(columns: Sequence[str]) -> str:
    return (
        "To compare each case with its own controls, as conditional logistic regression does, "
        f"{_with_strata(columns)}, with {option(family='binomial')} and {option(link='logit')}."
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
                f"and shrinks the effects towards none. {_matched_remedy(getattr(term, 'grouped_by', term.reads))} "
                f"Leave {given} out."
            ]
    named, survey = design.sampling.get("design", {}), design.survey
    if survey is None or named.keys() & {"weights", "psu"}:
        return []
    column = named["strata"]
    if design.coding.strata is not None and column in design.coding.strata.reads:
        return []
    if are_matched(design.outcome, survey.stratum[survey.psu]) and not design.family.has_times:
        remedy = _matched_remedy([column])
    elif column in design.coding.covariate_columns and not design.family.has_times:
        return []
    else:
        baseline, change = "baseline hazard" if design.family.has_times else "baseline", toward_strata(design.family)
        remedy = f"For a {baseline} of its own in each level, {_with_strata([column])}{change and f', with {change}'}."
    return [
        f"{option(strata=column)} names the strata in which a survey was sampled. It changes only the intervals, and "
        f"removes no confounding by {quote(column)}. {remedy} Leave {option('strata')} out."
    ]
