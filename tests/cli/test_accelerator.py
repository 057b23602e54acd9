"""The command that compares an accelerator with the CPU."""

import jax
import numpy as np
import pytest

from fbkmr_jax.cli.accelerator import differences


def answers(seed, shift=0.0, spread=1.0, pip=0.5):
    rng = np.random.default_rng(seed)
    return {
        "h": spread * rng.normal(size=(4, 500, 3)) + [0, 0, shift],
        "PIPs": 1.0 * (rng.random((4, 500, 3)) < [0, 1, pip]),
    }


@pytest.mark.parametrize(
    ("change", "failed"),
    [({}, []), ({"shift": 0.4}, ["h"]), ({"spread": 1.35}, ["sd of h"]), ({"pip": 0.7}, ["PIPs"])],
)
def test_only_real_differences_are_more_than_chance(change, failed):
    gaps = differences(answers(0), answers(1, **change))
    assert list(gaps.index[~(gaps <= 1)]) == failed


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_without_an_accelerator_it_says_so(fbkmr):
    result = fbkmr("accelerator")
    assert result.exit_code == 2
    assert "no GPU or TPU" in result.stderr
    assert "--on-cpu" in result.stderr


@pytest.mark.long
def test_the_batched_path_on_the_cpu_agrees(fbkmr):
    result = fbkmr("accelerator --on-cpu --rows 150")
    assert result.exit_code == 0, result.output
    assert "say nothing of an accelerator" in result.stdout
    assert result.stdout.endswith("The answers agree.\n")
