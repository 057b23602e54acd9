"""Cutting a formula's text, without regard to what is in brackets or quotes."""

import re
from collections.abc import Iterator
from itertools import pairwise

_TOKEN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", re.DOTALL)


def _with_depths(text: str) -> Iterator[tuple[str, int]]:
    """Each character or quoted run, and how many brackets surround it. A bracket does not surround itself."""
    depth = 0
    for token in _TOKEN.findall(text):
        depth -= token in ")]}"
        yield token, depth
        depth += token in "([{"


def unquoted(text: str) -> str:
    """With a filler for each character in quotes."""
    return "".join(token if len(token) == 1 else "#" * len(token) for token in _TOKEN.findall(text))


def outermost(text: str) -> str:
    """With a filler for each character in brackets or quotes."""
    return "".join("#" if depth else token for token, depth in _with_depths(unquoted(text)))


def is_balanced(text: str) -> bool:
    return outermost(text + ".").endswith(".")


def cut(text: str, separator: str) -> list[str]:
    """The pieces between the outermost matches of a regular expression."""
    spans = [(0, 0), *(found.span() for found in re.finditer(separator, outermost(text))), (len(text), 0)]
    return [text[start:end].strip() for (_, start), (end, _) in pairwise(spans)]


def as_call(text: str) -> tuple[str, str] | None:
    """The function, without R's `package::`, and what its brackets hold. Plain brackets have the function ""."""
    call = re.fullmatch(r"\s*(?:\w+::)?([\w.]*)\s*\((#*)\)\s*", outermost(text))
    return None if call is None else (call[1], text[call.start(2) : call.end(2)])


def outside_calls(text: str) -> str:
    """Without quotes, and without what functions and braces hold."""
    text = unquoted(text)
    while opening := re.search(r"(?<=\w)\(|\{", text):
        rest = text[opening.start() :]
        closed = re.match(r".#*.?", outermost(rest), re.DOTALL)
        text = f"{text[: opening.start()]} {rest[closed.end() if closed else 1 :]}"
    return text
