"""Fits with lags and indices: their tables, files and pages, and their posteriors against independent ones."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy.special import softmax

import fbkmr_jax as fb
from fbkmr_jax.indexing.sampler import IndexSampler
from tests.fitting import assert_identical
from tests.helpers import PIP_RESOLUTION, REFERENCE, assert_agrees, mean_and_error

pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")

LAGS = [f"z1_{lag}" for lag in range(1, 5)]


def known(name):
    return pd.read_csv(REFERENCE / f"{name}.csv"), json.loads((REFERENCE / f"{name}.json").read_text())


@pytest.fixture(scope="module")
def data():
    table = known("lags")[0].rename(columns={"z2_1": "<b>", "z2_2": "$c", "z2_3": "plain"})
    return table.assign(**{name: np.exp(table[name]) for name in LAGS})


def mixed_fit(data, **options):
    """Logged lags, an index and a plain exposure."""
    options |= {"lags": {"z1": "z1_*"}, "indices": {"pair": ["<b>", "$c"]}, "log": ["z1"], "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FitWarning)
        return fb.fit(data, "y", ["plain", "z1", "pair"], ["x1"], warmup=14, draws=20, chains=2, max_rank=32, **options)


@pytest.fixture(scope="module")
def fit(data):
    return mixed_fit(data)


def test_the_tables_are_contrasts_of_the_profiles_that_they_describe(fit, data):
    low, middle, high = np.exp(np.log(data[LAGS]).mean(axis=1)).quantile([0.25, 0.5, 0.75])
    base = data[["plain", "<b>", "$c"]].median().to_dict() | dict.fromkeys(LAGS, middle)

    def effect(columns, before, after):
        return fit.contrast(base | dict.fromkeys(columns, after), base | dict.fromkeys(columns, before))["estimate"][0]

    lags, single = fit.lag_effects(), fit.single_exposure_effects(others=0.5).set_index("exposure")["estimate"]
    assert lags["lag"].tolist() == LAGS
    np.testing.assert_allclose(lags["estimate"], [effect([name], low, high) for name in LAGS])
    windows = fit.lag_effects(windows={"late": [2, 3], "all": range(4)}).set_index("lag")["estimate"]
    np.testing.assert_allclose(windows, [effect(LAGS[2:], low, high), single["z1"]])
    np.testing.assert_allclose(lags["estimate"].sum(), single["z1"], rtol=0.1)
    columns = fit.index_effects().set_index("column")["estimate"]
    np.testing.assert_allclose(columns["$c"], effect(["$c"], *data["$c"].quantile([0.25, 0.75])), atol=1e-6)
    np.testing.assert_allclose(fit.residuals()["fitted"], fit.predict(data)["estimate"], atol=1e-6)
    assert fit.residuals()["residual"].var() < 0.7 * data["y"].var()
    assert fit.outside([base, base | {"z1_1": 1e3, "z1_2": 1e-3}])["outside"].tolist() == [False, True]
    assert fit.pair_effects()["estimate"].notna().all()
    with pytest.raises(fb.DataError, match="positions from 0 to 3"):
        fit.lag_effects(windows={"late": range(2, 5)})


def test_a_scenario_changes_each_lag(fit, data):
    capped = data.assign(**{name: np.minimum(data[name], 2) for name in LAGS}, plain=0.0)
    expected = (fit.predict(capped) - fit.predict(data))["estimate"].mean()
    for population in (None, data):
        table = fit.scenario({"z1": "minimum(z1, 2)", "plain": 0}, data=population)
        np.testing.assert_allclose(table.loc["difference", "estimate"], expected, rtol=1e-4)


def test_a_saved_fit_gives_the_same_tables_and_its_report_shows_the_windows(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = fb.load(tmp_path / "fit.nc")
    for name in ("lag_effects", "index_effects", "residuals"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(fit, name)(), check_index_type=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Which lags matter", "z1 has 4 lags", "pair: &lt;b&gt;"))
    assert fit.diagnostics()["min_ess_bulk"] <= fit.diagnostics()["index_ess_bulk"]


def test_a_stopped_fit_resumes_to_the_same_draws_and_only_on_its_own_lags(fit, data, tmp_path):
    def stop(sampler):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(IndexSampler, "_check_draws", stop)
        with pytest.raises(KeyboardInterrupt):
            mixed_fit(data, checkpoint=tmp_path)
    resumed = mixed_fit(data, checkpoint=tmp_path)
    assert resumed.diagnostics()["resumed"]["steps"] >= 14
    assert_identical(fit, resumed)
    with pytest.raises(fb.DataError, match="differs in the data"):
        mixed_fit(data.assign(**{"<b>": data["$c"], "$c": data["<b>"]}), checkpoint=tmp_path)


def assert_meets(fit, reference):
    error = reference["effective_samples"] ** -0.5
    pips, wanted = fit.pips(), pd.DataFrame(reference["pip"]).T
    assert_agrees(pips["pip"], pips["mcse"], wanted["mean"], wanted["mcse"], "PIPs", resolution=PIP_RESOLUTION)
    beta = pd.DataFrame(reference["beta"]).T.rename(columns={"mean": "est"})
    pairs = [(fit.summary().iloc[: len(beta)], beta), (fit.overall_effect([0.25, 0.75]), reference["overall"])]
    if "z1_lag_effects" in reference:
        pairs.append((fit.lag_effects(exposures=["z1"]), reference["z1_lag_effects"]))
    for table, wanted in pairs:
        mean, sd = pd.DataFrame(wanted)[["est", "sd"]].to_numpy(float).T
        assert_agrees(table["estimate"].to_numpy(), table["mcse"].to_numpy(), mean, error * sd, "means", sd=sd)
        assert_agrees(table["sd"].to_numpy(), table["mcse"].to_numpy(), sd, error * sd, "sds", sd=sd)


@pytest.mark.long
def test_the_known_posterior_of_lags_is_met():
    data, reference = known("lags")
    fit = fb.fit(data, "y", ["z1", "z2"], ["x1"], lags={"z1": "z1_*", "z2": "z2_*"}, standardize=False, progress=False)
    assert fit.diagnostics()["converged"]
    assert_meets(fit, reference)


def as_indices(name, covariates=None, **options):
    """A reference's fit with each exposure as an index of one column, whose scaling the prior on r undoes."""
    data, reference = known(name)
    z = data.filter(regex="^z")
    options |= {"priors": fb.Priors(r=fb.InverseUniform(0, 100 / z.var().to_numpy())), "progress": False}
    covariates = covariates or list(data.filter(regex="^x"))
    return fb.fit(data, "y", list(z), covariates, indices={own: [own] for own in z}, **options), reference


@pytest.mark.long
def test_an_index_of_one_column_gives_the_plain_posterior():
    assert_meets(*as_indices("cox", family="cox", time="time", chains=2, draws=350))


def sampled_by_importance(z, x, y, rng, count=40_000, each=25):
    """Poisson's posterior with one index of three lags, from its prior: the means and errors of `quantities`."""
    weights = rng.multivariate_normal(np.zeros(3), (1 + np.exp(-4 / 3 * np.abs(np.c_[:3] - np.r_[:3]))) / 2, count)
    index = weights @ z.T
    index /= index.std(1, ddof=1, keepdims=True)
    r, lambda_ = rng.gamma(4, 0.05, count) * rng.integers(2, size=count), rng.gamma(4, 0.25, count)
    kernel = np.exp(-r[:, None, None] * (index[:, None] - index[..., None]) ** 2) + 1e-9 * np.eye(len(y))
    h = np.linalg.cholesky(lambda_[:, None, None] * kernel) @ rng.normal(size=(count, len(y), each))
    h, beta = h.swapaxes(1, 2), rng.normal(0, 0.5, (count, each, 1))
    eta = h + beta * x
    ratios = softmax(eta @ y - np.exp(eta).sum(-1))
    totals = (ratios[..., None] * quantities(z, index[:, None], r[:, None], h, beta)).sum(1)
    means = totals.sum(0)
    return means, np.linalg.norm(totals - ratios.sum(1)[:, None] * means, axis=0)


def quantities(z, index, r, h, beta):
    """Inclusion; with it, the index's squared covariance with each lag; h at some rows; beta; and their squares."""
    alike = np.dstack([np.ones(r.shape), ((index - index.mean(-1, keepdims=True)) @ z / len(z)) ** 2])
    alike = np.broadcast_to(alike * (r[..., None] > 0), (*h.shape[:2], 4))
    return np.dstack([alike, h[..., :4], beta, h[..., :4] ** 2, beta**2])


@pytest.mark.long
def test_counts_with_lags_have_the_posterior_that_importance_sampling_finds():
    rng = np.random.default_rng(0)
    z, x = rng.normal(size=(12, 3)), np.arange(12) % 2
    y = np.round(np.exp(0.3 + 0.3 * x + 0.9 * np.tanh(2 * z[:, 0])))
    data = pd.DataFrame(z, columns=["z_1", "z_2", "z_3"]).assign(x=x, y=y)
    priors = fb.Priors(lambda_=fb.Priors.gamma(1, 0.5), r=fb.Priors.gamma(0.2, 0.1), beta_sd=0.5)
    model = {"family": "poisson", "lags": {"z": "z_*"}, "priors": priors, "intercept": False}
    fit = fb.fit(data, "y", ["z"], ["x"], chains=2, warmup=50, draws=500, progress=False, **model)
    draws, weights = fit.contents.record.draws, fit.contents.record.surface.parts[0].weights.values
    index, h = (values.reshape(2, -1, 12) for values in (weights @ z.T, fit.h_draws(data)))
    found = mean_and_error(own := quantities(z, index, draws.r[..., 0], h, draws.beta))
    assert_agrees(*found, *sampled_by_importance(z, x, y, rng), "the means", sd=own.std((0, 1)))


def test_the_numpyro_model_is_the_plain_one_at_its_index():
    rng = np.random.default_rng(0)
    y, z = rng.normal(size=10), rng.normal(size=(10, 4))
    sites = {"precision": 1.0, "lambda": 2.0, "slab": np.array([0.1, 0.3]), "h_raw": rng.normal(size=10)}

    def traced(*arguments, **options):
        model = handlers.substitute(handlers.seed(fb.bkmr_model, 0), sites)
        with jax.enable_x64(True):
            return {
                name: site["value"] for name, site in handlers.trace(model).get_trace(*arguments, **options).items()
            }

    found = traced(y, z, selection=False, lags={"pm": ["z4", "z2", "z3"]})
    index = z[:, [3, 1, 2]] @ np.asarray(found["weights[pm]"])
    np.testing.assert_allclose(index.std(ddof=1), 1)
    np.testing.assert_allclose(found["h"], traced(y, np.c_[z[:, 0], index], selection=False)["h"], atol=1e-4)
