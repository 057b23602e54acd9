"""What the sampler asks of a solver, which alone knows how V = I + lambda K_r + lambda_subject S is factorised."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from fbkmr_jax.model.features import Features
from fbkmr_jax.model.specification import Scales


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Rows of data. Those that only pad the arrays to a common shape are zero, and masked out."""

    z: Any  # (n, exposures)
    columns: Any  # (n, covariates + 1): [X y]
    mask: Any  # (n,), 1 for a real row
    subject: Any  # (n,) codes below n, or None

    def with_outcome(self, outcome: jax.Array) -> Self:
        return replace(self, columns=self.columns.at[:, -1].set(outcome * self.mask))

    def subject_totals(self, values: jax.Array) -> jax.Array:
        """For each row, the sum of `values` (n, ...) over its subject's rows."""
        return jax.ops.segment_sum(values, self.subject, len(self.subject))[self.subject]

    def subject_sizes(self) -> jax.Array:
        return jnp.maximum(self.subject_totals(self.mask), 1)


class Factor(NamedTuple):
    """All that the likelihood needs of V."""

    log_det: Any  # log |V|; NaN where V cannot be factorised
    gram: Any  # (covariates + 1, covariates + 1): [X y]' V^-1 [X y]
    parts: Any  # the solver's own, for drawing h


class SurfaceDraw(NamedTuple):
    """One draw of h / sigma: h(z) = K_r(z, anchors[index]) @ coefficients + sqrt(lambda) * prior_path(z)."""

    coefficients: Any  # (rank,)
    index: Any  # (rank,), or None for all the anchors
    at_rows: Any  # (n,), or None where the solver holds no rows


class Solver(Protocol):
    """A pytree of arrays with these members."""

    @property
    def rows(self) -> Rows | None:
        """The data, where the solver keeps them. A chain with a latent outcome needs them."""

    def factorise(self, scales: Scales) -> Factor: ...

    def draw_surface(
        self, key: jax.Array, scales: Scales, factor: Factor, residual: jax.Array, features: Features | None
    ) -> SurfaceDraw:
        """Draw h / sigma, given that [X y] @ residual is (y - X beta) / sigma."""

    def with_outcome(self, outcome: jax.Array) -> Self: ...

    def holding(self, lambda_subject: jax.Array) -> Self | None:
        """A faster solver for this lambda_subject alone, or None where there is no work to save."""


def cholesky(symmetric: jax.Array) -> jax.Array:
    """The lower factor; NaN where the matrix is not positive definite."""
    # LAPACK wants column-major input, and the transpose of a symmetric matrix is that without a copy.
    return jax.lax.linalg.cholesky(symmetric.T, symmetrize_input=False)


def solve_lower(root: jax.Array, values: jax.Array, transpose: bool = False) -> jax.Array:
    return jax.scipy.linalg.solve_triangular(root, values, lower=True, trans=int(transpose))


def log_det(root: jax.Array) -> jax.Array:
    """The log determinant of root @ root.T."""
    return 2 * jnp.log(jnp.diagonal(root)).sum()
