"""The ordinary model's posterior of its coefficients, in a form whose map from standard normals can be inverted."""

import numpy as np

from fbkmr_jax.indexing.kernel_passes import Function
from fbkmr_jax.indexing.problem import Adjuster, IndexedProblem
from fbkmr_jax.model.model import Scales
from fbkmr_jax.numerics.arrays import cholesky, solve_lower
from fbkmr_jax.solvers.planning import Plan


class Conditional:
    """The Gaussian posterior of beta, sigma2 and h, given the scales and the indices.

    h's values at the anchors are made of `white`, whose prior is standard normal.
    """

    def __init__(self, problem: IndexedProblem, plan: Plan, scales: Scales) -> None:
        assert plan.basis is not None
        self.problem, self.scales, self.anchors, kernel = problem, scales, plan.basis.anchors, problem.kernel
        gram, rank = problem.grams(plan.basis).at(scales)[0], len(self.anchors)
        among = kernel.between(self.anchors, self.anchors, scales.r)
        self.prior_root = cholesky(among + kernel.jitter(self.anchors, scales.r) * np.eye(rank))
        to_features = np.sqrt(scales.lambda_) * solve_lower(plan.basis.root, solve_lower(self.prior_root, among).T)
        # In the order [beta, white, y], so that the factor's later block is that of h alone.
        gram = np.hstack([gram[:, rank:-1], gram[:, :rank] @ to_features, gram[:, -1:]])
        gram = np.vstack([gram[rank:-1], to_features.T @ gram[:rank], gram[-1:]])
        width = len(gram) - rank - 1
        gram[:width, :width] += problem.prior_precision(scales)
        corner = 2 * problem.model.precision_rate if problem.family.has_variance else 1.0
        gram[width:, width:] += np.diag(np.append(np.ones(rank), corner))
        root = cholesky(gram)
        self.beta_root, self.root = np.asfortranarray(root[:width, :width]), root[width:-1, width:-1]
        self.centre, self.squares = root[-1, width:-1], root[-1, -1] ** 2
        self.adjuster = Adjuster(problem.columns, scales, self.beta_root)

    def draw_sigma2(self, rng: np.random.Generator) -> float:
        shape = self.problem.model.precision_shape + self.problem.degrees_of_freedom / 2
        return self.squares / 2 / rng.standard_gamma(shape) if self.problem.family.has_variance else 1.0

    def white_of(self, noise: np.ndarray) -> np.ndarray:
        """From standard normals times sigma."""
        return solve_lower(self.root, self.centre + noise, transpose=True)

    def noise_of(self, white: np.ndarray) -> np.ndarray:
        return white @ self.root - self.centre

    def function(self, white: np.ndarray) -> Function:
        coefficients = np.sqrt(self.scales.lambda_) * solve_lower(self.prior_root, white, transpose=True)
        return Function(self.problem.kernel, self.anchors, self.scales.r, coefficients)
