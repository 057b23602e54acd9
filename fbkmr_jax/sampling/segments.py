"""Cutting a run into cycles, and drawing its random numbers, which NumPy does far faster than a chain's program."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fbkmr_jax.model.model import Model
from fbkmr_jax.numerics.arrays import pad
from fbkmr_jax.sampling.chain import Segment
from fbkmr_jax.sampling.moves import TAIL_DEGREES, UNIFORMS, Randoms

# The most in one call. Fixed sizes spare a compilation for every length of chain.
CYCLES, STEPS = 128, 2048
DIRECT_EVERY = 8  # cycles
REACHES = (0.5, 1, 1, 1)
EDGE = 1e-7  # uniforms must stay inside (0, 1) in float32 too


class Cycle(NamedTuple):
    steps: int
    direct: bool
    iterations: int  # proposed moves, at either level
    kept: bool


def cycles_from(done: int, thin: int, period: int, tested: bool) -> Iterator[Cycle]:
    """The cycles of a run, after `done` iterations. Each takes about `period`, and a draw is kept every `thin`."""
    a_draw = max(round(thin / period), -(-thin // (STEPS // 2)), 1)
    length = -(-thin // a_draw)
    while True:
        draw, place = divmod(done, thin)
        left = min(length - place % length, thin - place)
        turn = place % length == 0 and (draw * a_draw + place // length) % DIRECT_EVERY == 0
        if tested and (left == 1 or turn):
            cycle = Cycle(1, True, 1, place + 1 == thin)
        else:
            cycle = Cycle(left - tested, False, left, place + left == thin)
        done += cycle.iterations
        yield cycle


def draw_segment(rng: np.random.Generator, model: Model, cycles: list[Cycle], normals: int) -> Segment:
    """`normals` is how many a test needs."""
    ends = np.cumsum([1, *(cycle.steps for cycle in cycles)])
    uniform, normal = np.zeros((STEPS, 2 + UNIFORMS)), np.zeros((STEPS, 2 * model.coordinates + TAIL_DEGREES))
    uniform[: ends[-1]] = rng.uniform(EDGE, 1 - EDGE, (ends[-1], 2 + UNIFORMS))
    rng.standard_normal(out=normal[: ends[-1]])
    return Segment(
        cycles=len(ends),
        ends=pad(ends, CYCLES),
        direct=pad(np.array([False, *(cycle.direct for cycle in cycles)]), CYCLES),
        threshold=rng.uniform(EDGE, 1, CYCLES),
        reach=np.array(REACHES)[rng.integers(len(REACHES), size=CYCLES)],
        normals=pad(rng.standard_normal((len(ends), normals)), CYCLES) if normals else None,
        randoms=Randoms(uniform[:, 0], uniform[:, 1], uniform[:, 2:], normal),
    )
