"""Running one chain directly, without the sampler that plans and checks it."""

from itertools import islice

import jax
import numpy as np

from fbkmr_jax.sampling.chain import advance
from fbkmr_jax.sampling.segments import CYCLES, STEPS, cycles_from, draw_segment

run_segment = jax.jit(advance)


def segment_for(targets, seed, thin, period):
    """As many whole draws as one call takes, and the places of those in its trace."""
    cycles = list(islice(cycles_from(0, thin, period, targets.accurate is not None), min(CYCLES, STEPS // period) - 1))
    kept = 1 + np.flatnonzero([cycle.kept for cycle in cycles])
    return draw_segment(np.random.default_rng(seed), targets.surrogate.model, cycles[: kept[-1]], 0), kept


def sample(targets, state, draws, thin, seed=0, adapting=False, run=run_segment):
    """The last state, and a trace (1, at least `draws`, ...)."""
    traces = []
    while sum(len(trace.included) for trace in traces) < draws:
        segment, kept = segment_for(targets, (seed, int(adapting), len(traces)), thin, thin)
        state, trace = jax.tree.map(np.asarray, run(targets, state, segment, adapting))
        traces.append(jax.tree.map(lambda values: values[kept], trace))  # noqa: B023
    return state, jax.tree.map(lambda *values: np.concatenate(values)[None], *traces)
