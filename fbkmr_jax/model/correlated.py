"""The covariance of a level's intercept and slopes: an sd for each, and an LKJ prior on their correlations."""

import numpy as np
import numpyro.distributions as dist

from fbkmr_jax.model.parameters import Block
from fbkmr_jax.model.part import Array
from fbkmr_jax.model.terms import Covariance
from fbkmr_jax.numerics.arrays import namespace

CONCENTRATION = 2.0


class PartialCorrelations(Block):
    """Those of one coefficient with each later one, given the earlier ones, mapped from (-1, 1) to (0, 1).

    Under the LKJ prior they are independent Betas (Lewandowski, Kurowicka and Joe 2009).
    """

    @classmethod
    def blocks(cls, size: int) -> tuple[Block, ...]:
        shapes = {later: CONCENTRATION + (later - 1) / 2 for later in range(size - 1, 0, -1)}
        return tuple(cls("cor", dist.Beta(shape, shape), later) for later, shape in shapes.items())

    def describe_prior(self) -> str:
        return f"LKJ(concentration={CONCENTRATION:g})"


class Correlated(Covariance):
    """Its values are d sds, and then any partial correlations."""

    units: Array  # (d,): each loading was divided by this, so that the prior does not depend on a variable's unit

    def root(self, values: Array) -> Array:
        size = len(self.units)
        return values[..., :size, None] * self._correlation_root(values)

    def shown(self, values: Array) -> Array:
        xp, size, root = namespace(values), len(self.units), self._correlation_root(values)
        first, second = (index[: self.size - size] for index in np.triu_indices(size, 1))
        correlations = (root @ xp.swapaxes(root, -1, -2))[..., first, second]
        return xp.concatenate([values[..., :size] / self.units, correlations], axis=-1)

    def _correlation_root(self, values: Array) -> Array:
        xp, size = namespace(values), len(self.units)
        partial = xp.zeros_like(values[..., :1, None]) + np.eye(size, dtype=values.dtype)
        for k, (column, row) in zip(range(size, self.size), np.transpose(np.triu_indices(size, 1)), strict=False):
            partial = xp.where(
                np.outer(np.arange(size) == row, np.arange(size) == column), 2 * values[..., k, None, None] - 1, partial
            )
        # Each entry takes its share of the length that those before it have left.
        left = xp.cumprod(xp.sqrt(1 - xp.tril(partial, -1) ** 2), axis=-1)
        return partial * xp.concatenate([xp.ones_like(left[..., :1]), left[..., :-1]], axis=-1)
