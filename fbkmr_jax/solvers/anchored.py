"""The algebra that the dense and compressed solvers share.

Both see the data as noisy observations of h at m anchor profiles U, so that V = N + lambda K_r(U, U) and a
likelihood costs one m x m Cholesky factorisation. For the dense solver the anchors are the rows themselves.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fbkmr_jax.model.covariance import covariance, diagonal_jitter, is_computable
from fbkmr_jax.model.features import Features, prior_path
from fbkmr_jax.model.specification import Scales
from fbkmr_jax.solvers.interface import Factor, SurfaceDraw, cholesky, log_det, solve_lower


class PseudoRows(NamedTuple):
    """The data, as observations of h at the anchors."""

    columns: Any  # (m, covariates + 1): [X y]
    noise: Any  # (m, m): the observations' covariance N
    noise_root: Any  # (m, m) with noise_root @ noise_root.T = N, or None where N has a simpler form
    remainder: Any  # the part of [X y]' V^-1 [X y] that h cannot touch
    log_det: Any  # and the same of log |V|


class AnchoredSolver(ABC):
    @abstractmethod
    def anchor_set(self) -> tuple[jax.Array, jax.Array]:
        """The anchors (m, exposures), and a mask (m,) that is 0 for padding."""

    @abstractmethod
    def pseudo_rows(self, lambda_subject: jax.Array) -> PseudoRows: ...

    @abstractmethod
    def draw_noise(self, key: jax.Array, pseudo: PseudoRows, lambda_subject: jax.Array) -> jax.Array:
        """A draw from N(0, pseudo.noise)."""

    @abstractmethod
    def to_rows(self, at_anchors: jax.Array) -> jax.Array | None: ...

    def factorise(self, scales: Scales) -> Factor:
        pseudo = self.pseudo_rows(scales.lambda_subject)
        root = cholesky(pseudo.noise + scales.lambda_ * self._kernel(scales.r))
        whitened = solve_lower(root, pseudo.columns)
        gram = pseudo.remainder + whitened.T @ whitened
        computable = is_computable(self.anchor_set()[0], scales.r, jnp)
        return Factor(jnp.where(computable, pseudo.log_det + log_det(root), jnp.nan), gram, (pseudo, root))

    def draw_surface(
        self, key: jax.Array, scales: Scales, factor: Factor, residual: jax.Array, features: Features | None
    ) -> SurfaceDraw:
        # Matheron's rule: draw h and the noise from their priors, and add the kriged misfit to the data.
        (pseudo, root), (anchors, mask) = factor.parts, self.anchor_set()
        prior_key, noise_key = jax.random.split(key)
        kernel = self._kernel(scales.r)
        prior_root = cholesky(kernel + diagonal_jitter(anchors, scales.r, jnp) * jnp.eye(len(mask)))
        white = jnp.sqrt(scales.lambda_) * mask * jax.random.normal(prior_key, mask.shape)
        prior = prior_root @ white
        misfit = pseudo.columns @ residual - prior - self.draw_noise(noise_key, pseudo, scales.lambda_subject)
        update = scales.lambda_ * solve_lower(root, solve_lower(root, misfit), transpose=True)
        if features is not None:
            path = jnp.sqrt(scales.lambda_) * mask * prior_path(features, anchors, scales.r, jnp)
            white -= solve_lower(prior_root, path)
        coefficients = mask * (update + solve_lower(prior_root, white, transpose=True))
        return SurfaceDraw(coefficients, None, self.to_rows(prior + kernel @ update))

    def _kernel(self, r: jax.Array) -> jax.Array:
        anchors, mask = self.anchor_set()
        return mask[:, None] * mask * covariance(anchors, anchors, r, jnp)
