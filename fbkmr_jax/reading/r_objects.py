"""R's saved objects as a tree of plain values. Nothing in the file is run, and only what is asked for is converted."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fbkmr_jax.reading.file_tables import optional

# The type codes of "R Internals".
PAIRS, LOGICAL, INTEGER, REAL, TEXT, LIST, WEAK_REFERENCE, RAW = 2, 10, 13, 14, 16, 19, 23, 24
COMPACT, PACKAGE, NAMESPACE, BASE_NAMESPACE, UNBOUND, GLOBAL, REFERENCE = 238, 248, 249, 250, 252, 253, 255
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_IN_BYTECODE = (2, 6, 21, 239, 240, 243, 244)  # for these the library has read the code already
_LATIN1, _UTF8 = 1 << 2, 1 << 3
_PARSERS = {b"X": ("_xdr", "ParserXDR"), b"A": ("_ascii", "ParserASCII"), b"B": ("_binary", "ParserBinary")}


class RValue:
    """One object: its type code `kind`, and on demand its attributes and values."""

    def __init__(self, node: Any, encoding: str) -> None:
        while node.info.type.value == REFERENCE:
            node = node.referenced_object
        self.node, self.encoding, self.kind = node, encoding, node.info.type.value
        self._attributes = node.attributes
        self._form = ""
        if self.kind == COMPACT:  # such as 1:n, which is saved as its ends
            description, state, self._attributes = node.value
            form, _, kind = (value for _, value in RValue(description, encoding).pairs())
            self._form, self._state, self.kind = form.symbol(), RValue(state, encoding), int(kind.values()[0])

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return {} if self._attributes is None else dict(RValue(self._attributes, self.encoding).pairs())

    def attribute(self, name: str) -> list[Any]:
        """An attribute's values; none if it is absent or no vector."""
        found = self.attributes.get(name)
        return list(found.values()) if found and found.kind in (LOGICAL, INTEGER, REAL, TEXT) else []

    def symbol(self) -> str:
        return self._text(self.node.value) or ""

    def pairs(self) -> Iterator[tuple[str, "RValue"]]:
        """The names and items of a list or pairlist. Names may be empty or repeated."""
        if self.kind == LIST:
            items = self.values()
            yield from zip([name or "" for name in self.attribute("names")] or [""] * len(items), items, strict=True)
        node = self.node
        while node.info.type.value == PAIRS:
            item, rest = node.value
            yield RValue(node.tag, self.encoding).symbol() if node.tag else "", RValue(item, self.encoding)
            node = rest

    def values(self) -> Any:
        """A masked or plain array of numbers, a list of text and None, or a list of objects."""
        if self._form:
            return self._expanded()
        if self.kind == TEXT:
            return [self._text(item) for item in self.node.value]
        return [RValue(item, self.encoding) for item in self.node.value] if self.kind == LIST else self.node.value

    def _expanded(self) -> Any:
        if self._form in ("compact_intseq", "compact_realseq"):
            length, start, step = self._state.values()
            return (start + step * np.arange(length)).astype(np.int32 if self.kind == INTEGER else float)
        if self._form != "deferred_string" and not self._form.startswith("wrap_"):
            raise NotImplementedError(f"it is stored as {self._form}")
        values = next(self._state.pairs())[1].values()
        if self._form != "deferred_string":
            return values
        return [None if np.isnan(number) else f"{number:.15g}" for number in floats(values)]

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        marked = "utf-8" if node.info.gp & _UTF8 else "latin-1" if node.info.gp & _LATIN1 else self.encoding
        return node.value.decode(marked, "backslashreplace")


def floats(values: Any) -> np.ndarray:
    """R's numbers as float64, with a quiet NaN for each kind of NA."""
    with np.errstate(invalid="ignore"):
        array = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
        return np.where(np.isnan(array), np.nan, array)


def parse(content: bytes, encoding: str | None) -> RValue:
    """The object of an rds file, or the pairlist of an RData file's objects."""
    library = optional("rdata", "rdata", "R").parser
    if content.startswith(b"RD"):
        content = content[content.index(b"\n") + 1 :]
    module, name = _PARSERS[content[:1]]
    base = getattr(optional(f"rdata.parser.{module}", "--upgrade rdata", "R"), name)
    body = memoryview(content)[content.index(b"\n") + 1 :]
    parser = type("Parser", (_EveryType, base), {"library": library})(
        body, expand_altrep=False, altrep_constructor_dict={}
    )
    parsed = parser.parse_all()
    parser.check_complete()
    native = parsed.extra.encoding or "utf-8"
    try:
        b"a".decode(native, "ignore")
    except LookupError:
        native = "utf-8"
    # In R's C locale the native encoding is ASCII, and text beyond it is nearly always UTF-8.
    return RValue(parsed.object, encoding or ("utf-8" if native in ("ANSI_X3.4-1968", "US-ASCII") else native))


class _EveryType:
    """Steps over the types that rdata's parser lacks, since one of them would stop a whole workspace."""

    library: Any
    _ahead: int | None = None

    def parse_int(self: Any) -> int:
        ahead, self._ahead = self._ahead, None
        return super().parse_int() if ahead is None else ahead  # type: ignore[misc]

    def parse_R_object(self: Any, references: Any = None, repeats: Any = None, info_int: int | None = None) -> Any:
        references = [] if references is None else references
        inherited = super().parse_R_object  # type: ignore[misc]
        if info_int in _IN_BYTECODE:
            return inherited(references, repeats, info_int)
        flags = self.parse_int()
        if flags & 255 == PAIRS:
            return self._pairs(flags, references)
        if flags & 255 in (RAW, WEAK_REFERENCE):
            return self._opaque(flags, references)
        self._ahead = {PACKAGE: NAMESPACE, BASE_NAMESPACE: GLOBAL, UNBOUND: GLOBAL}.get(flags, flags)  # laid out alike
        return inherited(references)

    def _node(self: Any, kind: int, attributes: Any = None, tag: Any = None) -> Any:
        info = self.library.RObjectInfo(self.library.RObjectType(kind), False, bool(attributes), bool(tag), 0, 0)
        return self.library.RObject(info, None, attributes, tag)

    def _pairs(self: Any, flags: int, references: list[Any]) -> Any:
        """In a loop, where the library recurses once for each object of a workspace."""
        cells = []
        while flags & 255 == PAIRS:
            extras = [self.parse_R_object(references) if flags & bit else None for bit in (_HAS_ATTRIBUTES, _HAS_TAG)]
            cells.append((self._node(PAIRS, *extras), self.parse_R_object(references)))
            flags = self.parse_int()
        self._ahead = flags
        rest = self.parse_R_object(references)
        for cell, item in reversed(cells):
            cell.value, rest = (item, rest), cell
        return rest

    def _opaque(self: Any, flags: int, references: list[Any]) -> Any:
        node = self._node(flags & 255)
        if flags & 255 == WEAK_REFERENCE:
            references.append(node)
        elif hasattr(self, "_readline"):  # in text, a byte a line
            for _ in range(self.parse_int()):
                self._readline()
        else:
            self.parse_string(self.parse_int())
        if flags & _HAS_ATTRIBUTES:
            node.attributes = self.parse_R_object(references)
        return node
