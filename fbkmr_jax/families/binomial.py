"""A binary outcome."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit, ndtri

from fbkmr_jax.model.likelihood import Likelihood, Observed

FAR_TAIL = -12.0  # beyond this, the normal's tail underflows in float32, and a series gives its logarithm to 1e-6


class Binomial(Likelihood):
    name = "binomial"

    def informative(self, y: np.ndarray) -> list[np.ndarray]:
        return [y == 1, y == 0]


class Probit(Binomial):
    def row_log_likelihood(self, eta: jax.Array, y: jax.Array, parameters: jax.Array) -> jax.Array:
        # JAX's own log_ndtr takes several times as long.
        x = (2 * y - 1) * eta
        near, far = jnp.maximum(x, FAR_TAIL), jnp.minimum(x, FAR_TAIL)
        tail = jnp.where(x > FAR_TAIL, jax.lax.erfc(-near / np.sqrt(2)) / 2, -1 / far / np.sqrt(2 * np.pi))
        return jnp.log(tail) + jnp.where(x > FAR_TAIL, 0, -(far**2) / 2 - far**-2 + 2.5 * far**-4)

    def level(self, observed: Observed) -> float:
        return float(ndtri(_risk(observed)))


class Logit(Binomial):
    def row_log_likelihood(self, eta: jax.Array, y: jax.Array, parameters: jax.Array) -> jax.Array:
        return jax.nn.log_sigmoid((2 * y - 1) * eta)

    def level(self, observed: Observed) -> float:
        return float(logit(_risk(observed)))


def _risk(observed: Observed) -> float:
    return (observed.weight @ observed.y + 0.5) / (observed.weight.sum() + 1)
