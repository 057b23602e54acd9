"""Drawing beta, sigma2 and h, given each iteration that a chain kept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fbkmr_jax.model.kernels.prior_paths import Waves
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.sampling.exact import Exact
from fbkmr_jax.sampling.likelihood import Target, draw_sigma2, drawing, likelihood_of
from fbkmr_jax.sampling.sandwich import Sandwich, Shock, design_normals

SLOTS = 128  # the most draws in one call
SWEEP_REACH = 0.7


class Given(NamedTuple):
    """What settles each draw, along the first axis."""

    scales: Scales
    waves: Waves
    normals: Array  # (normals,)
    gamma: Array  # from Gamma(`posterior_shape`, 1)
    sigma2: Array  # where positive, it is kept
    shock: Shock | None = None  # for a survey


class Sweeps(NamedTuple):
    """Random numbers for Metropolis tests of each draw's normals, where no chain has tested them."""

    normals: Array  # (slots, sweeps, normals)
    threshold: Array  # (slots, sweeps) uniform


class Conditional(NamedTuple):
    """Draws, along the first axis. For a survey the first four are the design's, and the rest the posterior's own."""

    beta: Array
    sigma2: Array
    coefficients: Array  # of h / sigma, as in `SurfaceDraw`
    anchor_index: Array
    own_beta: Array
    values: Array
    log_likelihood: Array
    other_normals: Array  # those beyond the solver's


def draw_conditionally(
    target: Target, given: Given, exact: Exact | None, sweeps: Sweeps | None, sandwich: Sandwich | None, count: Array
) -> Conditional:
    """Fill the first `count` slots. With sweeps, each slot's normals start from the last one's."""

    def draw(slot: Array, last: Array) -> tuple[Conditional, Array]:
        scales, waves, normals, gamma, fixed, shock = jax.tree.map(lambda values: values[slot], given)
        solved = target.factorise(scales)
        sigma2 = jnp.where(fixed > 0, fixed, draw_sigma2(target, solved, gamma))
        effects = drawing(target, scales, solved, sigma2)
        if exact is not None and sweeps is not None:

            def sweep(i: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
                reach = jnp.where(i < 0, 0, jnp.where(i % 2, SWEEP_REACH, 1))
                normals = jnp.sqrt(1 - reach**2) * old[0] + reach * sweeps.normals[slot, i]
                beta, surface = effects(normals, None)
                weight = exact.weigh(beta, surface.values, scales, normals[target.normals :])
                accepted = (i < 0) | (jnp.log(sweeps.threshold[slot, i]) < weight - old[1])
                return jnp.where(accepted, normals, old[0]), jnp.where(accepted, weight, old[1])

            normals, _ = jax.lax.fori_loop(-1, sweeps.threshold.shape[1], sweep, (last, jnp.zeros(())))
        beta, surface = own = effects(normals, waves)
        if sandwich is not None:
            beta, surface = effects(design_normals(target, scales, solved, effects, sandwich, shock, sigma2), waves)
            # The design has no scores for the family's own parameters, which come last.
            covariates = len(beta) - len(target.model.family.parameters)
            beta = jnp.append(beta[:covariates], own.beta[covariates:])
        drawn = (beta, sigma2, surface.coefficients, surface.index, own.beta, own.surface.values)
        return Conditional(*drawn, likelihood_of(target, solved), normals[target.normals :]), normals

    def fill(slot: Array, carry: tuple[Conditional, Array]) -> tuple[Conditional, Array]:
        drawn, normals = draw(slot, carry[1])
        kept = jax.tree.map(lambda kept, new: jax.lax.dynamic_update_index_in_dim(kept, new, slot, 0), carry[0], drawn)
        return kept, normals

    shapes, _ = jax.eval_shape(draw, 0, given.normals[0])
    empty = jax.tree.map(lambda shape: jnp.zeros((len(given.gamma), *shape.shape), shape.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, (empty, given.normals[0]))[0]
