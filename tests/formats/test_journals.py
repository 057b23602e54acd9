"""Checkpoints of format 2, written by the release a step to a page, so that fewer pages are a run that was killed."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from fbkmr_jax.formats.packing import unpack
from fbkmr_jax.inference.chains import Chains
from tests.fitting import assert_identical, quiet_fit, warned
from tests.helpers import REFERENCE

HERE = Path(__file__).parent


def unpacked(name, folder):
    """The sample's data, its options, and what the release made of them."""
    shutil.unpack_archive(HERE / f"checkpoint_2_{name}.zip", folder)
    expected = json.loads((HERE / f"checkpoint_2_{name}.json").read_text())
    data = pd.read_csv(REFERENCE / "random_intercept.csv", dtype=object).map(float)
    if "family" in expected["options"]:
        data["y"] = 1 * (data["y"] > data["y"].median())
    return data, expected["options"] | {"checkpoint": folder}, expected


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*")}


def read_page(path):
    """Its records under the release's own names."""
    with np.load(path) as arrays:
        return unpack(json.loads(arrays["outline"].tobytes()), arrays, lambda _, fields: SimpleNamespace(**fields))


def kill_after(folder, label, journal="final"):
    """Drop the pages after the first whose step has this in its label. Returns that step's result."""
    pages = sorted(folder.glob(f"{journal}/*"))
    while label not in (step := read_page(pages.pop(0))[-1])[0]:
        pass
    for page in pages:
        page.unlink()
    return step[1]


# The release was made to expand the likelihood of these few rows.
@pytest.mark.parametrize("name", ["low_rank", "binary_subjects", "expanded"])
def test_a_finished_fit_comes_back_as_it_was(tmp_path, name):
    data, options, expected = unpacked(name, tmp_path)
    before, fit = contents(tmp_path), quiet_fit(data, **options)
    draws = fit.contents.record.draws
    np.testing.assert_array_equal(draws.lambda_, expected["lambda"])
    np.testing.assert_allclose(draws.beta[:, :10], expected["beta"], rtol=1e-9)
    np.testing.assert_allclose(fit.h_draws(data[["z1", "z2", "z3"]][:2] + 1)[-10:], expected["h"], atol=1e-5)
    assert expected["diagnostics"].items() <= fit.diagnostics().items()
    assert_identical(fit, quiet_fit(data, **options))
    assert before.items() <= contents(tmp_path).items()
    assert not warned(fit, "earlier release")


def test_draws_that_an_unfinished_chain_had_kept_stand(tmp_path):
    data, options, expected = unpacked("low_rank", tmp_path)
    kill_after(tmp_path, "False")
    fit = quiet_fit(data, **options)
    found, known = fit.contents.record.draws.lambda_, np.array(expected["lambda"])
    assert found.shape == known.shape == (2, 140)
    np.testing.assert_array_equal(found[:, :128], known[:, :128])
    assert fit.diagnostics()["iterations"] == expected["diagnostics"]["iterations"]


def test_a_binary_outcomes_kept_draws_stand_too(tmp_path):
    data, options, expected = unpacked("binary_subjects", tmp_path)
    kill_after(tmp_path, "False")
    fit = quiet_fit(data, **options)
    np.testing.assert_array_equal(fit.contents.record.draws.lambda_, expected["lambda"])
    assert fit.diagnostics()["iterations"] == expected["diagnostics"]["iterations"]
    assert np.isfinite(fit.h_draws(data[:2])).all()
    assert not warned(fit, "earlier release")


def test_the_draws_of_an_expansion_are_drawn_again_with_a_warning(tmp_path):
    data, options, _ = unpacked("expanded", tmp_path)
    stopped, fit = kill_after(tmp_path, "False"), quiet_fit(data, **options)
    assert not np.array_equal(fit.contents.record.draws.lambda_, [own.scales.lambda_[:10] for _, own in stopped])
    assert warned(fit, "the draws that its final chains had kept were drawn again")


@pytest.mark.parametrize("name", ["low_rank", "binary_subjects"])
def test_a_chain_in_its_warm_up_goes_on_from_its_last_state(tmp_path, monkeypatch, name):
    data, options, expected = unpacked(name, tmp_path)
    stopped, began, run = kill_after(tmp_path, "True"), [], Chains.run
    monkeypatch.setattr(Chains, "run", lambda self, states, *a, **k: began.append(states) or run(self, states, *a, **k))
    fit = quiet_fit(data, **options)
    for (old, _), new in zip(stopped, began[0], strict=True):
        np.testing.assert_array_equal(new.position.theta, old.position.theta[:4])
        np.testing.assert_array_equal(new.position.included, old.position.eta)
    assert fit.contents.record.draws.lambda_.shape == np.shape(expected["lambda"])
    assert np.isfinite(fit.h_draws(data[:2])).all()


def test_a_subset_under_way_goes_on_beside_the_finished_ones(tmp_path):
    data, options, _ = unpacked("binary_subjects", tmp_path)
    kill_after(tmp_path, "start")
    (tmp_path / "subsets" / "1.npz").unlink()
    stopped = kill_after(tmp_path, "False", "under_way/1")
    before, fit = contents(tmp_path), quiet_fit(data, **options)
    assert any(path.parent == tmp_path / "under_way" / "1" for path in before)
    assert before.items() <= contents(tmp_path).items()
    assert fit.diagnostics()["resumed"]["subsets"] == 1
    kept = [trace.scales.lambda_[:10] for _, trace in stopped]
    np.testing.assert_array_equal(fit.contents.record.subsets.draws.lambda_[1], kept)
    assert np.isfinite(fit.summary().loc["lambda_subject", "estimate"])


def test_an_option_that_the_release_lacked_makes_it_another_fit(tmp_path):
    data, options, _ = unpacked("expanded", tmp_path)
    with pytest.raises(fb.DataError, match=r"another fit: it differs in .*link"):
        quiet_fit(data, link="logit", **options)
