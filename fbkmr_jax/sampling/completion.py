"""Drawing beta, sigma2 and h at the iterations that a chain kept."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fbkmr_jax.model.features import Features
from fbkmr_jax.model.specification import Scales
from fbkmr_jax.sampling.exact import Exact
from fbkmr_jax.sampling.likelihood import Target, draw_sigma2, drawing, likelihood_of
from fbkmr_jax.sampling.sandwich import Sandwich, Shock, design_normals

SLOTS = 128  # the most draws in one call
SWEEP_REACH = 0.7


class Given(NamedTuple):
    """What settles each draw, along the first axis."""

    scales: Scales
    features: Features
    normals: Any  # (normals,)
    gamma: Any  # from Gamma(`posterior_shape`, 1)
    sigma2: Any  # where positive, it is kept
    shock: Shock | None = None  # for a survey


class Sweeps(NamedTuple):
    """Random numbers for Metropolis tests of each draw's normals, where no chain has tested them."""

    normals: Any  # (slots, sweeps, normals)
    threshold: Any  # (slots, sweeps) uniform


class Completed(NamedTuple):
    """Draws, along the first axis. For a survey the first four are the design's, and the rest the posterior's own."""

    beta: Any
    sigma2: Any
    coefficients: Any  # of h / sigma, as in `SurfaceDraw`
    anchor_index: Any
    own_beta: Any
    values: Any
    log_likelihood: Any


def complete(
    target: Target, given: Given, exact: Exact | None, sweeps: Sweeps | None, sandwich: Sandwich | None, count: Any
) -> Completed:
    """Complete the first `count` slots. With sweeps, each slot's normals start from the last one's."""

    def draw(slot: Any, last: jax.Array) -> tuple[Completed, jax.Array]:
        scales, features, normals, gamma, fixed, shock = jax.tree.map(lambda values: values[slot], given)
        factor = target.solver.factorise(scales)
        sigma2 = jnp.where(fixed > 0, fixed, draw_sigma2(target, factor, gamma))
        effects = drawing(target, scales, factor, sigma2)
        if exact is not None and sweeps is not None:

            def sweep(i: jax.Array, old: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
                reach = jnp.where(i < 0, 0, jnp.where(i % 2, SWEEP_REACH, 1))
                normals = jnp.sqrt(1 - reach**2) * old[0] + reach * sweeps.normals[slot, i]
                beta, surface = effects(normals, None)
                weight = exact.weigh(beta, surface.values)
                accepted = (i < 0) | (jnp.log(sweeps.threshold[slot, i]) < weight - old[1])
                return jnp.where(accepted, normals, old[0]), jnp.where(accepted, weight, old[1])

            normals, _ = jax.lax.fori_loop(-1, sweeps.threshold.shape[1], sweep, (last, jnp.zeros(())))
        beta, surface = own = effects(normals, features)
        if sandwich is not None:
            beta, surface = effects(design_normals(target, scales, factor, effects, sandwich, shock, sigma2), features)
            # The design has no scores for the family's own parameters, which come last.
            covariates = len(beta) - len(target.model.family.parameters)
            beta = jnp.append(beta[:covariates], own.beta[covariates:])
        drawn = (beta, sigma2, surface.coefficients, surface.index)
        return Completed(*drawn, own.beta, own.surface.values, likelihood_of(target, factor)), normals

    def fill(slot: jax.Array, carry: tuple[Completed, Any]) -> tuple[Completed, Any]:
        drawn, normals = draw(slot, carry[1])
        return jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_index_in_dim(kept, new, slot, 0), carry[0], drawn
        ), normals

    shapes, _ = jax.eval_shape(draw, 0, given.normals[0])
    empty = jax.tree.map(lambda shape: jnp.zeros((len(given.gamma), *shape.shape), shape.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, (empty, given.normals[0]))[0]
