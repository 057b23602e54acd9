"""Survey designs, from the options to the tables."""

import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fbkmr_jax as fb
from fbkmr_jax.analyses.refitting import Refit
from fbkmr_jax.cli import main
from tests.fitting import SHORT, assert_identical, quiet_fit, warned
from tests.helpers import Z_LIMIT, assert_agrees
from tests.reference.survey import survey

DESIGN = {"weights": "weight", "strata": "stratum", "psu": "psu"}
DATA = survey(12, 6).drop(columns=["z3", "z4"])
DATA["y"] += (2 * DATA["psu"] - 3) * (DATA["z1"] + DATA["z2"])  # slopes that differ by PSU, for a large design effect


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey") / "checkpoint"
    return quiet_fit(DATA, **DESIGN, **SHORT, checkpoint=folder), folder


def test_units_and_labels_change_nothing(fitted):
    renamed = DATA.assign(weight=1000 * DATA["weight"], stratum=[f"s{-7 * s % 13}" for s in DATA["stratum"]])
    renamed["psu"] = 100 * DATA["stratum"] - DATA["psu"]
    assert_identical(fitted[0], quiet_fit(renamed, **DESIGN, **SHORT))


def test_arrays_and_the_command_line_take_a_design(fitted, tmp_path):
    arrays = {option: DATA[column].to_numpy() for option, column in DESIGN.items()}
    with pytest.warns(fb.FitWarning):
        assert_identical(fitted[0], fb.fit_arrays(DATA["y"], DATA[["z1", "z2"]], DATA["x"], **arrays, **SHORT))
    extra = pd.concat([DATA, DATA[:3].assign(y=np.nan), DATA[:2].assign(weight=0)])
    extra.assign(adult=extra["y"].notna()).to_parquet(tmp_path / "data.parquet", index=False)
    flags = DESIGN | SHORT | {"outcome": "y", "exposures": "z1,z2", "covariates": "x", "subpopulation": "adult"}
    arguments = [f"--{name}={value}" for name, value in (flags | {"out": tmp_path}).items()]
    done = CliRunner().invoke(main, ["fit", str(tmp_path / "data.parquet"), *arguments])
    assert done.exit_code == 0, done.output
    saved, page = fb.load(tmp_path / "fit.nc"), (tmp_path / "report.html").read_text(encoding="utf-8")
    pd.testing.assert_frame_equal(saved.overall_effect(), fitted[0].overall_effect())
    found = saved.diagnostics()
    assert [found[key] for key in ("rows", "dropped_rows", "outside_subpopulation", "zero_weight_rows")] == [
        144,
        0,
        3,
        2,
    ]
    assert (found["degrees_of_freedom"], found["effective_rows"]) == (12, 144 / found["design_effect"])
    assert warned(saved, "Left out 2 rows whose weight in 'weight' is zero")
    for text in (page, done.output):
        assert "pseudo-posterior with design-based spread" in text
        assert f"{found['design_effect']:.2f}" in text


@pytest.mark.parametrize("change", [{"weights": None}, {"strata": None}, {"psu": None}, dict.fromkeys(DESIGN)])
def test_a_checkpoint_knows_its_design(fitted, change):
    with pytest.raises(fb.DataError, match="survey design"):
        quiet_fit(DATA, **DESIGN | change, **SHORT, checkpoint=fitted[1])


def test_other_models_keep_the_design_and_its_information(fitted):
    fit = fitted[0]
    (job,) = Refit(fit.contents, {"priors": "flexible"}).jobs.values()
    assert job.design.survey is fit.contents.record.survey
    assert fit.diagnostics()["design_effect"] > 1.1
    lowest = 100 / fit.diagnostics()["effective_rows"]
    stated = re.search(r"low=([\d.]+)", job.specification.priors["lambda_"])[1]
    assert float(stated) == pytest.approx(lowest, rel=0.005)  # it has three digits
    with pytest.raises(fb.DataError, match="survey"):
        fit.to_arviz(log_likelihood=True)


def test_quantiles_are_weighted(fitted):
    table = fitted[0].overall_effect([0.1, 0.3, 0.8])
    shares = DATA["weight"] / DATA["weight"].sum()
    below = [shares[DATA["z1"] <= value].sum() for value in table["value[z1]"]]
    np.testing.assert_allclose(below, table["quantile"], atol=shares.max())
    assert not np.allclose(table["value[z1]"], DATA["z1"].quantile(table["quantile"]), atol=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"subsets": 2}, "fitted unsplit"), ({"subsets": "stratum"}, "fitted unsplit"), ({"subject": "id"}, "subject")],
)
def test_what_a_design_refuses(options, words):
    with pytest.raises(fb.DataError, match=words):
        quiet_fit(DATA.assign(id=DATA.index // 2), weights="weight", **options)


def test_a_design_that_leaves_too_few_rows_is_refused():
    copies = pd.concat([DATA[:12].assign(id=range(12))] * 50, ignore_index=True)
    noise = np.random.default_rng(0).normal(size=(len(copies), 40))
    with pytest.raises(fb.DataError, match=r"design effect of .* too few for 42 coefficients"):
        quiet_fit(copies.join(pd.DataFrame(noise).add_prefix("x")), psu="id", **SHORT)


@pytest.mark.long
@pytest.mark.parametrize("family", ["negative_binomial", "cox"])
def test_copies_of_a_row_in_one_psu_add_nothing(family):
    """Four copies of each row, as PSUs, must give what the rows give once without a design."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z1": rng.normal(size=400), "x": rng.normal(size=400), "id": range(400)})
    rate = np.exp(0.5 * data["z1"] + 0.4 * data["x"])
    options = {"family": family, "selection": False, "warmup": 200, "draws": 400, "chains": 2}
    if family == "cox":
        time = rng.exponential(1 / rate)
        data, options["time"] = data.assign(time=np.minimum(time, 1.5), y=time < 1.5), "time"
    else:
        data["y"] = rng.poisson(2 * rate * rng.gamma(2, 0.5, 400))
    plain, copied = quiet_fit(data, **options), quiet_fit(pd.concat([data] * 4), psu="id", **options)
    tables = [lambda fit: fit.summary().loc[["beta[x]"]], lambda fit: fit.overall_effect([0.25, 0.75])]
    if family == "cox":
        # R's coxph(Surv(time, y) ~ z1 + x, cluster = id) has this ratio of robust to naive variance for z1.
        assert copied.diagnostics()["design_effect"] == pytest.approx(5.504, rel=0.01)
        tables.append(lambda fit: fit.survival(times=[0.3, 1.0]))
    for table in tables:
        expected, found = table(plain), table(copied)
        # A sandwich's sd errs by about 1 / sqrt(rows), and each fit's by 1 / sqrt(2 ESS), with an ESS of 400 or more.
        np.testing.assert_allclose(found["sd"], expected["sd"], rtol=Z_LIMIT * np.sqrt(2 / 400))
        assert (abs(found["estimate"] - expected["estimate"]) < Z_LIMIT * np.sqrt(2 / 400) * expected["sd"]).all()


@pytest.mark.long
def test_a_light_groups_rate_ratio_is_centred_on_its_weighted_estimate():
    """The group's 50 or so events weigh as two, which puts the tempered posterior's mean an sd from its mode."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z1": rng.normal(size=3000), "x": np.arange(3000) % 5 == 0, "y": rng.poisson(0.08, 3000)})
    data["weight"] = np.where(data["x"], 0.03, 1)
    fit = quiet_fit(data, family="poisson", weights="weight", selection=False, warmup=100, draws=400, chains=1)
    (found,), by_group = fit.summary().filter(like="beta[x", axis=0).itertuples(), data.groupby("x")["y"]
    error = np.linalg.norm(by_group.sem() / by_group.mean())
    assert_agrees(found.estimate, error / np.sqrt(400), np.log(by_group.mean()).diff().iloc[1], 0.05 * error)


@pytest.mark.long
def test_survival_bands_allow_for_the_sampling_of_the_covariates():
    """With no censoring and an idle exposure, the curve is a proportion, whose design-based sd is known."""
    rng, psu = np.random.default_rng(0), np.arange(1200) // 20
    data = pd.DataFrame({"z1": rng.normal(size=1200), "x": rng.normal(size=60)[psu], "psu": psu, "y": 1})
    data["time"] = rng.exponential(np.exp(-1.2 * data["x"]))
    data.loc[data["time"] > 3, ["time", "y"]] = 3, 0
    fit = quiet_fit(data, family="cox", time="time", psu="psu", selection=False, warmup=100, draws=800, chains=1)
    found, by_psu = fit.survival({"z1": 0.0}, [0.7]).iloc[0], (data["time"] > 0.7).groupby(psu).mean()
    assert found["sd"] == pytest.approx(by_psu.sem(), rel=Z_LIMIT / np.sqrt(800))
    assert abs(found["estimate"] - by_psu.mean()) < by_psu.sem()
