"""A short run of simulation-based calibration, and proof that it can fail."""

import numpy as np
import pytest

from benchmarks.calibration import DRAWS, LEVEL, QUANTITIES, TEST_REPLICATES, p_value, sample, shrunk


@pytest.mark.long
@pytest.mark.parametrize("case", ["two_levels", "logit"])
def test_the_truth_is_like_one_more_draw_and_narrower_draws_are_noticed(case):
    found = [row for replicate in range(TEST_REPLICATES) for row in sample(case, replicate)]
    values = np.array([row["values"] for row in found])
    assert case != "two_levels" or np.mean([row["two_levels"] for row in found]) > 0.5
    assert p_value(values) > LEVEL
    assert p_value(shrunk(values)) < LEVEL


def exact(seed):
    """Truths and draws from one distribution, in which the quantities are correlated."""
    rng, size = np.random.default_rng(seed), (TEST_REPLICATES, 1 + DRAWS)
    return rng.normal(size=(*size, len(QUANTITIES))) + 0.5 * rng.normal(size=(*size, 1))


def test_exact_draws_pass_and_wrong_ones_fail():
    def failures(spoil):
        return sum(p_value(spoil(exact(seed)), permutations=5000) < LEVEL for seed in range(20))

    def biased(values):
        values[:, 1:, 0] += 1.5
        return values

    assert failures(lambda values: values) <= 1
    assert failures(shrunk) >= 18
    assert failures(lambda values: shrunk(values, 1.5)) >= 18
    assert failures(biased) >= 18
