"""The progress display, as a person or a log sees it."""

import io
import re
import sys
import time
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fbkmr_jax as fb
from fbkmr_jax.runtime import progress as display
from tests.fitting import SHORT, assert_identical, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")
DATA = fb.simulate(60, exposures=2)
ROLES = ("y", ["z1", "z2"], ["x"])


class Terminal(io.StringIO):
    def isatty(self):
        return True


def on_a_terminal(monkeypatch, call):
    """The call's result, and each share and text that was drawn."""
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr("tqdm.std._screen_shape_wrapper", lambda: lambda _: (200, 50))
    result = call()
    drawn = [re.match(r"\D*?(\d+)% ?(.*)", line) for line in re.split(r"[\r\n]", screen.getvalue()) if "%" in line]
    return result, [int(each[1]) for each in drawn], [each[2].strip() for each in drawn]


def assert_rises_to_the_end(shares, texts):
    assert shares == sorted(shares)
    assert all((share == 100) == ("done" in text) for share, text in zip(shares, texts, strict=True))
    assert shares[-1] == 100


def test_the_share_never_falls_while_chains_run_on(monkeypatch):
    fit, shares, texts = on_a_terminal(monkeypatch, lambda: fb.fit(DATA, *ROLES, warmup=100, thin=1, chains=2))
    assert fit.contents.record.draws.sigma2.shape[1] > 500
    assert_rises_to_the_end(shares, texts)
    stages = ("Chains: warming up", "Chains: sampling", "times the draws (R-hat", "drawing h", "done")
    firsts = [next(k for k, text in enumerate(texts) if words in text) for words in stages]
    assert firsts == sorted(firsts)
    assert shares[firsts[2]] < shares[firsts[3]]
    r_hat, ess = re.search(r"converged \(R-hat ([\d.]+), ESS (\d+)", texts[-1]).groups()
    assert float(r_hat) <= 1.02
    assert int(ess) >= 400


def test_chains_of_a_fixed_length_say_how_they_stand_and_are_not_changed(monkeypatch):
    fit, shares, texts = on_a_terminal(monkeypatch, lambda: fb.fit(DATA, *ROLES, subsets=2, **SHORT))
    assert_rises_to_the_end(shares, texts)
    assert any("Subsets: 1 of 2" in text for text in texts)
    assert "Pooled chains: done; R-hat" in texts[-1]
    assert_identical(fit, quiet_fit(DATA, subsets=2, **SHORT))


def test_the_first_imputation_shows_its_own_stages(monkeypatch):
    _, shares, texts = on_a_terminal(monkeypatch, lambda: fb.fit([DATA, DATA.assign(x=-DATA.x)], *ROLES, **SHORT))
    assert_rises_to_the_end(shares, texts)
    assert 0 < max(share for share, text in zip(shares, texts, strict=True) if "1 of 2: Chains: sampling" in text) < 50


def test_the_two_fits_of_a_mediation_are_named(capsys):
    fb.mediate(DATA.assign(m=DATA.z1 + np.sin(DATA.index)), *ROLES, mediator="m", **SHORT)
    ends = re.findall(r"^100% \S+ (.*?):", capsys.readouterr().err, re.M)
    assert ends == ["Outcome's fit", "Mediator's fit"]


def test_a_fit_writes_whole_lines_to_a_pipe(capsys):
    fb.fit(DATA, *ROLES, **SHORT)
    written = capsys.readouterr()
    assert not written.out
    assert re.fullmatch(r"([ \d]{3}% \d\d:\d\d [ -~]+\n){2,}", written.err)


def test_an_hour_takes_a_few_dozen_lines_and_is_never_long_silent(monkeypatch, capsys):
    monkeypatch.setattr(display, "time", SimpleNamespace(monotonic=count().__next__))
    progress = display.Lines("")
    progress.expect(3600)
    for _ in range(3600):
        progress.advance(1)
    clocks = re.findall(r"% ([\d:]+)", capsys.readouterr().err)
    seconds = [np.polyval(list(map(int, clock.split(":"))), 60) for clock in clocks]
    assert len(seconds) < 50
    assert np.diff([0, *seconds, 3600]).max() <= 120


def test_lines_go_on_through_a_long_step_and_a_failure_is_not_done(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    monkeypatch.setattr(display, "TICK", 0.01)
    monkeypatch.setattr(display, "FIRST_LINE", 0.01)

    def long_step():
        with display.progress_display(True):
            give_up = time.monotonic() + 30
            while log.getvalue().count("\n") < 3 and time.monotonic() < give_up:
                time.sleep(0.01)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        long_step()
    assert log.getvalue().count("Starting") >= 3
    assert "100%" not in log.getvalue()


@given(st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 10**6))))
def test_no_news_turns_the_share_back_or_takes_it_past_its_stage(news):
    progress, shares = display.Progress(), [0.0]
    progress.begin("Chains", 0.4)
    for left, done in news:
        progress.expect(left)
        progress.advance(done)
        shares.append(progress.share)
    assert (np.diff([*shares, 0.4]) >= -1e-12).all()
