"""What the rest of the package asks of a term: columns whose coefficients share an estimated variance."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from fbkmr_jax.design.covariates import Factor, factor_values, learn_factor
from fbkmr_jax.design.expressions import columns_of, plain_column, read_constant
from fbkmr_jax.design.formula import read_variable
from fbkmr_jax.design.frames import Columns, complete_columns
from fbkmr_jax.design.terms.brackets import as_call, cut
from fbkmr_jax.design.terms.grids import grid_near
from fbkmr_jax.errors import DataError
from fbkmr_jax.model.parameters import Block, Parameter
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.model.terms import Covariance, TermColumns
from fbkmr_jax.text.names import quote


@dataclass(frozen=True)
class Term:
    """A new one needs `columns`, and an entry in `TERMS`.

    A term is `written`, then learns from the fitted rows whatever it needs to treat new rows alike. Its `values` are
    the numbers that it reads of each row, which a fit keeps. Its `columns` are made from those.
    """

    label: str
    variables: tuple[str, ...]  # stored expressions
    settings: dict[str, Any] = field(default_factory=dict, hash=False)  # as written or learnt: JSON values and arrays

    keywords: ClassVar[tuple[str, ...]] = ()  # the settings that may be written
    instead: ClassVar[Mapping[str, str]] = {}  # for other packages' settings, what to write; {} is its columns
    in_subsets: ClassVar[bool] = False  # each subset has it, and holds whole levels of it
    may_read_exposures: ClassVar[bool] = True
    has_effects: ClassVar[bool] = True  # they are reported, and fitted values are given them

    @classmethod
    def written(cls, text: str, available: Sequence[str]) -> list[Self]:
        """The terms that a piece of a formula stands for, such as `s(week, k=20)`."""
        function, inside = as_call(text) or ("", "")
        arguments = [(piece, re.fullmatch(r"([\w.]+)\s*=(?!=)(.*)", piece, re.DOTALL)) for piece in cut(inside, ",")]
        columns = [piece for piece, keyword in arguments if keyword is None]
        takes = f"It takes columns{', and these by name: ' * bool(cls.keywords)}{', '.join(cls.keywords)}."
        if not columns or any(re.fullmatch(r"[\d.]*", piece) for piece in columns):
            raise DataError(f"Cannot read the term {quote(text)}. {takes}")
        settings: dict[str, Any] = {}
        for key, value in (keyword.groups() for _, keyword in arguments if keyword):
            if key not in cls.keywords:
                remedy = cls.instead.get(key, takes).format(", ".join(columns))
                raise DataError(f"The term {quote(text)} has no setting {quote(key)} here. {remedy}")
            if key in settings:
                raise DataError(f"The term {quote(text)} sets {key} twice. Give it once.")
            settings[key] = read_constant(value)
        labels, variables, options = zip(*(read_variable(piece, available) for piece in columns), strict=True)
        settings["factors"] = [{"label": label, "options": own} for label, own in zip(labels, options, strict=True)]
        return [cls(f"{function}({', '.join(labels)})", variables, settings)]

    @classmethod
    def told_apart(cls, terms: Sequence[Self]) -> list[Self]:
        """All of a formula's terms of this kind, with labels that differ. Any that is given twice is refused."""
        return list(terms)

    @property
    def factors(self) -> list[Factor]:
        """Its variables, each with its label and with what was learnt of it."""
        known = self.settings.get("factors") or [{"label": plain_column(own) or own} for own in self.variables]
        return [
            Factor(own["label"], expression, tuple(own.get("levels") or ()) or None, state=own.get("state", {}))
            for own, expression in zip(known, self.variables, strict=True)
        ]

    @property
    def reads(self) -> list[str]:
        """The table's columns."""
        return list(dict.fromkeys(name for expression in self.variables for name in columns_of(expression)))

    @property
    def choices(self) -> dict[str, Any]:
        """Its settings, but for computed arrays, whose last digits may differ between machines."""
        return {key: value for key, value in self.settings.items() if not isinstance(value, np.ndarray | np.generic)}

    @property
    def unpenalised(self) -> list[Factor]:
        """What it adds to the covariates, once it has learnt."""
        return []

    def describe(self) -> str:
        """For a report."""
        return self.label

    def learn(self, columns: Columns) -> tuple[Self, np.ndarray]:
        """The term with its levels or knots, and the fitted rows' `values`."""
        term = self._with_factors(columns, len(self.variables))
        if found := [factor.label for factor in term.factors if factor.levels]:
            raise not_numbers(self.label, found[0])
        return term, term.values(columns)

    def cautions(self, values: np.ndarray) -> list[str]:
        """What deserves a look in the fitted rows' `values`."""
        return []

    def values(self, columns: Columns) -> np.ndarray:
        """(n, any number) float64."""
        return np.hstack([factor_values(factor, columns) for factor in self.factors])

    def new_values(self, frame: pd.DataFrame, aliases: Mapping[str, str]) -> np.ndarray:
        """`values` for rows to predict."""
        return self.values(complete_columns(frame, self.reads, aliases))

    def columns(self, values: np.ndarray) -> TermColumns:
        """Its columns in the model, which the coefficients multiply, for the rows that have these `values`."""
        raise NotImplementedError

    def covariance(self, priors: Priors) -> Covariance:
        return Covariance((sd_block(priors),))

    def parameters(self, covariance: Covariance) -> list[Parameter]:
        """Its rows in the summary, which are those of `Covariance.shown`."""
        return [row for block in covariance.blocks for row in block.parameters(self.label, f"{block.name}_term")]

    @property
    def titles(self) -> list[str]:
        """The names of its effects in a table."""
        return [self.label]

    @property
    def axes(self) -> list[str]:
        """The names of the `values` of which its effect is a function. Empty where it has levels."""
        return [factor.label for factor in self.factors]

    @property
    def is_cyclic(self) -> bool:
        return False

    def tabulate(self, values: np.ndarray) -> tuple[np.ndarray, pd.DataFrame, TermColumns]:
        """The rows of a table of its effects, from the fitted `values`: each one's title, place and columns."""
        points = grid_near(values)
        return np.full(len(points), self.label, object), pd.DataFrame(points, columns=self.axes), self.columns(points)

    def _with_factors(self, columns: Columns, count: int) -> Self:
        """With the levels and constants of its first so many variables."""
        known = list(self.settings.get("factors") or ({"label": factor.label} for factor in self.factors))
        for j, expression in enumerate(self.variables[:count]):
            factor = learn_factor(known[j]["label"], expression, known[j].get("options"), columns)[0]
            if factor.width > 1:
                raise DataError(
                    f"In the term {quote(self.label)}, {quote(factor.label)} gives several columns. Give one at a "
                    "time, such as x or I(x**2)."
                )
            known[j] = {"label": factor.label, "levels": list(factor.levels or ()), "state": factor.state}
        return replace(self, settings=self.settings | {"factors": known})


def not_numbers(term: str, name: str) -> DataError:
    return DataError(
        f"The term {quote(term)} needs numbers, and {quote(name)} is a category. Make it a covariate, or give each of "
        "its levels a random intercept, as in (1 | group). If its levels are numbers, store it as numbers."
    )


def sd_block(priors: Priors, size: int = 1) -> Block:
    return Block("sd", priors.sd or dist.Exponential(1.0), size, in_outcome_units=True)
