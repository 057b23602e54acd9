"""The likelihood of the scales with beta, sigma2 and h integrated out, and the draws of those."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy

from fbkmr_jax.model.kernels.prior_paths import Waves
from fbkmr_jax.model.model import Model, Position, Scales
from fbkmr_jax.model.part import Array, Part, static
from fbkmr_jax.numerics.arrays import cholesky, log_det, namespace, small_inverse_root, solve_lower
from fbkmr_jax.solvers.correction import Correction, Profiles
from fbkmr_jax.solvers.solver import Factorisation, Solver, SurfaceDraw


class Target(Part):
    """A posterior under Gaussian noise: the outcome's own, or that of its approximation, whose sigma2 is 1.

    Here beta is the coefficients of all the solver's columns, the terms' among them.
    """

    model: Model
    solver: Solver
    # The prior's, and 0 for the terms' columns. Under a flat prior, 1 for a column of zeros and otherwise 0.
    beta_precision: Array
    degrees_of_freedom: Array  # rows less the rank of X
    term_widths: tuple[int, ...] = static(default=())  # of each term among the columns; 0 for one that is not
    correction: Correction | None = None  # these two are a surrogate's
    profiles: Profiles | None = None

    @property
    def normals(self) -> int:
        """How many standard normals a draw of beta and h takes."""
        return len(self.beta_precision) + self.solver.normals

    def factorise(self, scales: Scales) -> Factorisation:
        """The solver's, with the terms' priors."""
        factor = self.solver.factorise(scales)
        if not any(self.term_widths):
            return factor
        roots = self.model.roots(scales.terms)
        penalty, of_priors = term_penalty(roots, self.term_widths, len(factor.gram))
        return factor._replace(gram=factor.gram + penalty, log_det=factor.log_det + of_priors)

    def prior_root(self, scales: Scales) -> Array:
        """A root of the prior precision of all the coefficients."""
        root, width = jax.numpy.diag(self.beta_precision**0.5), sum(self.term_widths)
        if not width:
            return root
        return root.at[:width, :width].set(
            cholesky(term_penalty(self.model.roots(scales.terms), self.term_widths, width)[0])
        )


class Coefficients(NamedTuple):
    beta: Array
    surface: SurfaceDraw  # of h / sigma


def term_penalty(roots: list[Array], widths: tuple[int, ...], size: int) -> tuple[Array, Array]:
    """The prior precision (size, size) of the terms' coefficients, which come first; and log |its inverse|."""
    xp, blocks, total = namespace(*roots), [], 0.0
    for root, width in zip(roots, widths, strict=True):
        if width:
            inverse = small_inverse_root(root @ root.T)
            blocks.append(xp.kron(np.eye(width // len(root), dtype=inverse.dtype), inverse.T @ inverse))
            total += width // len(root) * log_det(root)
    library = scipy if xp is np else jax.scipy
    return library.linalg.block_diag(*blocks, xp.zeros((size - sum(widths),) * 2)), total


def log_likelihood(target: Target, scales: Scales) -> Array:
    """Up to a constant. NaN where a factorisation fails."""
    value = likelihood_of(target, target.factorise(scales))
    if target.correction is not None:
        value += target.correction.at(scales.r, scales.lambda_)
    return value if target.profiles is None else value + target.profiles.at(scales.terms)


def quiet_likelihood(target: Target, scales: Scales) -> float:
    """In NumPy, without its warnings of a factorisation that fails."""
    with np.errstate(all="ignore"):
        return log_likelihood(target, scales)


def log_posterior(target: Target, position: Position) -> jax.Array:
    return log_likelihood(target, target.model.scales(position)) + target.model.log_prior(position)


def likelihood_of(target: Target, factor: Factorisation) -> Array:
    if len(target.beta_precision):
        root = _bordered_root(target, factor)
        total, squares = factor.log_det + log_det(root[:-1, :-1]), root[-1, -1] ** 2
    else:
        total, squares = factor.log_det, factor.gram[0, 0] + _corner(target)
    if target.model.family.has_variance:
        return -total / 2 - posterior_shape(target) * namespace(squares).log(squares)
    return -(total + squares) / 2


def draw_sigma2(target: Target, factor: Factorisation, gamma: Array) -> Array:
    """From a draw of Gamma(`posterior_shape`, 1)."""
    if target.model.family.has_variance:
        return _bordered_root(target, factor)[-1, -1] ** 2 / 2 / gamma
    return namespace(gamma).ones_like(gamma)


def draw_beta(target: Target, factor: Factorisation, noise: Array) -> Array:
    """beta, from standard normals times sigma. With those at zero, its mean."""
    root = _bordered_root(target, factor)
    return solve_lower(root[:-1, :-1], root[-1, :-1] + noise, transpose=True) if len(noise) else noise


def drawing(
    target: Target, scales: Scales, factor: Factorisation, sigma2: Array = 1.0
) -> Callable[[Array, Waves | None], Coefficients]:
    """The map from `target.normals` standard normals, and a prior path, to beta and then h given it."""
    draw_surface, count, sigma = target.solver.drawing(scales, factor), len(target.beta_precision), sigma2**0.5

    def draw(normals: Array, waves: Waves | None) -> Coefficients:
        beta = draw_beta(target, factor, sigma * normals[:count])
        return Coefficients(
            beta, draw_surface(normals[count : target.normals], namespace(beta).append(-beta, 1) / sigma, waves)
        )

    return draw


def posterior_shape(target: Target) -> Array:
    """That of the Gamma posterior of 1 / sigma2."""
    return target.model.precision_shape + target.degrees_of_freedom / 2


def _bordered_root(target: Target, factor: Factorisation) -> Array:
    """The Cholesky factor of C' V^-1 C plus the priors.

    Its corner, squared, is the weighted sum of squares at the best beta, plus twice the prior's rate.
    """
    xp = namespace(factor.gram)
    return cholesky(factor.gram + xp.diag(xp.append(target.beta_precision, _corner(target))))


def _corner(target: Target) -> Array:
    return 2 * target.model.precision_rate if target.model.family.has_variance else 1.0
