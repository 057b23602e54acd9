"""SAS, Stata and SPSS: several tables, dates, encodings and labels."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

from fbkmr_jax import DataError, read_table
from fbkmr_jax.reading.columns import gaps

AWKWARD = Path(__file__).parent / "awkward"
WRITERS = {"xpt": pyreadstat.write_xport, "dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav}


def test_a_transport_file_of_two_tables():
    with pytest.raises(DataError, match=r"several tables: 'PEOPLE', 'VISITS'.*table="):
        read_table(AWKWARD / "two_tables.xpt")
    people, visits = (read_table(AWKWARD / "two_tables.xpt", table=name) for name in ("people", "VISITS"))
    assert (people.shape, list(visits)) == ((40, 3), ["u", "v"])
    assert people["age"][:3].tolist() == pytest.approx([0.33, 0.45, 0.36])


def test_dtdate_holds_seconds():
    assert read_table(AWKWARD / "dtdate.xpt")["visit"][0] == pd.Timestamp("2020-01-01")


@pytest.mark.parametrize("suffix", WRITERS)
def test_dates_times_and_labels_read_back(tmp_path, suffix):
    moment = datetime.datetime(1955, 3, 4, 5, 6, 7)
    frame = pd.DataFrame({"day": [moment.date(), None], "both": [moment, None], "clock": [moment.time(), None], "n": 1})
    WRITERS[suffix](frame, tmp_path / "a", column_labels={"n": "Blood lead (µg/dL)"})
    read = read_table(tmp_path / "a")
    assert read.iloc[0].tolist() == [moment.date(), moment, moment.time(), 1]
    assert read.iloc[1].isna().tolist() == [True, True, True, False]
    assert read.attrs["labels"] == {"n": "Blood lead (µg/dL)"}


@pytest.mark.parametrize(("suffix", "display"), [("dta", "%td"), ("dta", "%tc"), ("xpt", "DATE9."), ("sav", "DATE11")])
def test_a_date_out_of_range_is_refused_only_if_used(tmp_path, suffix, display):
    WRITERS[suffix](
        pd.DataFrame({"y": [1.0, 2.0], "end": [1.0, 9e15]}), tmp_path / "a", variable_format={"end": display}
    )
    read = read_table(tmp_path / "a")
    assert read["y"].tolist() == [1, 2]
    with pytest.raises(DataError, match=r"'end', in .* holds a date beyond"):
        gaps(read["end"])


def test_a_parquet_date_out_of_range_is_refused_only_if_used(tmp_path):
    parquet.write_table(pa.table({"y": [1.0], "end": pa.array([10**8], pa.date32())}), tmp_path / "a")
    read = read_table(tmp_path / "a")
    assert read["y"].tolist() == [1]
    with pytest.raises(DataError, match="'end' holds date32"):
        gaps(read["end"])


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    ("encoding", "word"), [("euc-kr", "서울"), ("mac_roman", "Çréé"), ("shift_jis", "東京"), ("koi8_r", "Омск")]
)
def test_any_encoding_that_python_knows(tmp_path, suffix, encoding, word):
    path = tmp_path / "a"
    WRITERS[suffix](pd.DataFrame({"city": ["QQQQ", "x"], "y": [1.0, np.nan]}), path, column_labels={"y": "QQQQ"})
    path.write_bytes(path.read_bytes().replace(b"QQQQ", word.encode(encoding)))
    read = read_table(path, encoding=encoding)
    assert (read["city"].tolist(), read.attrs["labels"]) == ([word, "x"], {"y": word})
    assert read_table(path)["y"][0] == 1  # text that is not used stops nothing
