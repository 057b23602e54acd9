"""Simulated data has the stated distribution. Tolerances are about four standard errors or more."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from fbkmr_jax.errors import DataError
from fbkmr_jax.simulation import simulate, true_h

N = 40_000


def noise(data):
    return data.y - 2 * data.x - data.h_true


def test_the_papers_design():
    data = simulate(N)
    assert list(data.columns) == ["y", "x", "z1", "z2", "z3", "z4", "h_true"]
    assert data.equals(simulate(N))
    assert not data.equals(simulate(N, seed=1))
    assert_allclose(true_h([[0, 0], [1, 2]]), [2, 4 / (1 + np.exp(-10 / 3))])
    assert_allclose(data.h_true, true_h(data))
    assert_allclose([(data.x - 3 * np.cos(data.z1)).std(), noise(data).std()], [2, 0.5**0.5], rtol=0.015)


def test_correlated():
    correlation = simulate(N, correlated=True).corr()
    assert_allclose([correlation.z1.z3, correlation.z2.z3, correlation.z1.z2], [0.8, 0.3, 0.1], atol=0.02)


def test_heterogeneous_subsets():
    variances = simulate(N, subsets=4, shrink=0.09).groupby("subset")[["z1", "z2", "z3", "z4"]].var()
    assert_allclose(np.sort(variances), [[0.09, 1, 1, 1]] * 2 + [[1, 1, 1, 1]] * 2, rtol=0.06)


def test_binary():
    data = simulate(N, family="binomial", event_rate=0.03)
    risk = special.ndtr(data.h_true + 0.25 * data.x)
    assert risk.mean() == pytest.approx(0.03)
    for rows in (risk > 0.1, risk <= 0.1):
        assert abs((data.y - risk)[rows].sum()) < 4 * np.sqrt(risk[rows].sum())


def test_subjects_and_heavy_tails():
    data = simulate(N, rows_per_subject=(1, 4), subject_sd=3, noise_sd=0)
    by_subject = noise(data).groupby(data.subject)
    assert set(by_subject.size()) == {1, 2, 3, 4}
    assert by_subject.std().max() < 1e-12
    assert by_subject.mean().std() == pytest.approx(3, rel=0.025)
    assert simulate(100, subjects=30).subject.nunique() == 30
    assert stats.kstest(noise(simulate(N, noise_sd=3**0.5, noise_df=3)), stats.t(3).cdf).pvalue > 1e-4


def test_registry():
    data = simulate(N, design="registry")
    assert data.shape == (N, 1 + 39 + 7 + 1)
    x = np.c_[np.ones(N), data.filter(regex="^x")]
    assert np.sqrt(np.linalg.lstsq(x, data.y - data.h_true)[1][0] / N) == pytest.approx(430, rel=0.015)
    step = stats.norm.ppf(0.75) * np.eye(7)
    effects = np.abs(true_h(step, "registry") - true_h(-step, "registry"))
    assert effects[4] == 0
    assert all(5 < effect < 16 for effect in np.delete(effects, 4))


@pytest.mark.parametrize(
    "options",
    [
        {"n": 0},
        {"exposures": 1},
        {"event_rate": 0.1},
        {"shrink": 0.5},
        {"subject_sd": 1},
        {"noise_df": 2},
        {"design": "x"},
    ],
)
def test_an_option_that_cannot_be_honoured_raises(options):
    with pytest.raises(DataError, match=next(iter(options))):
        simulate(**{"n": 100, **options})
