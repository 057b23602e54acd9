"""The commands, from flags to files and exit codes."""

import inspect
import os
import re
import subprocess
import sys
import tempfile

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fbkmr_jax as fb
from fbkmr_jax import api
from fbkmr_jax.cli import cluster, main, running
from fbkmr_jax.cli.outputs import FitOutput
from fbkmr_jax.cli.ownership import LEDGER, claimed
from fbkmr_jax.reading.tables import read_table

TABLES = ["summary", "overall_effect", "single_exposure_effects", "interaction_effects", "univariate_response"]
FILES = {"fit.nc", "report.html", LEDGER} | {
    f"{name}.csv"
    for name in (*TABLES, "pips", "pair_effects", "bivariate_response", "subsets", "residuals", "diagnostics")
}
FIT_OPTIONS = {name: p for name, p in inspect.signature(api.fit).parameters.items() if name not in ("data", "unknown")}


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_fit_writes_every_table_and_prints_the_main_ones(finished):
    out, fit, result = finished.out, finished.fit, finished.result
    assert set(os.listdir(out)) == FILES
    assert min(FILES, key=lambda name: ((out / name).stat().st_mtime_ns, name != "fit.nc")) == "fit.nc"
    for name in TABLES:
        assert_allclose(pd.read_csv(out / f"{name}.csv")["estimate"], getattr(fit, name)()["estimate"], atol=1e-12)
    assert list(pd.read_csv(out / "pips.csv")["exposure"]) == ["'=1+1", "z2", "z3", "z4", "\u925b"]
    assert list(pd.read_csv(out / "residuals.csv")) == ["index", "fitted", "residual"]
    assert pd.read_csv(out / "diagnostics.csv", index_col="name").loc["versions.fbkmr_jax", "value"] == fb.__version__
    assert "Exposure-response curves" in (out / "report.html").read_text(encoding="utf-8")
    assert all(part in result.stdout for part in ("inclusion probabilities", "95% interval", "beta[x]", "4 of 5"))
    assert "Warning: The chains have not converged" in result.stderr
    assert "--draws" in result.stderr
    assert ".py:" not in result.stderr
    assert "Warning" not in result.stdout


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fbkmr_jax", "fit", "--help"], capture_output=True, text=True
    )
    assert "Usage: fbkmr fit" in done.stdout
    assert not {"numpy", "jax", "pandas"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize("command", ["fit", "mediate"])
def test_help_leads_with_a_few_flags_and_lists_each_once(fbkmr, command):
    _, first, *rest = re.split(r"^(?=\S.*:$)", fbkmr(command, "--help").stdout, flags=re.M)
    leading, *others = (re.findall(r"^  (?:-h, )?(--[a-z-]+)", section, re.M) for section in (first, *rest))
    assert {"--outcome", "--exposures", "--covariates", "--out"} <= set(leading)
    assert max(map(len, (leading, *others))) <= 10
    flags = ["--help", *(option.opts[0] for option in main.commands[command].params[1:])]
    assert sorted(sum(others, leading)) == sorted(flags)


def test_the_docstring_of_fit_describes_every_option():
    heads = " ".join(re.findall(r"^(?:- )?([a-z_`, ]+):", inspect.getdoc(fb.fit), re.M))
    assert sorted(re.findall(r"\w+", heads)) == sorted(["data", *FIT_OPTIONS])


def test_version(fbkmr):
    assert fb.__version__ in fbkmr("--version").stdout


def test_every_option_has_a_flag():
    flags = {parameter.name: parameter for parameter in main.commands["fit"].params}
    for name in [*FIT_OPTIONS, *list(inspect.signature(read_table).parameters)[1:]]:
        assert f"--{name.replace('_', '-')}" in flags[name].opts


def test_the_defaults_are_those_of_fit(fit_command, replayed):
    fit_command()
    for name in FIT_OPTIONS.keys() - {"outcome", "exposures", "covariates"}:
        assert replayed[name] == FIT_OPTIONS[name].default, name


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            "--log --no-robust --subsets 4 --no-selection --max-rank 64",
            {"log": True, "robust": False, "subsets": 4, "selection": False, "max_rank": 64},
        ),
        (
            "--selection z2,z3 --groups 'a=z2,z3' --subsets site --log z2",
            {"selection": ["z2", "z3"], "groups": {"a": ["z2", "z3"]}, "subsets": "site", "log": ["z2"]},
        ),
    ],
)
def test_flags_reach_fit(fit_command, replayed, flags, expected):
    assert fit_command(flags).exit_code == 0
    assert {name: replayed[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--outcome yy", "did you mean 'y'"),
        ("--covariates gappy", "pass --missing drop to"),
        ("--event 1", "(--family binomial or --family cox)"),
        ("--combine median --no-robust", "--no-robust applies only to --combine pooled"),
        ("--draws 0", "--draws 0 is not available"),
        ("--priors beta_sd=2", "--priors beta_sd=... applies only with an outcome that is not continuous"),
        ("--sheet one", "--table one does not apply to text files"),
        ("--selection --no-selection", "contradict"),
        ("--groups z2", "Cannot read the group"),
        ("--executor ''", "--executor is empty"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(fit_command, tmp_path, flags, message):
    result = fit_command(flags)
    assert (result.exit_code, result.stdout) == (2, "")
    (line,) = result.stderr.splitlines()
    assert line.startswith("Error: ")
    assert message in line
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_take_the_results_is_refused_before_sampling(fbkmr, fit_command, replayed, tmp_path):
    (tmp_path / "new").write_text("a file")
    assert "Cannot write to the folder" in fit_command().stderr
    (tmp_path / "summary.csv").write_text("y,z\n1,2\n")
    result = fbkmr("fit", tmp_path / "summary.csv", "--outcome y --exposures z --out", tmp_path)
    assert "would overwrite the data" in result.stderr
    (tmp_path / "fit.nc").mkdir()
    assert fit_command("--out", tmp_path).exit_code == 2
    assert not replayed


@pytest.mark.usefixtures("replayed")
def test_an_earlier_fit_is_replaced_with_notice(fit_command):
    assert ["holds an earlier fit" in fit_command().stderr for _ in range(2)] == [False, True]


def test_a_refused_fit_keeps_earlier_results_and_a_finished_one_removes_them(fit_command, request, tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    for name in ("report.html", "pips.csv", "overall_effect_risk_ratio.csv"):
        with claimed(tmp_path / name):
            (tmp_path / name).write_text("old")
    assert fit_command("--outcome absent --out", tmp_path).exit_code == 2
    assert (tmp_path / "pips.csv").read_text() == "old"

    request.getfixturevalue("replayed")
    monkeypatch = request.getfixturevalue("monkeypatch")
    monkeypatch.setattr(FitOutput, "write_report", raising(RuntimeError("no fonts")))
    monkeypatch.setattr(fb.Fit, "subsets", raising(ValueError("no table")))
    result = fit_command("--out", tmp_path)
    assert result.exit_code == 1
    assert all(part in result.stderr for part in ("no fonts", "no table", "fbkmr report"))
    assert set(os.listdir(tmp_path)) == FILES - {"report.html", "subsets.csv"} | {"notes.csv"}


def test_a_folder_lost_during_sampling_does_not_lose_the_fit(fit_command, finished, replayed, monkeypatch, tmp_path):
    def fit(*_, **__):
        (tmp_path / "new" / "out" / "fit.nc").mkdir()
        return finished.fit

    monkeypatch.setattr(api, "fit", fit)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = fit_command()
    (rescued,) = tmp_path.glob("fbkmr-*")
    assert result.exit_code == 1
    assert str(rescued) in result.stderr
    assert set(os.listdir(rescued)) == FILES


@pytest.mark.parametrize(("flags", "advice"), [("", "With --checkpoint DIR"), ("--checkpoint c", "resume from c.")])
def test_ctrl_c_says_how_to_resume(fit_command, monkeypatch, tmp_path, flags, advice):
    monkeypatch.setattr(api, "fit", raising(KeyboardInterrupt("Stopped.")))
    result = fit_command(flags)
    assert result.exit_code == 130
    assert advice in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_demo_fits_simulated_data(fbkmr, replayed, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert fbkmr("demo").exit_code == 0
    assert len(replayed["data"]) == running.DEMO_ROWS
    assert set(os.listdir("fbkmr-demo")) == FILES


def test_report_works_from_the_saved_fit_alone(fbkmr, finished, replayed, tmp_path):
    saved = finished.out / "fit.nc"
    assert fbkmr("report", saved, "--out", tmp_path / "page.html").exit_code == 0
    assert set(os.listdir(tmp_path)) == {"page.html", LEDGER}
    assert fbkmr("report", saved, "--tables --out", tmp_path / "all").exit_code == 0
    assert (tmp_path / "all" / "summary.csv").read_bytes() == (finished.out / "summary.csv").read_bytes()

    (tmp_path / "fit.nc").write_bytes(saved.read_bytes()[:2000])
    damaged = fbkmr("report", tmp_path / "fit.nc")
    assert (damaged.exit_code, "truncated" in damaged.stderr) == (2, True)
    assert "another fit" in fbkmr("report", saved, "--out", tmp_path).stderr


def test_a_scheduler_address_becomes_a_client(fit_command, replayed, monkeypatch):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=0, processes=False, dashboard_address=None) as local:
        result = fit_command(f"--scheduler {local.scheduler_address}")
    assert isinstance(replayed["executor"], distributed.Client)
    assert "no workers yet" in result.stderr
    monkeypatch.setattr(distributed, "Client", raising(OSError("timed out")))
    with pytest.raises(fb.DataError, match="Cannot reach a Dask scheduler"), cluster.connected("anywhere"):
        pass
