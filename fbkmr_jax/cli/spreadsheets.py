"""CSV files that are safe to open in a spreadsheet."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fbkmr_jax.system.files import atomic_path

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# Where the list separator is a semicolon or a tab, a spreadsheet starts a new cell after each of them too.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def defused(value: Any) -> Any:
    """Text with an apostrophe before whatever a spreadsheet would take for a formula. Numbers stay numbers."""
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) and not _NUMBER.fullmatch(value) else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table whole or not at all. A named index becomes its first column."""
    table = table.reset_index(drop=not any(table.index.names), allow_duplicates=True)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(position, table.iloc[:, position].astype(object).map(defused))
    with atomic_path(path) as temporary:
        table.rename(columns=defused).to_csv(temporary, index=False, compression=None, errors="backslashreplace")


def diagnostics_table(diagnostics: Mapping[str, Any]) -> pd.DataFrame:
    """`name` and `value`, with a row for each item of a list and dotted names for nested entries."""
    return pd.DataFrame(_flattened("", diagnostics), columns=["name", "value"], dtype=object)


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping) and value:
        for key, item in value.items():
            yield from _flattened(f"{name}.{key}" if name else str(key), item)
    elif isinstance(value, list | tuple | Mapping):
        for item in value or [None]:
            yield from _flattened(name, item)
    else:
        yield name, value
