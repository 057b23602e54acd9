"""Public data sets, where the folder of them lies beside the project."""

from pathlib import Path

import numpy as np
import pytest

from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.tables import read_table
from tests.designs import design_from

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are absent")


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("telomere.csv", (1003, 37)),
        ("telomere_raw.csv", (1330, 33)),
        ("metals_bp.csv.gz", (47326, 11)),
        ("nhanes_2003_2018.csv.gz", (80312, 37)),
        ("children_iq.csv", (437, 15)),
        ("PBCD_J.XPT", (8366, 16)),
        ("nhefs.sas7bdat", (1629, 64)),
        ("londondataset2002_2006.dta", (1826, 5)),
    ],
)
def test_shapes(name, shape):
    assert read_table(DATA / name).shape == shape


def test_excel_equals_csv():
    pytest.importorskip("python_calamine")
    np.testing.assert_allclose(read_table(DATA / "niehs1.xls"), read_table(DATA / "niehs1.csv"), rtol=1e-12)


def test_sas_transport_zeros_are_zero():
    assert set(read_table(DATA / "PBCD_J.XPT")["LBDBCDLC"].dropna()) == {0, 1}


def test_gaps_and_a_wild_bmi_are_reported():
    roles = {"outcome": "QI", "exposures": ["Cadmium", "Mercury", "Arsenic", "Lead", "Manganese"]}
    roles["covariates"] = ["age", "Gender", "BMI", "SES"]
    with pytest.raises(DataError, match=r"'BMI' in 199 rows.*'SES' in 109 rows.*missing=.drop"):
        design_from(DATA / "children_iq.csv", **roles)
    dropped, wild = design_from(DATA / "children_iq.csv", missing="drop", **roles).cautions
    assert "216 of 437" in dropped
    assert "'BMI' has 12 wild values: 337,235 in data row 346" in wild


@pytest.mark.parametrize("log", [False, True])
def test_skewed_pollutants_are_not_called_wild(log):
    exposures, covariates = ["lead", "cadmium", "mercury", "cotinine"], ["age", "sex", "race", "bmi"]
    design = design_from(DATA / "metals_bp.csv.gz", outcome="sbp", exposures=exposures, covariates=covariates, log=log)
    assert design.cautions == []


def test_the_telomere_study_passes_as_published():
    frame = read_table(DATA / "telomere.csv")
    names = list(frame.columns)
    design = design_from(frame, outcome="telomere", exposures=names[1:19], covariates=names[19:], intercept=False)
    assert design.cautions == []
    np.testing.assert_array_equal(design.covariates, frame[names[19:]])


def test_a_stata_date_enters_a_formula():
    path = DATA / "londondataset2002_2006.dta"
    design = design_from(path, outcome="numdeaths", exposures=["ozone"], covariates="I(date.dt.year)", missing="drop")
    assert set(design.covariates[:, 0]) == {2002, 2003, 2004, 2005, 2006}
