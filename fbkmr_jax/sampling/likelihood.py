"""The likelihood of (lambda, r, eta) with beta, sigma2 and h integrated out, and the draws of those."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from fbkmr_jax.arrays import cholesky, log_det, namespace, solve_lower
from fbkmr_jax.model.features import Features
from fbkmr_jax.model.specification import Model, Position, Scales
from fbkmr_jax.solvers.interface import Factor, Solver, SurfaceDraw
from fbkmr_jax.solvers.tilt import Tilt


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """A posterior under Gaussian noise: the outcome's own, or that of its stand-in, whose sigma2 is 1."""

    model: Model
    solver: Solver
    beta_precision: Any  # (covariates,): the prior's; under a flat prior, 1 for a column of zeros and otherwise 0
    degrees_of_freedom: Any  # rows less the rank of X
    tilt: Tilt | None = None  # for cheap steps

    @property
    def normals(self) -> int:
        """How many standard normals a draw of beta and h takes."""
        return len(self.beta_precision) + self.solver.normals


class Effects(NamedTuple):
    beta: Any  # (covariates,)
    surface: SurfaceDraw  # of h / sigma


def log_likelihood(target: Target, scales: Scales) -> Any:
    """Up to a constant. NaN where a factorisation fails."""
    value = likelihood_of(target, target.solver.factorise(scales))
    return value if target.tilt is None else value + target.tilt.at(scales.r, scales.lambda_)


def log_posterior(target: Target, position: Position) -> jax.Array:
    return log_likelihood(target, target.model.scales(position)) + target.model.log_prior(position)


def likelihood_of(target: Target, factor: Factor) -> Any:
    if len(target.beta_precision):
        root = _bordered_root(target, factor)
        total, squares = factor.log_det + log_det(root[:-1, :-1]), root[-1, -1] ** 2
    else:
        total, squares = factor.log_det, factor.gram[0, 0] + _corner(target)
    if target.model.family.has_variance:
        return -total / 2 - posterior_shape(target) * namespace(squares).log(squares)
    return -(total + squares) / 2


def draw_sigma2(target: Target, factor: Factor, gamma: Any) -> Any:
    """From a draw of Gamma(`posterior_shape`, 1)."""
    if target.model.family.has_variance:
        return _bordered_root(target, factor)[-1, -1] ** 2 / 2 / gamma
    return namespace(gamma).ones_like(gamma)


def draw_beta(target: Target, factor: Factor, noise: Any) -> Any:
    """beta, from standard normals times sigma. With those at zero, its mean."""
    root = _bordered_root(target, factor)
    return solve_lower(root[:-1, :-1], root[-1, :-1] + noise, transpose=True) if len(noise) else noise


def drawing(
    target: Target, scales: Scales, factor: Factor, sigma2: Any = 1.0
) -> Callable[[Any, Features | None], Effects]:
    """The map from `target.normals` standard normals, and a prior path, to beta and then h given it."""
    draw_surface, count, sigma = target.solver.drawing(scales, factor), len(target.beta_precision), sigma2**0.5

    def draw(normals: Any, features: Features | None) -> Effects:
        beta = draw_beta(target, factor, sigma * normals[:count])
        return Effects(beta, draw_surface(normals[count:], namespace(beta).append(-beta, 1) / sigma, features))

    return draw


def posterior_shape(target: Target) -> Any:
    """That of the Gamma posterior of 1 / sigma2."""
    return target.model.precision_shape + target.degrees_of_freedom / 2


def _bordered_root(target: Target, factor: Factor) -> Any:
    """The Cholesky factor of [X y]' V^-1 [X y] plus the priors.

    Its corner, squared, is the weighted sum of squares at the best beta, plus twice the prior's rate.
    """
    xp = namespace(factor.gram)
    return cholesky(factor.gram + xp.diag(xp.append(target.beta_precision, _corner(target))))


def _corner(target: Target) -> Any:
    return 2 * target.model.precision_rate if target.model.family.has_variance else 1.0
