"""Fits with imputations, a modifier or a mediator."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fbkmr_jax as fb
from benchmarks.further_analyses import mediation_data, mediation_truth
from fbkmr_jax.analyses import imputations
from fbkmr_jax.options.keywords import defaults_of
from fbkmr_jax.options.records import Options, gather
from tests.designs import design_from
from tests.fitting import SHORT, assert_same_fit, quiet_fit, tables, warned
from tests.helpers import PIP_RESOLUTION, REFERENCE, assert_agrees, sd_and_error

DATA = pd.read_csv(REFERENCE / "modifier.csv")
LONGER = {"warmup": 300, "draws": 250, "thin": 4, "chains": 2}
LEVELS = pd.DataFrame({"z1": 0.0, "z2": 0.0, "sex": ["f", "m"]})


def shifted(count=3):
    """Imputations whose coefficients of x1 differ by exactly 0.2, and nothing else."""
    return pd.concat([DATA.assign(y=DATA.y + 0.2 * k * DATA.x1, number=k + 1) for k in range(count)], ignore_index=True)


@pytest.fixture(scope="module")
def modified():
    return quiet_fit(DATA, modifier="sex", standardize=False, **LONGER)


@pytest.fixture(scope="module")
def imputed():
    return quiet_fit(shifted(), imputation="number", modifier="sex", standardize=False, **LONGER)


def test_the_modifier_meets_its_reference(modified):
    known, pips = json.loads((REFERENCE / "modifier.json").read_text()), modified.pips()
    for name, pip in known["pip"].items():
        assert_agrees(pips.pip[name], pips.mcse[name], pip["mean"], pip["mcse"], name, resolution=PIP_RESOLUTION)
    assert pips.prior["sex"] == 0.5
    rows = pd.concat([modified.overall_effect([0.75], 0.25), modified.modifier_effects()[:1]])
    assert list(rows.level) == ["f", "m", "m"]
    mean, sd = (np.array([effect[name] for effect in known["overall_25_to_75"].values()]) for name in ("mean", "sd"))
    error = sd / np.sqrt(known["effective_samples"])
    assert_agrees(rows.estimate, rows.mcse, mean, error, sd=sd)
    assert_agrees(rows.sd, rows.mcse, sd, error, sd=sd)


def test_h_and_contrasts_between_levels_take_in_the_dummies(modified):
    predicted = modified.predict(LEVELS.assign(x1=0.0))
    assert_allclose(modified.h(LEVELS), predicted)
    difference = modified.contrast(LEVELS[1:], LEVELS[:1]).estimate
    assert_allclose(difference, predicted.estimate[1] - predicted.estimate[0])
    with pytest.raises(fb.DataError, match="Missing column: 'sex'"):
        modified.h(LEVELS[["z1", "z2"]])


def test_differing_imputations_add_the_variance_between_them(modified, imputed):
    one, mixed = (fit.summary().loc["beta[x1]"] for fit in (modified, imputed))
    sd, error = sd_and_error(modified.contents.record.draws.beta[..., 0])
    between = np.var([0, 0.2, 0.4])
    assert_agrees(mixed.estimate, mixed.mcse, one.estimate + 0.2, one.mcse, sd=one.sd)
    assert_agrees(mixed.sd, mixed.mcse * 2, np.sqrt(sd**2 + between), error, sd=mixed.sd)
    assert_agrees(mixed["between"], 0.015, between / (sd**2 + between))
    assert mixed.r_hat < 1.05
    assert mixed.mcse < one.mcse
    assert "beta[x1]" in warned(imputed, "3 imputations are too few")[0]
    assert imputed.overall_effect([0.75])["between"].max() < 0.02
    # Each imputation's draws meet its own rows.
    assert_allclose(imputed.residuals().residual, modified.residuals().residual, atol=0.1)


def test_identical_imputations_give_the_single_posterior(modified):
    twice = quiet_fit(
        pd.concat([DATA.assign(number=1), DATA.assign(number=2)]),
        imputation="number",
        modifier="sex",
        standardize=False,
        **LONGER,
    )
    assert_same_fit(twice, modified, DATA[:3])
    assert not warned(twice, "too few")


@pytest.mark.long
def test_it_is_one_fit_that_can_be_saved_and_reported(imputed, tmp_path):
    imputed.save(tmp_path / "fit.nc")
    again = tables(fb.load(tmp_path / "fit.nc"), DATA)
    for name, table in tables(imputed, DATA).items():
        pd.testing.assert_frame_equal(table, again[name])
    assert list(imputed.to_arviz(predictive_rows=5).posterior.imputation) == [1, 1, 2, 2, 3, 3]
    short = quiet_fit(DATA.assign(z1=np.exp(DATA.z1)), below_limit={"z1": 0.5}, imputations=2, modifier="sex", **SHORT)
    short.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    share = f"z1 {(np.exp(DATA.z1) < 0.5).mean():.1%}"
    assert all(words in page for words in (share, "differ between levels", "rho[sex]", "2 imputations"))
    assert 'class="failure"' not in page


def test_resumed_imputations_have_the_present_weights(tmp_path, monkeypatch, samples):
    record, calls = fb.load(samples / "survey" / "fit.nc").contents.record, []
    monkeypatch.setattr(imputations, "sample_imputation", lambda number, *_: calls.append(number) or (record, None))
    monkeypatch.setattr(imputations, "local_workers", lambda _: nullcontext())
    run = gather(
        Options, defaults_of(fb.fit) | {"outcome": "y", "exposures": ["z1"], "checkpoint": tmp_path, "seed": 1}
    ).run
    for weight in (8.0, 2.0):
        design = design_from(DATA.assign(w=weight), outcome="y", exposures=["z1"], weights="w")
        job = imputations.Job(design, imputations.specify_design(design), {0: np.arange(len(DATA))})
        assert imputations.Imputations({"1": job, "2": job}, run).run().survey.population == weight * len(DATA)
    assert calls == ["1", "2"]


def test_imputations_resume_and_run_on_an_executor(tmp_path, monkeypatch):
    options, sample = {"imputation": "number", "modifier": "sex", **SHORT}, imputations.sample_imputation

    def stop_at_the_third(number, *task):
        if number == "3":
            raise KeyboardInterrupt
        return sample(number, *task)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(imputations, "sample_imputation", stop_at_the_third)
        quiet_fit(shifted(), checkpoint=tmp_path, **options)
    resumed = quiet_fit(shifted(), checkpoint=tmp_path, **options)
    assert resumed.diagnostics()["resumed"]["imputations"] == 2
    with ThreadPoolExecutor(2) as executor:
        unbroken = quiet_fit(shifted(), executor=executor, **options)
    assert_array_equal(resumed.h_draws(LEVELS), unbroken.h_draws(LEVELS))
    with pytest.raises(fb.DataError, match="differs in the imputations"):
        quiet_fit(shifted(4), checkpoint=tmp_path, **options)


@pytest.mark.long
def test_three_levels_and_imputations_with_a_time_to_an_event():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z1": rng.standard_normal(len(DATA)), "g": rng.choice(list("abc"), len(DATA))})
    slope = {"a": 0.8, "b": 0.8, "c": -0.8}
    time = rng.exponential(np.exp(-data.g.map(slope) * data.z1 - (data.g == "b")))
    data = data.assign(z1=np.exp(data.z1), time=np.minimum(time, 2), y=time < 2)
    options = {"family": "cox", "time": "time", "log": True, "below_limit": {"z1": 0.4}, "imputations": 2}
    fit = quiet_fit(data, modifier="g", **options, **SHORT)
    differences, curves = fit.modifier_effects()[:2], fit.survival(pd.DataFrame({"z1": 1.0, "g": list("abc")}), [1.0])
    assert_agrees(differences.estimate, differences.sd, [0, -1.6 * 1.349])
    assert_agrees(curves.estimate, curves.sd, np.exp(-np.exp([0, 1, 0])))
    assert fit.pips().pip["g"] > 0.9


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"modifier": "age"}, "qcut"),
        ({"modifier": "z1"}, "both as an exposure and as the modifier"),
        ({"modifier": "sex", "subsets": "sex"}, "one role"),
        ({"modifier": "sex", "kernel": "isotropic"}, "an r for each exposure"),
        ({"modifier": "third", "covariates": ["third"]}, r"C\(third\)"),
    ],
)
def test_bad_modifiers_are_refused(options, words):
    with pytest.raises(fb.DataError, match=words):
        fb.fit(DATA.assign(age=DATA.x1, third=DATA.index % 3), "y", ["z1", "z2"], **options)


@pytest.mark.long
def test_mediation_recovers_known_effects(tmp_path):
    data = mediation_data(np.random.default_rng(0), len(DATA), interaction=0.3)
    data.loc[0, "y"] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FitWarning)
        found = fb.mediate(data, "y", ["z1", "z2"], ["x"], mediator="m", missing="drop", progress=False, **LONGER)
    outcome, mediator, table, draws = found.outcome_fit, found.mediator_fit, found.effects(), found.effect_draws()
    assert mediator.diagnostics()["rows"] == len(data) - 1
    assert outcome.pips().prior["m"] == 1
    assert_agrees(table.estimate, table.sd, list(mediation_truth(data[1:], 0.3).values()))
    assert_allclose(draws.direct + draws.indirect, draws.total)

    # The quadrature against plain simulation of the mediator, in a few draws.
    rng, (before, after) = np.random.default_rng(1), data[1:][["z1", "z2"]].quantile([0.25, 0.75]).to_numpy()
    parameters, centres = mediator.contents.record.draws.flat(), mediator.h_draws(np.array([before, after]))
    for draw in (0, 200, 400):
        surface, x = outcome.contents.record.surface.take(np.array([draw])), np.tile(data.x[1:], 50)
        noise = parameters.beta[draw] * x + np.sqrt(parameters.sigma2[draw]) * rng.standard_normal(len(x))
        y = [
            surface.at(outcome.contents.coding.kernel_inputs(np.c_[np.tile(z, (len(x), 1)), centre + noise]))[0]
            for z, centre in ((before, centres[draw, 0]), (after, centres[draw, 0]), (after, centres[draw, 1]))
        ]
        each = np.diff(y, axis=0)
        assert_agrees(each.mean(1), each.std(1) / np.sqrt(len(x)), draws.loc[draw, ["direct", "indirect"]], 1e-4)

    found.save(tmp_path / "mediation.nc")
    pd.testing.assert_frame_equal(fb.load(tmp_path / "mediation.nc").effects(), table)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mediator": "sex"}, "continuous mediator"),
        ({"mediator": "z1"}, "both as an exposure and as the mediator"),
        ({"mediator": "x1", "family": "binomial"}, "continuous outcome"),
        ({"mediator": "x1", "log": ["x1"]}, "its logarithms"),
        ({"mediator": "x1", "sed": 1}, "Did you mean 'seed'"),
    ],
)
def test_bad_mediations_are_refused(options, words):
    with pytest.raises(fb.DataError, match=words):
        fb.mediate(DATA, "y", ["z1", "z2"], **options)
