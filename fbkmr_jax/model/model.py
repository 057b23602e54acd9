"""The model, put together from its parts: predictor = offset + x'beta + the terms + h(z), with h ~ GP(lambda K_r)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.model.elimination import Elimination
from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.likelihood import Likelihood
from fbkmr_jax.model.parameters import Block, places, size_of
from fbkmr_jax.model.part import Array, Part, static
from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.model.terms import Covariance
from fbkmr_jax.numerics.arrays import namespace
from fbkmr_jax.numerics.spacing import evenly

LAMBDA = 0  # its coordinate


class Position(NamedTuple):
    """Where a chain is."""

    theta: Array  # (coordinates,): the values of `Model.blocks`, mapped to the real line
    included: Array  # (inputs,) bool; bkmr's delta, and eta in ArviZ


class Scales(NamedTuple):
    """The parameters of the outcome's covariance: one value of them, or draws along the first axis."""

    r: Array  # (`Kernel.size`,): the inputs' r, and any other parameters of the kernel
    lambda_: Array
    terms: Array = None  # the values of the terms' blocks, if they have any
    noise: Array = None  # (d, d): the root that those give the eliminated grouping, unless it is held

    @property
    def length(self) -> int:
        return len(self.lambda_)

    def take(self, index: np.ndarray | slice | int) -> "Scales":
        return jax.tree.map(lambda values: values[index], self)

    def each(self) -> list["Scales"]:
        return [self.take(i) for i in range(self.length)]

    def by_roughness(self) -> "Scales":
        return self.take(np.argsort(self.r.sum(1), kind="stable"))

    def spread(self, count: int = 24) -> "Scales":
        """A few draws that stand for all of them equally."""
        return self.by_roughness().take(evenly(count, self.length))

    def typical(self) -> "Scales":
        return jax.tree.map(lambda values: np.median(values, axis=0), self)

    @staticmethod
    def stack(each: Sequence["Scales"]) -> "Scales":
        return jax.tree.map(lambda *values: np.stack(values), *each)

    @staticmethod
    def join(parts: Sequence["Scales"]) -> "Scales":
        return jax.tree.map(lambda *values: np.concatenate(values), *parts)


class Model(Part):
    """The priors are for an outcome that has been divided by `Specification.outcome_scale`."""

    family: Likelihood = static()
    kernel: Kernel
    lambda_: Block
    relevances: tuple[Block, ...]  # an entry for each of the kernel's inputs, or one that they all share
    own: tuple[Block, ...]  # the kernel's
    terms: tuple[Covariance, ...]
    elimination: Elimination = static()
    precision_shape: Array
    precision_rate: Array
    beta_sd: Array
    inclusion: Array  # (2,), the Beta prior's parameters
    group: Array  # (inputs,), ALWAYS for one that is always kept
    selects: bool = static()

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.lambda_, *self.relevances, *self.own, *(block for term in self.terms for block in term.blocks)

    @property
    def eliminated(self) -> int | None:
        return self.elimination.term

    @property
    def coordinates(self) -> int:
        return size_of(self.blocks)

    @property
    def coordinate_of(self) -> np.ndarray:
        """That of each entry of r. Its first entries are the inputs'."""
        _, relevances, own = places([1, size_of(self.relevances), size_of(self.own)])
        return np.r_[np.resize(np.r_[relevances], self.kernel.inputs), own].astype(int)

    @property
    def term_size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def term_coordinates(self) -> slice:
        return slice(self.coordinates - self.term_size, self.coordinates)

    @property
    def is_exposure(self) -> np.ndarray:
        return np.arange(self.kernel.inputs) < self.kernel.exposures

    def constrain(self, theta: Array) -> tuple[Array, Array]:
        """Map theta (..., coordinates) to the parameters' values, and give each coordinate's log prior density."""
        blocks = zip(self.blocks, places([block.size for block in self.blocks]), strict=True)
        values, densities = zip(*(block.constrain(theta[..., place]) for block, place in blocks), strict=True)
        return jnp.concatenate(values, -1), jnp.concatenate(densities, -1)

    def scales(self, position: Position) -> Scales:
        return self.scales_of(self.constrain(position.theta)[0], position.included)

    def scales_of(self, values: Array, included: Array) -> Scales:
        """From the parameters' values (coordinates,)."""
        xp = namespace(values, included)
        r = xp.where(xp.append(included, np.ones(size_of(self.own), bool)), values[self.coordinate_of], 0)
        return self.with_terms(Scales(r, values[LAMBDA]), values[self.term_coordinates])

    def with_terms(self, scales: Scales, values: Array) -> Scales:
        if not len(values):
            return scales
        moves = self.eliminated is not None and self.terms[self.eliminated].size
        return scales._replace(terms=values, noise=self.roots(values)[self.eliminated or 0] if moves else None)

    def term_values(self, values: Array) -> list[Array]:
        """Each term's part of `Scales.terms`."""
        return [
            values[..., place] if place.stop > place.start else None for place in places([t.size for t in self.terms])
        ]

    def roots(self, values: Array) -> list[Array]:
        """Each term's R, from `Scales.terms`."""
        return [term.root(own) for term, own in zip(self.terms, self.term_values(values), strict=True)]

    def active(self, included: Array) -> Array:
        """Which coordinates are part of the model that has these inputs."""
        return jnp.ones(self.coordinates, bool).at[self.coordinate_of[: len(included)]].set(included)

    def log_prior(self, position: Position) -> Array:
        _, densities = self.constrain(position.theta)
        own = jnp.where(self.active(position.included), densities, 0).sum()
        return own + self.log_prior_inclusion(position.included)

    def log_prior_inclusion(self, included: Array) -> Array:
        """With the groups' common inclusion probability integrated out."""
        if not self.selects:
            return jnp.zeros(())
        # Any other input is as likely in as out, whatever the exposures do, so it adds only a constant.
        included, group = included[: self.kernel.exposures], self.group[: self.kernel.exposures]
        chosen = included & (group != ALWAYS)
        sizes = (group[:, None] == group).sum(1)
        groups, count = group.max() + 1, chosen.sum()
        a, b = self.inclusion
        # The ratio of Beta functions, as draws from Polya's urn: JAX's betaln would be a third of a chain's program.
        drawn = jnp.arange(len(included))
        chances = jnp.where(drawn < count, a + drawn, b + drawn - count) / (a + b + drawn)
        return jnp.log(jnp.where(drawn < groups, chances, 1) / jnp.where(chosen, sizes, 1)).sum()
