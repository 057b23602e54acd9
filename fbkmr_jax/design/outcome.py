"""Reading the outcome as its family takes it, with its offset or times."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design.exposures import category_as_measurement
from fbkmr_jax.design.expressions import column_expression, columns_of, evaluate, translate
from fbkmr_jax.design.frames import Columns
from fbkmr_jax.errors import DataError
from fbkmr_jax.families.family import Family, Source
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.reading.columns import is_time, numbers
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import find_name, quote


class Offset(NamedTuple):
    text: str  # as asked for
    expression: str  # as stored

    @property
    def columns(self) -> list[str]:
        return columns_of(self.expression)

    def values(self, columns: Columns) -> np.ndarray:
        """(n,), all finite."""
        state: dict[str, object] = {}
        result = evaluate(self.expression, columns, state, learn=True)
        if state:
            raise DataError(f"The offset {quote(self.text)} must depend on each row alone. Compute it as a column.")
        values = numbers(result) if isinstance(result, pd.Series) else np.asarray(result, np.float64)
        Source({"offset": self.text}, columns[self.columns[0]].index).refuse(
            ~np.isfinite(values), "offset", values, "undefined or infinite",
            "A row with no time at risk says nothing about a rate: leave it out, or correct it.",
        )  # fmt: skip
        return values


class Response(NamedTuple):
    observed: Observed
    event: str | None
    cautions: list[str]


def read_offset(text: object, available: Sequence[str]) -> Offset:
    """From a column's name, or an expression such as "log(years)"."""
    if not isinstance(text, str):
        hint = " For arrays, call fit_arrays(y, Z, X, offset=...)." if hasattr(text, "shape") else ""
        raise DataError(
            f"{option('offset')} must be a column's name or an expression, not {type(text).__name__}.{hint}"
        )
    if (position := find_name(text, available)) is not None:
        return Offset(available[position], column_expression(available[position]))
    try:
        expression, category = translate(text, available)
    except DataError as error:
        raise DataError(
            f"Cannot use {option(offset=text)}, which is read as a formula's terms are. {error.text}"
        ) from None
    if category is not None:
        raise DataError(f"The offset {quote(text)} is a category. Give numbers, such as {option(offset='log(years)')}.")
    return Offset(text, expression)


def read_response(
    family: Family, names: Mapping[str, str], offset: Offset | None, event: object, take: Callable[[list[str]], Columns]
) -> Response:
    """`names` has the columns of "outcome", and of any "time" and "entry". `take` gives columns without gaps."""
    columns = take(list(dict.fromkeys([*names.values(), *(offset.columns if offset else ())])))
    column = columns[names["outcome"]]
    y, event_text, cautions = family.read(column, event)
    if event_text is None:
        cautions = [*category_as_measurement(column, "outcome"), *cautions]
    times = {role: _times(columns[name], role) for role, name in names.items() if role != "outcome"}
    observed = Observed(y, np.ones(len(y)), offset.values(columns) if offset else np.zeros(len(y)), **times)
    source = Source({**names, "offset": offset.text if offset else ""}, column.index)
    return Response(observed, event_text, [*cautions, *family.check(observed, source)])


def _times(column: pd.Series, role: str) -> np.ndarray:
    if is_time(column):
        raise DataError(
            f"The {role} {quote(column.name)} holds dates or durations. Give a number, such as the days since "
            "enrolment or the age."
        )
    return numbers(column).copy()
