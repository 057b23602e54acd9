"""The exact likelihood of an outcome that is not Gaussian, and its ratio to a Gaussian approximation.

The family's own parameters ride in the approximation as further coefficients, the "extras", through the power that
makes their posteriors most nearly normal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from fbkmr_jax.model.likelihood import Likelihood, Observed
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array, Part, static
from fbkmr_jax.solvers.noise import RowNoise, StratifiedNoise

POWER = 6  # a parameter is its extra to this power


class ExactLikelihood(Part):
    """The data's side of it, padded. The effects of an eliminated grouping are drawn, and added to the predictor."""

    family: Likelihood = static()
    observed: Observed
    prepared: Array

    @property
    def row_cost(self) -> int:
        """Against a plain row's."""
        return self.family.row_cost(self.prepared)

    @property
    def extras(self) -> int:
        return len(self.family.parameters)

    def extra_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Those that a prior sets on each extra, apart from its being positive."""
        return np.full(self.extras, -np.inf), np.full(self.extras, np.inf)

    def suited_to(self, extras: np.ndarray, noise: RowNoise) -> tuple["ExactLikelihood", RowNoise]:
        """Itself and the approximation's noise, for extras that lie about here."""
        return self, noise

    def given_predictor(self, noise: RowNoise) -> RowNoise:
        """What is left of the approximation's noise, once the predictor of `log_density` is known."""
        return RowNoise(noise.weights)

    def drawn_effects(self, noise: RowNoise) -> RowNoise:
        """The part of that noise whose effects are in the predictor."""
        return noise

    def log_density(self, predictor: Array, extras: Array, guess: Array = None) -> Array:
        """The log likelihood plus the extras' log prior. `guess` is at any effects that it integrates out."""
        own = extras**POWER
        prior = self.family.log_prior(own) + (POWER - 1) * jnp.log(extras).sum()
        return prior + self.family.log_likelihood(predictor + self.observed.offset, self.observed, self.prepared, own)

    def information(self, predictor: Array, extras: Array) -> Array:
        """Each row's weight (n,) in the approximation."""
        return self.family.information(predictor + self.observed.offset, self.observed, self.prepared, extras**POWER)


class StratifiedLikelihood(ExactLikelihood):
    """The family conditions the strata's baselines away, and the approximation's noise integrates them out."""

    def suited_to(self, extras: np.ndarray, noise: RowNoise) -> tuple[ExactLikelihood, RowNoise]:
        assert isinstance(noise, StratifiedNoise)
        return self, noise.unbounded()

    def given_predictor(self, noise: RowNoise) -> RowNoise:
        return noise

    def drawn_effects(self, noise: RowNoise) -> RowNoise:
        return RowNoise(noise.weights)


class Exact(Part):
    """An exact likelihood beside its approximation."""

    likelihood: ExactLikelihood
    noise: RowNoise  # the approximation's
    columns: Array  # (n, extras + 1): the extras' columns and the working response
    centre: Array  # (extras,): they are centre + spread @ their coefficients, whose approximate prior is N(0, 1)
    spread: Array  # (extras, extras)
    x: Array  # (n, the other columns), and
    features: Array  # (n, rank), or None where the solver draws h at the rows. Both are None for `log_weight` alone

    @property
    def normals(self) -> int:
        """How many standard normals a draw takes beyond the solver's."""
        return self.likelihood.drawn_effects(self.noise).effect_count

    def weigh(self, beta: Array, values: Array, scales: Scales, normals: Array) -> Array:
        """`log_weight` for a solver's draw."""
        h = values if self.features is None else self.features @ values
        return self.log_weight(self.x @ beta[: self.x.shape[1]] + h, beta[self.x.shape[1] :], scales, normals)[0]

    def log_weight(self, predictor: Array, coefficients: Array, scales: Scales, normals: Array) -> tuple[Array, Array]:
        """The log ratio of the exact posterior to the approximate one, up to a constant; -inf where the former is 0.

        Any effects that it draws, from these normals, come too.
        """
        noise, response = self.noise.at(scales), (self.columns @ jnp.append(-coefficients, 1))[:, None]
        drawn, left = self.likelihood.drawn_effects(noise), self.likelihood.given_predictor(noise)
        effects = drawn.effects(response - predictor[:, None], normals)
        predictor = predictor[:, None] + drawn.at_rows(effects)
        misfit = response - predictor
        if self.likelihood.family.has_flat_intercept:
            misfit -= noise.weights @ misfit / noise.weights.sum()
        squares = (misfit * left.solve(misfit)).sum() + coefficients @ coefficients
        extras = self.centre + self.spread @ coefficients
        value = self.likelihood.log_density(predictor[:, 0], extras, left.effects(misfit)) + squares / 2
        return jnp.where(jnp.isnan(value), -jnp.inf, value), effects.ravel()


def log_weights(exact: Exact, predictors: Array, coefficients: Array, scales: Scales, normals: Array) -> Array:
    """`Exact.log_weight` for draws along the first axis."""
    return jax.lax.map(lambda draw: exact.log_weight(*draw), (predictors, coefficients, scales, normals))


def expand(likelihood: ExactLikelihood, predictor: Array, sd: Array, extras: Array) -> tuple[Array, ...]:
    """The slopes of the log density, averaged over each row's predictor being N(predictor, sd^2).

    That centres the approximation on the posterior's mean, where an expansion at the mode is biased for rare events.

    Returns
    -------
    The rows' scores (n,) and weights (n,), the extras' scores, and their information with the rows (extras, n) and
    with one another.
    """

    def slopes(node: Array) -> tuple[Array, ...]:
        def scores(extras: Array) -> tuple[Array, Array]:
            return jax.grad(likelihood.log_density, (0, 1))(predictor + node * sd, extras)

        cross, own = jax.jacfwd(scores)(extras) if len(extras) else (jnp.zeros((len(sd), 0)), jnp.zeros((0, 0)))
        score, extra_score = scores(extras)
        return score, likelihood.information(predictor + node * sd, extras), extra_score, -cross.T, -own

    nodes, weights = hermegauss(3)
    return tuple(jnp.tensordot(weights / weights.sum(), part, 1) for part in jax.lax.map(slopes, jnp.asarray(nodes)))
