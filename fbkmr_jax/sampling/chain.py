"""One iteration of the sampler, and runs of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fbkmr_jax.model.specification import Position, Scales
from fbkmr_jax.sampling.adaptation import Tuning, adapt
from fbkmr_jax.sampling.latent import draw_latent
from fbkmr_jax.sampling.likelihood import Target, draw_effects, log_likelihood
from fbkmr_jax.sampling.moves import draw_noise, moves_for, pick

SLOTS = 128  # draws that one call can keep; a fixed size spares a compilation for every chain length
IMPLAUSIBLE = -8.0  # a log prior ratio: below it, a proposal that cannot be factorised is no loss
STEPS_PER_SWEEP = 3  # MH steps between draws of a latent outcome, which cost about as much


class ChainState(NamedTuple):
    key: Any  # (2,) uint32
    position: Position
    log_likelihood: Any
    tuning: Tuning
    latent: Any  # (n,) y* of a probit model, or None
    tally: Any  # (moves, 3): how often each move was tried, was accepted, and failed to factorise


class Trace(NamedTuple):
    """Kept iterations, along the first axis."""

    scales: Scales
    eta: Any
    log_likelihood: Any
    latent: Any


def refresh(target: Target, state: ChainState) -> ChainState:
    """Compute the likelihood again, after the solver or the latent outcome has changed."""
    value = log_likelihood(target.with_outcome(state.latent), target.model.scales(state.position))
    return state._replace(log_likelihood=jnp.where(jnp.isnan(value), -jnp.inf, value))


def metropolis_step(target: Target, state: ChainState, adapting: Any) -> ChainState:
    """Try one move. A proposal that cannot be factorised is rejected, and counted."""
    model, moves = target.model, moves_for(target.model)
    key, noise_key = _split(state.key)
    noise = draw_noise(noise_key, model)
    move = pick(noise.choose, jnp.array([move.frequency(state.tuning, model) for move in moves]))
    proposal, log_ratio = jax.lax.switch(move, [m.propose for m in moves], noise, state.position, state.tuning, model)
    value = log_likelihood(target, model.scales(proposal))
    prior = model.log_prior(proposal)  # infinite where a parameter underflows to a Gamma's pole at zero
    prior_ratio = prior - model.log_prior(state.position)
    log_ratio += value - state.log_likelihood + prior_ratio
    failed = ~jnp.isfinite(value)
    acceptance = jnp.where(failed | ~jnp.isfinite(prior) | jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    accepted = noise.accept < acceptance
    position, value = _select(accepted, (proposal, value), (state.position, state.log_likelihood))
    tuning = _select(adapting, adapt(state.tuning, model, position, move == 0, acceptance), state.tuning)
    missed = failed & (prior_ratio > IMPLAUSIBLE)
    tally = state.tally.at[move].add(jnp.array([True, accepted, missed], state.tally.dtype))
    return ChainState(key, position, value, tuning, state.latent, tally)


def step(target: Target, state: ChainState, adapting: Any) -> ChainState:
    """One iteration: an MH step; or with a latent outcome, MH steps given y*, then beta and h, then y*."""
    if state.latent is None:
        return metropolis_step(target, state, adapting)
    given = target.with_outcome(state.latent)
    state = jax.lax.fori_loop(0, STEPS_PER_SWEEP, lambda _, state: metropolis_step(given, state, adapting), state)
    key, sweep_key = _split(state.key)
    latent = sweep_latent(sweep_key, given, target.model.scales(state.position))
    return refresh(target, state._replace(key=key, latent=latent))


def sweep_latent(key: jax.Array, target: Target, scales: Scales) -> jax.Array:
    """Draw beta and h given the target's y*, and a new y* given them."""
    effects_key, latent_key = jax.random.split(key)
    effects = draw_effects(effects_key, target, scales, target.solver.factorise(scales))
    return draw_latent(latent_key, target, scales, effects)


def advance(
    target: Target, state: ChainState, iterations: Any, thin: Any, offset: Any, adapting: Any
) -> tuple[ChainState, Trace]:
    """Run a chain on. Slot k of the trace holds iteration (k + 1) * thin - offset, for up to SLOTS slots."""

    def snapshot(state: ChainState) -> Trace:
        return Trace(target.model.scales(state.position), state.position.eta, state.log_likelihood, state.latent)

    def iterate(i: jax.Array, carry: tuple[ChainState, Trace]) -> tuple[ChainState, Trace]:
        state = step(target, carry[0], adapting)
        slot = (offset + i) // thin
        return state, jax.tree.map(lambda kept, new: kept.at[slot].set(new), carry[1], snapshot(state))

    state = refresh(target, state)
    empty = jax.tree.map(lambda value: jnp.zeros((SLOTS, *value.shape), value.dtype), snapshot(state))
    return jax.lax.fori_loop(0, iterations, iterate, (state, empty))


def typed_key(key: jax.Array) -> jax.Array:
    """States hold keys as plain integers, so that they can be saved and sent."""
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def _split(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    carried, used = jax.random.split(typed_key(key))
    return jax.random.key_data(carried), used


def _select(condition: Any, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
