"""Cutting a run into cycles, and giving it random numbers. On a CPU, NumPy draws those faster than a program."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from fbkmr_jax.model.model import Model
from fbkmr_jax.numerics.arrays import pad
from fbkmr_jax.sampling.chain import Segment
from fbkmr_jax.sampling.moves import TAIL_DEGREES, UNIFORMS, Randoms
from fbkmr_jax.sampling.pending import EDGE, Normals, Picks, Uniforms, new_key

# The most in one call. Fixed sizes spare a compilation for every length of chain.
CYCLES, STEPS = 128, 2048
DIRECT_EVERY = 8  # cycles
REACHES = (0.5, 1, 1, 1)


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
    steps, layout = 1 + sum(cycle.steps for cycle in cycles), _layout(cycles)
    uniform, normal = np.zeros((STEPS, 2 + UNIFORMS)), np.zeros((STEPS, 2 * model.coordinates + TAIL_DEGREES))
    uniform[:steps] = rng.uniform(EDGE, 1 - EDGE, (steps, 2 + UNIFORMS))
    rng.standard_normal(out=normal[:steps])
    return Segment(
        **layout,
        threshold=rng.uniform(EDGE, 1, CYCLES),
        reach=np.array(REACHES)[rng.integers(len(REACHES), size=CYCLES)],
        normals=pad(rng.standard_normal((1 + len(cycles), normals)), CYCLES) if normals else None,
        randoms=Randoms(uniform[:, 0], uniform[:, 1], uniform[:, 2:], normal),
    )


def pending_segment(rng: np.random.Generator, model: Model, cycles: list[Cycle], normals: int) -> Segment:
    """The same, with random numbers that the device will draw."""
    return Segment(
        **_layout(cycles),
        threshold=Uniforms(new_key(rng), (CYCLES,)),
        reach=Picks(new_key(rng), (CYCLES,), REACHES),
        normals=Normals(new_key(rng), (CYCLES, normals)) if normals else None,
        randoms=PendingSteps.of(new_key(rng), STEPS, model),
    )


class PendingSteps(Normals):
    """Its shape is that of `Randoms.normal`."""

    @classmethod
    def of(cls, key: np.ndarray | None, steps: int, model: Model) -> Any:
        return cls(key, (steps, 2 * model.coordinates + TAIL_DEGREES))

    def draw(self, key: jax.Array) -> Randoms:
        first, second = jax.random.split(key)
        uniform = Uniforms(None, (self.shape[0], 2 + UNIFORMS)).draw(first)
        return Randoms(uniform[:, 0], uniform[:, 1], uniform[:, 2:], super().draw(second))


def _layout(cycles: list[Cycle]) -> dict[str, Any]:
    ends = np.cumsum([1, *(cycle.steps for cycle in cycles)])
    direct = np.array([False, *(cycle.direct for cycle in cycles)])
    return {"cycles": len(ends), "ends": pad(ends, CYCLES), "direct": pad(direct, CYCLES)}
