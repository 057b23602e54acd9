"""Cutting a run into cycles."""

from itertools import accumulate, islice, takewhile

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fbkmr_jax.sampling.segments import DIRECT_EVERY, STEPS, cycles_from

runs = given(thin=st.integers(1, 40) | st.integers(1, 6000), period=st.integers(4, 256), tested=st.booleans())
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def first_draws(count, thin, period, tested):
    """The cycles of these draws, and the iterations made by the end of each."""
    ends = accumulate(cycle.iterations for cycle in cycles_from(0, thin, period, tested))
    ends = list(takewhile(lambda done: done <= count * thin, ends))
    return list(islice(cycles_from(0, thin, period, tested), len(ends))), ends


@seeded
@runs
def test_a_draw_is_kept_after_exactly_every_thin_proposed_moves(thin, period, tested):
    cycles, ends = first_draws(3, thin, period, tested)
    assert [end for cycle, end in zip(cycles, ends, strict=True) if cycle.kept] == [thin, 2 * thin, 3 * thin]
    for cycle in cycles:
        assert 1 <= cycle.steps < STEPS, "it fits in one call, after the step that stays"
        assert cycle.iterations == (1 if cycle.direct else cycle.steps + tested)
        assert cycle.iterations <= 1.5 * period
        assert not cycle.direct or (tested and cycle.steps == 1)


@seeded
@runs
def test_a_run_resumed_after_any_cycle_goes_on_as_the_unbroken_one(thin, period, tested):
    cycles, ends = first_draws(DIRECT_EVERY + 2, thin, period, tested)
    for done in np.unique(np.linspace(0, len(cycles) - 2, 12).astype(int)):
        rest = cycles[done + 1 : done + 20]
        assert list(islice(cycles_from(ends[done], thin, period, tested), len(rest))) == rest


@seeded
@given(thin=st.integers(1, 600), period=st.integers(4, 256))
def test_some_moves_always_bypass_the_surrogate_likelihood(thin, period):
    direct = np.flatnonzero([cycle.direct for cycle in islice(cycles_from(0, thin, period, True), 40 * DIRECT_EVERY)])
    assert np.diff([-1, *direct, 40 * DIRECT_EVERY]).max() <= 3 * DIRECT_EVERY
