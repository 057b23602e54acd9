"""NumPyro's distributions, with their fields in a fixed order.

NumPyro flattens them in the order of a set, which changes from process to process. A program compiled in one would
miss the cache in the next, or worse, take a Gamma's rate for its shape.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
from numpyro.distributions import Distribution


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ordered:
    data: dict[str, Any]
    kind: Any = field(metadata={"static": True})
    static: tuple[tuple[str, Any], ...] = field(metadata={"static": True})


def ordered(tree: Any) -> Any:
    def order(node: Any) -> Any:
        if not isinstance(node, Distribution) or type(node).tree_flatten is not Distribution.tree_flatten:
            return node
        kind, (data, static) = type(node), node.tree_flatten()
        named = dict(zip(kind.gather_pytree_data_fields(), ordered(data), strict=True))
        return Ordered(named, kind, tuple(sorted(zip(kind.gather_pytree_aux_fields(), static, strict=True))))

    return jax.tree.map(order, tree, is_leaf=lambda node: isinstance(node, Distribution))


def restored(tree: Any) -> Any:
    def restore(node: Any) -> Any:
        if not isinstance(node, Ordered):
            return node
        static = tuple(dict(node.static)[name] for name in node.kind.gather_pytree_aux_fields())
        return node.kind.tree_unflatten(
            static, tuple(restored(node.data[name]) for name in node.kind.gather_pytree_data_fields())
        )

    return jax.tree.map(restore, tree, is_leaf=lambda node: isinstance(node, Ordered))
