"""A count with the variance mu + dispersion mu^2."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln

from fbkmr_jax.families.family import Fitted, Noise
from fbkmr_jax.families.poisson import Poisson
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.text.messages import option

SMALLEST_DISPERSION = 1e-7  # below it the Gamma functions cancel badly, and the counts are Poisson anyway


class NegativeBinomial(Poisson):
    name, title = "negative_binomial", "Negative binomial"
    parameters = simulation_options = ("dispersion",)
    toward_strata = (
        f"{option(family='poisson')}, and {option(psu=...)} for the overdispersion (not with lags or indices)"
    )
    parameter_words = (
        "A count's variance is its mean plus dispersion times the mean squared. The prior on the dispersion's square "
        "root is Exponential(1)."
    )

    def row_log_likelihood(self, eta: jax.Array, y: jax.Array, parameters: jax.Array) -> jax.Array:
        return _of_count(y, parameters) + _of_mean(eta, y, parameters)

    def log_prior(self, parameters: jax.Array) -> jax.Array:
        """The dispersion's square root is Exponential(1)."""
        return -jnp.sqrt(parameters[0]) - jnp.log(4 * parameters[0]) / 2

    def prepare(self, observed: Observed) -> Any:
        """The distinct counts and their weights, which spare each row two Gamma functions."""
        counts, which = np.unique(observed.y, return_inverse=True)
        padding = (0, 4 ** max(3, (len(counts).bit_length() + 1) // 2) - len(counts))
        return np.pad(counts, padding), np.pad(np.bincount(which, observed.weight), padding)

    def log_likelihood(self, eta: jax.Array, observed: Observed, prepared: Any, parameters: jax.Array) -> jax.Array:
        counts, weights = prepared
        return weights @ _of_count(counts, parameters) + observed.weight @ _of_mean(eta, observed.y, parameters)

    def variance(self, mean: np.ndarray, noise: Noise, spread: Any) -> np.ndarray:
        return super().variance(mean, noise, spread) + noise.parameters[0] * mean**2 * np.exp(spread)

    def draw(self, eta: np.ndarray, noise: Noise, rng: np.random.Generator) -> np.ndarray:
        dispersion = noise.parameters[0] + SMALLEST_DISPERSION
        with np.errstate(divide="ignore"):
            return super().draw(eta + np.log(rng.gamma(1 / dispersion, dispersion, eta.shape)), noise, rng)

    def distribution(self, eta: Any, noise: Noise) -> Any:
        dispersion = noise.parameters[0] + SMALLEST_DISPERSION
        return dist.NegativeBinomialLogits(1 / dispersion, eta + jnp.log(dispersion))

    def doubts(self, name: str, fitted: Callable[[], Fitted]) -> list[str]:
        return []


def _of_count(y: jax.Array, parameters: jax.Array) -> jax.Array:
    size = 1 / (parameters[0] + SMALLEST_DISPERSION)
    return gammaln(y + size) - gammaln(size) - y * jnp.log(size)


def _of_mean(eta: jax.Array, y: jax.Array, parameters: jax.Array) -> jax.Array:
    dispersion = parameters[0] + SMALLEST_DISPERSION
    return y * eta - (y + 1 / dispersion) * jnp.log1p(dispersion * jnp.exp(eta))
