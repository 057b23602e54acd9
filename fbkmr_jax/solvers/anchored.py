"""The algebra that the dense and compressed solvers share.

Both see the data as noisy observations of h at m anchor profiles U, so that V = N + lambda K_r(U, U) and a
likelihood costs one m x m Cholesky factorisation. For the dense solver the anchors are the rows themselves.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from fbkmr_jax.arrays import cholesky, log_det, namespace, solve_lower
from fbkmr_jax.model.covariance import Kernel, diagonal_jitter, is_computable
from fbkmr_jax.model.features import Features, prior_path
from fbkmr_jax.model.specification import Scales
from fbkmr_jax.solvers.interface import DrawSurface, Factor, SurfaceDraw


class PseudoRows(NamedTuple):
    """The data, as observations of h at the anchors."""

    columns: Any  # (m, covariates + 1): [X y]
    noise: Any  # (m, m): the observations' covariance N
    noise_root: Any  # (m, m) with noise_root @ noise_root.T = N, or None where N has a simpler form
    remainder: Any  # the part of [X y]' V^-1 [X y] that h cannot touch
    log_det: Any  # and the same of log |V|


class AnchoredSolver(ABC):
    kernel: Kernel

    @abstractmethod
    def anchor_set(self) -> tuple[Any, Any]:
        """The anchors (m, exposures), and a mask (m,) that is 0 for padding."""

    @abstractmethod
    def pseudo_rows(self, lambda_subject: Any) -> PseudoRows: ...

    @abstractmethod
    def noise(self, white: Any, pseudo: PseudoRows, lambda_subject: Any) -> Any:
        """A draw from N(0, pseudo.noise), made of these standard normals."""

    @abstractmethod
    def values(self, at_anchors: Any) -> Any:
        """Those of `SurfaceDraw`."""

    def factorise(self, scales: Scales) -> Factor:
        (anchors, mask), pseudo = self.anchor_set(), self.pseudo_rows(scales.lambda_subject)
        kernel = mask[:, None] * mask * self.kernel.between(anchors, anchors, scales.r)
        root = cholesky(pseudo.noise + scales.lambda_ * kernel)
        whitened = solve_lower(root, pseudo.columns)
        gram = pseudo.remainder + whitened.T @ whitened
        total = namespace(root).where(is_computable(anchors, scales.r), pseudo.log_det + log_det(root), float("nan"))
        return Factor(total, gram, (pseudo, root, kernel))

    def mean_values(self, scales: Scales, factor: Factor, residual: Any) -> Any:
        """The `values` of h's mean, which need no second factorisation."""
        pseudo, root, kernel = factor.parts
        update = solve_lower(root, solve_lower(root, pseudo.columns @ residual), transpose=True)
        return self.values(scales.lambda_ * kernel @ update)

    def drawing(self, scales: Scales, factor: Factor) -> DrawSurface:
        (pseudo, root, kernel), (anchors, mask) = factor.parts, self.anchor_set()
        xp, amplitude = namespace(root), scales.lambda_**0.5 * mask
        prior_root = cholesky(kernel + diagonal_jitter(anchors, scales.r) * xp.eye(len(mask)))

        def draw(normals: Any, residual: Any, features: Features | None) -> SurfaceDraw:
            # Matheron's rule: draw h and the noise from their priors, and add the kriged misfit to the data.
            white = amplitude * normals[: len(mask)]
            prior = prior_root @ white
            misfit = pseudo.columns @ residual - prior - self.noise(normals[len(mask) :], pseudo, scales.lambda_subject)
            update = scales.lambda_ * solve_lower(root, solve_lower(root, misfit), transpose=True)
            if features is not None:
                white = white - solve_lower(prior_root, amplitude * prior_path(features, anchors, scales.r))
            coefficients = mask * (update + solve_lower(prior_root, white, transpose=True))
            return SurfaceDraw(coefficients, None, self.values(prior + kernel @ update))

        return draw
