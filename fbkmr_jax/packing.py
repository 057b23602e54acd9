"""Nested values as JSON plus plain arrays, so that files need no pickle."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def pack(value: Any, arrays: dict[str, np.ndarray], name: str = "value") -> Any:
    """A JSON-ready outline of named tuples, dicts, lists and scalars. Their arrays are put in `arrays`."""
    if isinstance(value, np.ndarray | np.generic):
        arrays[name] = np.asarray(value)
        return {"array": name}
    if hasattr(value, "_fields"):
        fields = {field: pack(getattr(value, field), arrays, f"{name}.{field}") for field in value._fields}
        return {"type": type(value).__name__, "fields": fields}
    if isinstance(value, dict):
        return {"dict": [[key, pack(item, arrays, f"{name}.{i}")] for i, (key, item) in enumerate(value.items())]}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [pack(item, arrays, f"{name}.{i}") for i, item in enumerate(value)]}
    return value


def unpack(outline: Any, arrays: Mapping[str, Any], types: Iterable[type]) -> Any:
    """Undo `pack`, building no named tuple but those of these types."""
    known = {kind.__name__: kind for kind in types}

    def build(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "array" in node:
            return np.asarray(arrays[node["array"]])[()]
        if "type" in node:
            return known[node["type"]](**{field: build(item) for field, item in node["fields"].items()})
        if "dict" in node:
            return {key: build(item) for key, item in node["dict"]}
        return list(map(build, node["list"])) if "list" in node else tuple(map(build, node["tuple"]))

    return build(outline)
