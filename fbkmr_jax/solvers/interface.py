"""What the sampler asks of a solver, which alone knows how V = W^-1 + lambda K_r + lambda_subject S is factorised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax

from fbkmr_jax.arrays import namespace, totals_by
from fbkmr_jax.model.features import Features
from fbkmr_jax.model.specification import Scales


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Rows of Gaussian data. Those that only pad the arrays to a common shape are zero, weight included."""

    z: Any  # (n, exposures)
    columns: Any  # (n, covariates + 1): [X y]
    weights: Any  # (n,): W, the precision of a row's noise
    subject: Any  # (n,) codes below n, or None

    @property
    def mask(self) -> Any:
        return (self.weights > 0).astype(self.weights.dtype)

    def subject_totals(self, values: Any) -> Any:
        """For each row, the sum of `values` (n, ...) over its subject's rows."""
        return totals_by(self.subject, values, len(self.subject))[self.subject]

    def subject_weights(self) -> Any:
        totals = self.subject_totals(self.weights)
        return namespace(totals).where(totals > 0, totals, 1)

    def whiten(self, values: Any, lambda_subject: Any) -> Any:
        """A root of the precision of the noise and the random intercept together, times `values` (n, k)."""
        weights = self.weights[:, None]
        if self.subject is not None:
            totals = self.subject_weights()[:, None]
            values = values - (1 - (1 + totals * lambda_subject) ** -0.5) / totals * self.subject_totals(
                weights * values
            )
        return weights**0.5 * values


class Factor(NamedTuple):
    """All that the likelihood needs of V."""

    log_det: Any  # log |V|, up to a constant; NaN where V cannot be factorised
    gram: Any  # (covariates + 1, covariates + 1): [X y]' V^-1 [X y]
    parts: Any  # the solver's own, for drawing h


class SurfaceDraw(NamedTuple):
    """One draw of h / sigma: h(z) = K_r(z, anchors[index]) @ coefficients + sqrt(lambda) * prior_path(z)."""

    coefficients: Any  # (rank,)
    index: Any  # (rank,), or None for all the anchors
    values: Any  # at the rows; under compression, the coefficients of the features F, which give those


# From standard normals, the `residual` for which [X y] @ residual is (y - X beta) / sigma, and the prior path.
DrawSurface = Callable[[Any, Any, Features | None], SurfaceDraw]


class Solver(Protocol):
    """A pytree of arrays with these members."""

    @property
    def normals(self) -> int:
        """How many standard normals a draw of h takes."""

    def factorise(self, scales: Scales) -> Factor: ...

    def drawing(self, scales: Scales, factor: Factor) -> DrawSurface:
        """Draws of h at these scales. With the normals at zero, that is its mean."""

    def normals_for(self, scales: Scales, factor: Factor, prior: Any, score: Any) -> Any:
        """The normals whose draw of h is its mode, once the prior's centre and the likelihood's slope have moved.

        The centre moves to a draw made of the standard normals `prior`, and `score` adds to the slope in
        `SurfaceDraw.values`. Not for rows with subjects.
        """
