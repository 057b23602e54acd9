"""strata(set), spelt as in R's survival: a baseline for each level, which is conditioned away."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from fbkmr_jax.design.covariates import factor_column
from fbkmr_jax.design.frames import Columns
from fbkmr_jax.design.terms.levels import combined_levels
from fbkmr_jax.design.terms.term import Term


class Strata(Term):
    """It has no columns and no parameters. It changes the family and the noise, so a coding holds it apart."""

    @classmethod
    def among(cls, terms: Sequence[Term]) -> tuple[Self | None, list[Term]]:
        """A formula's strata, crossed if it has several; and its other terms."""
        own, others = ([term for term in terms if isinstance(term, cls) == wanted] for wanted in (True, False))
        labels = {factor.expression: factor.label for term in own for factor in term.factors}
        settings = {"factors": [{"label": label} for label in labels.values()]}
        return cls(f"strata({', '.join(labels.values())})", tuple(labels), settings) if own else None, others

    @property
    def levels(self) -> list[str]:
        return self.settings["levels"]

    def learn(self, columns: Columns) -> tuple[Self, np.ndarray]:
        """Its values are the rows' codes, (n,) int64."""
        codes, levels = combined_levels([factor_column(factor, columns) for factor in self.factors])
        return replace(self, settings=self.settings | {"levels": levels}), codes
