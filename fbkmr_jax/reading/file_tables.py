"""What every reader hands back: the tables of a file, each read only when it is wanted."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, NamedTuple

import pandas as pd

from fbkmr_jax.errors import DataError

# Keys of a frame's `attrs`.
LABELS = "labels"  # the variable label of each column that has one
LOST_ROWS = "lost_rows"  # whether a join left any out
OTHER_TABLES = "other_tables"  # the column names of each table of the file that was not read


class FileTable(NamedTuple):
    """One table of a file."""

    name: str  # empty if it has none
    read: Callable[[], pd.DataFrame]
    columns: Callable[[], list[str]] = list
    incidental: bool = False  # such as the frame inside a saved model: it is offered only if there is no other


def optional(module: str, package: str, kind: str) -> Any:
    """A reader's library, or an error that says what to install."""
    try:
        return import_module(module)
    except ImportError as error:
        raise DataError(f"{kind} files need another package. Install it with: pip install {package}") from error


def with_value_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Labels on every value mark a category; on a few, only special codes of a measurement."""
    if not labels or not column.dropna().isin(list(labels)).all():
        return column
    return pd.Series(pd.Categorical(column.map(labels), list(dict.fromkeys(labels.values()))), column.index)


def with_variable_labels(frame: pd.DataFrame, labels: Mapping[str, str | None]) -> pd.DataFrame:
    """The frame, with the labels that say something in its `attrs`."""
    if given := {name: label.strip() for name, label in labels.items() if label and label.strip()}:
        frame.attrs[LABELS] = given
    return frame
