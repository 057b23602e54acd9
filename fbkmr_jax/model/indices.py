"""The prior of an index's weights, and the model while those are held."""

import numpy as np

from fbkmr_jax.model.model import Model
from fbkmr_jax.model.part import Array

DECAY = 4.0  # over a whole history, of the correlation that lags have beyond their common level


def weights_root(sds: np.ndarray, is_lagged: bool) -> np.ndarray:
    """L, for columns with these sds. The weights have the direction of L times standard normals."""
    apart = np.abs(np.subtract.outer(*[np.arange(len(sds))] * 2))
    root = np.linalg.cholesky((1 + (np.exp(-DECAY * apart / len(sds)) if is_lagged else apart == 0)) / 2)
    return root if is_lagged else root / sds[:, None]


class GivenWeights(Model):
    """An excluded index's weights come from a pseudo-prior, so its inclusion gains the prior over that."""

    log_odds: Array  # (inputs,)

    @classmethod
    def of(cls, model: Model, log_odds: np.ndarray) -> "GivenWeights":
        return cls(**vars(model), log_odds=log_odds)

    def log_prior_inclusion(self, included: Array) -> Array:
        return super().log_prior_inclusion(included) + (included * self.log_odds).sum()
