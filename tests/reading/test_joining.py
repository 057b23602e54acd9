"""Tables joined on a shared ID."""

import pandas as pd
import pyreadstat
import pytest

from fbkmr_jax import DataError, FitWarning, read_table
from fbkmr_jax.reading.columns import gaps

PEOPLE = pd.DataFrame({"ID": [3, 1, 2, 4], "y": [30, 10, 20, 40], "sex": [*"fmfm"], "weight": [1, 1, 1, 1]})
METALS = pd.DataFrame(
    {"id": ["001", "002", "003", None, "009"], "lead": [1, 2, 3, 4, 9], "sex": [*"mffmm"], "weight": 2}
)


@pytest.fixture
def files(tmp_path):
    pyreadstat.write_xport(PEOPLE, tmp_path / "people.xpt", column_labels={"y": "Score"})
    METALS.to_csv(tmp_path / "metals.csv", index=False)
    return [tmp_path / "people.xpt", tmp_path / "metals.csv"]


def test_rows_are_matched_by_id_and_counted(files):
    with pytest.warns(FitWarning, match="3 rows matched, of 4 in 'people', 5 in 'metals'"):
        frame = read_table(files, join="id", delimiter=",")
    assert frame[["ID", "y", "lead", "sex"]].to_numpy().tolist() == [[3, 30, 3, "f"], [1, 10, 1, "m"], [2, 20, 2, "f"]]
    assert (frame.index.tolist(), frame.attrs["labels"]) == ([3, 1, 2], {"y": "Score"})
    assert frame["weight.metals"].tolist() == [2, 2, 2]
    with pytest.raises(DataError, match=r"'weight' differs.*'weight\.people', 'weight\.metals'"):
        gaps(frame["weight"])


def test_sheets_are_joined_on_several_columns(tmp_path):
    pytest.importorskip("python_calamine")
    visits = pd.DataFrame({"id": [1, 1, 2], "visit": [1, 2, 1]})
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        visits.assign(y=[11, 12, 21]).to_excel(book, sheet_name="A", index=False)
        visits.assign(z=[11, 12, 21])[::-1].to_excel(book, sheet_name="B", index=False)
    frame = read_table(tmp_path / "a.xlsx", table=["A", "B"], join=["id", "visit"])
    assert frame["y"].tolist() == frame["z"].tolist() == [11, 12, 21]
    with pytest.raises(DataError, match=r"1 ID repeated in 'A', such as '1' in data row 1 .* and data row 2"):
        read_table(tmp_path / "a.xlsx", table=["A", "B"], join="id")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "must be joined.*join="),
        ({"join": "lead"}, "Cannot join 'people'. Missing column: 'lead'"),
        ({"join": "weight"}, "repeated"),
        ({"join": ["id", "weight"]}, "No value of 'id', 'weight' is in every table"),
        ({"join": "id", "table": "other"}, "Missing table: 'other'"),
    ],
)
def test_refusals(files, options, message):
    with pytest.raises(DataError, match=message):
        read_table(files, **options)


def test_a_join_of_one_table_is_refused(files):
    with pytest.raises(DataError, match="needs several"):
        read_table(files[0], join="id")
