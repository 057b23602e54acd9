"""One real run of `fbkmr fit`, and a stand-in for the sampler that replays its fit."""

import shlex
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

import fbkmr_jax as fb
from fbkmr_jax import api
from fbkmr_jax.cli import main
from fbkmr_jax.cli.outputs import FitOutput

ROLES = "--outcome y --exposures '=1+1,z2,z3,z4,\u925b' --covariates x"
SHORT = "--warmup 50 --draws 40 --thin 1 --chains 2 --solver dense"


def _invoke(*parts):
    """Text is split as a shell would, and a path is passed whole."""
    words = [word for part in parts for word in (shlex.split(part) if isinstance(part, str) else [str(part)])]
    return CliRunner().invoke(main, words, catch_exceptions=False)


@pytest.fixture(scope="session")
def fbkmr():
    return _invoke


@pytest.fixture(scope="session")
def data_file(tmp_path_factory):
    data = fb.simulate(100, exposures=5).rename(columns={"z1": "=1+1", "z5": "\u925b"})
    path = tmp_path_factory.mktemp("data") / "data.csv"
    data.assign(gappy=data["x"].mask(data.index == 4) ** 2).to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def finished(data_file, tmp_path_factory):
    out = tmp_path_factory.mktemp("run") / "out"
    result = _invoke("fit", data_file, ROLES, SHORT, "--out", out)
    assert result.exit_code == 0, result.stderr
    return SimpleNamespace(out=out, result=result, fit=fb.load(out / "fit.nc"))


@pytest.fixture
def fit_command(data_file, tmp_path):
    """Run `fbkmr fit` into tmp_path/new/out, with further flags."""
    return lambda *flags: _invoke("fit", data_file, ROLES, "--out", tmp_path / "new" / "out", *flags)


@pytest.fixture
def replayed(finished, monkeypatch):
    """Skip the sampling and the drawing. Holds the options that `fit` was given."""
    options = {}

    def fit(data, *_, **given):
        options.update(given, data=data)
        return finished.fit

    monkeypatch.setattr(api, "fit", fit)
    monkeypatch.setattr(FitOutput, "write_report", lambda _, path: path.write_text("new"))
    return options
