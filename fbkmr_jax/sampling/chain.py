"""One iteration of the sampler, and runs of them."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from fbkmr_jax.model.specification import Model, Position, Scales
from fbkmr_jax.sampling.adaptation import Tuning, adapt
from fbkmr_jax.sampling.latent import draw_latent
from fbkmr_jax.sampling.likelihood import Target, draw_effects, log_likelihood
from fbkmr_jax.sampling.moves import Move, draw_noise, moves_for, pick, subject_moves

SLOTS = 128  # draws that one call can keep; a fixed size spares a compilation for every chain length
IMPLAUSIBLE = -8.0  # a log prior ratio: below it, a proposal that cannot be factorised is no loss
STEPS_PER_SWEEP = 3  # MH steps between draws of a latent outcome, which cost about as much
SUBJECT_PERIOD = 6  # where a new lambda_subject costs the solver several likelihoods, it moves once in this many steps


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


class Trial(NamedTuple):
    key: Any  # for the next step
    move: Any
    position: Position
    log_ratio: Any  # of the reverse to the forward proposal density
    threshold: Any  # uniform: the trial is accepted if its probability is higher


def refresh(target: Target, state: ChainState) -> ChainState:
    """Compute the likelihood again, after the solver or the latent outcome has changed."""
    value = log_likelihood(target.with_outcome(state.latent), target.model.scales(state.position))
    return state._replace(log_likelihood=jnp.where(jnp.isnan(value), -jnp.inf, value))


def metropolis_step(target: Target, state: ChainState, adapting: Any, hold_subject: bool = False) -> ChainState:
    """Try one move."""
    trial = _propose(moves_for(target.model, hold_subject), target.model, state)
    return _decide(target, state, trial, adapting, tunes_step=trial.move == 0)[0]


def subject_step(target: Target, held: Target, state: ChainState, adapting: Any) -> tuple[Target, ChainState]:
    """Try to move lambda_subject. `held` is the target at the current value, and that at the next is returned."""
    trial = _propose(subject_moves(target.model), target.model, state)
    proposed = _holding(target, trial.position)
    state, accepted = _decide(proposed, state, trial, adapting, tunes_step=False)
    return _select(accepted, proposed, held), state


def _propose(moves: tuple[Move, ...], model: Model, state: ChainState) -> Trial:
    key, noise_key = _split(state.key)
    noise = draw_noise(noise_key, model)
    move = pick(noise.choose, jnp.array([move.frequency(state.tuning, model) for move in moves]))
    position, log_ratio = jax.lax.switch(move, [m.propose for m in moves], noise, state.position, state.tuning, model)
    return Trial(key, move, position, log_ratio, noise.accept)


def _decide(target: Target, state: ChainState, trial: Trial, adapting: Any, tunes_step: Any) -> tuple[ChainState, Any]:
    """The next state, and whether the trial was accepted. One that cannot be factorised is rejected, and counted."""
    model = target.model
    value = log_likelihood(target, model.scales(trial.position))
    prior = model.log_prior(trial.position)  # infinite where a parameter underflows to a Gamma's pole at zero
    prior_ratio = prior - model.log_prior(state.position)
    log_ratio = trial.log_ratio + (value - state.log_likelihood + prior_ratio)
    failed = ~jnp.isfinite(value)
    acceptance = jnp.where(failed | ~jnp.isfinite(prior) | jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    accepted = trial.threshold < acceptance
    position, value = _select(accepted, (trial.position, value), (state.position, state.log_likelihood))
    tuning = _select(adapting, adapt(state.tuning, model, position, tunes_step, acceptance), state.tuning)
    missed = failed & (prior_ratio > IMPLAUSIBLE)
    tally = state.tally.at[trial.move].add(jnp.array([True, accepted, missed], state.tally.dtype))
    return ChainState(trial.key, position, value, tuning, state.latent, tally), accepted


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

    def record(i: jax.Array, state: ChainState, trace: Trace) -> tuple[ChainState, Trace]:
        return state, jax.tree.map(lambda kept, new: kept.at[(offset + i) // thin].set(new), trace, snapshot(state))

    empty = jax.tree.map(lambda value: jnp.zeros((SLOTS, *value.shape), value.dtype), snapshot(state))
    held = _holding(target, state.position) if state.latent is None else None
    if held is None:
        state = refresh(target, state)
        return jax.lax.fori_loop(
            0, iterations, lambda i, c: record(i, step(target, c[0], adapting), c[1]), (state, empty)
        )

    def cycle(carry: tuple[Any, Target, ChainState, Trace]) -> tuple[Any, Target, ChainState, Trace]:
        """Moves under one lambda_subject, and then its own turn. The tally keeps the place from call to call."""
        done, held, state, trace = carry
        turn = done + SUBJECT_PERIOD - 1 - state.tally[:, 0].sum(dtype=jnp.int32) % SUBJECT_PERIOD
        state, trace = jax.lax.fori_loop(
            done,
            jnp.minimum(turn, iterations),
            lambda i, c: record(i, metropolis_step(held, c[0], adapting, hold_subject=True), c[1]),
            (state, trace),
        )

        def take_turn() -> tuple[Target, ChainState, Trace]:
            new_held, new_state = subject_step(target, held, state, adapting)
            return new_held, *record(turn, new_state, trace)

        return turn + 1, *jax.lax.cond(turn < iterations, take_turn, lambda: (held, state, trace))

    return jax.lax.while_loop(lambda c: c[0] < iterations, cycle, (jnp.int32(0), held, refresh(held, state), empty))[2:]


def _holding(target: Target, position: Position) -> Any:
    """The target for this position's lambda_subject alone, or None where that saves the solver nothing."""
    solver = target.solver.holding(target.model.scales(position).lambda_subject)
    return None if solver is None else replace(target, solver=solver)


def typed_key(key: jax.Array) -> jax.Array:
    """States hold keys as plain integers, so that they can be saved and sent."""
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def _split(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    carried, used = jax.random.split(typed_key(key))
    return jax.random.key_data(carried), used


def _select(condition: Any, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
