"""Reading the outcome, for each family."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design.exposures import category_as_measurement
from fbkmr_jax.errors import DataError
from fbkmr_jax.messages import option
from fbkmr_jax.names import counted, fold, listing, quote
from fbkmr_jax.reading.columns import as_text, categories, find_level, looks_like_number, numbers, row_name

# Codings that mean the same to everyone, as (no event, event). 1/2 is not one: NHANES has 1 for yes.
_PLAIN = (("0", "1"), ("0.0", "1.0"), ("false", "true"), ("no", "yes"))


def two_valued(values: np.ndarray) -> bool:
    """Whether the numbers, (n,), take two values at most."""
    return bool(((values == values.min()) | (values == values.max())).all())


class Outcome(NamedTuple):
    values: np.ndarray  # (n,) float64
    event: str | None  # the value that counts as the event
    cautions: list[str]


def read_outcome(column: pd.Series, family: str, event: object) -> Outcome:
    """The outcome as its family takes it."""
    return _READERS[family](column, event)


def _measured(column: pd.Series, _: object) -> Outcome:
    values = numbers(column, f" For a binary outcome, pass {option(family='binomial')}.").copy()
    cautions = category_as_measurement(column, "outcome")
    if two_valued(values) and values.min() < values.max():
        cautions.append(
            f"The outcome {quote(column.name)} has only the values {values.min():g} and {values.max():g}, and is "
            f"fitted as a measurement with normal errors. For a binary outcome, pass {option(family='binomial')}."
        )
    return Outcome(values, None, cautions)


_READERS: dict[str, Callable[[pd.Series, object], Outcome]] = {
    "gaussian": _measured,
    "binomial": lambda column, event: Outcome(*binary_outcome(column, event), []),
}


def binary_outcome(column: pd.Series, event: object) -> tuple[np.ndarray, str]:
    """The outcome as 0/1, (n,) float64, and the value that counts as the event."""
    name = quote(column.name)
    codes, spellings = categories(column)
    if len(spellings) > 20:
        raise DataError(
            f"A binary outcome has two values, but {name} has {len(spellings):,}, such as {listing(spellings[:4])}. "
            f"Use {option(family='gaussian')}, or recode it."
        )
    first: dict[str, str] = {}
    for spelling in spellings:
        first.setdefault(fold(spelling), spelling)  # "Yes" and "yes" are one answer
    levels = list(first.values())
    codes = np.array([list(first).index(fold(spelling)) for spelling in spellings])[codes]
    if len(levels) == 1:
        raise DataError(f"The outcome {name} is constant: every row has {quote(levels[0])}. Both values must occur.")
    if len(levels) > 2:
        counts = np.bincount(codes)
        if len(levels) == 3 and counts[codes[0]] == 1 and not looks_like_number(levels[codes[0]]):
            raise DataError(
                f"A binary outcome has two values, but {name} has a third, {quote(levels[codes[0]])}, in "
                f"{row_name(column.index, 0)} alone. If that is a row of units under the header, delete it; "
                "else recode it."
            )
        rarest = int(counts.argmin())
        described = ", ".join(f"{quote(level)} in {counted(n, 'row')}" for level, n in zip(levels, counts, strict=True))
        raise DataError(
            f"A binary outcome has two values, but {name} has {len(levels)}: {described}. The rarest, "
            f"{quote(levels[rarest])}, is first in {row_name(column.index, int((codes == rarest).argmax()))}. "
            f"Recode it; if it means unknown, make it blank and pass {option(missing='drop')}."
        )
    if event is None:
        event = next((pair[1] for pair in _PLAIN if set(pair) == set(first)), None)
    if event is None:
        raise DataError(
            f"The outcome {name} has the values {listing(levels)}, and either could be the event. "
            f"Say which with {option(event=levels[0])} or {option(event=levels[1])}."
        )
    position = find_level(event, levels)
    if position is None:
        raise DataError(f"{option(event=as_text(event))} is not a value of {name}. Choose one of {listing(levels)}.")
    return (codes == position).astype(np.float64), levels[position]
