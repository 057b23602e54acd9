"""The rows that a scenario is about, as they are and as changed: the fitted ones, or those of another table."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from fbkmr_jax.design.changes import changed_profiles, covariates_after
from fbkmr_jax.design.expressions import plain_column
from fbkmr_jax.design.frames import column_names, complete_columns, take_columns
from fbkmr_jax.design.survey import read_outside, read_weights
from fbkmr_jax.design.terms.random_effects import RandomEffects
from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import categories, gaps
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.predictor import Inputs
from fbkmr_jax.text.messages import option, phrase
from fbkmr_jax.text.names import MissingNamesError, counted, find_name, quote

MOST_GROUPS = 100

By: TypeAlias = str | pd.Series | None


class Population(NamedTuple):
    frame: pd.DataFrame  # the columns that are known of its rows
    before: Inputs
    after: Inputs
    moved: np.ndarray  # (n,) bool
    weights: np.ndarray  # (n,): how many people each row stands for, or 0 if it was not kept

    @classmethod
    def fitted(cls, contents: Contents, change: Mapping[str, str]) -> "Population":
        """One data set's fitted rows. A survey's weights have a mean of 1 if its population was not saved."""
        survey, weights = contents.record.survey, contents.weights
        if survey is not None:
            weights = survey.weights * (survey.population or len(weights)) / survey.weights.sum()
        with _held_by_the_fit():
            return cls._changed(contents, change, _fitted_columns(contents), Inputs.fitted(contents), weights)

    @classmethod
    def of_table(cls, contents: Contents, change: Mapping[str, str], frame: pd.DataFrame) -> "Population":
        """It is weighted if it has the column of weights that the fit had."""
        inputs, weights = Inputs.new(contents, frame), np.ones(len(frame))
        if (name := weights_in(contents, frame)) is not None:
            weights = read_weights(complete_columns(frame, [name])[name])
            if not weights.any():
                raise DataError(f"Column {quote(name)} is zero in every row, so the rows stand for nobody.")
        return cls._changed(contents, change, frame, inputs, weights)

    @classmethod
    def _changed(
        cls, contents: Contents, change: Mapping[str, str], frame: pd.DataFrame, before: Inputs, weights: np.ndarray
    ) -> "Population":
        coding = contents.coding
        changed, profiles = changed_profiles(coding, change, frame, before.profiles)

        def with_changes(names: Sequence[str]) -> pd.DataFrame:
            """A grouping's column may be absent, as in `predict`."""
            known = column_names(frame)
            present = [name for name in names if name in coding.aliases or find_name(name, known) is not None]
            return pd.DataFrame(complete_columns(frame, present, coding.aliases) | changed, copy=False)

        after = before._replace(
            profiles=profiles,
            covariates=covariates_after(coding, before.covariates, frame, changed),
            term_values=[
                term.new_values(with_changes(term.reads), {}) if changed.keys() & term.reads else values
                for term, values in zip(coding.terms, before.term_values, strict=True)
            ],
        )
        return cls(frame, before, after, (after.profiles != before.profiles).any(1), weights)

    @property
    def changes_only_h(self) -> bool:
        """Whether no covariate or term reads an exposure that changes."""
        before, after = ([own.covariates, *own.term_values] for own in (self.before, self.after))
        return all(first is second for first, second in zip(before, after, strict=True))

    def inputs(self, rows: np.ndarray) -> Inputs:
        """Some rows as they are, and then those of them that moved, as changed."""
        return jax.tree.map(
            lambda before, after: np.concatenate([before[rows], after[rows[self.moved[rows]]]]), self.before, self.after
        )


def weights_column(contents: Contents) -> str | None:
    return contents.record.diagnostics.get("design", {}).get("weights")


def weights_in(contents: Contents, frame: pd.DataFrame) -> str | None:
    """The fit's column of weights, if this table has it."""
    name = weights_column(contents)
    return None if name is None or find_name(name, column_names(frame)) is None else name


def in_subpopulation(contents: Contents, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Another table's rows that are in the fit's subpopulation, and what to say of that."""
    if (name := contents.record.diagnostics.get("design", {}).get("subpopulation")) is None:
        return frame, []
    if find_name(name, column_names(frame)) is None:
        return frame, [f"The new data has no column {quote(name)}, so all its rows count as of the subpopulation."]
    if not (outside := read_outside(complete_columns(frame, [name])[name])).any():
        return frame, []
    return frame[~outside], [
        f"Left out {outside.sum():,} of the new data's {len(frame):,} rows, as outside the subpopulation "
        f"{quote(name)}. To count them too, remove that column."
    ]


def check_by_fits_one_imputation(contents: Contents, by: By) -> None:
    """The rows of a table in long form are numbered afresh, so its own index would match the wrong ones."""
    found = contents.record.diagnostics
    size = found.get("rows_per_imputation")
    if size is None and contents.record.imputations > 1 and "below_limit" not in found:  # a list, or an older fit
        size = sum(found.get(key, 0) for key in ("rows", "dropped_rows", "outside_subpopulation", "zero_weight_rows"))
    if isinstance(by, pd.Series) and size is not None and len(by) > size:
        raise DataError(
            f"{option('by')} has {len(by):,} values, and each imputation has {size:,} rows. Give a column's name, or "
            "the first imputation's values alone. If the long table's index is 0, 1, 2, ..., number them afresh "
            "with reset_index(drop=True)."
        )


def groups(populations: Sequence[Population], by: By, is_fitted: bool) -> tuple[list[str], list[list[np.ndarray]]]:
    """The levels of `by`, and for each imputation the rows that count in each of them."""
    if by is None:
        return [""], [[np.flatnonzero(own.weights)] for own in populations]
    with _held_by_the_fit(is_fitted):
        column = pd.concat([_splitting_column(own.frame, by)[own.weights > 0] for own in populations])
    if absent := int(gaps(column).sum()) // len(populations):
        raise DataError(f"{option('by')} is missing in {counted(absent, 'row')}. Give those rows a level of their own.")
    codes, levels = categories(column)
    if len(levels) > MOST_GROUPS:
        raise DataError(
            f"{option('by')} has {len(levels):,} values in {quote(column.name)}, and the limit is {MOST_GROUPS}. Cut "
            "it into groups."
        )
    each = zip(populations, np.split(codes, len(populations)), strict=True)
    found = [[np.flatnonzero(own.weights)[at == code] for code in range(len(levels))] for own, at in each]
    if empty := [level for level, *rows in zip(levels, *found, strict=True) if not all(map(len, rows))]:
        raise DataError(f"The level {quote(empty[0])} has no row in some imputations. Merge it with another.")
    return levels, found


def _splitting_column(frame: pd.DataFrame, by: str | pd.Series) -> pd.Series:
    if isinstance(by, str):
        return take_columns(frame, [by])[by]
    if not isinstance(by, pd.Series):
        raise DataError(f"{option('by')} takes one column's name{phrase(', or a pandas Series', shell='', r='')}.")
    if by.index.equals(frame.index):
        return by
    if not by.index.is_unique:
        raise DataError(f"The index of {option('by')} repeats, so it cannot be matched to the rows. Make it unique.")
    return by.reindex(frame.index)


@contextmanager
def _held_by_the_fit(is_fitted: bool = True) -> Iterator[None]:
    try:
        yield
    except MissingNamesError as error:
        if not is_fitted:
            raise
        raise DataError(
            f"{error.text} A fit holds only its exposures, modifier, groupings and plain covariates. For any other "
            f"column, give the table as {option(data=...)}."
        ) from None


def _fitted_columns(contents: Contents) -> pd.DataFrame:
    """The table's columns that can be read back from the numbers which a fit holds."""
    coding, rows, columns = contents.coding, contents.rows, {}
    for term, values in zip(coding.terms, rows.term_values, strict=True):
        if isinstance(term, RandomEffects) and len(term.grouped_by) == 1 and (name := plain_column(term.variables[-1])):
            columns[name] = pd.Categorical.from_codes(values[:, 0].astype(int), term.settings["levels"])
    if (strata := coding.strata) and len(strata.variables) == 1 and (name := plain_column(strata.variables[0])):
        columns[name] = pd.Categorical.from_codes(contents.observed.strata, strata.levels)
    coded = dict(zip(coding.covariates, rows.covariates.T, strict=True))
    for factor in coding.factors:
        if (name := plain_column(factor.expression)) is None:
            continue
        if factor.levels is None and factor.label in coded:
            columns[name] = coded[factor.label]
        elif factor.levels and all(factor.part_name(k) in coded for k in factor.parts(reduced=True)):
            codes = sum(k * coded[factor.part_name(k)] for k in factor.parts(reduced=True))
            own = pd.Categorical.from_codes(np.asarray(codes, int), factor.levels)
            columns[name] = own == "True" if set(factor.levels) == {"True", "False"} else own
    columns |= coding.modifier.as_columns(rows.level)
    for name, values in zip(coding.exposures, rows.exposures.T, strict=True):
        levels = coding.exposure_levels.get(name)
        columns[name] = values if levels is None else pd.Categorical.from_codes(values.astype(int), levels)
    columns |= {alias: columns[own] for own, alias in coding.aliases.items() if own in columns and alias not in columns}
    return pd.DataFrame(columns, contents.row_labels, copy=False)
