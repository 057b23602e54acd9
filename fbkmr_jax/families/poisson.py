"""A count whose variance is its mean."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from fbkmr_jax.model.likelihood import Likelihood, Observed


class Poisson(Likelihood):
    name = "poisson"

    def row_log_likelihood(self, eta: jax.Array, y: jax.Array, parameters: jax.Array) -> jax.Array:
        return y * eta - jnp.exp(eta)

    def level(self, observed: Observed) -> float:
        return float(np.log(max(observed.weight @ observed.y, 1e-3)) - logsumexp(observed.offset, b=observed.weight))

    def origin(self, observed: Observed) -> float:
        return self.level(observed)  # so that the offset's unit does not matter

    def informative(self, y: np.ndarray) -> list[np.ndarray]:
        return [y > 0]
