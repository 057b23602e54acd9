"""Draws of beta and h with a survey design's spread: N(mode, H^-1 (J + H0) H^-1).

H is the posterior precision, H0 the prior's, and J the design's covariance of the score. Such a draw is the mode after
the prior's centre has moved to a draw from the prior, and the score by a draw from N(0, J). An ordinary draw is linear
in its standard normals, so this finds the normals that give that mode.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fbkmr_jax.arrays import cholesky, solve_lower
from fbkmr_jax.model.specification import Scales
from fbkmr_jax.sampling.likelihood import Effects, Target
from fbkmr_jax.solvers.interface import Factor


class Sandwich(NamedTuple):
    """What every draw shares. A score has an entry for each of beta and then each of `SurfaceDraw.values`."""

    cross: Any  # (covariates, values): the information between those two
    excess: Any  # (trends, scores): H is the solver's less excess.T @ excess. Only Cox has any trends
    expanded_at: Any  # (trends,): excess @ [beta, values] where the stand-in touches the likelihood


class Shock(NamedTuple):
    """The random part of a draw."""

    normals: Any  # (normals,) standard, for the prior
    score: Any  # (scores,), times sigma2


def design_normals(
    target: Target,
    scales: Scales,
    factor: Factor,
    effects: Callable[[Any, None], Effects],
    sandwich: Sandwich,
    shock: Shock,
    sigma2: Any,
) -> jax.Array:
    """The normals at which `effects`, the ordinary draw, gives the design's."""
    count, precision = len(target.beta_precision), target.beta_precision

    def point(normals: jax.Array) -> jax.Array:
        beta, surface = effects(normals, None)
        return jnp.append(beta, surface.values)

    def moved(prior: jax.Array, score: jax.Array) -> jax.Array:
        own = target.solver.normals_for(scales, factor, prior[count:], score[count:])
        if not count:
            return own
        h = (point(jnp.append(jnp.zeros(count), own)) - mode)[count:]  # its move while beta is held
        pull = jnp.sqrt(precision) * prior[:count] + score[:count] - sandwich.cross @ h
        return jnp.append(solve_lower(cholesky(factor.gram[:-1, :-1] + jnp.diag(precision)), pull), own)

    mode, trends = point(jnp.zeros(target.normals)), len(sandwich.excess)
    if not trends:
        return moved(shock.normals, shock.score / jnp.sqrt(sigma2))
    # Woodbury's identity.
    priors = jnp.zeros((1 + trends, target.normals)).at[0].set(shock.normals)
    normals = jax.vmap(moved)(priors, jnp.vstack([shock.score, sandwich.excess]))
    along = jax.vmap(point)(normals) @ sandwich.excess.T
    root = cholesky(jnp.eye(trends) - (along[1:] - sandwich.excess @ mode))
    amounts = solve_lower(root, solve_lower(root, along[0] - sandwich.expanded_at), transpose=True)
    return normals[0] + amounts @ normals[1:]
