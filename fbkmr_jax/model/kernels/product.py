"""A product of kernels, each on inputs of its own."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np
import numpyro.distributions as dist

from fbkmr_jax.model.kernels.kernel import Kernel
from fbkmr_jax.model.parameters import Block, Parameter, places
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import namespace


def product_of(first: Kernel, *others: Kernel) -> Kernel:
    """The exposures' kernel comes first."""
    return ProductKernel(sum(factor.inputs for factor in (first, *others)), (first, *others)) if others else first


class ProductKernel(Kernel):
    factors: tuple[Kernel, ...]

    def relevance_blocks(self, prior: dist.Distribution) -> tuple[Block, ...]:
        first, *others = (block for factor in self.factors for block in factor.relevance_blocks(prior))
        # Births keep redrawing the exposures' r, but not that of a factor that is sure to be in, so it is picked more.
        return first, *(block.replace(visits=self.inputs) for block in others)

    def own_blocks(self) -> tuple[Block, ...]:
        return tuple(block for factor in self.factors for block in factor.own_blocks())

    @property
    def exposures(self) -> int:
        return self.factors[0].exposures

    def typical(self, r: float) -> np.ndarray:
        return np.concatenate([factor.typical(r) for factor in self.factors])

    def shown(self, r: np.ndarray) -> np.ndarray:
        return namespace(r).concatenate([factor.shown(r[..., own]) for factor, _, own in self._parts()], axis=-1)

    def parameters(self, names: Sequence[str]) -> list[Parameter]:
        return [
            row if row.input is None else row._replace(input=inputs.start + row.input)
            for factor, inputs, _ in self._parts()
            for row in factor.parameters(names[inputs])
        ]

    @property
    def is_product(self) -> bool:
        return all(factor.is_product for factor in self.factors)

    def between(self, a: Array, b: Array, r: Array) -> Array:
        first, *others = (f.between(a[..., inputs], b[..., inputs], r[..., own]) for f, inputs, own in self._parts())
        return prod(others, start=first)

    def to_one(self, by_input: Array, profile: Array, r: Array) -> Array:
        return prod(f.to_one(by_input[inputs], profile[inputs], r[..., own]) for f, inputs, own in self._parts())

    @property
    def normals(self) -> int:
        return sum(factor.normals for factor in self.factors)

    def spectrum(self, normals: np.ndarray) -> tuple[np.ndarray, Array]:
        shares = places([factor.normals for factor in self.factors])
        each = [factor.spectrum(normals[:, share]) for factor, share in zip(self.factors, shares, strict=True)]
        return np.concatenate([frequencies for frequencies, _ in each], axis=1), prod(weights for _, weights in each)

    def angles(self, frequencies: Array, profiles: Array, r: Array) -> Array:
        shares = places([factor.frequencies for factor in self.factors])
        return sum(
            factor.angles(frequencies[..., share, :], profiles[..., inputs], r[..., own])
            for (factor, inputs, own), share in zip(self._parts(), shares, strict=True)
        )

    def _parts(self) -> Iterator[tuple[Kernel, slice, np.ndarray]]:
        """Each factor, with its columns of z and its entries of r."""
        inputs = places([factor.inputs for factor in self.factors])
        own = places([factor.size - factor.inputs for factor in self.factors], self.inputs)
        return ((factor, a, np.r_[a, b]) for factor, a, b in zip(self.factors, inputs, own, strict=True))
