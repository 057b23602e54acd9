"""The rows' log likelihoods, against SciPy and through ArviZ."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fbkmr_jax as fb
from fbkmr_jax.results import log_likelihood
from fbkmr_jax.results.inference_data import arviz
from tests.fitting import SHORT, quiet_fit

DATA = fb.simulate(60, exposures=3, seed=2)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(DATA, **SHORT | {"draws": 200})


def changed(fit, diagnostics=(), **rows):
    record = fit.contents.record._replace(diagnostics=fit.contents.record.diagnostics | dict(diagnostics))
    return fb.Fit(fit.contents._replace(record=record, rows=fit.contents.rows._replace(**rows)))


def test_it_is_the_density_of_each_kept_row_at_each_draw(fit):
    draws, kept = fit.contents.record.draws.flat(), np.arange(60) % 7 > 0
    mean = fit.h_draws(DATA) + draws.beta @ DATA[["x"]].T.to_numpy()
    expected = stats.norm.logpdf(DATA["y"], mean, np.sqrt(draws.sigma2)[:, None]).reshape(2, 200, 60)
    found = changed(fit, kept=kept).to_arviz(log_likelihood=True).log_likelihood["y"]
    np.testing.assert_array_equal(found["row"], np.flatnonzero(kept))
    np.testing.assert_allclose(found, expected[..., kept], atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_arviz_ranks_the_fit_above_one_without_its_exposures(fit):
    shuffled = DATA.assign(**{name: DATA[name].to_numpy()[::-1] for name in ("z1", "z2", "z3")})
    fits = {"blind": quiet_fit(shuffled, **SHORT | {"draws": 200}), "sound": fit}
    table = arviz().compare({name: each.to_arviz(log_likelihood=True) for name, each in fits.items()})
    assert list(table.index) == ["sound", "blind"]


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_loo_pit_has_every_row_unless_fewer_are_asked_for(fit):
    longer = {
        name: np.repeat(getattr(fit.contents.rows, name), 9, 0)
        for name in ("outcome", "exposures", "covariates", "level")
    }
    contents = changed(fit, kept=np.arange(540) >= 9, **longer).contents._replace(row_labels=pd.RangeIndex(540))
    found = fb.Fit(contents).to_arviz(log_likelihood=True)
    np.testing.assert_array_equal(found.posterior_predictive["row"], np.arange(9, 540))
    if arviz().__version__.startswith("0."):
        assert abs(arviz().loo_pit(found, y="y").mean() - 0.5) < 0.1
    with pytest.warns(fb.FitWarning, match="loo_pit.*predictive_rows"):
        assert fit.to_arviz(predictive_rows=20, log_likelihood=True).observed_data["y"].size == 20


def test_it_is_refused_where_rows_share_a_subject():
    with pytest.raises(fb.DataError, match="random intercept"):
        quiet_fit(DATA.assign(id=np.arange(60) // 2), subject="id", **SHORT).to_arviz(log_likelihood=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"diagnostics": {"combine": "median"}}, "pooled"),
        ({"diagnostics": {"imputations": 2}}, "several completed"),
        ({"diagnostics": {"survey": ""}}, "pseudo-posterior"),
    ],
)
def test_it_is_refused_where_a_row_has_none(fit, change, message):
    with pytest.raises(fb.DataError, match=message):
        changed(fit, **change).to_arviz(log_likelihood=True)


def test_it_is_refused_for_a_subset_or_beyond_the_memory(fit, monkeypatch):
    with pytest.raises(fb.DataError, match="final posterior"):
        fit.to_arviz(subset=0, log_likelihood=True)
    monkeypatch.setattr(log_likelihood, "free_memory", lambda: 100_000)
    with pytest.raises(fb.DataError, match=r"60 rows at 400 draws would take 0\.00019 GB"):
        fit.to_arviz(log_likelihood=True)
