"""What conditioning on strata leaves nothing to say about, and what does not go with it."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from fbkmr_jax.design import limits
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.errors import DataError
from fbkmr_jax.families.stratified import Stratified
from fbkmr_jax.model.strata import within
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted, listing, quote

COLLINEAR = 1e-13  # as the sampler judges it
INVOLVED = 1e-6  # a column's share of a combination that is constant
# Strata for each row. Where PSUs cut across the strata, the design's variances are too small by about this share.
CUT_STRATA = 0.05


def strata_cautions(design: Design) -> list[str]:
    """Refuse strata that leave nothing to estimate, and say what carries no information."""
    if design.strata is None:
        return []
    found = _Within(design)
    found.check_rows()
    found.check_survey()
    return [*found.of_strata(), *found.of_covariates(), *found.of_exposures(), *found.of_terms()]


def strata_diagnostics(design: Design) -> dict[str, Any]:
    return {} if design.strata is None else {"sets": _Within(design).counts()}


class _Within:
    """The rows of the strata that say something, each compared with its own stratum."""

    def __init__(self, design: Design) -> None:
        assert design.strata is not None
        assert design.coding.strata is not None
        self.design, self.family, self.term = design, cast(Stratified, design.family), design.coding.strata
        self.label, self.all_codes = quote(self.term.label), design.strata
        self.rows = self.family.telling(design.observed)
        self.codes = design.strata[self.rows]
        self.count, self.telling = (int(np.count_nonzero(np.bincount(own))) for own in (design.strata, self.codes))

    def counts(self) -> dict[str, Any]:
        names = np.array(self.design.coding.covariates, object)
        return {
            "term": self.term.label,
            "count": self.count,
            "uninformative": self.count - self.telling,
            "uninformative_rows": int((~self.rows).sum()),
            "inestimable_covariates": names[np.logical_or(*self._inestimable())].tolist(),
        }

    def check_rows(self) -> None:
        design = self.design
        if not self.telling:
            raise DataError(
                f"Each of the {self.count:,} strata of {self.label} has {self.family.silent_words}, so there is "
                "nothing to compare. Name the column that the rows of a matched set share, and cut any measurement "
                "into groups."
            )
        if design.time is None and self._constant(design.outcome[:, None]).all():
            raise DataError(
                f"The outcome {quote(design.coding.outcome)} is constant within every stratum of {self.label}, so "
                "there is nothing to compare. Leave the term out, or use larger strata."
            )
        comparisons, coefficients = len(self.codes) - self.telling, int((~self._constant(design.covariates)).sum())
        if comparisons < (needed := coefficients + limits.SPARE_ROWS):
            raise DataError(
                f"The strata of {self.label} leave {counted(comparisons, 'comparison')} of rows, too few: a model with "
                f"{counted(coefficients, 'coefficient')} needs at least {needed}. Use larger strata or fewer "
                "covariates."
            )

    def check_survey(self) -> None:
        if (survey := self.design.survey) is None:
            return
        if self.family.weighs_whole_strata and not self._constant(survey.weights[:, None]).all():
            raise DataError(
                f"The rows of a stratum of {self.label} differ in {option('weights')}, and the {self.family.title} "
                "likelihood weighs whole strata. Give each stratum one weight, or leave the weights out."
            )
        psus = np.bincount(np.unique(self.codes * len(survey.stratum) + survey.psu[self.rows]) // len(survey.stratum))
        if (cut := int((psus > 1).sum())) > CUT_STRATA * len(self.codes):
            raise DataError(
                f"In {cut:,} strata of {self.label} the rows lie in different PSUs, which the design takes to be "
                "independent. The rows of so small a stratum are compared with one another, so the intervals would be "
                f"too narrow. Give {option(psu=...)} a column that numbers the strata, or groups that hold whole "
                "strata."
            )

    def of_strata(self) -> Iterator[str]:
        if silent := self.count - self.telling:
            names = [self.term.levels[code] for code in np.unique(self.all_codes[~self.rows])[:3]]
            yield (
                f"{silent:,} of the {self.count:,} strata of {self.label}, with "
                f"{counted(int((~self.rows).sum()), 'row')}, {'has' if silent == 1 else 'have'} "
                f"{self.family.silent_words}, and so no information: "
                f"{listing(names)}{' and others' if silent > len(names) else ''}. The estimates rest on the other "
                f"{self.telling:,}. The exposures' quantiles are those of all the rows."
            )

    def of_covariates(self) -> Iterator[str]:
        coding, (constant, collinear) = self.design.coding, self._inestimable()
        names = np.array(coding.covariates, object)
        # A modifier's levels are often matched on, and it modifies the effects all the same.
        if (constant := constant & ~np.any(coding.modifier.covariates, axis=0)).any():
            yield (
                f"{counted(int(constant.sum()), 'covariate column')} never "
                f"{'differs' if constant.sum() == 1 else 'differ'} within an informative stratum of {self.label}: "
                f"{listing(names[constant].tolist())}. The strata adjust for such a column already, and it has no "
                "coefficient, so the summary shows NaN. Leave it out; to let it change the exposures' effects, use "
                f"{option('modifier')}."
            )
        if collinear.any():
            yield (
                f"Within the strata of {self.label}, the covariates {listing(names[collinear].tolist())} are "
                "collinear, as age and the date are within a person. The fit adjusts for them, but cannot tell their "
                "coefficients apart, so the summary shows NaN. Leave one out."
            )

    def of_exposures(self) -> Iterator[str]:
        constant, names = self._constant(self.design.exposures), np.array(self.design.coding.exposures, object)
        if constant.all():
            raise DataError(
                f"No exposure differs within an informative stratum of {self.label}, so the strata's baselines take up "
                "all their effects. Use larger strata, or a random intercept such as (1 | group) in their place."
            )
        if constant.any():
            yield (
                f"Within an informative stratum of {self.label}, these exposures never differ: "
                f"{listing(names[constant].tolist())}. The strata's baselines take up their own effects, so in the "
                "single and overall effects and the curves those come from the prior: do not report them. Their PIPs "
                f"are for changing the other exposures' effects. Leave them out, or use {option('modifier')}."
            )

    def of_terms(self) -> Iterator[str]:
        for term, own in zip(self.design.coding.terms, self.design.term_columns, strict=True):
            # If one arbitrary sum of a term's columns is constant, they all are.
            sets, size = (own.levels, own.loadings.shape[1]) if isinstance(own, Grouping) else (own.width, 1)
            arbitrary = np.random.default_rng(0).standard_normal(sets)
            sums = np.column_stack([own.times(np.outer(arbitrary, effect).ravel()) for effect in np.eye(size)])
            if (constant := self._constant(sums)).all():
                raise DataError(
                    f"The term {quote(term.label)} is constant within every stratum of {self.label}, whose baselines "
                    "hold it already. Leave it out."
                )
            if constant.any():
                yield (
                    f"The strata of {self.label} hold {listing(np.array(term.titles)[constant].tolist())} already, so "
                    "its sd and effects come from the prior. Keep only the slopes, as in (0 + x | group)."
                )

    def _left(self, values: np.ndarray) -> np.ndarray:
        return within(values[self.rows], np.ones(len(self.codes)), self.codes)

    def _constant(self, values: np.ndarray) -> np.ndarray:
        return np.count_nonzero(self._left(values), axis=0) == 0

    def _inestimable(self) -> tuple[np.ndarray, np.ndarray]:
        """Which covariates are constant within the strata, and which others have a combination that is."""
        left = self._left(self.design.covariates)
        norms = np.linalg.norm(left, axis=0)
        left = left / np.where(norms > 0, norms, 1)
        sizes, axes = np.linalg.eigh(left.T @ left)
        involved = np.linalg.norm(axes[:, sizes <= COLLINEAR * sizes.max(initial=0)], axis=1) > INVOLVED
        return norms == 0, involved & (norms > 0)
