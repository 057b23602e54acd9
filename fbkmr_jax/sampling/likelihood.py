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
from fbkmr_jax.sampling.exact import Exact
from fbkmr_jax.solvers.correction import Correction, Profiles
from fbkmr_jax.solvers.solver import Factorisation, Solver, SurfaceDraw


class Solved(NamedTuple):
    """A solver's factorisation, with beta integrated out too."""

    log_det: Array
    # The Cholesky factor of C' V^-1 C plus the priors. Its corner, squared, is the weighted sum of squares at the best
    # beta, plus twice the rate of sigma2's prior.
    root: Array
    factor: Factorisation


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
    correction: Correction | None = None  # these three are a surrogate's
    profiles: Profiles | None = None
    guide: Exact | None = None  # whose weight, at the means of beta and h, mends a poor approximation

    @property
    def normals(self) -> int:
        """How many standard normals a draw of beta and h takes."""
        return len(self.beta_precision) + self.solver.normals

    def factorise(self, scales: Scales) -> Solved:
        factor = self.solver.factorise(scales)
        xp, corner = namespace(factor.gram), 2 * self.model.precision_rate if self.model.family.has_variance else 1.0
        gram, total = factor.gram + xp.diag(xp.append(self.beta_precision, corner)), factor.log_det
        if any(self.term_widths):
            penalty, of_priors = term_penalty(self.model.roots(scales.terms), self.term_widths, len(gram))
            gram, total = gram + penalty, total + of_priors
        root = cholesky(gram) if len(gram) > 1 else xp.sqrt(gram)
        return Solved(total + log_det(root[:-1, :-1]), root, factor)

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
    value = likelihood_of(target, solved := target.factorise(scales))
    if target.guide is not None:
        beta, values = conditional_mean(target, scales, solved)
        value += target.guide.weigh(beta, values, scales, np.zeros(target.guide.normals))
    if target.correction is not None:
        value += target.correction.at(scales.r, scales.lambda_)
    return value if target.profiles is None else value + target.profiles.at(scales.terms)


def log_posterior(target: Target, position: Position) -> jax.Array:
    return log_likelihood(target, target.model.scales(position)) + target.model.log_prior(position)


def likelihood_of(target: Target, solved: Solved) -> Array:
    squares = solved.root[-1, -1] ** 2
    if target.model.family.has_variance:
        return -solved.log_det / 2 - posterior_shape(target) * namespace(squares).log(squares)
    return -(solved.log_det + squares) / 2


def draw_sigma2(target: Target, solved: Solved, gamma: Array) -> Array:
    """From a draw of Gamma(`posterior_shape`, 1)."""
    return (
        solved.root[-1, -1] ** 2 / 2 / gamma if target.model.family.has_variance else namespace(gamma).ones_like(gamma)
    )


def draw_beta(solved: Solved, noise: Array) -> Array:
    """beta, from standard normals times sigma. With those at zero, its mean."""
    return solve_lower(solved.root[:-1, :-1], solved.root[-1, :-1] + noise, transpose=True) if len(noise) else noise


def conditional_mean(target: Target, scales: Scales, solved: Solved) -> tuple[Array, Array]:
    """Those of beta and of `SurfaceDraw.values`."""
    beta = draw_beta(solved, np.zeros(len(target.beta_precision)))
    return beta, target.solver.mean_values(scales, solved.factor, namespace(solved.root).append(-beta, 1))


def drawing(
    target: Target, scales: Scales, solved: Solved, sigma2: Array = 1.0
) -> Callable[[Array, Waves | None], Coefficients]:
    """The map from `target.normals` standard normals, and a prior path, to beta and then h given it."""
    draw_surface, count, sigma = target.solver.drawing(scales, solved.factor), len(target.beta_precision), sigma2**0.5

    def draw(normals: Array, waves: Waves | None) -> Coefficients:
        beta = draw_beta(solved, sigma * normals[:count])
        return Coefficients(
            beta, draw_surface(normals[count : target.normals], namespace(beta).append(-beta, 1) / sigma, waves)
        )

    return draw


def posterior_shape(target: Target) -> Array:
    """That of the Gamma posterior of 1 / sigma2."""
    return target.model.precision_shape + target.degrees_of_freedom / 2
