"""Checkpoints: killed runs resume exactly, and other fits' checkpoints are left alone."""

import signal
import subprocess
import sys
import time

import pytest

import fbkmr_jax as fb
from fbkmr_jax.formats.checkpoints import Files
from fbkmr_jax.formats.older import Older
from fbkmr_jax.runtime.checkpoint import Store
from tests.fitting import SHORT, assert_identical, quiet_fit

OPTIONS = {"subsets": 16, "solver": "dense", "warmup": 400, "draws": 128, "thin": 5}
# The command, with every state written at once, so that it is stopped part-way however fast the machine is.
EAGER = "import fbkmr_jax.runtime.checkpoint as c, fbkmr_jax.cli as cli; c.FLUSH_SECONDS = 0; cli.main()"


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.*") if not path.name.startswith(".")}


def stop_when(command, reached, how):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    while not reached():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    process.send_signal(how)
    return process.communicate(timeout=60)[1], process.returncode


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_run_killed_in_each_stage_ends_with_the_draws_of_an_unbroken_one(tmp_path):
    fb.simulate(448).to_parquet(data := tmp_path / "data.parquet")
    folder = tmp_path / "checkpoint"
    flags = [word for name, value in OPTIONS.items() for word in (f"--{name}", str(value))]
    command = [sys.executable, "-c", EAGER, "fit", data, "--outcome", "y", "--exposures", "z1,z2,z3,z4"]
    command += ["--covariates", "x", *flags, "--no-progress", "--checkpoint", folder, "--out", tmp_path / "out"]

    assert stop_when(command, (folder / "subsets" / "4.npz").exists, signal.SIGKILL)[1] == -signal.SIGKILL
    early = files(folder / "subsets")
    assert 5 <= len(early) < 16

    def state():
        return Store(folder / "stages", Files(Older(None, (), False, False))).load("chains")

    assert stop_when(command, state, signal.SIGKILL)[1] == -signal.SIGKILL
    killed_at = state().iterations
    message, code = stop_when(command, lambda: state().iterations > killed_at, signal.SIGINT)
    assert code == 130
    assert "resume" in message
    assert "Traceback" not in message
    finished, stopped_at = files(folder / "subsets"), state().iterations

    resumed = quiet_fit(fb.read_table(data), checkpoint=folder, **OPTIONS)
    assert_identical(resumed, quiet_fit(fb.read_table(data), **OPTIONS))
    assert (early | finished).items() <= files(folder).items()
    assert early.items() <= finished.items()
    assert resumed.diagnostics()["resumed"]["subsets"] == 16
    assert resumed.diagnostics()["resumed"]["steps"] == stopped_at > 0


@pytest.mark.parametrize(
    "options", [{"combine": "median"}, {"family": "binomial"}, {"solver": "compressed", "subsets": 1}]
)
def test_a_damaged_file_costs_only_its_own_work(tmp_path, options):
    data, options = fb.simulate(1152, family=options.get("family", "gaussian")), {"subsets": 12, **SHORT, **options}
    first = quiet_fit(data, checkpoint=tmp_path, **options)
    assert_identical(first, quiet_fit(data, checkpoint=tmp_path, **options))
    for path in [
        *tmp_path.glob("stages/posterior.npz"),
        *tmp_path.glob("stages/median.npz"),
        *tmp_path.glob("subsets/[15].npz"),
    ]:
        path.write_bytes(path.read_bytes()[:100])
    again = quiet_fit(data, checkpoint=tmp_path, **options)
    assert_identical(first, again)
    assert again.diagnostics()["resumed"]["subsets"] == max(options["subsets"] - 2, 0)


def test_a_checkpoint_of_another_fit_is_refused_and_untouched(tmp_path):
    data = fb.simulate(96)
    quiet_fit(data, checkpoint=tmp_path, **SHORT)
    before = files(tmp_path)
    with pytest.raises(fb.DataError, match="differs in seed"):
        quiet_fit(data, checkpoint=tmp_path, seed=1, **SHORT)
    with pytest.raises(fb.DataError, match="differs in the data"):
        quiet_fit(data.assign(x=data["x"].mask(data.index == 9, 0.0)), checkpoint=tmp_path, **SHORT)
    with pytest.raises(fb.DataError, match="holds other files"):
        quiet_fit(data, checkpoint=tmp_path / "stages", **SHORT)
    assert files(tmp_path) == before
    (tmp_path / "checkpoint.json").write_text('{"format_version": 99, "fit": {}}')
    with pytest.raises(fb.DataError, match="newer release"):
        quiet_fit(data, checkpoint=tmp_path, **SHORT)
