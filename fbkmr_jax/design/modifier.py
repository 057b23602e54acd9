"""An effect modifier: its levels, and their place in a profile and among the covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fbkmr_jax.design.covariates import Factor, coded_matrix
from fbkmr_jax.design.expressions import column_expression
from fbkmr_jax.design.formula import Product
from fbkmr_jax.design.frames import Columns
from fbkmr_jax.errors import DataError
from fbkmr_jax.model.kernels import Kernel, ModifierKernel
from fbkmr_jax.reading.columns import categories, codes_among, is_category
from fbkmr_jax.text.messages import phrase
from fbkmr_jax.text.names import counted, listing, quote

MOST_LEVELS = 10
SMALL_LEVEL = 20  # rows
SPANNED = 1e-6  # the sd of a dummy that other columns leave


@dataclass(frozen=True)
class Modifier:
    """The levels between which the effects may differ. A fit without a modifier has the default: one, with no name."""

    name: str = ""
    levels: tuple[str, ...] = ("",)  # the reference first
    covariates: tuple[tuple[float, ...], ...] = ((0.0,),)  # for each level, the coded covariates that stand for it

    @property
    def kernel_factors(self) -> dict[str, Kernel]:
        """What multiplies the exposures' kernel, by the column that it reads."""
        return {self.name: ModifierKernel(1, len(self.levels))} if len(self.levels) > 1 else {}

    def profiles(self, exposures: np.ndarray, level: np.ndarray | int | None) -> np.ndarray:
        """Exposures (P, q) with the last column that the kernel reads, their levels' codes. None if they have it."""
        if level is None or not self.kernel_factors:
            return exposures
        return np.column_stack([exposures, np.broadcast_to(level, len(exposures))])

    def codes_in(self, profiles: np.ndarray) -> np.ndarray:
        """(P,): undo `profiles`."""
        return profiles[:, -1].astype(int) if self.kernel_factors else np.zeros(len(profiles), int)

    def take_codes(self, columns: Columns) -> np.ndarray | int:
        """New data's codes. Their column is taken out."""
        return codes_among(columns.pop(self.name), self.levels) if self.kernel_factors else 0

    def as_columns(self, codes: np.ndarray) -> dict[str, pd.Categorical]:
        """Undo `take_codes`."""
        return {name: pd.Categorical.from_codes(codes, self.levels) for name in self.kernel_factors}

    def where(self, code: int) -> str:
        """For a message about one level."""
        return f" where {quote(self.name)} is {quote(self.levels[code])}" if self.kernel_factors else ""

    def cautions(self, codes: np.ndarray) -> list[str]:
        return [
            f"The level {quote(level)} of the modifier {quote(self.name)} has only {counted(int(rows), 'row')}, so its "
            "effects come mostly from the other levels and the prior. Consider merging it with another."
            for level, rows in zip(self.levels, np.bincount(codes), strict=True)
            if level and rows < SMALL_LEVEL
        ]

    def with_dummies(
        self,
        codes: np.ndarray,
        factors: list[Factor],
        products: list[Product],
        values: list[np.ndarray],
        intercept: bool,
    ) -> tuple[list[Factor], list[Product], list[np.ndarray]]:
        """The covariates with the levels' dummies, unless they span those already. The kernel then only modifies."""
        if not self.kernel_factors:
            return factors, products, values
        name, count = self.name, len(self.levels)
        left = _regress(np.eye(count)[codes], coded_matrix(factors, products, values, len(codes)), intercept)[1]
        if not (lacking := int((np.linalg.eigvalsh(left.T @ left / len(codes)) > SPANNED**2).sum())):
            return factors, products, values
        if lacking < count - 1:
            raise DataError(
                f"The covariates hold part of the modifier {quote(name)}, such as a slope over its codes or one of its "
                "levels. Leave that out, and the levels are added for you; or write "
                f"C({name if name.isidentifier() else f'`{name}`'}) in a formula."
            )
        factor = Factor(name, column_expression(name), self.levels)
        return [*factors, factor], [*products, ((len(factors), lacking < count),)], [*values, codes]

    def among(self, codes: np.ndarray, x: np.ndarray, intercept: bool) -> "Modifier":
        """With its `covariates`: each level's mean of those that make up the dummies, and 0 for the rest."""
        if not self.kernel_factors:
            return self
        dummies = np.eye(len(self.levels))[codes]
        involved = np.abs(_regress(dummies, x, intercept)[0]).max(1) > SPANNED
        means = involved * (dummies.T @ x) / dummies.sum(0)[:, None]
        return replace(self, covariates=tuple(map(tuple, means.tolist())))


def read_modifier(asked: str | None, present: Callable[[list[str]], Columns], rows: int) -> tuple[Modifier, np.ndarray]:
    """The modifier in the column `asked`, and each row's code."""
    if asked is None:
        return Modifier(), np.zeros(rows, np.int8)
    column = present([asked])[asked]
    name, (codes, levels) = quote(column.name), categories(column)
    if len(levels) < 2:
        raise DataError(f"The modifier {name} is constant: every row has {listing(levels)}. Leave it out.")
    if len(levels) > MOST_LEVELS and is_category(column):
        raise DataError(
            f"The modifier {name} has {len(levels):,} levels, and the limit is {MOST_LEVELS}. Merge some of them."
        )
    if len(levels) > MOST_LEVELS:
        how = phrase(
            f"pandas.qcut(data[{name}], 3) or pandas.cut",
            shell="thirds, in a new column of the file",
            r="cut(x, quantile(x, 0:3 / 3), include.lowest = TRUE)",
        )
        raise DataError(
            f"The modifier {name} is a number with {len(levels):,} values, and a modifier is a category of 2 to "
            f"{MOST_LEVELS} levels. Cut it into groups, as with {how}. Or list it among the exposures, where it can "
            "interact with the others."
        )
    return Modifier(asked, tuple(levels)), codes


def _regress(dummies: np.ndarray, x: np.ndarray, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, for columns of x scaled alike, and the residuals."""
    if intercept:
        dummies, x = dummies - dummies.mean(0), x - x.mean(0)
    x = x / np.maximum(np.sqrt((x**2).mean(0)), 1e-300)
    coefficients = np.linalg.lstsq(x, dummies)[0]
    return coefficients, dummies - x @ coefficients
