"""Delayed acceptance: steps under a surrogate likelihood, and a Metropolis test of where they lead under the exact one.

The steps are chosen at random, so together they are reversible, and the test is Liu's surrogate transition. For an
outcome that is not Gaussian the test also proposes beta and h, by a Crank-Nicolson step in the standard normals that
the Gaussian approximation's draw is made of.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from fbkmr_jax.model.model import Position, Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.sampling.adaptation import Tuning, adapt
from fbkmr_jax.sampling.exact import Exact
from fbkmr_jax.sampling.likelihood import Target, drawing, likelihood_of, log_likelihood
from fbkmr_jax.sampling.moves import Randoms, moves_for, pick

IMPLAUSIBLE = -8.0  # a log prior ratio: below it, a proposal that cannot be factorised is no loss
WEIGHT_ACCEPTANCE = 0.55  # the aim of the Crank-Nicolson step's adaptation
LOG_REACH = (-2.0, 0.5)


class Targets(NamedTuple):
    surrogate: Target
    accurate: Target | None = None  # None for a chain without tests
    exact: Exact | None = None
    drawn: Target | None = None  # what draws beta and h for the exact likelihood, if not `accurate`


class ChainState(NamedTuple):
    position: Position
    tuning: Tuning
    normals: Array  # behind beta and h, where the test draws those; otherwise None
    log_reach: Array  # of their Crank-Nicolson step
    tally: Array  # (moves, 3): how often each move was tried, was accepted, and failed to factorise
    tests: Array  # (3,): how many were made, and the sums of their acceptance and of that of the weights alone


class Segment(NamedTuple):
    """A stretch of a chain, with its random numbers drawn beforehand.

    A cycle is some surrogate steps and then any test. The first cycle is one step that proposes to stay, which
    computes the likelihoods at the start.
    """

    cycles: Array  # how many of the following are used
    ends: Array  # (cycles,): the steps made by the end of each
    direct: Array  # (cycles,) bool: its one step goes to the test unseen, lest the surrogate likelihood hide a state
    threshold: Array  # (cycles,) uniform
    reach: Array  # (cycles,): multiplies the Crank-Nicolson step
    normals: Array  # (cycles, normals), or None
    randoms: Randoms  # along (steps,)


class Trace(NamedTuple):
    """Kept iterations, along the first axis."""

    scales: Scales
    included: Array
    log_likelihood: Array
    normals: Array


class Point(NamedTuple):
    position: Position
    surrogate: Array  # log likelihood
    prior: Array


class Walk(NamedTuple):
    """What the surrogate steps carry."""

    point: Point
    owed: Array  # the log of all but the accurate likelihoods in the test's ratio
    move: Array  # the last one tried
    tuning: Tuning
    tally: Array


def surrogate_step(target: Target, walk: Walk, randoms: Randoms, stays: Array, direct: Array, adapting: Array) -> Walk:
    """Try one move. One that cannot be factorised is rejected, and counted."""
    model, old, moves = target.model, walk.point, moves_for(target.model)
    move = pick(randoms.choose, jnp.array([move.frequency(walk.tuning, model) for move in moves]))
    position, log_ratio = jax.lax.switch(move, [m.propose for m in moves], randoms, old.position, walk.tuning, model)
    position = _select(stays, old.position, position)
    value, prior = log_likelihood(target, model.scales(position)), model.log_prior(position)
    failed = ~jnp.isfinite(value)
    new = Point(position, jnp.where(failed, -jnp.inf, value), prior)
    # The prior is infinite where a parameter underflows to a Gamma's pole at zero.
    log_ratio = jnp.where(jnp.isfinite(prior), log_ratio + prior - old.prior, -jnp.inf)
    acceptance = _probability(log_ratio + new.surrogate - old.surrogate)
    accepted, counts = randoms.accept < acceptance, ~stays & ~direct
    point = _select(accepted | ~counts, new, old)
    tuning = jax.lax.cond(
        adapting & counts, lambda: adapt(walk.tuning, model, point.position, move == 0, acceptance), lambda: walk.tuning
    )
    outcome = jnp.array([True, accepted, failed & (prior - old.prior > IMPLAUSIBLE)]) & counts
    tally = walk.tally + ((jnp.arange(len(moves)) == move)[:, None] & outcome)
    owed = jnp.where(direct, log_ratio, walk.owed + jnp.where(accepted, old.surrogate - new.surrogate, 0))
    return Walk(point, owed, move, tuning, tally)


def advance(targets: Targets, state: ChainState, segment: Segment, adapting: Array) -> tuple[ChainState, Trace]:
    """Run a segment. The trace has the state after each of its cycles."""
    surrogate, accurate, exact, drawn = targets
    model = surrogate.model

    def cycle(number: jax.Array, carry: tuple) -> tuple:
        state, point, value, weight, trace = carry
        first, direct = number == 0, segment.direct[number]

        def step(i: jax.Array, walk: Walk) -> Walk:
            return surrogate_step(
                surrogate, walk, jax.tree.map(lambda values: values[i], segment.randoms), first, direct, adapting
            )

        walk = Walk(point, jnp.zeros(()), jnp.int32(0), state.tuning, state.tally)
        begins = jnp.where(first, 0, segment.ends[number - 1])
        walk = jax.lax.fori_loop(begins, segment.ends[number], step, walk)
        state = state._replace(tuning=walk.tuning, tally=walk.tally)
        if accurate is None:
            point, value = walk.point, walk.point.surrogate
        else:
            scales = model.scales(walk.point.position)
            solved = accurate.factorise(scales)
            new_value, new_weight, normals = likelihood_of(accurate, solved), weight, None
            # A test that cannot be factorised loses every step that led to it.
            failed = jnp.isnan(new_value) & ~first & (walk.point.prior - point.prior > IMPLAUSIBLE)
            lost = failed * (segment.ends[number] - begins)
            state = state._replace(tally=state.tally.at[walk.move, 2].add(lost.astype(state.tally.dtype)))
            new_value = jnp.where(jnp.isnan(new_value), -jnp.inf, new_value)
            if exact is not None:
                reach = jnp.where(first, 0, jnp.minimum(segment.reach[number] * jnp.exp(state.log_reach), 1))
                normals = jnp.sqrt(1 - reach**2) * state.normals + reach * segment.normals[number]
                source = (accurate, scales, solved) if drawn is None else (drawn, scales, drawn.factorise(scales))
                beta, surface = drawing(*source)(normals, None)
                new_weight = exact.weigh(beta, surface.values, scales, normals[source[0].normals :])
            of_move = walk.owed + (new_value - value)
            acceptance = _probability(of_move + (new_weight - weight))
            accepted = first | (segment.threshold[number] < acceptance)
            foreseen = 0 if surrogate.guide is None else jnp.where(direct, 0, of_move)  # guided steps took it as theirs
            gain = new_weight - weight + foreseen
            state = _count_test(state, walk, first, direct, accepted, of_move - foreseen, gain, adapting)
            new, old = (walk.point, new_value, new_weight, normals), (point, value, weight, state.normals)
            point, value, weight, normals = _select(accepted, new, old)
            state = state._replace(normals=normals)
        state = state._replace(position=point.position)
        trace = jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_index_in_dim(kept, new, number, 0), trace, snapshot(state, value)
        )
        return state, point, value, weight, trace

    def snapshot(state: ChainState, value: jax.Array) -> Trace:
        return Trace(model.scales(state.position), state.position.included, value, state.normals)

    zero = jnp.zeros(())
    shapes = jax.eval_shape(snapshot, state, zero)
    empty = jax.tree.map(lambda shape: jnp.zeros((len(segment.ends), *shape.shape), shape.dtype), shapes)
    carry = jax.lax.fori_loop(0, segment.cycles, cycle, (state, Point(state.position, zero, zero), zero, zero, empty))
    return carry[0], carry[-1]


def _count_test(
    state: ChainState,
    walk: Walk,
    first: Array,
    direct: Array,
    accepted: Array,
    of_move: Array,
    gain: Array,
    adapting: Array,
) -> ChainState:
    """Tally a test, whose log ratio is `of_move` and the `gain` in the log weight.

    A direct test says nothing of the surrogate steps, but with `thin=1` it alone can show a poor approximation. So
    it counts as a test of the weights, by the chance that its move would have passed without them.
    """
    of_weights = _probability(gain)
    share = 0 if state.normals is None else _probability(of_move)
    passed = jnp.where(direct, of_weights, _probability(of_move + gain))
    tests = state.tests + jnp.where(first, 0, jnp.where(direct, share, 1) * jnp.array([1, passed, of_weights]))
    tally = state.tally + (
        (jnp.arange(len(state.tally)) == walk.move)[:, None] & direct & jnp.array([True, accepted, False])
    )
    learning = jnp.where(adapting & ~first, 0.3 * (of_weights - WEIGHT_ACCEPTANCE), 0)
    return state._replace(tests=tests, tally=tally, log_reach=jnp.clip(state.log_reach + learning, *LOG_REACH))


def _probability(log_ratio: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def _select(condition: Array, new: Array, old: Array) -> Array:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
