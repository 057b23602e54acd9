"""Random intercepts and slopes, spelt as in lme4: (1 | g), (1 | a/b), (1 + x | g) and (1 + x || g)."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from fbkmr_jax.design.covariates import Factor, factor_column, factor_values
from fbkmr_jax.design.expressions import columns_of
from fbkmr_jax.design.formula import Request, read_variable, request_covariates
from fbkmr_jax.design.frames import Columns, column_names, complete_columns
from fbkmr_jax.design.terms.brackets import as_call, cut, outermost
from fbkmr_jax.design.terms.levels import combined_levels, positions_among
from fbkmr_jax.design.terms.term import Term, sd_block
from fbkmr_jax.errors import DataError
from fbkmr_jax.model.correlated import Correlated, PartialCorrelations
from fbkmr_jax.model.parameters import Parameter
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.model.terms import Covariance, Grouping
from fbkmr_jax.text.names import find_name, quote

INTERCEPT = "intercept"
MAX_SLOPES = 9
FAR_FROM_CENTRE = 3.0  # sds between a slope's mean and zero


class RandomEffects(Term):
    """Its variables are the slopes', and then the columns whose combinations are the levels.

    Its values are a row's level (-1 for one that was not fitted), and then each slope's variable over its sd.
    """

    @classmethod
    def written(cls, text: str, available: Sequence[str]) -> list[Self]:
        inside = text.strip()[1:-1]
        sides = cut(inside, r"\|\|?")
        if len(sides) != 2 or not all(sides):
            raise DataError(f"Cannot read the term {quote(text)}. Write it as (1 | group) or (1 + x | group).")
        request = _effects(text, sides[0], available)
        names = [f"`{label}`" if label == INTERCEPT else label for label, _, _ in request.factors]
        settings = {"effects": [INTERCEPT] * request.reference_levels + names}
        terms, groups = [], []
        for nested in _groupings(text, sides[1], available):
            groups += [read_variable(piece, available) for piece in nested]
            label = ":".join(name for name, _, _ in groups) + (
                "" if request.reference_levels else f": {', '.join(names)}"
            )
            each = [*request.factors, *groups]
            known = [{"label": name, "options": options} for name, _, options in each]
            own = settings | {"correlated": "||" not in outermost(inside), "factors": known}
            terms.append(cls(label, tuple(expression for _, expression, _ in each), own))
        return terms

    @property
    def slopes(self) -> list[Factor]:
        return self.factors[: len(self.settings["effects"]) - self.has_intercept]

    @property
    def has_intercept(self) -> bool:
        return self.settings["effects"][0] == INTERCEPT

    @property
    def grouped_by(self) -> list[str]:
        return [factor.label for factor in self.factors[len(self.slopes) :]]

    def describe(self) -> str:
        kinds = ["intercept"] * self.has_intercept + [f"slope of {slope.label}" for slope in self.slopes]
        return (
            f"A random {' and '.join(kinds)} by {':'.join(self.grouped_by)}, of {len(self.settings['levels']):,} levels"
        )

    def learn(self, columns: Columns) -> tuple[Self, np.ndarray]:
        codes, levels = self._levels(columns)
        if len(levels) < 2:
            raise DataError(
                f"The grouping {quote(':'.join(self.grouped_by))} has only one level, {quote(levels[0])}, so it has "
                "no variance to estimate. Leave its term out."
            )
        term = self._with_factors(columns, len(self.slopes))
        scales = [term._scale(slope, columns) for slope in term.slopes]
        term = replace(term, settings=term.settings | {"levels": levels, "scales": scales})
        return term, term._with_slopes(codes, columns)

    def cautions(self, values: np.ndarray) -> list[str]:
        return [
            f"The random slope of {quote(slope.label)} by {quote(':'.join(self.grouped_by))} is far from centred: zero "
            f"is {abs(own.mean()):,.1f} sds from its mean. Each level's line then turns about a point outside the "
            f"data, which the priors do not suit. Write center({slope.label}) in the term."
            for slope, own in zip(self.slopes, values[:, 1:].T, strict=True)
            if abs(own.mean()) > FAR_FROM_CENTRE and own.min() * own.max() > 0
        ]

    def values(self, columns: Columns) -> np.ndarray:
        codes, seen = self._levels(columns)
        return self._with_slopes(positions_among(seen, self.settings["levels"])[codes], columns)

    def new_values(self, frame: pd.DataFrame, aliases: Mapping[str, str]) -> np.ndarray:
        """Without all the grouping's columns, every row is of a new level."""
        if all(find_name(name, column_names(frame)) is not None for name in self.reads):
            return super().new_values(frame, aliases)
        reads = [name for slope in self.slopes for name in columns_of(slope.expression)]
        return self._with_slopes(np.full(len(frame), -1), complete_columns(frame, list(dict.fromkeys(reads)), aliases))

    def columns(self, values: np.ndarray) -> Grouping:
        loadings = np.hstack([np.ones((len(values), int(self.has_intercept))), values[:, 1:]])
        return Grouping(values[:, 0].astype(np.int64), loadings, len(self.settings["levels"]))

    def covariance(self, priors: Priors) -> Covariance:
        size = len(self.settings["effects"])
        correlations = PartialCorrelations.blocks(size) if self.settings["correlated"] else ()
        units = np.array([1.0] * self.has_intercept + self.settings["scales"])
        return Correlated((sd_block(priors, size), *correlations), units)

    def parameters(self, covariance: Covariance) -> list[Parameter]:
        group, effects = ":".join(self.grouped_by), self.settings["effects"]
        pairs = [f"{group}: {a}, {b}" for a, b in combinations(effects, 2)] * self.settings["correlated"]
        return [
            *(Parameter("sd", label, "sd_term", in_outcome_units=True) for label in self.titles),
            *(Parameter("cor", label, "cor_term") for label in pairs),
        ]

    @property
    def titles(self) -> list[str]:
        group = ":".join(self.grouped_by)
        return [group] * self.has_intercept + [f"{group}: {slope.label}" for slope in self.slopes]

    @property
    def axes(self) -> list[str]:
        return []

    def tabulate(self, values: np.ndarray) -> tuple[np.ndarray, pd.DataFrame, Grouping]:
        """A slope is per unit of its variable."""
        levels, units = np.array(self.settings["levels"], object), [1.0] * self.has_intercept + self.settings["scales"]
        effect, codes = np.divmod(np.arange(len(units) * len(levels)), len(levels))
        columns = Grouping(codes, np.diag(1 / np.array(units))[effect], len(levels))
        return np.array(self.titles, object)[effect], pd.DataFrame({"level": levels[codes]}), columns

    def _levels(self, columns: Columns) -> tuple[np.ndarray, list[str]]:
        return combined_levels([factor_column(factor, columns) for factor in self.factors[len(self.slopes) :]])

    def _scale(self, slope: Factor, columns: Columns) -> float:
        """The sd of a slope's variable. A category of two levels counts as 0 and 1."""
        group, values = ":".join(self.grouped_by), factor_values(slope, columns)
        if slope.levels and (len(slope.levels) > 2 or not self.has_intercept):
            raise DataError(
                f"The random slope of {quote(slope.label)} by {quote(group)} is of a category, which needs an "
                f"intercept beside it and may have only two levels. Write (1 | {group}/{slope.label}) instead."
            )
        if np.ptp(values) <= 1e-13 * np.abs(values).max():
            raise DataError(
                f"The random slope of {quote(slope.label)} by {quote(group)} has nothing to follow, since "
                f"{quote(slope.label)} is constant. Leave it out of the term."
            )
        return float(f"{values.std():.6g}")

    def _with_slopes(self, codes: np.ndarray, columns: Columns) -> np.ndarray:
        each = zip(self.slopes, self.settings["scales"], strict=True)
        return np.column_stack([codes.astype(float), *(factor_values(slope, columns) / scale for slope, scale in each)])


def _effects(term: str, text: str, available: Sequence[str]) -> Request:
    """What stands before the bar."""
    if re.search(r"[<>=]", outermost(text)):
        raise DataError(f"{quote(term)} is read as a random effect. Write a condition as I((a > 0) | (b > 0)).")
    request = request_covariates(text, available, intercept=False)
    if request.doubts:
        raise DataError(f"Cannot read the term {quote(term)}. {request.doubts[0].message}")
    if any(len(product) > 1 for product in request.products):
        raise DataError(f"The term {quote(term)} has a product among its slopes. Write it as I(x * z).")
    if not request.products and not request.reference_levels:
        raise DataError(f"The term {quote(term)} has neither an intercept nor a slope. Write (1 | group).")
    if len(request.products) > MAX_SLOPES:
        raise DataError(f"The term {quote(term)} has more than {MAX_SLOPES} slopes. Keep those that matter most.")
    return request


def _groupings(term: str, text: str, available: Sequence[str]) -> list[list[str]]:
    """What stands after the bar: for each depth of nesting, the columns that are crossed there."""
    if find_name(text, available) is not None:
        return [[text]]
    nested = [cut(part, "(?<!:):(?!:)") for part in cut(text, "/")]
    for piece in (piece for part in nested for piece in part if find_name(piece, available) is None):
        function = (as_call(piece) or (None,))[0]
        if not piece or piece.isdigit() or function in ("", "interaction") or re.search("[-+*%,]", outermost(piece)):
            raise DataError(
                f"Cannot read the grouping of {quote(term)}. Write (1 | a) + (1 | b) for crossed groupings, (1 | a/b) "
                "for b within a, or (1 | a:b) for their combinations alone."
            )
    return nested
