"""The levels of a grouping, in the fitted rows and in new ones."""

import json
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.columns import categories, is_time, numbers
from fbkmr_jax.text.names import quote


def check_ids(column: pd.Series, role: str, level: str) -> None:
    """Refuse floats beyond the range in which every whole number has its own."""
    if column.dtype.kind != "f":
        return
    if np.abs(numbers(column)).max() >= 2.0 ** (np.finfo(column.to_numpy().dtype).nmant + 1):
        raise DataError(
            f"The {role} column {quote(column.name)} has IDs too long for floating point, so different {level}s may "
            "have been rounded to one. Store them as text or integers."
        )


def combined_levels(columns: Sequence[pd.Series]) -> tuple[np.ndarray, list[str]]:
    """Codes (n,) and names of the combinations that occur."""
    (codes, names), *inner = (_levels(column, is_joined=len(columns) > 1) for column in columns)
    for own, own_names in inner:
        present, codes = np.unique(codes * len(own_names) + own, return_inverse=True)
        pairs = zip(*divmod(present, len(own_names)), strict=True)
        names = [f"{names[first]}:{own_names[second]}" for first, second in pairs]
    return codes, names


def positions_among(seen: Sequence[str], fitted: Sequence[str]) -> np.ndarray:
    """Each level's position, or -1 for a new one. 1.0 and 01 find 1, unless the fit told such spellings apart."""
    positions = pd.Index(fitted).get_indexer(pd.Index(seen))
    if (positions < 0).any():
        plain = [_plainly(name) for name in fitted]
        counts = Counter(plain)
        known = {name: position for position, name in enumerate(plain) if counts[name] == 1}
        positions[positions < 0] = [known.get(_plainly(seen[j]), -1) for j in np.flatnonzero(positions < 0).tolist()]
    return positions


def _levels(column: pd.Series, is_joined: bool) -> tuple[np.ndarray, list[str]]:
    check_ids(column, "grouping", "level")
    codes, names = categories(column)
    if is_time(column):  # as a text file would spell a day
        names = [name.removesuffix(" 00:00:00") for name in names]
    if is_joined:  # else "a:b" with "c" would have the name of "a" with "b:c"
        names = [json.dumps(name, ensure_ascii=False) if ":" in name or '"' in name else name for name in names]
    return codes, names


def _plainly(name: str) -> str:
    """With each whole number spelt in one way. They stay text, since an ID may have more digits than a float."""
    if name.isdigit() and name[0] != "0":
        return name
    return re.sub(r"(?<![^:])0*(\d+)(?:\.0*)?(?![^:])", r"\1", name)
