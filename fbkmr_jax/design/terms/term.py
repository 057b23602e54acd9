"""What the rest of the package asks of a term: columns whose coefficients share an estimated variance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from fbkmr_jax.design.covariates import Factor, factor_values
from fbkmr_jax.design.expressions import columns_of, read_call
from fbkmr_jax.design.frames import Columns, complete_columns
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
    in_subsets: ClassVar[bool] = False  # each subset has it, and holds whole levels of it

    @classmethod
    def written(cls, text: str, available: Sequence[str]) -> list[Self]:
        """The terms that a piece of a formula stands for, such as `s(week, k=20)`."""
        name, variables, settings = read_call(text, available)
        if unknown := [key for key in settings if key not in cls.keywords]:
            known = f"It takes: {', '.join(cls.keywords)}." if cls.keywords else "It takes only columns."
            raise DataError(f"The term {quote(text)} has no setting {quote(unknown[0])}. {known}")
        return [cls(f"{name}({', '.join(variables)})", tuple(variables.values()), settings)]

    @property
    def reads(self) -> list[str]:
        """The table's columns."""
        return list(dict.fromkeys(name for expression in self.variables for name in columns_of(expression)))

    @property
    def choices(self) -> dict[str, Any]:
        """Its settings, but for computed arrays, whose last digits may differ between machines."""
        return {key: value for key, value in self.settings.items() if not isinstance(value, np.ndarray | np.generic)}

    @property
    def unpenalised(self) -> list[str]:
        """What it adds to the covariates, as pieces of a formula."""
        return []

    def describe(self) -> str:
        """For a report."""
        return self.label

    def learn(self, columns: Columns) -> tuple[Self, np.ndarray]:
        """The term with its levels or knots, and the fitted rows' `values`."""
        return self, self.values(columns)

    def values(self, columns: Columns) -> np.ndarray:
        """(n, any number) float64."""
        return np.hstack([factor_values(Factor(self.label, expression), columns) for expression in self.variables])

    def new_values(self, frame: pd.DataFrame, aliases: Mapping[str, str]) -> np.ndarray:
        """`values` for rows to predict."""
        return self.values(complete_columns(frame, self.reads, aliases))

    def columns(self, values: np.ndarray) -> TermColumns:
        raise NotImplementedError

    def covariance(self, priors: Priors) -> Covariance:
        return Covariance((sd_block(priors),))

    def parameters(self, covariance: Covariance) -> list[Parameter]:
        """Its rows in the summary, which are those of `Covariance.shown`."""
        return [row for block in covariance.blocks for row in block.parameters(self.label, f"{block.name}_term")]


def sd_block(priors: Priors, size: int = 1) -> Block:
    return Block("sd", priors.sd or dist.Exponential(1.0), size, in_outcome_units=True)
