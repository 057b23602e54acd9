"""Reading the flags that hold lists, groups and formulas. Nothing that a user types is evaluated here."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress

from fbkmr_jax.design.terms.brackets import is_balanced
from fbkmr_jax.errors import DataError
from fbkmr_jax.text.names import fold, quote

_SHARE = r"(0?\.[0-9]+|0|1(\.0*)?)"
_SWITCH_WORDS = {"true": True, "all": True, "false": False, "none": False}
_NAMED_LISTS = {
    "--groups": ("group", "traffic=pm25,ec;metals=pb,cd", "a group's exposures"),
    "--lags": ("lags", "pm25=pm25_*;ozone=7", "an exposure's lags"),
    "--indices": ("index", "pcbs=pcb118,pcb153", "an index's columns"),
}


def names(texts: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The names in each use of a flag, split at commas. A text that is itself a column's name is left whole."""
    known = set(map(fold, columns))
    found = [name for text in texts for name in ([text] if fold(text) in known else _split(text))]
    return [name.strip() for name in found if name.strip()]


def switch_or_names(flag: str, texts: Sequence[str], columns: Sequence[str]) -> bool | list[str]:
    """True, False, or some exposures. A column called "all" or "none" is taken as the column."""
    words = [fold(text) for text in texts]
    if len(words) == 1 and words[0] in _SWITCH_WORDS and (words[0] == "true" or words[0] not in map(fold, columns)):
        return _SWITCH_WORDS[words[0]]
    if not (listed := names(texts, columns)):
        raise DataError(f"{flag} is empty. Name some exposures, or give it bare for all of them.")
    return listed


def selection(texts: Sequence[str], turned_off: bool, columns: Sequence[str]) -> bool | str | list[str]:
    """The `selection` option, from --selection and --no-selection."""
    if turned_off and texts:
        raise DataError("--selection and --no-selection contradict each other. Leave one out.")
    if turned_off:
        return False
    return "auto" if list(texts) in ([], ["auto"]) else switch_or_names("--selection", texts, columns)


def covariates(texts: Sequence[str], columns: Sequence[str]) -> list[str] | str:
    """Names, unless there is one text with operators or calls in it, and no comma outside its brackets."""
    known, listed = set(map(fold, columns)), list[str]()
    for name in names(texts, columns):
        # A comma in a term's brackets, as in s(east, north), ends no name.
        is_open = bool(listed) and fold(listed[-1]) not in known and not is_balanced(listed[-1])
        listed.append(f"{listed.pop()}, {name}" if is_open else name)
    if len(texts) != 1 or set(map(fold, listed)) <= known:
        return listed
    outside, removed = texts[0], 1
    while removed:
        outside, removed = re.subn(r"`[^`]*`|\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}", "", outside)
    # An unclosed bracket is a broken formula, and is best described as one.
    is_list = "," in outside and "(" not in outside
    return texts[0] if re.search(r"[-+*^:~(`{|/]|\.dt\.", texts[0]) and not is_list else listed


def groups(texts: Sequence[str], columns: Sequence[str], flag: str = "--groups") -> dict[str, list[str]] | None:
    """`traffic=pm25,ec;metals=pb,cd`, in one use of the flag or in several."""
    found, (noun, example, members) = dict[str, list[str]](), _NAMED_LISTS[flag]
    for part in (part for text in texts for part in re.findall(r'(?:"[^"]*"|[^;])+', text) if part.strip()):
        written = re.fullmatch(r"([^=]+)=(.*)", part, re.S) or re.fullmatch(r"([^:]+):(.*)", part, re.S)
        if not written or not (label := written[1].strip()):
            raise DataError(f"Cannot read the {noun} {quote(part)}. Write {flag} '{example}'.")
        if label in found:
            raise DataError(f"{flag} has the label {quote(label)} twice. List all of {members} at once.")
        found[label] = names([written[2]], columns)
    if texts and not found:
        raise DataError(f"{flag} is empty. Write {flag} '{example}', or leave it out.")
    return found or None


def lags(texts: Sequence[str], columns: Sequence[str]) -> dict[str, list[str] | int] | None:
    """As `groups`, but a whole number that names no column is the longest lag to make."""
    found: dict[str, list[str] | int] = {}
    for name, own in (groups(texts, columns, "--lags") or {}).items():
        is_count = len(own) == 1 and own[0] not in columns and re.fullmatch(r"[+-]?[0-9]{1,18}", own[0])
        found[name] = int(own[0]) if is_count else own
    return found or None


def below_limit(texts: Sequence[str], columns: Sequence[str]) -> dict[str, tuple[str | None, float | str]] | None:
    """`cd=cd_below,0.1;pb=pb_below,lod`, or `cd=0.1` without a flag; in one use of the flag or in several."""
    found: dict[str, tuple[str | None, float | str]] = {}
    for part in (part for text in texts for part in text.split(";")):
        name, _, rest = (piece.strip() for piece in part.partition("="))
        given = names([rest], columns)
        given = given[0].split(":") if len(given) == 1 and given[0] not in columns else given
        if not name or name in found or len(given) not in (1, 2):
            raise DataError(
                f"Cannot read --below-limit {quote(part)}. Name each exposure once, with its flag column and its limit "
                "(a number or a column), as in --below-limit cadmium=cadmium_below,0.1."
            )
        limit: float | str = given[-1]
        with suppress(ValueError):
            limit = float(limit)
        found[name] = (given[0] if len(given) == 2 else None, limit)
    return found or None


def subsets(text: str) -> int | str:
    """A count, or else "auto" or a column's name."""
    return int(text) if re.fullmatch(r"\s*[+-]?[0-9]{1,18}\s*", text) else text


def change(text: str) -> list[float]:
    """Two quantiles, as 0.25,0.75."""
    if not re.fullmatch(rf"{_SHARE},{_SHARE}", text.replace(" ", "")):
        raise DataError(f"Cannot read --change {quote(text)}. Give two quantiles from 0 to 1, as in --change 0.1,0.9.")
    return [float(part) for part in text.replace(" ", "").split(",")]


def _split(text: str) -> list[str]:
    return next(csv.reader([re.sub(r"[\r\n]+", " ", text)], skipinitialspace=True), [])
