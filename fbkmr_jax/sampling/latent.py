"""The Gibbs draw of a probit model's latent outcome."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from fbkmr_jax.model.specification import Scales
from fbkmr_jax.sampling.likelihood import Effects, Target

FAR_TAIL = -10.0  # beyond this, the normal's tail underflows in float32 and is exponential to within 1%


def draw_latent(key: jax.Array, target: Target, scales: Scales, effects: Effects) -> jax.Array:
    """Draw the subjects' intercepts, if any, and then y* given them, beta and h."""
    rows = target.solver.rows
    assert rows is not None
    subject_key, latent_key = jax.random.split(key)
    mean = rows.columns[:, :-1] @ effects.beta + effects.surface.at_rows
    if rows.subject is not None:
        variance = 1 / (rows.subject_sizes() + 1 / scales.lambda_subject)
        totals = rows.subject_totals(rows.mask * (rows.columns[:, -1] - mean))
        mean += variance * totals + jnp.sqrt(variance) * jax.random.normal(subject_key, mean.shape)[rows.subject]
    return rows.mask * target.signs * _positive_normal(latent_key, target.signs * mean)


def _positive_normal(key: jax.Array, mean: jax.Array) -> jax.Array:
    uniform = jax.random.uniform(key, mean.shape, minval=jnp.finfo(mean.dtype).eps)
    return jnp.where(mean > FAR_TAIL, mean - ndtri(uniform * ndtr(mean)), jnp.log(uniform) / mean)
