"""The posterior of (lambda, r, eta) with beta, sigma2 and h integrated out, and the Gibbs draws of those three."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from fbkmr_jax.model.features import Features
from fbkmr_jax.model.specification import Model, Position, Scales
from fbkmr_jax.solvers.interface import Factor, Solver, SurfaceDraw, cholesky, log_det, solve_lower


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """A posterior to sample."""

    model: Model
    solver: Solver
    beta_precision: Any  # (covariates,): the prior's; under a flat prior, 1 for a column of zeros and otherwise 0
    degrees_of_freedom: Any  # rows less the rank of X
    signs: Any = None  # (n,): +1 for an event, -1 for none, where the outcome is a latent variable

    def with_outcome(self, latent: jax.Array | None) -> Self:
        return self if latent is None else replace(self, solver=self.solver.with_outcome(latent))


class Effects(NamedTuple):
    beta: Any  # (covariates,)
    sigma2: Any
    surface: SurfaceDraw  # of h / sigma


class Variance(NamedTuple):
    """What settles sigma2, from a caller that would rather not compile JAX's gamma sampler."""

    gamma: Any  # a draw from Gamma(`posterior_shape`, 1)
    fixed: Any  # where positive, sigma2 itself


def log_likelihood(target: Target, scales: Scales) -> jax.Array:
    """Up to a constant. NaN where a factorisation fails."""
    return likelihood_of(target, target.solver.factorise(scales))


def log_posterior(target: Target, position: Position) -> jax.Array:
    return log_likelihood(target, target.model.scales(position)) + target.model.log_prior(position)


def likelihood_of(target: Target, factor: Factor) -> jax.Array:
    root = _bordered_root(target, factor)
    squares = root[-1, -1] ** 2
    misfit = squares / 2 if target.model.binary else posterior_shape(target) * jnp.log(squares)
    return -(factor.log_det + log_det(root[:-1, :-1])) / 2 - misfit


def draw_effects(
    key: jax.Array,
    target: Target,
    scales: Scales,
    factor: Factor,
    features: Features | None = None,
    variance: Variance | None = None,
) -> Effects:
    """Draw sigma2, then beta, then h, each given those before it."""
    variance_key, beta_key, surface_key = jax.random.split(key, 3)
    root = _bordered_root(target, factor)
    if target.model.binary:
        sigma2 = jnp.ones(())
    else:
        gamma, fixed = variance or (jax.random.gamma(variance_key, posterior_shape(target)), 0.0)
        sigma2 = jnp.where(fixed > 0, fixed, root[-1, -1] ** 2 / 2 / gamma)
    sigma = jnp.sqrt(sigma2)
    white = root[-1, :-1] + sigma * jax.random.normal(beta_key, (len(root) - 1,))
    beta = solve_lower(root[:-1, :-1], white, transpose=True)
    residual = jnp.append(-beta, 1) / sigma
    return Effects(beta, sigma2, target.solver.draw_surface(surface_key, scales, factor, residual, features))


def _bordered_root(target: Target, factor: Factor) -> jax.Array:
    """The Cholesky factor of [X y]' V^-1 [X y] plus the priors.

    Its corner, squared, is the weighted sum of squares at the best beta, plus twice the prior's rate.
    """
    corner = 1.0 if target.model.binary else 2 * target.model.precision_rate
    return cholesky(factor.gram + jnp.diag(jnp.append(target.beta_precision, corner)))


def posterior_shape(target: Target) -> Any:
    """That of the Gamma posterior of 1 / sigma2."""
    return target.model.precision_shape + target.degrees_of_freedom / 2
