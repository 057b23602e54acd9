"""What a table says of itself: as a `FitWarning`, and in `attrs["notes"]`, which the report shows under it."""

import inspect
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fbkmr_jax.errors import FitWarning
from fbkmr_jax.text.messages import phrase, spell
from fbkmr_jax.text.names import counted

NAMED_REASONS = 4
_EACH_ROW = f"{phrase('fit.outside()', r='The method outside()')} marks each one."


def warn(notes: Sequence[str]) -> None:
    """From the caller's own line, however deep in the package the note arose."""
    package, frame, depth = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    for note in notes:
        warnings.warn(FitWarning(note), stacklevel=depth)


def noted(table: pd.DataFrame, notes: Sequence[str], quietly: bool = False) -> pd.DataFrame:
    """The table, with these notes after any that it has."""
    if not quietly:
        warn(notes)
    if notes:
        table.attrs["notes"] = [*table.attrs.get("notes", ()), *map(spell, notes)]
    return table


def outside_note(located: pd.DataFrame, noun: str = "profile", which: str = _EACH_ROW) -> list[str]:
    """A note if any row of `Support.locate` is outside. `which` says where to find them."""
    reasons = located["reason"][located["outside"]].value_counts()
    if not (count := int(reasons.sum())):
        return []
    listed = [f"{reason} ({times:,})" if count > 1 else str(reason) for reason, times in reasons.items()]
    more = ["and more"] if len(listed) > NAMED_REASONS else []
    share = f"The {noun}" if len(located) == 1 else f"{count:,} of {counted(len(located), noun)}"
    return [
        f"{share} {'lies' if count == 1 else 'lie'} outside the fitted data: "
        f"{'; '.join(listed[:NAMED_REASONS] + more)}. An estimate there is an extrapolation: an exposure's effect "
        f"falls back towards none, and a covariate's runs on unchecked. {which}"
    ]


def furthest(located: pd.DataFrame, rows: int) -> pd.DataFrame:
    """Where each of a table's rows rests on several profiles, stacked a set at a time, the furthest of them."""
    return located.iloc[located["distance"].to_numpy().reshape(-1, rows).argmax(0) * rows + np.arange(rows)]
