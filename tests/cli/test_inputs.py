"""Joined files, labels and --change."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fbkmr_jax as fb
from fbkmr_jax.design.frames import Prepared
from tests.designs import design_from


@pytest.fixture
def two_files(tmp_path):
    people = pd.DataFrame({"ID": [1, 2, 3], "y": [1, 2, 3]})
    pyreadstat.write_xport(people, tmp_path / "a.xpt", column_labels={"y": "Score <b>"})
    metals = pd.DataFrame({"ID": [3, 2], "z2": [30, 20], "z3": 1, "z4": 1})
    pyreadstat.write_dta(metals, tmp_path / "b.dta", column_labels={"z2": "Lead", "z3": "Code", "z4": "Code"})
    return tmp_path / "a.xpt", tmp_path / "b.dta"


def test_files_are_joined_and_their_labels_are_saved(fbkmr, two_files, replayed, tmp_path):
    flags = "--join ID --outcome y --exposures z2 --label 'Z2=Blood lead (µg/dL), n=2' --change 0.1,0.9 --out"
    result = fbkmr("fit", *two_files, flags, tmp_path / "out")
    assert result.exit_code == 0, result.stderr
    assert isinstance(replayed["data"], Prepared)
    assert replayed["data"].frame[["y", "z2"]].to_numpy().tolist() == [[2, 20], [3, 30]]
    assert "2 rows matched, of 3 in 'a', 2 in 'b'" in replayed["data"].cautions[0]
    fit = fb.load(tmp_path / "out" / "fit.nc")
    shown = {tick.get_text() for tick in fit.plot.pips().axes[0].get_yticklabels()}
    assert {"Blood lead (µg/dL), n=2", "Code (z3)", "Code (z4)"} <= shown
    assert fit.contents.coding.labels["y"] == "Score <b>"
    written = pd.read_csv(tmp_path / "out" / "single_exposure_effects.csv")
    assert written["to_value"].tolist() == pytest.approx(fit.single_exposure_effects((0.1, 0.9))["to_value"].tolist())
    assert "10th to its 90th" in result.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--join"),
        ("--join ID --label lead=Lead", "Missing name: 'lead'"),
        ("--join ID --label z2", "Cannot read the label"),
        ("--join ID --change 25,75", "from 0 to 1"),
    ],
)
def test_refusals(fbkmr, two_files, tmp_path, flags, message):
    result = fbkmr("fit", *two_files, "--outcome y --exposures z2", flags, "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("design", [{"strata": "stratum", "psu": "psu"}, {"psu": "psu"}, {"strata": "stratum"}])
def test_rows_that_a_join_leaves_out_stay_in_the_design(fbkmr, replayed, tmp_path, design, order):
    data = fb.simulate(120).assign(ID=range(120), stratum=np.arange(120) // 60, psu=np.arange(120) // 10)
    measured, files = ~data["psu"].isin([2, 7, 8]), [tmp_path / "people.csv", tmp_path / "metals.csv"]
    data[["ID", "y", "stratum", "psu"]].to_csv(files[0], index=False)
    data.loc[measured, ["ID", "z1"]].to_csv(files[1], index=False)
    fbkmr("fit", *files[::order], "--join ID --outcome y --exposures z1 --out", tmp_path / "out")
    roles = {"outcome": "y", "exposures": ["z1"], **design}
    joined = design_from(replayed["data"], **roles)
    whole = design_from(data.assign(measured=measured), **roles, subpopulation="measured")
    np.testing.assert_equal(tuple(joined.survey), tuple(whole.survey))
    assert joined.sampling["outside_subpopulation"] == 30

    with pytest.warns(fb.FitWarning, match="left out"):
        frame = fb.read_table(files, join="ID")
    assert any("whole PSUs" in caution for caution in design_from(frame, **roles).cautions)
