"""Arguments that go to a device once, and stay there for all the calls that need them."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.runtime.ordering import ordered


class Held:
    """An argument of a `Call` that never changes. The device forgets it when this is forgotten."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree
        # By device and precision: the stack that it was sent in, and its place there.
        self.places: dict[Hashable, tuple[Any, int]] = {}

    @cached_property
    def signature(self) -> Hashable:
        return signature(self.tree)


def on_device(members: Sequence[Held], device: Any, floats: type) -> tuple[Any, int | None]:
    """The members as one argument of a batch, and its axis: None if they are all the same one.

    Those that are new to the device go in one stack, so that transfers do not grow with their number.
    """
    key, distinct = (device, floats), list(dict.fromkeys(members))
    if new := [held for held in distinct if key not in held.places]:
        stack = jax.device_put(canonical(ordered(stacked([held.tree for held in new])), floats), device)
        for place, held in enumerate(new):
            held.places[key] = stack, place
    stacks = {id(held.places[key][0]): held.places[key][0] for held in distinct}
    lengths = [len(jax.tree.leaves(stack)[0]) for stack in stacks.values()]
    firsts = dict(zip(stacks, np.cumsum([0, *lengths]), strict=False))
    index = np.array([firsts[id(stack)] + place for stack, place in (held.places[key] for held in members)], np.int32)
    shared = len(distinct) == 1
    return gather(list(stacks.values()), jax.device_put(index[0] if shared else index, device)), None if shared else 0


@jax.jit
def gather(stacks: list[Any], index: jax.Array) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[index], *stacks)


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def canonical(tree: Any, floats: type) -> Any:
    """With NumPy arrays for leaves, of the types that programs are compiled for."""

    def cast(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": floats, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype), copy=False)

    return jax.tree.map(cast, tree)


def signature(tree: Any) -> Hashable:
    """What arguments must share to share a program."""
    if isinstance(tree, Held):
        return tree.signature
    leaves, structure = jax.tree.flatten(tree)
    arrays = (leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves)
    return structure, tuple((array.shape, array.dtype) for array in arrays)
