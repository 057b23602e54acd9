"""Matching the names that a user types to the names that the data has."""

import difflib
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from fbkmr_jax.errors import DataError


class MissingNamesError(DataError):
    """Some names were not found."""

    absent: Sequence[str] = ()


def fold(name: str) -> str:
    """A name without the differences that a reader would not see or mind: case, spacing, composed accents."""
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()


def quote(value: object) -> str:
    """A name or value for a message: quoted, short, and with control characters spelt out."""
    text = str(value)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quoted values for a message, cut short if there are many."""
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(quote(item) for item in items[:most]) + rest


def counted(count: int, noun: str) -> str:
    """For example "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def find_name(name: str, available: Sequence[str], what: str = "column") -> int | None:
    """The position of a name, or None. An exact match wins; failing that, case and spacing are ignored."""
    found = [i for i, candidate in enumerate(available) if candidate == name]
    if not found:
        folded = fold(name)
        found = [i for i, candidate in enumerate(available) if fold(candidate) == folded]
    if len(found) < 2:
        return found[0] if found else None
    spellings = dict.fromkeys(available[i] for i in found)
    if len(spellings) == 1:
        places = ", ".join(str(i + 1) for i in found)
        raise DataError(
            f"The name {quote(name)} is duplicated: {what}s {places} all have it. Rename or remove all but one."
        )
    raise DataError(
        f"{quote(name)} is ambiguous: the {what}s {listing(spellings)} differ only in case or spacing. "
        "Spell it exactly as one of them."
    )


def match_names(names: Sequence[str], available: Sequence[str], what: str = "column") -> list[int]:
    """The position of each name. One error lists all that are absent, each with the nearest name."""
    found = [find_name(name, available, what) for name in names]
    absent = [name for name, position in zip(names, found, strict=True) if position is None]
    if not absent:
        return [position for position in found if position is not None]
    unclaimed = {fold(candidate): candidate for i, candidate in enumerate(available) if i not in found}
    described = []
    for name in dict.fromkeys(absent):
        near = _nearest(fold(name), unclaimed)
        described.append(quote(name) + (f" (did you mean {quote(unclaimed[near])}?)" if near else ""))
    computed = any(sign in name for name in absent for sign in "<>=*/(")
    error = MissingNamesError(
        f"Missing {what}{'s' if len(described) > 1 else ''}: {', '.join(described)}. "
        + ("Put an expression's values in a column, and give its name. " if computed and what == "column" else "")
        + f"The {what}s are {listing(available, 30) or 'none'}."
    )
    error.absent = absent
    raise error


def _nearest(name: str, candidates: Collection[str]) -> str | None:
    """A likely slip of the keys. Short names that differ by a letter, as sex and SES do, are different things."""
    close = difflib.get_close_matches(name, candidates, n=1, cutoff=0.7) or [
        near for near in difflib.get_close_matches(name, candidates) if near in name or name in near
    ]
    return close[0] if close else None


def name_list(names: object, option: str) -> list[str]:
    """One name or several, as a list of text."""
    if isinstance(names, str):
        return [names]
    if isinstance(names, set | frozenset):
        return sorted(map(str, names))  # a set's order changes from run to run, and the draws would with it
    if isinstance(names, Iterable) and getattr(names, "ndim", 1) == 1:
        items = list(names)
        if all(isinstance(item, str) or hasattr(item, "__index__") for item in items):
            return [str(item) for item in items]
    raise DataError(f"{option} takes column names, such as ['a', 'b'], not {type(names).__name__} values.")
