"""Which term the solvers eliminate, and how an exact likelihood meets its effects. Neither changes the posterior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbkmr_jax.model.likelihood import Likelihood, Observed
from fbkmr_jax.model.presets import null_slopes
from fbkmr_jax.model.terms import Grouping, TermColumns

FEW_COEFFICIENTS = (30, 100)  # a grouping with more is eliminated: for a continuous outcome, and for another
# Effects are drawn if they are no more than so many, each rests on so much information, and together they give the
# log weights no more variance than this.
MOST_DRAWN, LEAST_INFORMATION, MOST_VARIANCE = 5000, 3.0, 1.5


class Elimination(NamedTuple):
    term: int | None = None  # it is part of the noise. The others are columns
    integrated: bool = False  # by quadrature, level by level; otherwise its effects are drawn


def choose_elimination(
    family: Likelihood, observed: Observed, terms: Sequence[TermColumns], in_subsets: Sequence[bool]
) -> Elimination:
    """The largest grouping, unless its columns are few. One that is in subsets is treated as it is there."""
    few = FEW_COEFFICIENTS[not family.has_variance]
    groupings = {
        k: own for k, own in enumerate(terms) if isinstance(own, Grouping) and (own.width > few or in_subsets[k])
    }
    if not groupings:
        return Elimination()
    chosen = max(groupings, key=lambda k: groupings[k].width)
    grouping = groupings[chosen]
    is_intercept = grouping.width == grouping.levels and bool((grouping.loadings == 1).all())
    if family.has_variance or not (is_intercept and family.has_row_likelihood):
        return Elimination(chosen)
    return Elimination(chosen, in_subsets[chosen] or not _nearly_normal(family, observed, grouping))


def _nearly_normal(family: Likelihood, observed: Observed, grouping: Grouping) -> bool:
    """Whether the effects' posteriors are. Drawing them is then cheaper, and lets the chain move their variance.

    Where they are not, they are many or large, and their variance is known well enough to ride among the extras.
    """
    score, information = (np.bincount(grouping.codes, values) for values in null_slopes(family, observed))
    if grouping.levels > MOST_DRAWN or np.median(information) < LEAST_INFORMATION:
        return False
    # By moments, and too large by what the covariates will explain, and by two standard errors.
    variance = max((score**2 - information).sum(), 0) / (information**2).sum() + np.sqrt(8 / (information**2).sum())
    skewness = information / (information + 1 / variance) ** 1.5
    return bool(skewness @ skewness / 6 < MOST_VARIANCE)
