"""A short run of simulation-based calibration."""

import pandas as pd
import pytest

from benchmarks.calibration import QUANTITIES, p_value, ranks


@pytest.mark.long
@pytest.mark.parametrize("solver", ["dense", "compressed"])
def test_the_truth_has_uniform_ranks(solver):
    found = pd.DataFrame([ranks(solver, replicate)[0] for replicate in range(48)])
    assert found[QUANTITIES].agg(p_value).min() > 1e-4


def test_intervals_that_are_too_narrow_would_be_noticed():
    assert p_value([0, 39] * 20 + list(range(8, 32))) < 1e-4
