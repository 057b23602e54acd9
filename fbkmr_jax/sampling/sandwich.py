"""Draws of beta and h with a survey design's spread: N(mode, H^-1 (J + H0) H^-1).

H is the posterior precision, H0 the prior's, and J the design's covariance of the score. Such a draw is the mode after
the prior's centre has moved to a draw from the prior, and the score by a draw from N(0, J). An ordinary draw is linear
in its standard normals, so this finds the normals that give that mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

from fbkmr_jax.families.risk_sets import RiskSets, risk_totals
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import solve_lower, totals_by
from fbkmr_jax.sampling.likelihood import Coefficients, Solved, Target

SOLVED, MOST_STEPS = 1e-5, 500  # of the conjugate gradients


class RiskMeans(NamedTuple):
    """Means over each event's risk set, in which the rows count by their hazards."""

    sets: RiskSets
    hazards: Array  # (n,)
    totals: Array  # (events,)

    def of(self, column: Array, xp: Array = np) -> Array:
        return risk_totals(self.hazards * column, self.sets, xp) / self.totals

    def excess(self, column: Array, xp: Array = np) -> Array:
        """(events,). Its squares are the information that Poisson's likelihood has and Cox's lacks, but for levels."""
        means, weight, strata = self.of(column, xp), self.sets.weight, self.sets.event_strata
        if strata is None:
            return xp.sqrt(weight) * (means - weight @ means / weight.sum())
        totals, sizes = (totals_by(strata, own, len(weight))[strata] for own in (weight * means, weight))
        return xp.sqrt(weight) * (means - totals / sizes)


class Excess(NamedTuple):
    """For Cox, H is the solver's less A.T @ A. A is `matrix`; or, where the values are h at the rows, from `means`."""

    matrix: Array  # (any, scores); with `means`, the covariates (n, covariates)
    means: RiskMeans | None
    expanded_at: Array  # A @ [beta, values] where the approximation touches the likelihood

    def times(self, point: jax.Array) -> jax.Array:
        if self.means is None:
            return self.matrix @ point
        rows, count = self.matrix.shape
        return self.means.excess(self.matrix @ point[:count] + point[count : count + rows], jnp)


class Sandwich(NamedTuple):
    """What every draw shares. A score has an entry for each of beta and then each of `SurfaceDraw.values`."""

    cross: Array  # (covariates, values): the information between those two
    excess: Excess | None


class Shock(NamedTuple):
    """The random part of a draw."""

    normals: Array  # (normals,) standard, for the prior
    score: Array  # (scores,), times sigma2


def design_normals(
    target: Target,
    scales: Scales,
    solved: Solved,
    effects: Callable[[Array, None], Coefficients],
    sandwich: Sandwich,
    shock: Shock,
    sigma2: Array,
) -> jax.Array:
    """The normals at which `effects`, the ordinary draw, gives the design's."""
    count = len(target.beta_precision)

    def point(normals: jax.Array) -> jax.Array:
        beta, surface = effects(normals, None)
        return jnp.append(beta, surface.values)

    def moved(prior: jax.Array, score: jax.Array) -> jax.Array:
        own = target.solver.normals_for(scales, solved.factor, prior[count:], score[count:])
        if not count:
            return own
        h = (point(jnp.append(jnp.zeros(count), own)) - mode)[count:]  # its move while beta is held
        pull = target.prior_root(scales) @ prior[:count] + score[:count] - sandwich.cross @ h
        return jnp.append(solve_lower(solved.root[:-1, :-1], pull), own)

    zeros, excess = jnp.zeros(target.normals), sandwich.excess
    mode = point(zeros)
    normals = moved(shock.normals, shock.score / jnp.sqrt(sigma2))
    if excess is None:
        return normals
    transposed = jax.linear_transpose(excess.times, mode)

    def pushed(amounts: jax.Array) -> jax.Array:
        return moved(zeros, *transposed(amounts))

    def woodbury(amounts: jax.Array) -> jax.Array:
        """Near the identity where risk sets are large and alike, so that a few steps then solve it."""
        return amounts - excess.times(point(pushed(amounts)) - mode)

    left = excess.times(point(normals)) - excess.expanded_at
    return normals + pushed(cg(woodbury, left, tol=SOLVED, maxiter=MOST_STEPS)[0])
