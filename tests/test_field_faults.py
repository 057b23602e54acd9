"""Inputs of the kinds that break BKMR software in the field, each with the right behaviour."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fbkmr_jax as fb
from fbkmr_jax.design.split import split_rows
from fbkmr_jax.pipeline import feasibility, stages
from tests.designs import design_from
from tests.fitting import SHORT, assert_identical, assert_same_fit, quiet_fit, warned

EXPOSURES = ["z1", "z2", "z3", "z4"]
pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")


@pytest.fixture(scope="module")
def data():
    return fb.simulate(96)


@pytest.fixture(scope="module")
def fit(data):
    return quiet_fit(data, **SHORT)


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(stages.Pipeline, "run", lambda _: pytest.fail("sampling began"))


def assert_same_numbers(first, second, factor=1.0):
    """The same seed on the same problem in other units: equal but for rounding."""
    np.testing.assert_allclose(first.pips()["pip"], second.pips()["pip"])
    effects = (fit.single_exposure_effects()[["estimate", "sd"]].to_numpy() for fit in (first, second))
    np.testing.assert_allclose(next(effects), next(effects) / factor, atol=2e-3)


@pytest.mark.long
def test_a_binary_outcome_with_ten_exposures_runs():
    fit = quiet_fit(fb.simulate(400, exposures=10, family="binomial"), family="binomial", draws=100, chains=2)
    assert fit.diagnostics()["failed_factorisations"] == 0
    assert set(fit.pips()["pip"].nlargest(2).index) == {"z1", "z2"}


def test_chains_agree_when_a_binary_outcome_is_unrelated_to_the_exposures():
    # Each profile has an event and a non-event, so there is no association even by chance.
    data = pd.concat([fb.simulate(100).assign(y=event) for event in (0, 1)])
    fit = quiet_fit(data, family="binomial", chains=4, draws=500)
    assert fit.summary()["r_hat"].max() < 1.05
    assert fit.pips()["pip"].max() < 0.5


def test_the_event_of_a_binary_outcome_is_named_and_never_guessed(data):
    event = data["y"] > data["y"].median()
    plain = quiet_fit(data.assign(y=event.astype(int)), family="binomial", **SHORT)
    for coded, option, name in [
        (np.where(event, "yes", "no"), None, "yes"),
        (event, None, "True"),
        (2 - event, 1, "1"),
    ]:
        fit = quiet_fit(data.assign(y=coded), family="binomial", event=option, **SHORT)
        assert fit.diagnostics()["event"].lower() == name.lower()
        assert name.lower() in str(fit).lower()
        assert_identical(fit, plain)
    with pytest.raises(fb.DataError, match="event="):
        quiet_fit(data.assign(y=2 - event), family="binomial")
    with pytest.raises(fb.DataError, match="9"):
        quiet_fit(data.assign(y=(2 - event).mask(data.index == 3, 9)), family="binomial", event=1)


@pytest.mark.parametrize("solver", ["dense", "compressed", "low_rank"])
@pytest.mark.parametrize("fault", ["correlated", "duplicated", "few profiles"])
def test_a_nearly_singular_kernel_gives_finite_draws(fault, solver):
    data = fb.simulate(288)
    if fault == "correlated":
        data["z3"] = 0.99 * data["z1"] + np.sqrt(1 - 0.99**2) * data["z3"]
    elif fault == "duplicated":
        data = data.iloc[np.arange(288) % 144]
    else:
        data = data.iloc[np.arange(288) % 100].assign(y=lambda d: d["y"] + np.random.default_rng(0).normal(size=288))
    fit = quiet_fit(data, solver=solver, **SHORT)
    assert np.isfinite(fit.contents.record.draws.columns()).all()
    assert np.isfinite(fit.h_draws(data)).all()
    # Exact copies say that there is no noise, so h then rightly passes through the outcomes and not through h_true.
    expected = data["y"] - 2 * data["x"] if fault == "duplicated" else data["h_true"]
    assert np.corrcoef(fit.h(data)["estimate"], expected)[0, 1] > 0.9


@pytest.mark.usefixtures("no_sampling")
def test_collinear_covariates_are_named_before_sampling(data):
    with pytest.raises(fb.DataError, match=r"(?s)(?=.*'x')(?=.*'x_twin')"):
        quiet_fit(data.assign(x_twin=data["x"] + 1e-9 * np.cos(data.index)))
    with pytest.raises(fb.DataError, match=r"(?s)(?=.*x_0)(?=.*x_1)(?=.*x_2)"):
        quiet_fit(data.join(pd.get_dummies(data.index % 3, prefix="x", dtype=int)))
    with pytest.raises(fb.DataError, match="x_same"):
        quiet_fit(data.assign(x_same=3.0))


def test_awkward_units_give_the_answer_of_rescaled_ones(data, fit):
    assert_same_numbers(fit, quiet_fit(data.assign(x=data["x"] * 1e8), **SHORT))
    assert_same_numbers(fit, quiet_fit(data.assign(y=data["y"] * 1e-6), **SHORT), factor=1e-6)
    rng = np.random.default_rng(0)
    shares = pd.DataFrame(100 * rng.dirichlet(np.ones(5), 96) + rng.uniform(-0.04, 0.04, (96, 5))).add_prefix("x")
    percent, fraction = (quiet_fit(data.join(shares / unit), **SHORT) for unit in (1, 100))
    assert_same_numbers(percent, fraction)


def test_a_category_of_three_rows_survives_ten_subsets():
    # With two exposures a small basis is accurate, so little is compiled.
    data = fb.simulate(5000, exposures=2).assign(x_kind=np.where(np.arange(5000) < 3, "rare", "common"))
    data.loc[:2, "y"] += 2
    split, unsplit = (quiet_fit(data, subsets=count, draws=120, seed=count, max_rank=48) for count in (10, 1))
    assert unsplit.diagnostics()["compression_error"] < 0.25
    assert_same_fit(split, unsplit, data[:3])
    median, pooled = (
        fit.summary().loc["beta[x_kind[rare]]"]
        for fit in (quiet_fit(data, subsets=10, combine="median", max_rank=48, **SHORT), split)
    )
    assert abs(median["estimate"] - pooled["estimate"]) < 2 * pooled["sd"]


def test_a_rare_outcome_is_stratified_and_an_eventless_level_is_harmless():
    data = fb.simulate(1500, exposures=2, family="binomial", event_rate=0.02)
    data["x_level"] = np.where((data["y"] == 0) & (data.index % 10 == 0), "quiet", "other")
    design = design_from(data, outcome="y", exposures=EXPOSURES[:2], family="binomial")
    events = [data["y"][rows].sum() for rows in split_rows(design, 8, 0).values()]
    assert max(events) - min(events) <= 1
    fit = quiet_fit(data, family="binomial", subsets=8, draws=250, solver="compressed", max_rank=48)
    level = fit.summary().loc["beta[x_level[quiet]]"]
    assert -10 < level["estimate"] < 0
    assert level["r_hat"] < 1.05
    assert not fit.subsets()["dropped"].any()
    assert warned(fit, "quiet")


@pytest.mark.long
def test_sorted_rows_give_the_answer_of_shuffled_ones():
    data = fb.simulate(576)
    shuffled, ordered = (quiet_fit(rows, subsets=6, draws=250) for rows in (data, data.sort_values("y")))
    assert not ordered.subsets()["dropped"].any()
    assert_same_fit(shuffled, ordered, data[:3])


@pytest.mark.parametrize(("value", "options"), [(np.nan, {}), (np.inf, {}), (0.0, {"log": ["z2"]}), ("<LOD", {})])
def test_a_bad_value_is_reported_with_its_column_count_and_row(data, value, options):
    spoilt = data.assign(z2=np.exp(data["z2"]).astype(object if value == "<LOD" else float))
    spoilt.loc[[17, 40], "z2"] = value
    with pytest.raises(fb.DataError, match=r"(?s)(?=.*z2)(?=.*\b2\b)(?=.*17)(?=.*(drop|[Rr]eplace))"):
        quiet_fit(spoilt, **options)


def test_dropped_rows_are_reported(data):
    with pytest.warns(fb.FitWarning, match="Dropped 2 of 96 rows"):
        fit = fb.fit(data.assign(x=data["x"].mask(data.index < 2)), "y", EXPOSURES, ["x"], missing="drop", **SHORT)
    assert fit.diagnostics()["dropped_by_column"] == {"x": 2}
    assert list(fit.residuals().index) == list(range(2, 96))


@pytest.mark.usefixtures("no_sampling")
@pytest.mark.parametrize(
    ("option", "choices"),
    [
        ({"family": "gamma"}, "gaussian, binomial"),
        ({"combine": "mean"}, "pooled, median, mixture"),
        ({"solver": "fast"}, "auto, dense, compressed, low_rank"),
        ({"kernel": "cubic"}, "ard, isotropic, matern"),
        ({"missing": "impute"}, "error, drop"),
        ({"device": "npu"}, "auto, cpu, gpu, tpu"),
        ({"precision": "half"}, "auto, float64, float32"),
        ({"varsel": True}, "selection"),
        ({"subset": "older"}, "true/false column in subpopulation"),
        ({"subpopulation": "x >= 0"}, "expression's values in a column"),
        ({"subpopulation": [True, False]}, "add them to the data"),
        ({"draws": 0}, "1 or more"),
        ({"robust": False, "combine": "median"}, "pooled"),
        ({"executor": "tcp://somewhere"}, "Dask client"),
    ],
)
def test_an_unknown_option_is_refused_with_the_choices(data, option, choices):
    with pytest.raises(fb.DataError, match=choices):
        quiet_fit(data, **option)


def test_shuffled_subjects_stay_together_without_an_n_by_n_array():
    data = fb.simulate(8000, exposures=2, rows_per_subject=4).sample(frac=1, random_state=0)
    design = design_from(data, outcome="y", exposures=EXPOSURES[:2], subject="subject")
    assert sum(data["subject"].iloc[rows].nunique() for rows in split_rows(design, "auto", 0).values()) == 2000
    tracemalloc.start()
    fit = quiet_fit(data, subject="subject", max_rank=48, **SHORT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 2
    assert fit.diagnostics()["solver"] == "compressed"
    assert fit.summary().loc["lambda_subject", "estimate"] == pytest.approx(1, abs=0.2)


@pytest.mark.usefixtures("no_sampling")
def test_a_dense_fit_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(feasibility, "free_memory", lambda: 16 * 10**9)
    with pytest.raises(fb.DataError, match=r'needs about [\d,.]+ GB .* 16.0 GB is free.*solver="auto"'):
        quiet_fit(fb.simulate(30_000), solver="dense", subsets=1)


@pytest.mark.long
def test_two_seeds_agree_on_65_exposures():
    first, second = (quiet_fit(fb.simulate(100, exposures=65), seed=seed, draws=250).pips() for seed in (1, 2))
    assert (abs(first["pip"] - second["pip"]) < 4.5 * np.hypot(first["mcse"], second["mcse"])).all()
    assert set(first["pip"].nlargest(2).index) == {"z1", "z2"}


def test_no_shape_collapses(data):
    fit = fb.fit(data, "y", ["z1"], intercept=False, warmup=20, draws=1, chains=1, progress=False)
    assert warned(fit, "too few draws")
    assert fit.h_draws(data[:1]).shape == (1, 1)
    assert fit.h(data[:1]).shape == fit.predict(data[:1]).shape == (1, 4)
    assert list(fit.summary().index) == ["sigma2", "lambda", "r[z1]"]
    assert len(fit.pips()) == len(fit.interaction_effects()) == len(fit.overall_effect([0.9])) == 1
    assert fit.to_arviz().posterior["r"].shape == (1, 1, 1)
    for combine in ("pooled", "median", "mixture"):
        fit = fb.fit(data, "y", ["z1"], subsets=6, combine=combine, warmup=20, draws=1, chains=1, progress=False)
        assert np.isfinite(fit.h(data[:1])["estimate"]).all()


def test_profiles_are_matched_by_name(data, fit):
    pd.testing.assert_frame_equal(fit.h(data[EXPOSURES][:3]), fit.h(data[["z4", "y", "z2", "z3", "z1"]][:3]))
    with pytest.raises(fb.DataError, match=r"(?s)z2.*z4"):
        fit.h(data[["z1", "z3"]])


def test_prediction_takes_memory_linear_in_the_profiles(data):
    fit, profiles = quiet_fit(data, warmup=60, draws=500, thin=1, chains=2), fb.simulate(20_000, seed=1)
    tracemalloc.start()
    table = fit.predict(profiles)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 1000  # less than the draws at all of them would take
    exact = fit.predict(profiles[:300])
    assert (abs(table["estimate"][:300] - exact["estimate"]) / exact["sd"]).max() < 0.05
    np.testing.assert_allclose(table["sd"][:300], exact["sd"], rtol=0.05)


def test_the_container_and_dtype_change_nothing(data):
    whole = (100 * data.drop(columns="h_true")).round()
    plain = quiet_fit(whole, **SHORT)
    assert_identical(plain, quiet_fit(whole.astype(np.float32), **SHORT))
    assert_identical(plain, quiet_fit(whole.astype(np.int16), **SHORT))
    assert_identical(plain, fb.fit(pl.from_pandas(whole), "y", EXPOSURES, ["x"], **SHORT))
    assert_identical(plain, fb.fit_arrays(whole["y"].to_numpy(), whole[EXPOSURES].to_numpy(), whole["x"], **SHORT))


def test_group_labels_change_nothing(data):
    first = quiet_fit(data, groups={"a": ["z1", "z3"], "b": ["z2", "z4"]}, **SHORT)
    assert_identical(first, quiet_fit(data, groups={"Zürich 2": ["z4", "z2"], "10": ["z3", "z1"]}, **SHORT))
    assert list(first.pips()["group"]) == ["a", "b", "a", "b"]


def test_chains_and_identical_subsets_have_their_own_streams(data, fit):
    twins = quiet_fit(pd.concat([data.assign(copy=k) for k in range(6)]), subsets="copy", combine="mixture", **SHORT)
    for sigma2 in (fit.contents.record.draws.sigma2, twins.contents.record.subsets.draws.sigma2):
        assert len(np.unique(sigma2)) == sigma2.size


def test_exposures_times_a_thousand_give_the_same_answer(data, fit):
    assert_same_numbers(fit, quiet_fit(data.assign(**(1000 * data[EXPOSURES])), **SHORT))


def test_logged_exposures_are_reported_in_their_concentrations(data):
    raw = data.assign(**np.exp(data[EXPOSURES]))
    fit = quiet_fit(raw, log=True, **SHORT)
    np.testing.assert_allclose(fit.overall_effect([0.1, 0.9])["value[z2]"], raw["z2"].quantile([0.1, 0.9]))
    np.testing.assert_allclose(fit.single_exposure_effects(others=0.5)["to_value"], raw[EXPOSURES].quantile(0.75))
    np.testing.assert_allclose(fit.univariate_response(2)["value"][:2], raw["z1"].agg(["min", "max"]))
    assert fit.plot.univariate_response().axes[0].get_xlim()[0] > 0
    np.testing.assert_allclose(fit.h(raw[:5]), quiet_fit(data, **SHORT).h(data[:5]), atol=2e-3)


def test_a_surface_and_its_mirror_are_transposes(fit):
    ab, ba = (fit.bivariate_response([pair], points=6)["estimate"].to_numpy() for pair in [("z1", "z2"), ("z2", "z1")])
    np.testing.assert_allclose(ab.reshape(6, 6), ba.reshape(6, 6).T, atol=1e-6)
    assert 0 < np.isnan(ab).sum() < 30


# A run that is killed resumes: see runtime/test_checkpoint.py.
