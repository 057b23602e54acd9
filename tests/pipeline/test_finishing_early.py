"""A killed run that is called again with `draws` ends with what it has, and the first call can still end it too."""

import shutil

import numpy as np
import pytest
from click.testing import CliRunner

import fbkmr_jax as fb
from fbkmr_jax.cli import main
from fbkmr_jax.cli.outputs import FitOutput
from fbkmr_jax.inference.sampler import Sampler
from tests.fitting import assert_identical, quiet_fit, warned

DATA = fb.simulate(60, exposures=2)
IMPUTED = [DATA.assign(x=DATA.x + 0.1 * np.sin(k * DATA.index)) for k in range(3)]
RUN = {"warmup": 60, "thin": 1, "chains": 2}
pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")


def fitted(data, **options):
    return fb.fit(data, "y", ["z1", "z2"], ["x"], progress=False, **RUN, **options)


def lambdas(fit):
    return fit.contents.record.draws.lambda_


def killed(call, after=0, in_warm_up=False):
    """Let this many samplers finish, and stop the next once it has some draws. Returns its draws of lambda."""
    save, seen, kept = Sampler._save, [], []

    def save_and_stop(self):
        save(self)
        seen.extend([self] * (self not in seen))
        if self in seen[after:] and bool(self.state.rounds) == in_warm_up and self.state.iterations:  # noqa: SIM102
            if in_warm_up or self.state.run.trace is not None:
                kept.append(None if in_warm_up else self.trace.scales.lambda_)
                raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sampler, "_save", save_and_stop)
        patch.setattr("fbkmr_jax.analyses.imputations.cores", lambda: 1)
        with pytest.raises(KeyboardInterrupt):
            call()
    return kept[0]


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """The folder of chains that would run until they converge, and their draws."""
    folder = tmp_path_factory.mktemp("stopped")
    return folder, killed(lambda: fitted(DATA, checkpoint=folder))


@pytest.fixture
def work(stopped, tmp_path):
    return shutil.copytree(stopped[0], tmp_path / "work")


def test_it_ends_with_the_draws_in_hand_and_the_first_call_goes_on(stopped, work):
    early = quiet_fit(DATA, checkpoint=work, draws=10, **RUN)
    np.testing.assert_array_equal(lambdas(early), stopped[1])
    assert warned(early, f"held {stopped[1].shape[1]} draws a chain")
    assert warned(early, "have not converged")
    assert not early.diagnostics()["converged"]

    whole = fitted(DATA, checkpoint=work)
    assert_identical(whole, fitted(DATA))
    assert whole.diagnostics()["resumed"]["steps"] > RUN["warmup"]
    assert not warned(whole, "checkpoint")
    assert_identical(early, fitted(DATA, checkpoint=work, draws=10))
    with pytest.raises(fb.DataError, match="differs in draws"):
        fitted(DATA, checkpoint=work, draws=10**5)


def test_more_draws_than_it_has_are_added_to_them(stopped, work):
    held = stopped[1].shape[1]
    fit = fitted(DATA, checkpoint=work, draws=held + 7)
    assert lambdas(fit).shape == (2, held + 7)
    np.testing.assert_array_equal(lambdas(fit)[:, :held], stopped[1])
    assert not warned(fit, "checkpoint")


def test_chains_in_their_warm_up_finish_it_first(tmp_path):
    killed(lambda: fitted(DATA, checkpoint=tmp_path), in_warm_up=True)
    fit = fitted(DATA, checkpoint=tmp_path, draws=20)
    assert fit.diagnostics()["resumed"]["steps"] > 0
    assert_identical(fit, fitted(DATA, draws=20))


def test_from_the_shell(stopped, work, tmp_path, monkeypatch):
    monkeypatch.setattr(FitOutput, "write_report", lambda _, path: path.write_text(""))
    DATA.to_parquet(tmp_path / "data.parquet")
    flags = "--outcome y --exposures z1,z2 --covariates x --warmup 60 --thin 1 --chains 2 --draws 10"
    words = ["fit", tmp_path / "data.parquet", *flags.split(), "--checkpoint", work, "--out", tmp_path / "out"]
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    assert all(words in " ".join(result.stderr.split()) for words in ("have not converged", "--draws 10 asks"))
    np.testing.assert_array_equal(lambdas(fb.load(tmp_path / "out" / "fit.nc")), stopped[1])


@pytest.mark.parametrize("finished", [0, 1])
def test_with_imputations(tmp_path, finished):
    kept = killed(lambda: fitted(IMPUTED, checkpoint=tmp_path, draws=300), after=finished)
    early = fitted(IMPUTED, checkpoint=tmp_path, draws=20)
    assert lambdas(early).shape == (6, 20)
    assert early.diagnostics()["resumed"]["imputations"] == finished
    assert np.isin(lambdas(early)[2 * finished : 2 * finished + 2], kept).all()
    assert warned(early, "have not converged")
    assert not warned(early, "All of them are used")

    whole, unbroken = fitted(IMPUTED, checkpoint=tmp_path, draws=300), fitted(IMPUTED, draws=300)
    np.testing.assert_array_equal(lambdas(whole), lambdas(unbroken))
    np.testing.assert_array_equal(whole.h_draws(DATA[:3]), unbroken.h_draws(DATA[:3]))
    assert warned(fitted(IMPUTED, checkpoint=tmp_path, draws=30), "held 300 draws a chain")
    with pytest.raises(fb.DataError, match="differs in draws"):
        fitted(IMPUTED, checkpoint=tmp_path, draws=400)
