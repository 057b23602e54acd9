"""What a table becomes: the arrays that are fitted."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.design.coding import Coding
from fbkmr_jax.design.survey import Survey
from fbkmr_jax.families.family import Family
from fbkmr_jax.model.elimination import Elimination, choose_elimination
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.terms import TermColumns
from fbkmr_jax.reading.columns import row_name
from fbkmr_jax.text.names import quote


@dataclass(frozen=True, eq=False)
class Design:
    """The kept rows as arrays, all in the data's own units.

    Attributes
    ----------
    outcome
        (n,) float64; 0/1 if binary.
    exposures
        (n, q) float64, neither logged nor scaled: see `Coding.kernel_inputs`.
    covariates
        (n, p) float64 in C order, coded, without an intercept column.
    term_values
        Each term's `Term.values`.
    labels
        (n,) int64 codes from 0, or None. `label_names` names the labels' codes.
    index
        The frame's own index at the kept rows.
    dropped_by_column
        The gaps in each column that has any. A row with several gaps counts in each.
    cautions
        Messages about what deserves a look. They have not been raised as warnings.
    named_index
        `index`, marked if it holds positions in the user's table.
    offset, time, entry
        (n,) float64, or None.
    sampling
        The survey options that were given, and how many rows they or the lags of a series left out.
    level
        (n,) codes of the modifier's levels.
    positions
        (n,) the kept rows' places in the table, if the design was made from one.
    strata
        (n,) codes of the levels of the formula's strata(), or None.
    index_columns
        (n, all the columns of the lags and indices), or None. `exposures` has each one's mean.
    """

    coding: Coding
    outcome: np.ndarray
    exposures: np.ndarray
    covariates: np.ndarray
    term_values: tuple[np.ndarray, ...]
    labels: np.ndarray | None
    label_names: list[str]
    index: pd.Index
    dropped_rows: int
    dropped_by_column: dict[str, int]
    cautions: list[str]
    named_index: pd.Index
    level: np.ndarray
    offset: np.ndarray | None = None
    time: np.ndarray | None = None
    entry: np.ndarray | None = None
    survey: Survey | None = None
    sampling: dict[str, Any] = field(default_factory=dict)
    positions: np.ndarray | None = None
    strata: np.ndarray | None = None
    index_columns: np.ndarray | None = None

    @property
    def family(self) -> Family:
        return self.coding.outcome_family

    @property
    def observed(self) -> Observed:
        offset = np.zeros(len(self.outcome)) if self.offset is None else self.offset
        weights = np.ones(len(self.outcome)) if self.survey is None else self.survey.tempered
        return Observed(self.outcome, weights, offset, self.time, self.entry, self.strata)

    @cached_property
    def term_columns(self) -> list[TermColumns]:
        return [term.columns(values) for term, values in zip(self.coding.terms, self.term_values, strict=True)]

    @cached_property
    def elimination(self) -> Elimination:
        if self.survey is not None:  # its scores need every term as columns
            return Elimination()
        if self.strata is not None:  # they are what is eliminated
            return Elimination()
        in_subsets = [term.in_subsets for term in self.coding.terms]
        return choose_elimination(self.family, self.observed, self.term_columns, in_subsets)

    @property
    def units(self) -> np.ndarray | None:
        """(n,) codes of the sets of rows that stay together in a subset, if there are any."""
        each = zip(self.coding.terms, self.term_columns, strict=True)
        return next((columns.codes for term, columns in each if term.in_subsets), self.strata)

    @property
    def unit_words(self) -> tuple[str, str, str]:
        """What one of the `units` is called, what several are, and what names them."""
        if self.coding.strata is not None:
            return "stratum", "strata", quote(self.coding.strata.label)
        return "subject", "subjects", f"column {quote(self.coding.terms[0].label)}"

    def for_subsets(self) -> "Design":
        """With only the terms that each subset has. A random subset takes the others for noise."""
        count = sum(term.in_subsets for term in self.coding.terms)  # they come first
        coding = replace(self.coding, terms=self.coding.terms[:count])
        return (
            self
            if count == len(self.term_values)
            else replace(self, coding=coding, term_values=self.term_values[:count])
        )

    def kernel_inputs(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Some rows as the kernel sees them, with each index at its columns' mean."""
        return self.coding.kernel_inputs(self.coding.modifier.profiles(self.exposures[rows], self.level[rows]))

    def surface_inputs(self, rows: np.ndarray) -> np.ndarray:
        """Some rows as a fitted surface takes them: with the indices' columns."""
        return self.coding.kernel_inputs(self.coding.row_profiles(self, rows))

    def row_name(self, position: int) -> str:
        """A kept row, as every message names it."""
        return row_name(self.named_index, position)
