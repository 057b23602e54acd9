"""The chance of each stratum's outcomes, given their total. No stratum's baseline enters it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.numerics.arrays import pad, totals_by

NODES = (1, 2, 4, 12)  # few, since each is a program to compile
PERIOD_SDS = 8.0  # with the most nodes, a chance is then right to about 1e-8 of itself
NEAR_TOTAL, LONGEST_STEP, MOST_STEPS = 0.1, 4.0, 80  # of the search for the intercepts


def compact(strata: np.ndarray) -> tuple[np.ndarray, int]:
    """Codes from 0, and room for them that subsets of like size share."""
    present, codes = np.unique(strata, return_inverse=True)
    step = max(64, 2 ** (len(present).bit_length() - 3))
    return codes.astype(np.int32), -(-len(present) // step) * step


class Multinomial(NamedTuple):
    """Each stratum's events fall on its rows in proportion to weight * exp(eta)."""

    codes: Any  # (n,), as are the next three
    anchor: Any  # the row of its stratum that has the most events, against which no exponential overflows
    weight: Any  # 0 for a row that takes no part
    events: Any  # times the weight
    totals: Any  # (strata,)

    @classmethod
    def of(cls, counts: np.ndarray, weight: np.ndarray, strata: np.ndarray) -> "Multinomial":
        (codes, room), events = compact(strata), weight * counts
        totals, order = np.bincount(codes, events, room), np.lexsort((events, codes))
        most, weight = order[np.cumsum(np.bincount(codes)) - 1], weight * (totals[codes] > 0)
        anchor = np.where(weight > 0, most[codes], np.arange(len(codes)))
        return cls(codes, anchor.astype(np.int32), weight, events, totals)

    def log_likelihood(self, eta: jax.Array) -> jax.Array:
        relative, _, sums = self._parts(eta)
        return self.events @ relative - self.totals @ jnp.log(sums)

    def expected(self, eta: jax.Array) -> jax.Array:
        """Each row's `events`. With these as weights, centring within the strata gives the exact information."""
        _, sizes, sums = self._parts(eta)
        return sizes * (self.totals / sums)[self.codes]

    def _parts(self, eta: jax.Array) -> tuple[jax.Array, ...]:
        relative = eta - jnp.asarray(eta)[self.anchor]
        sizes = self.weight * jnp.exp(relative)
        return relative, sizes, jnp.where(self.totals > 0, totals_by(self.codes, sizes, len(self.totals)), 1)


class SeveralCases(NamedTuple):
    """Binary outcomes: their chance as independent rows, over the chance that such rows have that many cases.

    The ratio is the same at any intercept, so each stratum takes the one at which its cases are about as many as
    expected. Their number's chance is then a short Fourier sum, which is exact for up to 24 cases and 24 controls. The
    cost is linear in the rows, where a recursion over the subsets would take the rows times the cases.
    """

    codes: Any  # (n,), as are the next two
    member: Any  # 1 for a row that takes part, and otherwise 0
    y: Any
    weight: Any  # (strata,), as are the next two
    cases: Any
    sizes: Any
    nodes: Any  # 1, 2, ...

    @classmethod
    def of(cls, y: np.ndarray, weight: np.ndarray, strata: np.ndarray) -> "SeveralCases":
        (codes, room), member = compact(strata), 1.0 * (weight > 0)
        cases, sizes = np.bincount(codes, member * y), np.bincount(codes, member)
        nodes = next((count for count in NODES if np.maximum(cases, sizes - cases).max() <= 2 * count), NODES[-1])
        weight = pad(np.bincount(codes, weight) / np.maximum(sizes, 1), room)
        return cls(codes, member, member * y, weight, pad(cases, room), pad(sizes, room), np.arange(1.0, nodes + 1))

    def log_likelihood(self, eta: jax.Array) -> jax.Array:
        eta = eta + self._intercepts(jax.lax.stop_gradient(eta))[self.codes]
        risk, fewest = self.member * jax.nn.sigmoid(eta), 2 * len(self.nodes) + 1
        # The sum also counts the numbers that are a period away. Either those cannot occur, or they are far out.
        sd = jnp.sqrt(jax.lax.stop_gradient(self._totals(risk * (1 - risk))))
        is_small = jnp.maximum(self.cases, self.sizes - self.cases) < fewest
        period = jnp.where(is_small, fewest, jnp.maximum(fewest, jnp.ceil(PERIOD_SDS * sd)))
        angles = 2 * np.pi * self.nodes / period[:, None]
        real = 1 - risk[:, None] * (1 - jnp.cos(angles))[self.codes]
        imaginary = risk[:, None] * jnp.sin(angles)[self.codes]
        lengths = jnp.exp(self._totals(jnp.log(real**2 + imaginary**2)) / 2)
        turns = self._totals(jnp.arctan2(imaginary, real)) - self.cases[:, None] * angles
        chance = (1 + 2 * (lengths * jnp.cos(turns)).sum(1)) / period
        return self.weight @ (self._totals(self.y * eta - self.member * jax.nn.softplus(eta)) - jnp.log(chance))

    def information(self, eta: jax.Array) -> jax.Array:
        """Weights which, after centring within the strata, give each row about its variance."""
        weight = jnp.asarray(self.weight)[self.codes]
        surprise = jnp.abs(jax.grad(self.log_likelihood)(eta)) / jnp.where(weight > 0, weight, 1)
        variance = jnp.maximum(surprise * (1 - surprise), 0)
        return weight * variance / jnp.maximum(1 - variance / (self._totals(variance)[self.codes] + 1e-30), 0.5)

    def _totals(self, values: jax.Array) -> jax.Array:
        return totals_by(self.codes, values, len(self.cases))

    def _intercepts(self, eta: jax.Array) -> jax.Array:
        """By Newton's method, whose steps are halved whenever they overshoot."""

        def newton(carry: tuple) -> tuple:
            intercepts, last_gap, longest, steps = carry
            risk = self.member * jax.nn.sigmoid(eta + intercepts[self.codes])
            gap = self.cases - self._totals(risk)
            longest = jnp.where(gap * last_gap < 0, longest / 2, longest)
            step = jnp.clip(gap / (self._totals(risk * (1 - risk)) + 1e-12), -longest, longest)
            return intercepts + jnp.where(jnp.abs(gap) > NEAR_TOTAL, step, 0), gap, longest, steps + 1

        def unfinished(carry: tuple) -> jax.Array:
            return (carry[3] == 0) | ((jnp.abs(carry[1]).max() > NEAR_TOTAL) & (carry[3] < MOST_STEPS))

        odds = (self.cases + 0.5) / (self.sizes - self.cases + 0.5)
        first = jnp.log(odds) - self._totals(self.member * eta) / jnp.maximum(self.sizes, 1)
        return jax.lax.while_loop(unfinished, newton, (first, 0 * first, 0 * first + LONGEST_STEP, 0))[0]
