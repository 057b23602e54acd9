"""Completed data sets: finding them in what the user gave, and coding them all alike."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.design.frames import Prepared, as_frame, column_names, take_columns
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.errors import DataError, unavailable
from fbkmr_jax.reading.columns import categories, row_name
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted, fold, listing, match_names, quote

MAX_IMPUTATIONS = 200
# As mice, SAS, Stata's mi and ice, and SPSS name them.
NUMBER_COLUMNS = (".imp", "_imputation_", "_mi_m", "_mj", "imputation_")
ID_COLUMNS = (".id", "_mi_id", "_mi")

DesignOf = Callable[[Prepared], Design]


@dataclass(frozen=True)
class Completed:
    """One table, or several imputations of it with the same rows and columns."""

    tables: dict[str, Prepared]  # by the imputation's number
    cautions: list[str] = field(default_factory=list)
    below_limit: dict[str, float] = field(default_factory=dict)  # the share of each exposure that was imputed here


def read_completed(data: Any, imputation: str | None) -> Completed:
    """The data sets in a list, in a table in long form, or else the one table."""
    if isinstance(data, Completed):
        return data
    if _is_list_of_tables(data):
        if imputation is not None:
            raise DataError(
                f"{option('imputation')} numbers the data sets within one long table, and the data is a list of "
                "tables. Leave it out."
            )
        return _checked({str(k): Prepared(as_frame(table), []) for k, table in enumerate(data, 1)})
    whole = data if isinstance(data, Prepared) else Prepared(as_frame(data), [])
    if imputation is None:
        return Completed({"1": whole}, _looks_long(whole.frame))
    return _checked({number: replace(whole, frame=frame) for number, frame in _parts(whole.frame, imputation).items()})


def common_designs(completed: Completed, design_of: DesignOf) -> dict[str, Design]:
    """Each table's design, under the coding of the stacked rows. The first has the cautions about them all."""
    own = {}
    for number, table in completed.tables.items():
        with naming_imputation(number, len(completed.tables)):
            own[number] = design_of(table)
    cautions = [*completed.cautions, *merged_messages({number: design.cautions for number, design in own.items()})]
    first, table = next(iter(completed.tables.items()))
    designs = own
    if len(own) > 1:
        _check_same_rows_kept(own)
        frames = [each.frame for each in completed.tables.values()]
        stacked, rows = design_of(replace(table, frame=pd.concat(frames, ignore_index=True))), len(own[first].outcome)
        designs = {
            number: _recoded(number, design, stacked, slice(k * rows, (k + 1) * rows))
            for k, (number, design) in enumerate(own.items())
        }
    return designs | {first: replace(designs[first], cautions=cautions)}


@contextmanager
def naming_imputation(number: str, count: int) -> Iterator[None]:
    """Say which of several imputations an error of this block is about."""
    try:
        yield
    except DataError as error:
        if count == 1:
            raise
        raise DataError(f"In imputation {number}: {error.text}") from None


def merged_messages(messages: Mapping[str, Sequence[str]]) -> list[str]:
    """Each imputation's messages, with those that differ only in their figures said once."""
    alike: dict[str, list[tuple[str, str]]] = {}
    for number, texts in messages.items():
        for text in texts:
            # Digits that belong to a name, as in 'z1', tell messages apart.
            shape = re.sub(r"('[^']*')|-?\d[\d.,]*(?:e[+-]?\d+)?", lambda found: found[1] or "#", text)
            alike.setdefault(shape, []).append((number, text))
    merged = []
    for found in alike.values():
        numbers, texts = (list(dict.fromkeys(values)) for values in zip(*found, strict=True))
        if len(found) == len(texts) * len(messages):
            merged += texts
        else:
            others = f" (and likewise in {', '.join(numbers[1:])})" if numbers[1:] else ""
            merged += [f"In imputation {number}{others}: {text}" for number, text in found if number == numbers[0]]
    return merged


def _is_list_of_tables(data: Any) -> bool:
    if not isinstance(data, list | tuple) or not data:
        return False
    return all(isinstance(table, str | os.PathLike) or hasattr(type(table), "columns") for table in data)


def _looks_long(frame: pd.DataFrame) -> list[str]:
    return [
        f"Column {quote(name)} seems to number imputed data sets, and their rows are fitted as if they were different "
        f"people, so the intervals are too narrow. Pass {option(imputation=name)}."
        for position, name in enumerate(column_names(frame))
        if fold(name) in NUMBER_COLUMNS and frame.iloc[:, position].nunique() > 1
    ]


def _parts(frame: pd.DataFrame, imputation: object) -> dict[str, pd.DataFrame]:
    """The completed data sets of a long table. Number 0 is the incomplete original."""
    if not isinstance(imputation, str):
        remedy = f"Name the column that numbers the data sets. A count belongs to {option('imputations')}."
        raise unavailable("imputation", imputation, remedy)
    name = column_names(frame)[match_names([imputation], column_names(frame))[0]]
    column = take_columns(frame, [name])[name]
    codes, numbers = categories(column)
    if len(blank := np.flatnonzero(codes < 0)):
        raise DataError(
            f"The imputation column {quote(name)} is blank in {counted(len(blank), 'row')}, such as "
            f"{row_name(column.index, blank[0])}. Number every row, with 0 for the incomplete original."
        )
    if len(numbers) > MAX_IMPUTATIONS + 1:
        raise DataError(
            f"The imputation column {quote(name)} has {len(numbers):,} values, and the limit is {MAX_IMPUTATIONS} "
            "imputations. Name the column that numbers the data sets, not the rows."
        )
    parts = {number: frame[codes == code] for code, number in enumerate(numbers)}
    if frame.index.equals(pd.RangeIndex(len(frame))):
        parts = {number: part.reset_index(drop=True) for number, part in parts.items()}
    original = parts.pop("0", None)
    if not parts:
        raise DataError(f"Column {quote(name)} is 0 in every row, so the data holds only the incomplete original.")
    number, first = next(iter(parts.items()))
    if original is not None and len(first) < len(original):
        raise DataError(
            f"The original (number 0) has {len(original):,} rows, and imputation {number} only {len(first):,}. Each "
            "imputation must hold every row: in Stata, run 'mi convert flong' first. If rows were left out on "
            "purpose, remove the original too."
        )
    return parts


def _checked(tables: dict[str, Prepared]) -> Completed:
    (first, model), *rest = tables.items()
    if not rest:
        return Completed(
            tables, ["The data holds one imputation, so the intervals leave out imputation's uncertainty."]
        )
    if len(tables) > MAX_IMPUTATIONS:
        raise DataError(f"There are {len(tables):,} imputations, and the limit is {MAX_IMPUTATIONS}. Use fewer.")
    names, rows = column_names(model.frame), len(model.frame)
    aligned = {first: model}
    for number, table in rest:
        frame, own = table.frame, column_names(table.frame)
        if odd := [name for name in dict.fromkeys([*names, *own]) if names.count(name) != own.count(name)]:
            raise DataError(
                f"Imputations {first} and {number} differ in the columns {listing(odd)}. Give each the same columns."
            )
        if len(frame) != rows:
            raise DataError(
                f"Imputation {number} has {counted(len(frame), 'row')}, and imputation {first} has {rows:,}. Each "
                "must hold the same rows, so restrict the sample before imputing, or by a column that is not imputed."
            )
        frame = frame.iloc[:, np.argsort(own, kind="stable")[np.argsort(np.argsort(names, kind="stable"))]]
        frame = _in_order_of(model.frame, frame, f"Imputations {first} and {number}")
        aligned[number] = replace(table, frame=frame.set_axis(model.frame.index).set_axis(model.frame.columns, axis=1))
    return Completed(aligned)


def _in_order_of(model: pd.DataFrame, frame: pd.DataFrame, both: str) -> pd.DataFrame:
    """Rows are matched by an ID column of the imputing software, by an index that is only reordered, or by place."""
    for position, name in enumerate(column_names(model)):
        wanted, own = (pd.Index(table.iloc[:, position]) for table in (model, frame))
        if fold(name) in ID_COLUMNS and wanted.is_unique:
            if len(lacking := wanted[~wanted.isin(own)]):
                raise DataError(
                    f"{both} differ in their rows: the second lacks {listing(lacking, 4)} of the column {quote(name)}. "
                    "Each must hold the same rows."
                )
            return frame.iloc[own.get_indexer(wanted)]
    if model.index.is_unique and model.index.isin(frame.index).all():
        return frame.iloc[frame.index.get_indexer(model.index)]
    return frame


def _check_same_rows_kept(designs: Mapping[str, Design]) -> None:
    (first, model), *rest = designs.items()
    for number, design in rest:
        if not design.index.equals(model.index):
            raise DataError(
                f"Imputations {first} and {number} leave different rows to fit ({len(model.index):,} and "
                f"{len(design.index):,}), as when a gap is filled in only some, or an imputed column chooses the rows. "
                "Each must hold the same rows."
            )
        surveys: Any = zip(model.survey or (), design.survey or (), strict=True)
        if not all(np.array_equal(*parts) for parts in surveys):
            raise DataError(
                f"Imputations {first} and {number} differ in the survey's weights, strata or PSUs. Give each the same."
            )


def _recoded(number: str, design: Design, stacked: Design, rows: slice) -> Design:
    """One imputation's design, with its part of the stacked rows' arrays."""
    own, common = ([*each.coding.covariates, *each.coding.modifier.levels] for each in (design, stacked))
    if len(own) != len(common):
        odd = sorted({*own} ^ {*common})
        raise DataError(
            f"Imputation {number} lacks a level that another has, so they differ in the coded columns {listing(odd)}. "
            "Merge the rare level with another."
        )
    arrays = {name: getattr(stacked, name)[rows] for name in ("outcome", "exposures", "covariates", "level")}
    if stacked.index_columns is not None:
        arrays["index_columns"] = stacked.index_columns[rows]
    of_terms = tuple(values[rows] for values in stacked.term_values)
    arrays["strata"] = None if stacked.strata is None else stacked.strata[rows]
    return replace(design, coding=stacked.coding, cautions=[], term_values=of_terms, **arrays)
