"""Text files as people save them read as the clean file does, or are refused with the cause."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fbkmr_jax.errors import DataError
from fbkmr_jax.reading.tables import read_table
from tests.designs import design_from

CLEAN = b"y,lead,sex\n1.5,10,f\n2.25,20,m\n3.5,30,f\n"
EXPECTED = {"y": [1.5, 2.25, 3.5], "lead": [10, 20, 30], "sex": ["f", "m", "f"]}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, **options)

    return write_and_read


WORDS = st.sampled_from(["Métis", "a, b", "x;y", 'say "no"', "None", "two\nlines", "plain"])
ROWS = st.lists(
    st.tuples(st.floats(-1e9, 1e9), st.none() | st.integers(-5000, 5000), st.none() | WORDS), min_size=1, max_size=8
)


@settings(derandomize=True, database=None, deadline=None, max_examples=250)
@given(
    rows=ROWS,
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    delimiter=st.sampled_from(",;\t|"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    gap=st.sampled_from(["", "NA", "."]),
    spoil=st.sets(st.sampled_from(["comma", "title", "row names", "empty", "spaces", "quotes", "gzip"])),
)
def test_a_spoilt_file_reads_back_exactly(tmp_path_factory, rows, encoding, delimiter, newline, gap, spoil):
    rows = [(0.5, 1, "plain"), *rows]
    mark = "," if "comma" in spoil else "."
    table = [["lead µg", "count", "group"]]
    table += [[repr(x).replace(".", mark), gap if k is None else str(k), word or gap] for x, k, word in rows]
    if "spaces" in spoil:
        table = [[f" {cell} " for cell in row] for row in table]
    if "row names" in spoil:
        table = [[str(i or ""), *row] for i, row in enumerate(table)]
    if "empty" in spoil:
        table = [[*row, ""] for row in table]
        table[2:2] = [[], [""] * len(table[0])]
    if "title" in spoil:
        table[:0] = [["Cohort export"], []]
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if "quotes" in spoil else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(table)
    content = text.getvalue().replace("\r\n", newline).encode(encoding)
    path = tmp_path_factory.getbasetemp() / "spoilt.csv"
    path.write_bytes(gzip.compress(content) if "gzip" in spoil else content)

    frame = read_table(path)
    assert list(frame.columns) == ["lead µg", "count", "group"]
    assert list(frame.index) == list(range(len(rows)))
    assert [tuple(None if pd.isna(v) else v for v in row) for row in frame.itertuples(index=False)] == rows


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", content)
    return buffer.getvalue()


FORMS = {
    "bz2": bz2.compress(CLEAN),
    "xz": lzma.compress(CLEAN),
    "zip": zipped(CLEAN),
    "sep line": b"sep=;\n" + CLEAN.replace(b",", b";"),
    "comments": b"# made by, a, b, c, program\n# version 2\n" + CLEAN,
    "padded title": b"Study,,\nExported:,today,\n,,\n" + CLEAN,
    "write.table": b'"y" "lead" "sex"\n"1" 1.5 10 "f"\n"2" 2.25 20 "m"\n"3" 3.5 30 "f"\n',
    "aligned": b"   y  lead sex\n 1.5    10   f\n2.25    20   m  \n 3.5    30   f\n",
    "pandas index": b",y,lead,sex\n0,1.5,10,f\n1,2.25,20,m\n2,3.5,30,f\n",
    "delimiter ends rows": b"y,lead,sex\n1.5,10,f,\n2.25,20,m,\n3.5,30,f,\n",
    "delimiter ends header": CLEAN.replace(b"sex", b"sex,"),
    "space before quote": b'"y", "lead", "sex"\n1.5, 10, "f"\n2.25, 20, "m"\n3.5, 30, "f"',
    "padded with zeros": CLEAN.replace(b"m", b"m\x00\x00"),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms(read, form):
    frame = read(FORMS[form])
    assert frame.to_dict("list") == EXPECTED
    assert list(frame.index) == [0, 1, 2]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('a,b\n"1,234",0.5\n950,1.5\n', {}, [1234, 950]),
        ("a;b\n1,234;0,5\n950;1,5\n", {}, [1.234, 950]),
        ("a;b\n1.234;0,5\n950;1,5\n", {}, [1234, 950]),
        ("a\tb\n1.234\t0,5\n950\t1,5\n", {}, [1234, 950]),
        ("a\tb\n1.234\t1\n950\t2\n", {}, [1.234, 950]),
        ("a;b\n1 234,5;1\n\N{MINUS SIGN}2,5;2\n", {}, [1234.5, -2.5]),
        ("a;b\n1,234;1\n950;2\n", {"decimal": ","}, [1.234, 950]),
        ("a;b\n1,234;1\n950;2\n", {"decimal": "."}, [1234, 950]),
        ("a,b\n007,1\n7,2\n", {}, ["007", "7"]),
        ("a,b\n12345678901234567890,1\n12345678901234567891,2\n", {}, ["12345678901234567890", "12345678901234567891"]),
        ("a,b\nTRUE,1\nfalse,2\n", {}, [True, False]),
        ("a:b\n1:2\n", {"delimiter": ":"}, [1]),
        ("a\n1.5\n2.5\n", {}, [1.5, 2.5]),
        ("a,b\nМосква,1\n".encode("cp1251"), {"encoding": "cp1251"}, ["Москва"]),  # noqa: RUF001
    ],
)
def test_values(read, content, options, expected):
    assert read(content, **options)["a"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a;b\n1,234;1\n950;2\n", {}, r"'a' is ambiguous: '1,234' in data row 1 could be 1.234 or 1234.*decimal="),
        ("a;b\n1.234;1\n950;2\n", {}, "ambiguous"),
        ("a,b\nМосква,1\n".encode("cp1251"), {}, "line 2.*encoding"),  # noqa: RUF001
        (CLEAN + b"4.5,4", {}, "Line 5 has 2 cells where the header has 3"),
        (CLEAN + b"4,5,40,m\n", {}, "Line 5 has 4 cells"),
        (CLEAN.replace(b"m", b'"m'), {}, "quote"),
        (CLEAN + b"7.25,60,Total\n", {}, "summary"),
        (b"1.5,2.5\n3.5,4.5\n", {}, "not column names"),
        (b"", {}, "empty"),
        (b"y,lead\n", {}, "no rows"),
        (gzip.compress(CLEAN, mtime=0)[:-9], {}, "cut short"),
        (bytes(range(256)) * 4, {}, "not text"),
        (b"<!DOCTYPE html><html>", {}, "HTML"),
        (CLEAN, {"table": "a"}, "does not apply"),
        (CLEAN, {"encoding": "klingon"}, "not known"),
        (CLEAN, {"decimal": ";"}, "Choose one of"),
        (CLEAN, {"delimiter": "::"}, "one character"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_an_absent_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv.*no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="Cannot read"):
        read_table(tmp_path)


def test_a_detection_limit_among_decimal_commas_is_the_cell_named(read):
    frame = read("y;lead\n1,5;0,5\n2,5;0,7\n3,1;<0,1\n0,2;0,9\n")
    with pytest.raises(DataError, match=r"1 row, such as '<0,1' in data row 3"):
        design_from(frame, outcome="y", exposures=["lead"])


def test_duplicated_names_are_refused_only_if_used(read):
    frame = read("y,a,a,b\n1,2,3,4\n2,1,5,3\n4,4,1,9\n3,7,2,1\n")
    np.testing.assert_array_equal(design_from(frame, outcome="y", exposures=["b"]).exposures[:, 0], [4, 3, 9, 1])
    with pytest.raises(DataError, match="'a' is duplicated: columns 2, 3"):
        design_from(frame, outcome="y", exposures=["a"])


def test_a_row_of_missing_values_is_kept_and_the_frame_can_be_edited(read):
    frame = read("a,b\n1,2\nNA,NA\n,\n3,4\n")
    assert frame["a"].isna().tolist() == [False, True, False]
    frame = read(CLEAN)
    frame.loc[0, "y"] = 9.0
    assert frame["y"].tolist() == [9, 2.25, 3.5]


def test_row_names_that_say_something_become_the_index(read):
    assert list(read('"","a"\n"P7",1\n"P2",2\n').index) == ["P7", "P2"]
