"""The exact likelihood of an outcome that is not Gaussian, and its ratio to a Gaussian stand-in.

Random intercepts are integrated out. Their variance and the family's own parameters ride in the stand-in as further
coefficients, the "extras", through the power that makes their posteriors most nearly normal.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from fbkmr_jax.arrays import totals_by
from fbkmr_jax.model.likelihood import Likelihood, Observed
from fbkmr_jax.solvers.interface import Rows

POWER = 6  # a parameter is its extra to this power
NEWTON_STEPS = (2, 12)  # to each intercept's mode, from the stand-in's guess and from zero


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Outcome:
    """The data's side of the exact likelihood, padded."""

    observed: Observed
    prepared: Any
    subject: Any  # (n,) codes, or None
    subject_prior: Any
    family: Likelihood = field(metadata={"static": True})
    subjects: int = field(metadata={"static": True})  # with padding
    nodes: int = field(metadata={"static": True})  # of each subject's Gauss-Hermite rule

    def log_density(self, predictor: jax.Array, extras: jax.Array, guess: jax.Array | None = None) -> jax.Array:
        """The log likelihood plus the extras' log prior. `guess` is at the subjects' intercepts."""
        values, eta = extras**POWER, predictor + self.observed.offset
        own = values[: len(self.family.parameters)]
        prior = self.family.log_prior(own) + (POWER - 1) * jnp.log(extras).sum()
        if self.subject is None:
            return prior + self.family.log_likelihood(eta, self.observed, self.prepared, own)
        terms = self._quadrature(eta, own, values[-1], guess)[1]
        return prior + self.subject_prior.log_prob(values[-1]) + jax.nn.logsumexp(terms, axis=0).sum()

    def information(self, predictor: jax.Array, extras: jax.Array) -> jax.Array:
        """Each row's weight (n,), averaged over its subject's intercept."""
        values, eta = extras**POWER, predictor + self.observed.offset
        own = values[: len(self.family.parameters)]
        if self.subject is None:
            return self.family.information(eta, self.observed, self.prepared, own)
        intercepts, terms = self._quadrature(eta, own, values[-1], None)
        curvatures = self._slopes(eta + intercepts[:, self.subject], own)[1]
        return (jax.nn.softmax(terms, axis=0)[:, self.subject] * curvatures).sum(0)

    def _terms(self, eta: jax.Array, own: jax.Array) -> jax.Array:
        return self.observed.weight * self.family.row_log_likelihood(eta, self.observed.y, own)

    def _slopes(self, eta: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        score, change = jax.jvp(jax.grad(lambda eta: self._terms(eta, own).sum()), (eta,), (jnp.ones_like(eta),))
        return score, -change

    def _quadrature(self, eta: jax.Array, own: jax.Array, variance: Any, guess: Any) -> tuple[jax.Array, jax.Array]:
        """Nodes about each intercept's mode, and the logs of their terms in its integral: (nodes, subjects) each."""
        fixed_eta, fixed_own, fixed_variance = jax.lax.stop_gradient((eta, own, variance))

        def newton(_: Any, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            slopes = jnp.stack(self._slopes(fixed_eta + carry[0][self.subject], fixed_own), axis=1)
            score, curvature = totals_by(self.subject, slopes, self.subjects).T
            precision = curvature + 1 / fixed_variance
            return carry[0] + jnp.clip((score - carry[0] / fixed_variance) / precision, -1.5, 1.5), precision

        mode = jnp.zeros(self.subjects) if guess is None else guess
        mode, precision = jax.lax.fori_loop(0, NEWTON_STEPS[guess is None], newton, (mode, jnp.ones(self.subjects)))
        nodes, weights = (values[:, None] for values in hermegauss(self.nodes))
        intercepts = mode + nodes / jnp.sqrt(precision)
        terms = totals_by(self.subject, self._terms(eta + intercepts[:, self.subject], own).T, self.subjects).T
        terms += (
            np.log(weights / weights.sum()) + (nodes**2 - intercepts**2 / variance - jnp.log(precision * variance)) / 2
        )
        return intercepts, terms


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Exact:
    """An outcome beside its stand-in."""

    outcome: Outcome
    rows: Rows  # the stand-in's, with only the extras' columns and the working response
    held_subject: Any
    centre: Any  # (extras,): they are centre + spread @ their coefficients, which are N(0, 1) in the stand-in's prior
    spread: Any  # (extras, extras)
    x: Any  # (n, covariates), and
    features: Any  # (n, rank), or None where the solver draws h at the rows. Both are None for `log_weight` alone

    def weigh(self, beta: jax.Array, values: jax.Array) -> jax.Array:
        """`log_weight` for a solver's draw."""
        h = values if self.features is None else self.features @ values
        return self.log_weight(self.x @ beta[: self.x.shape[1]] + h, beta[self.x.shape[1] :])

    def log_weight(self, predictor: jax.Array, coefficients: jax.Array) -> jax.Array:
        """The log ratio of the exact posterior to the stand-in's, up to a constant; -inf where the former is 0."""
        rows, guess = self.rows, None
        misfit = rows.columns @ jnp.append(-coefficients, 1) - predictor
        if not self.outcome.family.has_level:
            misfit -= rows.weights @ misfit / rows.weights.sum()
        squares = rows.weights @ misfit**2 + coefficients @ coefficients
        if rows.subject is not None:
            both = jnp.stack([rows.weights * misfit, rows.weights], axis=1)
            totals, sizes = totals_by(rows.subject, both, self.outcome.subjects).T
            guess = totals / (sizes + 1 / self.held_subject)
            squares -= totals @ guess
        extras = self.centre + self.spread @ coefficients
        value = self.outcome.log_density(predictor, extras, guess) + squares / 2
        if rows.subject is not None:  # a NumPyro density does not know its own bounds
            value = jnp.where(self.outcome.subject_prior.support(extras[-1] ** POWER), value, -jnp.inf)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)


def log_weights(exact: Exact, predictors: jax.Array, coefficients: jax.Array) -> jax.Array:
    """`Exact.log_weight` for several draws: (draws, n) and (draws, extras)."""
    return jax.lax.map(lambda draw: exact.log_weight(*draw), (predictors, coefficients))


def expand(outcome: Outcome, predictor: jax.Array, sd: jax.Array, extras: jax.Array) -> tuple[jax.Array, ...]:
    """The slopes of the log density, averaged over each row's predictor being N(predictor, sd^2).

    That centres the stand-in on the posterior's mean, where an expansion at the mode is biased for rare events.

    Returns
    -------
    The rows' scores (n,) and weights (n,), the extras' scores, and their information with the rows (extras, n) and
    with one another.
    """

    def slopes(node: jax.Array) -> tuple[jax.Array, ...]:
        def scores(extras: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.grad(outcome.log_density, (0, 1))(predictor + node * sd, extras)

        cross, own = jax.jacfwd(scores)(extras) if len(extras) else (jnp.zeros((len(sd), 0)), jnp.zeros((0, 0)))
        score, extra_score = scores(extras)
        return score, outcome.information(predictor + node * sd, extras), extra_score, -cross.T, -own

    nodes, weights = hermegauss(3)
    return tuple(jnp.tensordot(weights / weights.sum(), part, 1) for part in jax.lax.map(slopes, jnp.asarray(nodes)))
