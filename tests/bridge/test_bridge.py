"""The Python side alone, with no R. The tests in r/ take the whole way."""

import json
import subprocess
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fbkmr_jax as fb
from fbkmr_jax.bridge import bkmr, calls, console, grids, latent, pool, priors, server, wire

SAVED = Path(__file__).parents[1] / "formats" / "fit_1.nc"


@pytest.fixture(scope="module")
def fit():
    return fb.load(SAVED)


def ask(folder, call, *arguments, connect=lambda address: nullcontext(), protocol=server.PROTOCOL):
    """The events of one request. The arguments are written as R would: text as a scalar, and lists as lists."""
    folder.mkdir(exist_ok=True)
    wire.write([*arguments, None], folder, wire.Shelf())
    tree = json.loads((folder / "value.json").read_text())
    tree["items"].pop()

    def scalars(node):
        if node["type"] == "text" and node["codes"]["count"] == 1:
            node["scalar"] = True
        for item in node.get("items", ()):
            scalars(item)

    scalars(tree)
    (folder / "value.json").write_text(json.dumps(tree))
    events = []
    request = {"protocol": protocol, "call": call, "folder": bytes(folder).hex(), "directory": bytes(Path.cwd()).hex()}
    server.answer(request, wire.Shelf(), connect, events.append)
    return events


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(), st.integers(-(2**31) + 1, 2**31 - 1), st.booleans(), st.text()), min_size=1))
def test_a_frame_is_read_as_it_was_written(tmp_path_factory, rows):
    folder = tmp_path_factory.mktemp("wire")
    frame = pd.DataFrame(rows, columns=["number", "count", "flag", "text"]).set_axis(np.arange(len(rows)) * 2 + 1)
    wire.write(frame, folder, wire.Shelf())
    pd.testing.assert_frame_equal(wire.read(folder, wire.Shelf()), frame, check_exact=True)


def test_a_fit_that_python_has_not_seen_is_opened_from_its_bytes(fit, tmp_path):
    assert ask(tmp_path, "method", fit, "summary", [], {}) == [{"event": "value"}]
    pd.testing.assert_frame_equal(wire.read(tmp_path, wire.Shelf()), fit.summary().reset_index())


def test_the_shelf_keeps_the_fits_used_last():
    shelf = wire.Shelf()
    for key in "abcdae":
        shelf.put(key, key)
    assert list(shelf.fits) == ["c", "d", "a", "e"]


@pytest.mark.parametrize(
    ("name", "keywords", "expected"),
    [("pip", {}, "pips"), ("contents", {}, "no table"), ("pips", {"level": "a"}, "Its arguments are: none")],
)
def test_a_wrong_name_is_an_error_that_lists_the_right_ones(fit, tmp_path, name, keywords, expected):
    [event] = ask(tmp_path, "method", fit, name, [], keywords)
    assert (event["event"], event["kind"]) == ("error", "data")
    assert expected in event["text"]


def test_remedies_are_spelt_for_r(tmp_path):
    data = fb.simulate(30).assign(x=lambda frame: frame["x"].mask(frame.index == 3))
    [event] = ask(tmp_path, "function", "fit", [data, "y", "z1", "x"], {})
    assert 'missing = "drop"' in event["text"]


def test_an_address_becomes_an_executor(tmp_path, monkeypatch):
    monkeypatch.setitem(server.CALLS, "function", lambda name, arguments, keywords: keywords["executor"])
    ask(tmp_path, "function", "fit", [], {"executor": "here"}, connect=lambda address: nullcontext(f"client {address}"))
    assert wire.read(tmp_path, wire.Shelf()) == ["client here"]


def test_a_warning_is_sent_once(tmp_path, monkeypatch):
    monkeypatch.setitem(server.CALLS, "echo", lambda _: [warnings.warn(fb.FitWarning(w), stacklevel=1) for w in "aba"])
    assert [event.get("text") for event in ask(tmp_path, "echo", "a")] == ["a", "b", None]


@pytest.mark.parametrize("watched", [True, False])
def test_standard_error_is_a_terminal_where_r_has_one(watched, capsys, monkeypatch):
    monkeypatch.setattr("os.environ", {})
    with console.shown_on(watched, unicode=False):
        assert (sys.stderr.isatty(), sys.stderr.encoding) == (watched, "ascii")
        print("half", file=sys.stderr)
    assert capsys.readouterr().err == "half\n"


def test_only_the_suggested_calls_are_respelt_for_r():
    class Printed:
        def __repr__(self):
            return "Next: .effect(scale='odds'), .plot.pips()\nThe exposure 'a .b' is kept."

    expected = 'Next: fit$effect(scale = "odds"), plot(fit, "pips")\nThe exposure \'a .b\' is kept.'
    assert calls.text(Printed()) == expected


@pytest.mark.parametrize(("events", "rows", "variance"), [(0, 3, 9.0), (1, 2, 1.0), (38, 40, 4.0), (1, 1, None)])
def test_latent_outcomes_have_the_mean_that_integration_gives(events, rows, variance):
    draws, outcome, means = 3000, (np.arange(rows) < events).astype(int), np.linspace(-0.5, 0.7, rows)
    sign, intercepts = 2 * outcome - 1, np.linspace(-8, 8, 2001)[:, None] * np.sqrt(variance or 0)
    weights = stats.norm.pdf(np.linspace(-8, 8, 2001)) * stats.norm.cdf(sign * (means + intercepts)).prod(1)
    centre = means + intercepts
    exact = np.average(centre + sign * np.exp(stats.norm.logpdf(centre) - stats.norm.logcdf(sign * centre)), 0, weights)

    # A second subject, the mirror image of the first, has every other row.
    both = np.tile(np.column_stack([means, -means]).ravel(), (draws, 1))
    grouping = (None, None) if variance is None else ([0, 1] * rows, [variance] * draws)
    found = latent.latent_outcomes(both, np.column_stack([outcome, 1 - outcome]).ravel(), *grouping, seed=0)
    for own in (found[:, ::2], -found[:, 1::2]):
        assert ((own > 0) == outcome).all()
        assert (np.abs(own.mean(0) - exact) < 4.5 * own.std(0) / np.sqrt(draws)).all()


def test_another_protocol_is_refused(tmp_path):
    assert "same release" in ask(tmp_path, "echo", "a", protocol=server.PROTOCOL + 1)[0]["text"]


def test_the_process_answers_and_ends_with_its_input(tmp_path):
    place = bytes(tmp_path).hex()
    request = {"protocol": server.PROTOCOL, "call": "echo", "folder": place, "directory": place}
    wire.write([None], tmp_path, wire.Shelf())
    command = [sys.executable, "-m", "fbkmr_jax", "bridge"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        print(json.dumps(request), file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline()) == {"event": "value"}
    assert process.returncode == 0


def test_priors_are_built_by_name():
    built = priors.collect({"lambda": priors.distribution("Gamma", [], {"mean": 4, "sd": 2})})
    assert (float(built.lambda_.mean), float(built.lambda_.variance)) == (4, 4)
    for name, numbers, expected in [("Gama", [1], "no distribution"), ("Beta", [1], "concentration1, concentration0")]:
        with pytest.raises(fb.DataError, match=expected):
            priors.distribution(name, numbers, {})
    with pytest.raises(fb.DataError, match="no prior 'rho'"):
        priors.collect({"rho": 1})


def test_a_covariance_too_large_to_hold_is_refused(fit):
    with pytest.raises(fb.DataError, match="GB"):
        bkmr.moments(pool.Pool([fit]), pd.DataFrame(index=range(bkmr.MOST_COVARIED + 1)))


@pytest.mark.parametrize(("frequency", "most_evaluated"), [(1, 120), (5, 330), (60, 4000)])
def test_a_surface_is_accurate_whether_or_not_it_can_be_interpolated(frequency, most_evaluated):
    rng, evaluated = np.random.default_rng(frequency), []
    waves, phases = frequency * rng.uniform(-1, 1, (200, 2)) * [1, 0.5], rng.uniform(0, 3, (200, 1))
    level = 1000 * rng.standard_normal((200, 1))

    def draws_at(points):
        evaluated.append(len(points))
        return level + np.sin(waves @ points.T + phases)

    mean, sd = grids.mean_and_sd(draws_at, 50, 2)
    assert sum(evaluated) < most_evaluated
    axis = np.linspace(-1, 1, 50)
    exact = draws_at(np.column_stack([np.tile(axis, 50), np.repeat(axis, 50)]))
    room = grids.TOLERANCE * (exact - level).std(0)
    assert (np.abs(mean - exact.mean(0)) < room).all()
    assert (np.abs(sd - exact.std(0, ddof=1)) < room).all()
