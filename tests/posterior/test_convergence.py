"""R-hat and effective sample sizes, against ArviZ's."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from fbkmr_jax.posterior import convergence
from fbkmr_jax.results.inference_data import arviz

KINDS = {
    "normal": lambda x: x,
    "skewed": lambda x: np.exp(2 * x / x.std()),
    "rounded": np.round,
    "mostly zero": lambda x: np.maximum(x - np.quantile(x, 0.7), 0),
    "indicator": lambda x: 1.0 * (x > np.quantile(x, 0.6)),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(1, 4), st.integers(8, 300), st.floats(-0.9, 0.99), st.sampled_from([0, 0.3, 3]))
def test_r_hat_and_ess_are_arvizs(kind, seed, chains, draws, correlation, apart):
    rng, az = np.random.default_rng(seed), arviz()
    walks = lfilter([1], [1, -correlation], rng.normal(size=(2, chains, draws))) + apart * rng.normal(size=(chains, 1))
    samples = np.dstack([KINDS[kind](walk) for walk in walks])
    assume(np.ptp(samples[:, : draws // 2], axis=1).all())
    for j, column in enumerate(np.moveaxis(samples, -1, 0)):
        for method in ("bulk", "mean"):
            assert convergence.ess(samples, method)[j] == pytest.approx(float(az.ess(column, method=method)))
        # ArviZ gives one chain no R-hat, so it is shown that chain's halves.
        several = column if chains > 1 else column[0, : draws // 2 * 2].reshape(2, -1)
        expected = np.fmax(*(float(az.rhat(several, method=method)) for method in ("z_scale", "rank")))
        assert convergence.r_hat(samples)[j] == pytest.approx(expected)


def test_a_constant_or_unknown_column_has_no_diagnostics_and_spoils_no_other():
    samples = np.random.default_rng(0).normal(size=(2, 50, 3)) * [0, np.nan, 1]
    for measure in (convergence.r_hat, convergence.ess):
        np.testing.assert_allclose(measure(samples), [np.nan, np.nan, *measure(samples[..., 2:])])
    assert convergence.mcse(samples)[0] == 0
