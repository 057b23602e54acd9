"""Reading a column that says whether an event happened."""

import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import as_text, categories, find_level, looks_like_number, row_name
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted, fold, listing, quote

# Codings that mean the same to everyone, as (no event, event). 1/2 is not one: NHANES has 1 for yes.
_PLAIN = (("0", "1"), ("0.0", "1.0"), ("false", "true"), ("no", "yes"))


def two_valued(values: np.ndarray) -> bool:
    """Whether the numbers, (n,), take two values at most."""
    return bool(((values == values.min()) | (values == values.max())).all())


def binary_outcome(column: pd.Series, event: object, all_may_be_events: bool = False) -> tuple[np.ndarray, str]:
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
    if len(levels) == 1 and all_may_be_events:
        plain = event is None and any(fold(levels[0]) == pair[1] for pair in _PLAIN)
        if plain or (event is not None and find_level(event, levels) is not None):
            return np.ones(len(codes)), levels[0]
        raise DataError(
            f"The outcome {name} has no events: every row has {quote(levels[0])}. If that is the event, pass "
            f"{option(event=levels[0])}."
        )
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
