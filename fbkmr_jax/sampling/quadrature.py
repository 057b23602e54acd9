"""An exact likelihood with a random intercept integrated out, level by level, by adaptive Gauss-Hermite quadrature.

However many the levels, they then cost the test no acceptance. Their variance is the last of the extras.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from fbkmr_jax.model.part import Array, static
from fbkmr_jax.model.terms import Covariance
from fbkmr_jax.numerics.arrays import totals_by
from fbkmr_jax.sampling.exact import POWER, ExactLikelihood
from fbkmr_jax.solvers.noise import RowNoise

MOST_STEPS, SETTLED = 12, 0.1  # of Newton's method to each intercept's mode; and its error there, in posterior sds
NARROW = {5: 0.2, 7: 0.35}  # so few nodes integrate an intercept whose posterior sd is under this: it is nearly normal


class IntegratedLikelihood(ExactLikelihood):
    codes: Array  # (n,)
    covariance: Covariance
    levels: int = static()  # with padding
    nodes: int = static(default=11)

    @property
    def row_cost(self) -> int:
        return 2 * self.nodes - 2

    @property
    def extras(self) -> int:
        return super().extras + 1

    def extra_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        (low, high), support = super().extra_bounds(), self.covariance.blocks[0].prior.support
        ends = (getattr(support, name, default) for name, default in (("lower_bound", 0), ("upper_bound", np.inf)))
        lowest, high[-1] = (float(self.covariance.root(np.array([end], float))[0, 0]) ** (2 / POWER) for end in ends)
        low[-1] = lowest or -np.inf
        return low, high

    def suited_to(self, extras: np.ndarray, noise: RowNoise) -> tuple[ExactLikelihood, RowNoise]:
        variance = float(extras[-1] ** POWER)
        noise = noise.replace(root=np.sqrt([[variance]]))
        nodes = 11 if variance < 1 else 21 if variance < 4 else 41
        widest = noise.effect_variance().max() ** 0.5
        return self.replace(nodes=next((few for few, sd in NARROW.items() if widest < sd), nodes)), noise

    def given_predictor(self, noise: RowNoise) -> RowNoise:
        return noise

    def drawn_effects(self, noise: RowNoise) -> RowNoise:
        return RowNoise(noise.weights)

    def log_density(self, predictor: Array, extras: Array, guess: Array = None) -> Array:
        own, variance = extras[:-1] ** POWER, extras[-1] ** POWER
        terms = self._quadrature(predictor + self.observed.offset, own, variance, guess)[1]
        (value, slope), prior = jax.value_and_grad(self.covariance.value_at)(variance), self.covariance.blocks[0].prior
        # A NumPyro density does not know its own bounds.
        of_variance = jnp.where(prior.support(value), prior.log_prob(value) + jnp.log(slope), -jnp.inf)
        priors = self.family.log_prior(own) + of_variance + (POWER - 1) * jnp.log(extras).sum()
        return priors + jax.nn.logsumexp(terms, axis=0).sum()

    def information(self, predictor: Array, extras: Array) -> Array:
        """Averaged over each row's intercept."""
        own, eta = extras[:-1] ** POWER, predictor + self.observed.offset
        intercepts, terms = self._quadrature(eta, own, extras[-1] ** POWER, None)
        curvatures = self._slopes(eta + intercepts[:, self.codes], own)[1]
        return (jax.nn.softmax(terms, axis=0)[:, self.codes] * curvatures).sum(0)

    def _terms(self, eta: Array, own: Array) -> Array:
        return self.observed.weight * self.family.row_log_likelihood(eta, self.observed.y, own)

    def _slopes(self, eta: Array, own: Array) -> tuple[Array, Array]:
        score, change = jax.jvp(jax.grad(lambda eta: self._terms(eta, own).sum()), (eta,), (jnp.ones_like(eta),))
        return score, -change

    def _quadrature(self, eta: Array, own: Array, variance: Array, guess: Array) -> tuple[Array, Array]:
        """Nodes about each intercept's mode, and the logs of their terms in its integral: (nodes, levels) each."""
        fixed_eta, fixed_own, fixed_variance = jax.lax.stop_gradient((eta, own, variance))

        def newton(carry: tuple) -> tuple:
            mode, _, _, steps = carry
            slopes = jnp.stack(self._slopes(fixed_eta + mode[self.codes], fixed_own), axis=1)
            score, curvature = totals_by(self.codes, slopes, self.levels).T
            precision = curvature + 1 / fixed_variance
            step = jnp.clip((score - mode / fixed_variance) / precision, -1.5, 1.5)
            # A step's error is about its square.
            return mode + step, precision, (step**2 * jnp.sqrt(precision)).max(), steps + 1

        mode = jnp.zeros(self.levels) if guess is None else jax.lax.stop_gradient(guess.ravel())
        start = (mode, jnp.ones(self.levels), jnp.inf, 0)
        mode, precision, _, _ = jax.lax.while_loop(lambda c: (c[2] > SETTLED) & (c[3] < MOST_STEPS), newton, start)
        nodes, weights = (values[:, None] for values in hermegauss(self.nodes))
        intercepts = mode + nodes / jnp.sqrt(precision)
        terms = totals_by(self.codes, self._terms(eta + intercepts[:, self.codes], own).T, self.levels).T
        terms += (
            np.log(weights / weights.sum()) + (nodes**2 - intercepts**2 / variance - jnp.log(precision * variance)) / 2
        )
        return intercepts, terms
