"""Weighted quantiles."""

import numpy as np
import pytest

from fbkmr_jax.results.weighted import weighted_quantiles


@pytest.mark.parametrize("seed", range(5))
def test_weighted_quantiles(seed):
    rng = np.random.default_rng(seed)
    values, weights, at = rng.normal(size=200).round(1), rng.lognormal(size=200), np.r_[0, rng.random(20), 1]
    for between, method in ((True, "linear"), (False, "lower")):
        expected = np.quantile(values, at, method=method)
        np.testing.assert_allclose(weighted_quantiles(values, np.full(200, 3.0), at, between), expected, atol=1e-12)
    found, order, shares = weighted_quantiles(values, weights, at), rng.permutation(200), weights / weights.sum()
    np.testing.assert_array_equal(found, weighted_quantiles(values[order], weights[order], at))
    assert ((values < found[:, None]) @ shares <= at + shares.max()).all()
    assert ((values <= found[:, None]) @ shares >= at - shares.max()).all()
