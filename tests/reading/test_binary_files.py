"""The formats of spreadsheets and statistical packages."""

import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.tables import read_table

FRAME = pd.DataFrame({"y": [1.234, 0.0, np.nan, 4.5], "lead": [0.1, 0.2, 0.3, 0.4], "sex": ["f", "m", "f", "m"]})


def write_excel(frame, path):
    pytest.importorskip("python_calamine")
    frame.to_excel(path, index=False, startrow=2, startcol=1)


def for_r(frame):
    return frame.astype({"sex": object}).set_axis(pd.RangeIndex(1, len(frame) + 1))


WRITERS = {
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "xlsx": write_excel,
    "xpt": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "rds": lambda frame, path: pytest.importorskip("rdata").write_rds(path, for_r(frame)),
    "RData": lambda frame, path: pytest.importorskip("rdata").write_rda(path, {"study": for_r(frame)}),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_reads_back_and_a_cut_file_is_refused(tmp_path, suffix):
    path = tmp_path / f"données.{suffix}"
    WRITERS[suffix](FRAME, path)
    pd.testing.assert_frame_equal(read_table(path), FRAME, check_dtype=False, check_column_type=False)
    content = path.read_bytes()
    path.write_bytes(content[: len(content) * 9 // 10 - 7])
    with pytest.raises(DataError, match="damaged"):
        read_table(path)


def test_the_content_decides_the_format(tmp_path):
    FRAME.to_parquet(tmp_path / "a")
    (tmp_path / "b.gz").write_bytes(gzip.compress((tmp_path / "a").read_bytes()))
    FRAME.to_csv(tmp_path / "c.xls", sep="\t", index=False)
    for name in ("a", "b.gz", "c.xls"):
        pd.testing.assert_frame_equal(read_table(tmp_path / name), FRAME)


def test_several_sheets_need_a_name(tmp_path):
    pytest.importorskip("python_calamine")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME.to_excel(book, sheet_name="Visit 1", index=False)
        pd.DataFrame().to_excel(book, sheet_name="Blank")
        pd.DataFrame({"a": [1.234, "NA", "2,5"]}).to_excel(book, sheet_name="Visit 2", index=False)
    with pytest.raises(DataError, match=r"several sheets: 'Visit 1', 'Visit 2'\. Choose"):
        read_table(tmp_path / "a.xlsx")
    mixed = read_table(tmp_path / "a.xlsx", table="visit 2", decimal=",")
    np.testing.assert_array_equal(mixed["a"], [1.234, np.nan, 2.5])


def test_several_r_frames_need_a_name(tmp_path):
    rdata = pytest.importorskip("rdata")
    rdata.write_rda(tmp_path / "a.rda", {"first": for_r(FRAME), "n": np.ones(2), "second": for_r(FRAME[:2])})
    with pytest.raises(DataError, match="several data frames: 'first', 'second'"):
        read_table(tmp_path / "a.rda")
    assert read_table(tmp_path / "a.rda", table="second")["lead"].tolist() == [0.1, 0.2]


def test_value_labels_make_a_category_only_if_they_cover_the_values(tmp_path):
    labels = {"race": {1: "white", 2: "Black"}, "age": {99: "refused"}}
    frame = pd.DataFrame({"race": [2.0, 1.0, np.nan], "age": [30.0, 99.0, 41.0]})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels)
    read = read_table(tmp_path / "a.sav")
    assert list(read["race"].cat.categories) == ["white", "Black"]
    assert read["race"].cat.codes.tolist() == [1, 0, -1]
    assert read["age"].tolist() == [30, 99, 41]


def test_an_absent_reader_says_what_to_install(tmp_path, monkeypatch):
    FRAME.to_excel(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(DataError, match="pip install python-calamine"):
        read_table(tmp_path / "a.xlsx")
