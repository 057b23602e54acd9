"""The base of the model's parts."""

from dataclasses import MISSING, dataclass, field, replace
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

# Parts run in JAX on traced arrays and in NumPy on plain ones, and no type checker knows what the two have in common.
Array = Any


def static(*, default: Any = MISSING) -> Any:
    """A field that is no array. A program is compiled for each of its values."""
    return field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Part:
    """Every subclass is a frozen dataclass and a pytree, so it can be passed to a compiled function."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))

    def replace(self, **changes: object) -> Self:
        return replace(self, **changes)  # type: ignore[type-var]

    def on_host(self) -> Self:
        """With NumPy's float64 for every number. JAX arrays would lose their precision on the way to a worker."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), self)
