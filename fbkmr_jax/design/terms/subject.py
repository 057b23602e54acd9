"""The option `subject`: a random intercept with bkmr's parameter and prior."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd

from fbkmr_jax.design.expressions import column_expression
from fbkmr_jax.design.frames import Columns
from fbkmr_jax.design.terms.levels import check_ids
from fbkmr_jax.design.terms.term import Term
from fbkmr_jax.errors import DataError
from fbkmr_jax.model.parameters import Block, Parameter
from fbkmr_jax.model.part import Array
from fbkmr_jax.model.presets import bkmr_lambda
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.model.terms import Covariance, Grouping
from fbkmr_jax.numerics.arrays import namespace
from fbkmr_jax.reading.columns import categories, is_numeric
from fbkmr_jax.text.names import quote


class VarianceRatio(Covariance):
    """Its value is the intercepts' variance over sigma2."""

    def root(self, values: Array) -> Array:
        return namespace(values).sqrt(values)[:, None]

    def value_at(self, variance: Array) -> Array:
        return variance


class Subject(Term):
    """It keeps no IDs, so a prediction is always for a new subject."""

    in_subsets, has_effects = True, False

    @classmethod
    def of(cls, column: str, count: int = 0) -> Self:
        return cls(column, (column_expression(column),), {"count": count})

    def describe(self) -> str:
        return f"A random intercept by {self.label}"

    def learn(self, columns: Columns) -> tuple[Self, np.ndarray]:
        codes = _codes(columns[self.label])
        return self.of(self.label, int(codes.max()) + 1), codes[:, None].astype(float)

    def new_values(self, frame: pd.DataFrame, aliases: Mapping[str, str]) -> np.ndarray:
        return np.full((len(frame), 1), -1.0)

    def columns(self, values: np.ndarray) -> Grouping:
        return Grouping(values[:, 0].astype(np.int64), np.ones((len(values), 1)), self.settings["count"])

    def covariance(self, priors: Priors) -> Covariance:
        return VarianceRatio((Block("lambda_subject", priors.lambda_subject or priors.lambda_ or bkmr_lambda()),))

    def parameters(self, covariance: Covariance) -> list[Parameter]:
        return covariance.blocks[0].parameters()


def _codes(column: pd.Series) -> np.ndarray:
    name = quote(column.name)
    check_ids(column, "subject", "subject")
    codes = pd.factorize(column, sort=True)[0] if is_numeric(column) else categories(column)[0]
    if codes.max() == 0:
        raise DataError(f"The subject column {name} is constant, so there is only one subject. Leave subject out.")
    if codes.max() + 1 == len(codes):
        raise DataError(
            f"Every row has its own value of the subject column {name}, so a random intercept cannot be told from "
            "noise. Leave subject out, or name the column that repeats within a subject."
        )
    return codes
