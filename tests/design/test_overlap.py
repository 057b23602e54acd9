"""An exposure that is also a covariate."""

import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.options.keywords import defaults_of
from fbkmr_jax.options.records import RunOptions, gather
from fbkmr_jax.pipeline.survey import with_design_effect
from tests.fitting import SHORT, warned


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": ["age", "lead"]}, "covariate. The"),
        ({"covariates": "age + I(lead**2)"}, "covariate. The"),
        ({"covariates": ["age", "ppb"]}, "covariate, as 'ppb'"),
        ({"covariates": ["age", "ppb"], "log": True}, "covariate, as 'ppb'"),
        ({"covariates": "age + log(ppb)", "log": True}, "covariate, as 'log(ppb)'"),
    ],
)
def test_it_is_coded_in_both_places_with_a_caution(study, build, options, words):
    design = build(study.assign(ppb=1000 * study.lead), **options)
    assert design.covariates.shape == design.exposures.shape == (120, 2)
    (caution,) = design.cautions
    assert f"'lead' is also a {words}" in caution


def test_a_close_covariate_is_no_copy(study, build):
    assert not build(study.assign(near=study.lead + 1e-3 * study.y), covariates=["near"]).cautions


def test_equal_columns_of_z_and_x_predict_the_whole_slope():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(100, 2))
    with pytest.warns(fb.FitWarning):
        fit = fb.fit_arrays(2 * z[:, 1] + 0.3 * rng.normal(size=100), z, 10 * z[:, 1], progress=False, **SHORT)
    assert warned(fit, "'z2' is also a covariate, as 'x1'")
    ends = fit.predict({"z1": [0, 0], "z2": [-1, 1], "x1": [-10, 10]})
    assert abs(np.diff(ends["estimate"])[0] - 4) < 4 * ends["sd"].sum()


def test_the_design_effect_counts_its_slope_once(study, build):
    data, run = (
        study.assign(psu=np.arange(120) // 4).iloc[np.arange(120) // 4 * 4],
        gather(RunOptions, defaults_of(fb.fit)),
    )
    once, twice = (with_design_effect(build(data, covariates=x, psu="psu"), run) for x in (["age"], ["age", "lead"]))
    assert twice.survey.design_effect == once.survey.design_effect > 2


def test_what_needs_the_whole_effect_refuses_it(study):
    with pytest.raises(fb.DataError, match="cannot be imputed from itself"):
        fb.fit(study, "y", ["lead", "zinc"], ["lead"], below_limit={"lead": 0.5})
    for covariate in ("lead", "age"):
        with pytest.raises(fb.DataError, match=f"covariates hold '{covariate}'"):
            fb.mediate(study, "y", ["lead", "zinc"], [covariate], mediator="age")
