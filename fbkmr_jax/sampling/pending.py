"""Random numbers that a program draws for itself, so that an accelerator is sent only their key."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.model.part import Array, Part, static

EDGE = 1e-7  # uniforms must stay inside (0, 1) in float32 too


class Normals(Part):
    """It stands in an argument for an array of standard normals, until `drawn` replaces it."""

    key: Array  # (2,) uint32
    shape: tuple[int, ...] = static()

    def draw(self, key: jax.Array) -> Array:
        return jax.random.normal(key, self.shape)


class Uniforms(Normals):
    def draw(self, key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, self.shape, minval=EDGE, maxval=1 - EDGE)


class Picks(Normals):
    choices: tuple[float, ...] = static()

    def draw(self, key: jax.Array) -> jax.Array:
        return jnp.array(self.choices)[(len(self.choices) * jax.random.uniform(key, self.shape)).astype(jnp.int32)]


def new_key(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)


def drawn(tree: Any) -> Any:
    def draw(node: Any) -> Any:
        return node.draw(jax.random.wrap_key_data(node.key, impl="threefry2x32")) if isinstance(node, Normals) else node

    return jax.tree.map(draw, tree, is_leaf=lambda node: isinstance(node, Normals))
