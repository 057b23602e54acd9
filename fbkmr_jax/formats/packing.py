"""Nested records as named arrays and a JSON outline, so that files need no pickle."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from fbkmr_jax.design.terms import TERMS
from fbkmr_jax.errors import DataError
from fbkmr_jax.formats.schema import RECORDS
from fbkmr_jax.model.kernels import FACTORS, KERNELS
from fbkmr_jax.solvers import SOLVERS
from fbkmr_jax.text.names import quote

# Parts that users may add to are known by the names under which they are listed, and hold their fields by name.
LISTS: dict[str, Mapping[str, type]] = {
    "kernel": KERNELS,
    "factor of a kernel": FACTORS,
    "term": TERMS,
    "solver": SOLVERS,
}
_KINDS = {kind: (name, stored.split()) for name, (kind, stored) in RECORDS.items()}

# Makes today's record from the name and fields of one in an older format.
Upgrade = Callable[..., Any]


def pack(value: Any, arrays: dict[str, np.ndarray], name: str = "value") -> Any:
    """The outline of records, dicts, lists and scalars. Their arrays are put in `arrays`."""
    if isinstance(value, np.ndarray | np.generic):
        arrays[name] = np.asarray(value)
        return {"array": name}
    if value is None or isinstance(value, str | int | float):
        return value
    if type(value) in _KINDS:
        record, names = _KINDS[type(value)]
        items = value if isinstance(value, tuple) else [getattr(value, field.name) for field in fields(value)]
        return {
            "record": record,
            "fields": {n: pack(v, arrays, f"{name}.{n}") for n, v in zip(names, items, strict=True)},
        }
    if type(value) is dict:
        return {"dict": [[key, pack(item, arrays, f"{name}.{i}")] for i, (key, item) in enumerate(value.items())]}
    if type(value) in (list, tuple):
        return {type(value).__name__: [pack(item, arrays, f"{name}.{i}") for i, item in enumerate(value)]}
    kind = value if isinstance(value, type) else type(value)
    listed = next(([noun, key] for noun, parts in LISTS.items() for key, part in parts.items() if part is kind), None)
    if listed is None:
        raise TypeError(f"A file cannot hold {kind.__name__}, which is not in the schema or among the listed parts.")
    if value is kind:
        return {"listed": listed}
    own = {field.name: pack(getattr(value, field.name), arrays, f"{name}.{field.name}") for field in fields(value)}
    return {"listed": listed, "fields": own}


def unpack(outline: Any, arrays: Mapping[str, np.ndarray], upgrade: Upgrade) -> Any:
    """Undo `pack`. Nothing is built but what the schema and the lists name."""

    def build(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        own = {field: build(item) for field, item in node.get("fields", {}).items()}
        if "array" in node:
            return np.asarray(arrays[node["array"]])[()]
        if "record" in node:
            kind, names = RECORDS[node["record"]]
            return kind(*(own[name] for name in names.split()[: len(own)]))
        if "listed" in node:
            part = listed_part(*node["listed"])
            return part(**own) if "fields" in node else part
        if "type" in node:
            return upgrade(node["type"], own)
        if "dict" in node:
            return {key: build(item) for key, item in node["dict"]}
        return list(map(build, node["list"])) if "list" in node else tuple(map(build, node["tuple"]))

    return build(outline)


def listed_part(noun: str, name: str) -> type:
    if name not in LISTS[noun]:
        raise DataError(
            f"The file needs the {noun} {quote(name)}, which this release does not have. Run the code that adds it "
            "first, or upgrade fbkmr_jax."
        )
    return LISTS[noun][name]
