"""Blocks of parameters. The chain's state, the summary, ArviZ, the saved fit and `bkmr_model` all follow from them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from numpyro.distributions.transforms import biject_to

from fbkmr_jax.model.part import Array, Part, static
from fbkmr_jax.model.priors import InverseUniform, describe


class Parameter(NamedTuple):
    """A row of the summary, which is named `name[label]`."""

    name: str
    label: str | None = None
    dimension: str | None = None  # of ArviZ, along which the labels of one name lie; None for a scalar
    input: int | None = None  # the kernel's input that it belongs to, without which it is constant
    in_outcome_units: bool = False  # the sampler has it in units of sigma

    @property
    def title(self) -> str:
        return self.name if self.label is None else f"{self.name}[{self.label}]"


class Block(Part):
    """`size` numbers with one name and one prior. The chain moves them on the real line."""

    name: str = static()
    prior: dist.Distribution
    size: int = static(default=1)
    visits: int = static(default=1)  # how often, against the others, a move of one coordinate picks each
    in_outcome_units: bool = static(default=False)

    def constrain(self, theta: Array) -> tuple[Array, Array]:
        """The values at theta (..., size), which rise with it, and theta's log prior density."""
        if isinstance(prior := self.prior, InverseUniform):
            # r piles up against its lower bound, which a logarithm would stretch into a tail that chains stick in.
            # Through its quantiles, the prior is a standard normal.
            return 1 / (prior.low + (prior.high - prior.low) * ndtr(-theta)), jax.scipy.stats.norm.logpdf(theta)
        transform = biject_to(prior.support)
        value = transform(theta)
        return value, prior.log_prob(value) + transform.log_abs_det_jacobian(theta, value)

    def describe_prior(self) -> str:
        return describe(self.prior)

    def parameters(self, label: str | None = None, dimension: str | None = None) -> list[Parameter]:
        """Its rows in the summary. `label` is that of the term that it belongs to."""
        labels = [label] if self.size == 1 else [f"{label or ''} {k + 1}".strip() for k in range(self.size)]
        dimension = dimension or (None if labels == [None] else f"{self.name}_label")
        return [Parameter(self.name, own, dimension, in_outcome_units=self.in_outcome_units) for own in labels]


def size_of(blocks: Sequence[Block]) -> int:
    return sum(block.size for block in blocks)


def places(sizes: Sequence[int], first: int = 0) -> Iterator[slice]:
    """Where things of these sizes lie, end to end."""
    edges = np.cumsum([first, *sizes]).tolist()
    return map(slice, edges, edges[1:])
