"""The Python side alone, with no R. The tests in r/ take the whole way."""

import json
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fbkmr_jax as fb
from fbkmr_jax.bridge import bkmr, grids, priors, server, wire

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
    request = {"protocol": protocol, "call": call, "folder": str(folder), "directory": str(Path.cwd())}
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


def test_another_protocol_is_refused(tmp_path):
    assert "same release" in ask(tmp_path, "echo", "a", protocol=server.PROTOCOL + 1)[0]["text"]


def test_the_process_answers_and_ends_with_its_input(tmp_path):
    request = {"protocol": server.PROTOCOL, "call": "echo", "folder": str(tmp_path), "directory": str(tmp_path)}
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
        bkmr.moments(fit, pd.DataFrame(index=range(bkmr.MOST_COVARIED + 1)))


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
