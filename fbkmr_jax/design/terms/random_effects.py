"""Random intercepts and slopes, spelt as in lme4: (1 | g), (1 | a/b), (1 + x | g) and (1 + x || g)."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from fbkmr_jax.design.covariates import Factor, factor_values, learn_factor
from fbkmr_jax.design.expressions import column_expression, columns_of, plain_column
from fbkmr_jax.design.formula import request_covariates
from fbkmr_jax.design.frames import Columns, column_names, complete_columns
from fbkmr_jax.design.terms.term import Term, sd_block
from fbkmr_jax.model.correlated import Correlated, PartialCorrelations
from fbkmr_jax.model.parameters import Parameter
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.model.terms import Covariance, Grouping
from fbkmr_jax.reading.columns import categories
from fbkmr_jax.text.names import find_name, match_names

INTERCEPT = "intercept"


class RandomEffects(Term):
    """Its variables are the slopes', and then the columns whose combinations are the levels.

    Its values are a row's level (-1 for one that was not fitted), and then each slope's variable over its sd.
    """

    @classmethod
    def written(cls, text: str, available: Sequence[str]) -> list[Self]:
        left, bars, right = re.split(r"(\|\|?)(?=[^|]*$)", text[1:-1], maxsplit=1)
        request = request_covariates(
            left.strip() + " + 1" * bool(re.fullmatch(r"\s*", left)), available, intercept=False
        )
        slopes = {label: expression for label, expression, _ in request.factors}
        effects = [INTERCEPT] * request.reference_levels + list(slopes)
        settings = {"effects": effects, "correlated": bars == "|"}
        nested = [[name.strip().strip("`") for name in part.split(":")] for part in right.split("/")]
        terms = []
        for depth in range(len(nested)):
            names = [available[j] for j in match_names([n for part in nested[: depth + 1] for n in part], available)]
            label = ":".join(names) + ("" if request.reference_levels else f": {', '.join(slopes)}")
            terms.append(cls(label, (*slopes.values(), *map(column_expression, names)), dict(settings)))
        return terms

    @property
    def slopes(self) -> list[Factor]:
        labels = self.settings["effects"][self.has_intercept :]
        states = self.settings.get("states", [{}] * len(labels))
        return [Factor(*own, state=state) for *own, state in zip(labels, self.variables, states, strict=False)]

    @property
    def has_intercept(self) -> bool:
        return self.settings["effects"][0] == INTERCEPT

    @property
    def grouped_by(self) -> list[str]:
        return [str(plain_column(expression)) for expression in self.variables[len(self.slopes) :]]

    def describe(self) -> str:
        kinds = ["intercept"] * self.has_intercept + [f"slope of {slope.label}" for slope in self.slopes]
        return (
            f"A random {' and '.join(kinds)} by {':'.join(self.grouped_by)}, of {len(self.settings['levels']):,} levels"
        )

    def learn(self, columns: Columns) -> tuple[Self, np.ndarray]:
        learnt = [learn_factor(slope.label, slope.expression, None, columns) for slope in self.slopes]
        codes, levels = _levels([columns[name] for name in self.grouped_by])
        scales = [float(f"{values.std():.6g}") for _, values in learnt]
        found = {"levels": levels, "states": [factor.state for factor, _ in learnt], "scales": scales}
        term = replace(self, settings=self.settings | found)
        return term, term._with_slopes(codes, columns)

    def values(self, columns: Columns) -> np.ndarray:
        codes, seen = _levels([columns[name] for name in self.grouped_by])
        return self._with_slopes(pd.Index(self.settings["levels"]).get_indexer(seen)[codes], columns)

    def new_values(self, frame: pd.DataFrame, aliases: Mapping[str, str]) -> np.ndarray:
        """Without the grouping's columns, every row is of a new level."""
        if any(find_name(name, column_names(frame)) is not None for name in self.grouped_by):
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
        sds = [group] * self.has_intercept + [f"{group}: {slope.label}" for slope in self.slopes]
        pairs = [f"{group}: {a}, {b}" for a, b in combinations(effects, 2)] * self.settings["correlated"]
        return [
            *(Parameter("sd", label, "sd_term", in_outcome_units=True) for label in sds),
            *(Parameter("cor", label, "cor_term") for label in pairs),
        ]

    def _with_slopes(self, codes: np.ndarray, columns: Columns) -> np.ndarray:
        each = zip(self.slopes, self.settings["scales"], strict=True)
        return np.column_stack([codes.astype(float), *(factor_values(slope, columns) / scale for slope, scale in each)])


def _levels(columns: Sequence[pd.Series]) -> tuple[np.ndarray, list[str]]:
    """Codes (n,) and names of the combinations that occur."""
    codes, names = categories(columns[0])
    for column in columns[1:]:
        own, own_names = categories(column)
        present, codes = np.unique(codes * len(own_names) + own, return_inverse=True)
        names = [
            f"{names[first]}:{own_names[second]}"
            for first, second in zip(*divmod(present, len(own_names)), strict=True)
        ]
    return codes, names
