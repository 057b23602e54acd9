"""The programs that read rows which stay on an accelerator. Each goes through them a block at a time.

On a CPU, `streaming` and `basis` do the same work in NumPy, which compiles nothing and skips a product's zeros.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.model.part import Array, Part, static
from fbkmr_jax.model.terms import Grouping, TermColumns
from fbkmr_jax.numerics.arrays import namespace, pad
from fbkmr_jax.solvers.basis import PIVOT_FLOOR, Basis
from fbkmr_jax.solvers.grams import Grams, GramsByLevel, LevelSums
from fbkmr_jax.solvers.noise import RowNoise
from fbkmr_jax.solvers.streaming import PaddedMixture, chunk_kernel

RANK_STEP = 32


class Features(Part):
    """A basis in one of few shapes. The features that pad it are zero."""

    mixture: PaddedMixture
    anchors: Array
    projection: Array

    @classmethod
    def of(cls, basis: Basis) -> "Features":
        size = -(-len(basis.anchors) // RANK_STEP) * RANK_STEP
        return cls(
            PaddedMixture.of(basis.mixture), pad(basis.anchors, size), pad(pad(basis.projection().T, size).T, size)
        )

    def kernel(self, z: Array) -> Array:
        return chunk_kernel(self.mixture, z, self.anchors)

    def at(self, z: Array) -> Array:
        return self.kernel(z) @ self.projection


class PaddedTerm(Part):
    codes: Array  # (n,)
    values: Array  # a grouping's loadings, or a table
    levels: int | None = static()  # a grouping's

    @classmethod
    def of(cls, term: TermColumns, length: int) -> "PaddedTerm":
        if isinstance(term, Grouping):
            return cls(pad(term.codes, length), pad(term.loadings, length), int(term.levels))
        return cls(pad(term.codes, length), term.table, None)

    def at(self, index: Array) -> Array:
        if self.levels is None:
            return self.values[self.codes[index]]
        is_level = self.codes[index, None] == jnp.arange(self.levels)
        return (is_level[..., None] * self.values[index, None]).reshape(len(index), -1)


class Columns(NamedTuple):
    """Those that no approximation changes."""

    terms: tuple[PaddedTerm, ...]
    others: Array  # (n, k)

    def at(self, index: Array) -> Array:
        return jnp.hstack([*(term.at(index) for term in self.terms), self.others[index]])


class Block(NamedTuple):
    """Rows between which and the others N is zero, padded with rows of no weight. Blocks are stacked."""

    index: Array
    noise: RowNoise


class Current(NamedTuple):
    """What may change from one pass to the next."""

    columns: Array  # (n, k), after the others
    weights: Array  # (n,); None if they are the blocks' own
    root: Array  # the grouping's; None to leave any grouping out

    def noise(self, block: Block) -> RowNoise:
        weights = block.noise.weights if self.weights is None else self.weights[block.index] * (block.index >= 0)
        return RowNoise(weights) if self.root is None else block.noise.replace(weights=weights, root=self.root)


# In every program z is (blocks, rows, inputs), in the rows' own order.
def pass_grams(
    z: Array, columns: Columns, blocks: Block, features: Features | None, current: Current, form: Grams
) -> tuple[Grams, LevelSums | None]:
    """Those of [F, the columns], in the form of some of no width. If that keeps each level's sums, they come apart."""
    apart = isinstance(form, GramsByLevel)

    def values(index: Array) -> Array:
        return jnp.hstack([_design(z, columns, features, index), current.columns[index]])

    def add(total: Grams, block: Block) -> tuple[Grams, LevelSums | None]:
        within, levels = current.noise(block).split(values(block.index))
        total = total.replace(within=total.within + within)
        if apart:
            return total, levels[0]
        return total.with_levels(levels[0], current.root) if levels else total, None

    width = jax.eval_shape(values, blocks.index[0]).shape[1]
    empty = (Grams(form.within) if apart else form).map(lambda none: jnp.zeros((*none.shape[:-1], width)))
    return jax.lax.scan(add, empty, blocks)


def pass_lines(
    z: Array,
    columns: Columns,
    blocks: Block,
    features: Features | None,
    current: Current,
    solution: tuple[Array, Array],
) -> tuple[Array, Array]:
    """`fitted_lines` in each block, where the current columns are the responses."""

    def lines(block: Block) -> tuple[Array, Array]:
        design = _design(z, columns, features, block.index)
        return fitted_lines(design, current.columns[block.index], current.noise(block), *solution)

    return jax.lax.map(lines, blocks)


def fitted_lines(
    design: Array,
    responses: Array,
    noise: RowNoise,
    coefficients: Array,
    spread: Array,
    contrasts: Callable[[Array], Array] = lambda values: values,
) -> tuple[Array, Array]:
    """A regression's predictors with the noise's effects, and their sd. `spread` is a root of its covariance."""
    if noise.effect_count:  # the effects take up part of each column
        design = design - noise.at_rows(noise.effects(design))
    xp, loadings = namespace(design), contrasts(design @ spread)
    sd = xp.sqrt(xp.einsum("ij,ij->i", loadings, loadings) + noise.effect_variance())
    return design @ coefficients + noise.at_rows(noise.effects(responses)), sd


def pass_values(z: Array, features: Features, values: Array) -> Array:
    """F @ values (rank, k)."""
    at_anchors = features.projection @ values
    return jax.lax.map(lambda block: features.kernel(block) @ at_anchors, z).reshape(-1, values.shape[1])


def pass_totals(z: Array, features: Features, counts: Array) -> Array:
    """counts @ Kbar(z, U)."""
    return jax.lax.map(lambda both: both[1] @ features.kernel(both[0]), (z, counts.reshape(z.shape[:2]))).sum(0)


def features_at(z: Array, features: Features, index: Array) -> Array:
    return features.at(_take(z, index))


def predictors(z: Array, columns: Columns, features: Features | None, values: Array, beta: Array) -> Array:
    """(draws, n), for draws of `SurfaceDraw.values` and of the columns' coefficients."""
    index = jnp.arange(len(columns.others)).reshape(z.shape[:2])
    linear = jax.lax.map(lambda block: columns.at(block) @ beta.T, index).reshape(-1, len(beta))
    return linear.T + (values if features is None else pass_values(z, features, values.T).T)


def pivot_sample(
    z: Array, mixture: PaddedMixture, index: Array, weights: Array, preference: Array, ranks: Array
) -> tuple[Array, ...]:
    """`basis.pivot` for as many ranks: the pivots, the features, what each leaves out, and whether each was needed."""
    z, variance = _take(z, index), mixture.weights.sum() + mixture.constant
    priority = jnp.where(index >= 0, weights**preference, 0)

    def add(carry: tuple[Array, Array], rank: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        features, left = carry
        row = jnp.argmax(left * priority)
        needed = left[row] > PIVOT_FLOOR * variance
        column = mixture.constant + mixture.weights @ mixture.kernel.to_one(z.T, z[row], mixture.r)
        feature = jnp.where(needed, (column - features[:, row] @ features) / jnp.sqrt(left[row]), 0)
        left = left - feature**2
        return (features.at[rank].set(feature), left), (row, weights @ jnp.maximum(left, 0), needed)

    (features, _), found = jax.lax.scan(add, (jnp.zeros((len(ranks), len(z))), jnp.full(len(z), variance)), ranks)
    return features, *found


def interpolation_losses(z: Array, features: Features, index: Array, counts: Array, r: Array) -> Array:
    """`basis.interpolation_errors` without lambda, for each row of r."""
    z, anchors, kernel = _take(z, index), features.anchors, features.mixture.kernel
    weights = features.at(z) @ features.projection.T
    weighted = weights * counts[:, None]
    gram = weighted.T @ weights

    def loss(r: Array) -> Array:
        shared, kept = (weighted * kernel.between(z, anchors, r)).sum(), gram * kernel.between(anchors, anchors, r)
        return jnp.maximum(counts.sum() - 2 * shared + kept.sum(), 0)

    return jax.lax.map(loss, r)


def padded_index(index: np.ndarray, length: int) -> np.ndarray:
    """-1 marks the padding. It reads the last row, to which no weight is then given."""
    return pad(index + 1, length) - 1


def _take(z: Array, index: Array) -> Array:
    return z.reshape(-1, z.shape[-1])[index]


def _design(z: Array, columns: Columns, features: Features | None, index: Array) -> Array:
    return jnp.hstack([*([] if features is None else [features.at(_take(z, index))]), columns.at(index)])
