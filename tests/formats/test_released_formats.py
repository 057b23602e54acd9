"""Files written by released versions, which every later release must open. Never write these again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from tests.fitting import quiet_fit, tables
from tests.helpers import REFERENCE

HERE = Path(__file__).parent
CHECKPOINTED = {
    "subsets": "half",
    "solver": "compressed",
    "max_rank": 48,
    "warmup": 20,
    "draws": 10,
    "thin": 1,
    "chains": 2,
}


def halves():
    # Python's own parser, since a checkpoint knows its data to the last bit.
    return pd.read_csv(REFERENCE / "selection.csv", dtype=object).map(float).assign(half=np.arange(100) % 2)


def test_a_fit_of_format_1_gives_the_tables_that_it_gave(tmp_path):
    fit, expected = fb.load(HERE / "fit_1.nc"), json.loads((HERE / "fit_1.json").read_text())
    found = tables(fit, pd.read_csv(REFERENCE / "random_intercept.csv"))
    for name, columns in expected.items():
        for column, values in columns.items():
            np.testing.assert_allclose(found[name].rename(columns=str)[column], np.array(values, float), 1e-5, 1e-5)
    assert fit.to_arviz(subset=1).posterior["lambda_subject"].shape == (2, 10)
    fit.report(tmp_path / "report.html")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_checkpoint_of_each_format_resumes(tmp_path, version):
    shutil.unpack_archive(HERE / f"checkpoint_{version}.zip", tmp_path)
    expected = json.loads((HERE / f"checkpoint_{version}.json").read_text())
    fit = quiet_fit(halves(), checkpoint=tmp_path, **CHECKPOINTED)
    assert fit.diagnostics()["resumed"] == expected["resumed"]
    np.testing.assert_allclose(fit.summary()["estimate"], np.array(expected["estimate"], float), rtol=1e-9)


def sample_tables(saved):
    if not hasattr(saved, "pips"):
        return {"effects": saved.effects()["estimate"]}
    found = {"summary": saved.summary()["sd"], "pips": saved.pips()["pip"]}
    return found | {"overall": saved.overall_effect([0.25, 0.75])["estimate"]}


@pytest.mark.parametrize("name", ["survey_cox", "imputed_counts", "mediation"])
def test_a_fit_of_format_2_gives_the_tables_that_it_gave(name):
    expected = json.loads((HERE / "fit_2.json").read_text())[name]
    found = sample_tables(fb.load(HERE / f"fit_2_{name}.nc"))
    assert found.keys() == expected.keys()
    for table, values in expected.items():
        np.testing.assert_allclose(found[table], np.array(values, float), 1e-5, 1e-5)


def test_an_unfinished_checkpoint_of_format_3_keeps_its_draws(tmp_path):
    shutil.unpack_archive(HERE / "checkpoint_3_unfinished.zip", tmp_path)
    expected = json.loads((HERE / "checkpoint_3_unfinished.json").read_text())
    fit = quiet_fit(halves(), checkpoint=tmp_path, **CHECKPOINTED)
    assert fit.diagnostics()["resumed"] == expected["resumed"]
    np.testing.assert_allclose(fit.contents.record.draws.lambda_, expected["lambda"], rtol=1e-9)
