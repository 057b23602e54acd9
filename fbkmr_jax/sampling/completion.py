"""Drawing beta, sigma2 and h at the iterations that a chain kept."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fbkmr_jax.model.features import Features
from fbkmr_jax.sampling.chain import Trace, sweep_latent, typed_key
from fbkmr_jax.sampling.likelihood import Target, Variance, draw_effects, likelihood_of


class Completed(NamedTuple):
    """Draws, along the first axis."""

    beta: Any
    sigma2: Any
    coefficients: Any  # of h / sigma, as in `SurfaceDraw`
    anchor_index: Any
    log_likelihood: Any


def complete(
    target: Target, key: jax.Array, trace: Trace, features: Features, variance: Variance, count: Any, sweeps: Any
) -> Completed:
    """Complete the first `count` slots of a trace.

    Parameters
    ----------
    sweeps : int
        With 0, each slot's own y* is used. Otherwise the scales are not those that y* was drawn under, and y* is
        carried from slot to slot through this many Gibbs sweeps.
    """

    def draw(slot: Any, latent: Any) -> tuple[Completed, Any]:
        kept, own_features, own_variance = jax.tree.map(lambda values: values[slot], (trace, features, variance))
        sweep_key, effects_key = jax.random.split(jax.random.fold_in(typed_key(key), slot))
        if latent is not None:

            def sweep(i: jax.Array, latent: jax.Array) -> jax.Array:
                return sweep_latent(jax.random.fold_in(sweep_key, i), target.with_outcome(latent), kept.scales)

            latent = jax.lax.fori_loop(0, sweeps, sweep, jnp.where(sweeps > 0, latent, kept.latent))
        given = target.with_outcome(latent)
        factor = given.solver.factorise(kept.scales)
        beta, sigma2, surface = draw_effects(effects_key, given, kept.scales, factor, own_features, own_variance)
        return Completed(beta, sigma2, surface.coefficients, surface.index, likelihood_of(given, factor)), latent

    def fill(slot: jax.Array, carry: tuple[Completed, Any]) -> tuple[Completed, Any]:
        drawn, latent = draw(slot, carry[1])
        return jax.tree.map(lambda kept, new: kept.at[slot].set(new), carry[0], drawn), latent

    first = None if trace.latent is None else trace.latent[0]
    shapes, _ = jax.eval_shape(draw, 0, first)
    empty = jax.tree.map(lambda shape: jnp.zeros((len(trace.eta), *shape.shape), shape.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, (empty, first))[0]
