"""Several chains on one target, run in pieces short enough to checkpoint and to interrupt."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from fbkmr_jax.model.features import draw_features
from fbkmr_jax.runtime.engine import Call, Procedure
from fbkmr_jax.runtime.progress import Progress
from fbkmr_jax.sampling.chain import SLOTS, ChainState, Trace, advance
from fbkmr_jax.sampling.completion import Completed, complete
from fbkmr_jax.sampling.likelihood import Target, Variance, posterior_shape
from fbkmr_jax.solvers.basis import Cloud
from fbkmr_jax.solvers.planning import Plan
from fbkmr_jax.solvers.streaming import pad

PIECE_SECONDS = 12.0  # of one core, for all the chains together
LIKELIHOODS_PER_DRAW = 3


class Setup(NamedTuple):
    """A target under one plan, and what it costs."""

    plan: Plan
    target: Target
    seconds: float  # an iteration
    memory: int  # a chain


def run_chains(
    setup: Setup, states: list[ChainState], draws: int, thin: int, adapting: bool, single: bool, progress: Progress
) -> Procedure[tuple[list[ChainState], Trace]]:
    """Run each chain for draws * thin iterations. The trace's arrays begin with (chains, draws)."""
    longest = max(1, int(PIECE_SECONDS / (setup.seconds * len(states))))
    pieces, done = [], 0
    while done < draws * thin:
        offset = done % thin
        iterations = min(longest, draws * thin - done, SLOTS * thin - offset)
        shared = (iterations, thin, offset, adapting)
        results = yield [Call(advance, (setup.target, state), shared, single, setup.memory) for state in states]
        states = [state for state, _ in results]
        pieces.append(_stack([trace for _, trace in results], (offset + iterations) // thin))
        done += iterations
        progress.advance(iterations * len(states))
    return states, join_traces(pieces)


def complete_draws(
    setup: Setup,
    trace: Trace,
    rng: np.random.Generator,
    progress: Progress,
    sigma2: np.ndarray | None = None,
    sweeps: int = 0,
) -> Procedure[tuple[Completed, int]]:
    """Draw beta, sigma2 and h at every kept iteration, in float64. Also returns the seed of h's features."""
    chains, draws, exposures = trace.eta.shape
    seed = int(rng.integers(2**31))
    features = draw_features(seed, chains * draws, exposures)
    features = jax.tree.map(lambda values: values.reshape(chains, draws, *values.shape[1:]), features)
    gamma = np.random.default_rng(seed).standard_gamma(posterior_shape(setup.target), (chains, draws))
    given = (trace, features, Variance(gamma, np.zeros_like(gamma) if sigma2 is None else sigma2))
    cost = setup.seconds * chains * (LIKELIHOODS_PER_DRAW + sweeps)
    longest = min(SLOTS, max(1, int(PIECE_SECONDS / cost)))
    pieces = []
    for start in range(0, draws, longest):
        count, calls = min(longest, draws - start), []
        for chain in range(chains):
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            own = (setup.target, key, *_slots(given, chain, start, count))
            calls.append(Call(complete, own, (count, sweeps), False, setup.memory))
        pieces.append(_stack((yield calls), count))
        progress.advance(count * chains * LIKELIHOODS_PER_DRAW)
    return join_traces(pieces), seed


def join_traces(pieces: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *values: np.concatenate(values, axis=1), *pieces)


def cloud_of(trace: Trace) -> Cloud:
    return Cloud(trace.scales.r.reshape(-1, trace.eta.shape[-1]), trace.scales.lambda_.ravel())


def _stack(by_chain: Sequence[Any], count: int) -> Any:
    return jax.tree.map(lambda *values: np.stack([value[:count] for value in values]), *by_chain)


def _slots(tree: Any, chain: int, start: int, count: int) -> Any:
    return jax.tree.map(lambda values: pad(values[chain, start : start + count], SLOTS), tree)
