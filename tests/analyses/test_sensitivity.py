"""A sensitivity analysis refits the same rows, and says which conclusions change."""

from dataclasses import fields

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from click.testing import CliRunner

import fbkmr_jax as fb
from fbkmr_jax.analyses import refitting, sensitivity
from fbkmr_jax.api import fitting
from fbkmr_jax.cli import main
from fbkmr_jax.cli.outputs import FitOutput
from fbkmr_jax.pipeline.stages import Pipeline
from fbkmr_jax.report import sensitivity_text
from tests.fitting import SHORT, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")
DATA = fb.simulate(60, exposures=3, seed=2)
RUN = {**SHORT, "progress": False}
FLEXIBLE = {"priors": "flexible", "kernel": "matern"}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("sensitivity") / "fit.nc"
    quiet_fit(DATA, seed=3, **SHORT).save(path)
    return path


@pytest.fixture(scope="module")
def fit(saved):
    loaded = fb.load(saved)
    loaded.sensitivity(**RUN)
    return loaded


@pytest.fixture
def no_sampling(fit, monkeypatch):
    monkeypatch.setattr(Pipeline, "run", lambda *_: pytest.fail("It sampled."))


def test_a_saved_fit_gives_what_fitting_the_data_again_would(fit):
    table = fit.sensitivity().set_index(["model", "quantity"]).sort_index()
    for name, direct in {"bkmr": fit, "flexible": quiet_fit(DATA, seed=3, **FLEXIBLE, **SHORT)}.items():
        np.testing.assert_allclose(table.loc[(name, "pip"), "estimate"], direct.pips()["pip"])
        effects = {"overall": direct.overall_effect([0.75], 0.25), "single": direct.single_exposure_effects(others=0.5)}
        for quantity, expected in effects.items():
            columns = ["estimate", "lower", "upper"]
            np.testing.assert_allclose(table.loc[[(name, quantity)], columns], expected[columns], atol=1e-6)


def test_the_plot_and_the_report_use_the_same_refit(fit, no_sampling, tmp_path):
    models = {"<b>$x$": FLEXIBLE}
    legend = fit.plot.sensitivity(models).legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["fitted", "<b>$x$"]
    fit.report(tmp_path / "report.html", sensitivity=models)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert sensitivity_text.verdict(fit.sensitivity()).split("model changes")[-1] in page
    assert "Under the model &#39;&lt;b&gt;$x$&#39;" in page  # its short chains' warning
    assert "<b>$x$" not in page


def test_the_flag_writes_and_prints_the_table(fit, monkeypatch, tmp_path):
    monkeypatch.setattr(FitOutput, "write_report", lambda *_: None)
    DATA.to_csv(tmp_path / "data.csv", index=False, float_format="%.17g")
    flags = "--outcome y --exposures z1,z2,z3 --covariates x --warmup 60 --draws 40 --thin 1 --chains 2 --sensitivity"
    result = CliRunner().invoke(main, ["fit", str(tmp_path / "data.csv"), *flags.split(), "--out", str(tmp_path / "o")])
    assert result.exit_code == 0, result.output
    assert "Sensitivity to the model" in result.stdout
    keys = ["model", "quantity", "exposure"]
    assert (
        pd.read_csv(tmp_path / "o" / "sensitivity.csv")[keys].values.tolist() == fit.sensitivity()[keys].values.tolist()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"models": {"a": {"kernal": "matern"}}}, "Did you mean 'kernel'"),
        ({"models": {"a": {"family": "poisson"}}}, "fit again"),
        ({"models": {"a": FLEXIBLE, "b": {"kernel": "cubic"}}}, "matern"),
        ({"models": FLEXIBLE}, "must map names"),
        ({"models": {"priors": "flexible"}}, "must map names"),
        ({"models": ["loose"]}, "flexible"),
        ({"models": ["bkmr"]}, "only the model that was fitted"),
        ({"models": {"fitted": FLEXIBLE}}, "own model"),
        ({"scale": "odds_ratio", "seed": 9}, "scale"),
        ({"kernel": "matern"}, "go in models"),
    ],
)
def test_bad_arguments_are_refused_before_any_sampling(fit, no_sampling, arguments, message):
    with pytest.raises((fb.DataError, TypeError), match=message):
        fit.sensitivity(**arguments)


def test_conclusions_are_set_against_the_first_model():
    table = pd.DataFrame(
        [
            ["a", "pip", "lead", 0.2, np.nan, np.nan],
            ["a", "overall", "overall", 1.5, 1.1, 2.0],
            ["a", "single", "lead", 1.2, 1.0, 1.5],
            ["b", "pip", "lead", 0.8, np.nan, np.nan],
            ["b", "overall", "overall", 1.4, 1.05, 2.1],
            ["b", "single", "lead", 0.7, 0.5, 0.9],
        ],
        columns=["model", "quantity", "exposure", "estimate", "lower", "upper"],
    )
    table = sensitivity._judged(table.assign(sd=0.2), "odds_ratio")
    assert table["conclusion"].tolist() == ["excluded", "positive", "uncertain", "included", "positive", "negative"]
    assert table["differs"].tolist() == [False, False, False, True, False, True]
    assert sensitivity_text.changes(table) == [
        "lead is excluded under a, at 0.20; included under b, at 0.80.",
        "The effect of lead is uncertain under a, at 1.20 (1.00 to 1.50); negative under b, at 0.70 (0.50 to 0.90).",
    ]


def varied():
    rng, data = np.random.default_rng(0), fb.simulate(240, exposures=3, seed=1)
    return data.assign(
        event=rng.integers(2, size=240), count=rng.poisson(3, 240), years=1 + rng.random(240), start=rng.random(240),
        sex=np.tile(["f", "m", "m"], 80), person=np.arange(240) // 3, site=np.repeat(list("abc"), 80),
        under=data["z1"] < data["z1"].quantile(0.1), positive=np.exp(data["z1"]),
    )  # fmt: skip


NOT_FITTED = {"coding", "labels", "label_names", "cautions", "index", "named_index", "positions"}
OWN_PRIORS = {"inclusion": dist.Beta(1.0, 4.0), "lambda_subject": dist.Gamma(2.0, 3.0)}
KINDS = {
    "counts": {"outcome": "count", "family": "negative_binomial", "offset": "log(years)", "selection": ["z1"]},
    "times": {"outcome": "event", "family": "cox", "time": "years", "entry": "start"},
    "logit": {"outcome": "event", "family": "binomial", "link": "logit", "modifier": "sex", "intercept": False},
    "subjects": {"subject": "person", "groups": {"pair": ["z1", "z3"]}, "priors": fb.Priors(**OWN_PRIORS)},
    "median": {"subsets": "site", "combine": "median", "standardize": False},
    "imputed": {"exposures": ["positive", "z2"], "log": ["positive"], "below_limit": {"positive": ("under", 0.1)}},
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_refit_is_the_job_that_fit_would_make(kind, fit, monkeypatch):
    """With the sampler replaced by a record of the right labels, so that every kind of fit is cheap to try."""
    seen = []

    class Recorder:
        def __init__(self, *job):
            self.options, self.timings = job[-1], {}
            self.jobs = job[0] if len(job) == 2 else {"1": job[:3]}
            seen.append(list(self.jobs.values()))

        def run(self):
            (_, model, split), count, record = seen[-1][0], len(self.jobs), fit.contents.record
            found = {"priors": model.priors, "kernel": model.kernel, "imputations": count, "warnings": []}
            found |= {"by_imputation": dict.fromkeys(self.jobs), "combine": self.options.combine}
            return record._replace(
                subsets=record.subsets._replace(labels=list(split), weight=np.ones(len(split))),
                group=model.selection.group,
                group_labels=model.selection.labels,
                diagnostics=record.diagnostics | found,
            )

    for name in ("Pipeline", "Imputations"):
        monkeypatch.setattr(fitting, name, Recorder)
    for name in ("too_few_imputations", "misfit", "find_dependence", "stiff_smooths"):
        monkeypatch.setattr(fitting, name, lambda *_: [])
    options = {"outcome": "y", "exposures": ["z1", "z2", "z3"], "covariates": ["x"], **KINDS[kind]}
    options |= {"imputations": 2} if kind == "imputed" else {}
    priors = fb.Priors(preset="flexible", **(OWN_PRIORS if kind == "subjects" else {}))
    fb.fit(varied(), **options | {"priors": priors, "kernel": "matern"})
    contents = fb.fit(varied(), **options).contents
    assert refitting.Refit(contents, {}).is_the_fit
    for job, (design, specification, split) in zip(
        refitting.Refit(contents, FLEXIBLE).jobs.values(), seen[0], strict=True
    ):
        assert job.design.coding == design.coding
        for name in {field.name for field in fields(design)} - NOT_FITTED:
            np.testing.assert_equal(getattr(job.design, name), getattr(design, name), name)
        np.testing.assert_equal(job.split, split)
        assert job.specification.selection == specification.selection
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5), job.specification.model, specification.model)


def test_rows_that_were_left_out_stay_out(fit):
    kept = np.arange(len(DATA)) >= 10
    rows = fit.contents.rows._replace(kept=kept, outcome=np.where(kept, DATA["y"], 1e3))
    model = {"priors": fb.Priors(preset="flexible", precision=dist.Gamma(0.001, 0.001)), "kernel": "matern"}
    comparisons = sensitivity.Comparisons(fit.contents._replace(rows=rows))
    comparisons.table({"kept": model}, (0.25, 0.75), 0.95, None, RUN)
    (record, *_) = (contents.record for contents in comparisons.fitted.values())
    assert record.subsets.rows.tolist() == [50]
    assert record.draws.sigma2.mean() < DATA["y"].var()


@pytest.mark.parametrize("priors", ["bkmr", "flexible", fb.Priors(preset="flexible", r=dist.Gamma(2.0, 3.0))])
@pytest.mark.parametrize(("kernel", "other"), [("ard", "isotropic"), ("isotropic", "ard"), ("isotropic", "matern")])
def test_another_kernel_keeps_the_priors(fit, priors, kernel, other):
    design, record = refitting.design_of(fit.contents), fit.contents.record
    own, expected = (
        refitting.specify_design(design, kernel=k, priors=priors, selection=False) for k in (kernel, other)
    )
    diagnostics = record.diagnostics | {"kernel": kernel, "priors": own.priors}
    contents = fit.contents._replace(
        record=record._replace(diagnostics=diagnostics, group=np.array(own.selection.group))
    )
    (job,) = refitting.Refit(contents, {"kernel": other}).jobs.values()
    assert job.specification.priors == expected.priors
