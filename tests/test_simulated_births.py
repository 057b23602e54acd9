"""The births design: what its rows share, and that its truth is the stated one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fbkmr_jax.errors import DataError
from fbkmr_jax.simulation import simulate, true_h

N = 100_000
EXPOSURES = [f"z{j}" for j in range(1, 8)]


def unexplained(data):
    return data.y - data.h_true - 4 * data.age + 180 * data.smokes


def test_only_the_first_three_act_and_strength_multiplies_them():
    data = simulate(2000, design="births", strength=3)
    assert list(data) == ["y", "age", "smokes", *EXPOSURES, "h_true", "tract", "east", "north", "week", "season"]
    assert data.equals(simulate(2000, design="births", strength=3))
    assert_allclose(data.h_true - 3400, true_h(data, "births", strength=3), atol=1e-9)
    assert_allclose(true_h(np.eye(7), "births", strength=3), 3 * np.array([-14, -16 * np.tanh(1), 9, 0, 0, 0, 0]))


def test_shared_changes_only_what_tracts_and_weeks_add_to_the_outcome():
    data, independent = (simulate(N, design="births", shared=shared) for shared in (None, 0))
    pd.testing.assert_frame_equal(data.drop(columns="y"), independent.drop(columns="y"))
    added = data.y - independent.y
    assert 0.003 < added.var() / data.y.var() < 0.01
    assert added.groupby([data.tract, data.week]).std().max() < 1e-9
    assert unexplained(independent).std() == pytest.approx(430, rel=0.01)
    between = [stats.f_oneway(*(rows for _, rows in unexplained(d).groupby(d.tract))) for d in (data, independent)]
    assert between[0].pvalue < 1e-10 < 1e-4 < between[1].pvalue


def test_pollutants_follow_place_and_season():
    data = simulate(N, design="births")
    assert data.tract.nunique() == N // 490
    for column, least in (("tract", 0.5), ("season", 0.01)):
        explained = data.groupby(column)[EXPOSURES].transform("mean").var() / data[EXPOSURES].var()
        assert (explained > least).all()


def test_other_outcomes_and_mothers():
    data = simulate(5000, design="births", family="binomial", event_rate=0.1, subjects=3000, tracts=30, covariates=3)
    assert data.y.mean() == pytest.approx(0.1, abs=0.02)
    assert (data.subject.nunique(), data.tract.nunique(), list(data.filter(regex="^x"))) == (
        3000,
        30,
        ["x1", "x2", "x3"],
    )


@pytest.mark.parametrize(
    "options", [{"shared": -1}, {"tracts": 1}, {"strength": np.nan}, {"shared": 0, "design": "paper"}]
)
def test_refusals(options):
    with pytest.raises(DataError, match=next(iter(options))):
        simulate(100, **{"design": "births", **options})
