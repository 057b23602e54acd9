"""Delimited text: finding its encoding, delimiter and header, and cutting it into cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from fbkmr_jax.errors import DataError, unavailable
from fbkmr_jax.reading.cells import SAMPLE_ROWS, find_header, tidy
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted, quote

_BOMS = (  # UTF-32's begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = "\t;|,"  # in a tie the comma loses, as it may be a decimal mark


def read_text(content: bytes, encoding: str | None, delimiter: str | None, decimal: str | None) -> pd.DataFrame:
    """Read a CSV or TSV file's bytes."""
    content = _as_utf8(content, encoding)
    if re.match(rb"\s*(<(\?xml|!doctype|html|table)|%PDF|[\[{]\s*[{\"])", content[:200], re.IGNORECASE):
        raise DataError("It holds HTML, XML, JSON or PDF, not a table of delimited text. Save the table as CSV.")
    stream = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    lines = list(itertools.islice(stream, SAMPLE_ROWS))
    delimiter = _delimiter(lines, delimiter)
    if delimiter == " ":  # aligned columns, or R's write.table
        content = re.sub(rb'("[^"]*")|(?<![^\r\n]) +| +(?![^\r\n])|( ) *', rb"\1\2", content)
    elif re.search(f'(^|{re.escape(delimiter)}) +"', "".join(lines), re.MULTILINE):
        # After a space, a quote would not be seen as one.
        content = re.sub(rb' *("(?:[^"]|"")*") *', rb"\1", content)
    lines = list(itertools.islice(io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""), SAMPLE_ROWS))

    rows, ends = _rows(lines, delimiter)
    header = find_header(rows)
    names, body = rows[header], [row for row in rows[header + 1 :] if any(cell.strip() for cell in row)]
    if not body:
        return pd.DataFrame()
    width = len(names) if any(len(row) == len(names) for row in body) else _common_width(body)[0]
    if width == len(names) + 1 and any(row[-1].strip() for row in body) and _has_row_names(body):
        names = ["", *names]  # R's write.table gives the row names no header cell
    elif not any(cell.strip() for row in body for cell in row[len(names) :]) and not "".join(names[width:]).strip():
        names = [*names, *[""] * width][:width]  # stray delimiters at the ends of lines
    start = len("".join(lines[: ends[header]]).encode())
    columns = _cells(content, start, delimiter, len(names))
    return tidy(names, columns, decimal, delimiter)


def _has_row_names(body: list[list[str]]) -> bool:
    return len({row[0] for row in body}) == len(body)


def _as_utf8(content: bytes, encoding: str | None) -> bytes:
    encoding = encoding or next((name for bom, name in _BOMS if content.startswith(bom)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is not None or not content.isascii():
        try:
            content = content.decode(encoding or "utf-8").lstrip("\ufeff").encode()
        except UnicodeError as error:
            if encoding is not None:
                raise DataError(
                    f"It is not {encoding} text ({error}). Give its {option(encoding=...)}, or save it as UTF-8."
                ) from error
            _refuse_binary(content[:2000])
            content = _western(content).encode()
    content = content.rstrip(b"\x1a")  # the end-of-file mark of DOS
    if b"\x00" in content:
        # Fixed-width exports pad their text. A run of zeros anywhere else is a hole in a damaged file.
        content = re.sub(rb"(?<=[^\d.\x00\r\n])\x00{1,255}(?=[,;\t|\"\r\n])", b"", content)
    _refuse_binary(content)
    return content


def _refuse_binary(content: bytes) -> None:
    if b"\x00" in content or len(re.findall(rb"[\x01-\x08\x0e-\x19]", content[:2000])) > 20:
        raise DataError(
            "It is not text, nor a format that is known: CSV, TSV, Excel, Parquet, Feather, SAS, Stata, SPSS, rds or "
            f"RData. If it is text, give its {option(encoding=...)}; else export it again."
        )


def _western(content: bytes) -> str:
    """Decode as Windows-1252, unless the result shows that it is another code page."""
    # Western words have an accent here and there; other scripts come out as runs of them.
    odd = re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|\xc3[\x80-\xbf]", content)
    if odd:
        line = content.count(b"\n", 0, odd.start()) + 1
        raise DataError(
            f"It is neither UTF-8 nor Windows-1252 throughout (see line {line:,}). Give its encoding, such as "
            f"{option(encoding='cp1251')} or 'shift_jis', or save it as UTF-8."
        )
    return content.decode("cp1252")


def _rows(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows' cells, and the line on which each row ends. Comment lines at the top come out empty."""
    comments = len(list(itertools.takewhile(lambda line: re.match(r"#|sep=.\s*$|\s*$", line), lines)))
    # The last of them may be the header, as NumPy writes it or with a column called "#".
    comments = max(comments - 1, 0)
    reader = csv.reader(["\n"] * comments + lines[comments:], delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append([] if row and row[0].startswith("sep=") else row)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise DataError(
            f"A cell that reaches line {reader.line_num} is too long. Look for an unclosed quote."
        ) from error
    return rows, ends


def _common_width(rows: list[list[str]]) -> tuple[int, int]:
    """The commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row) for row in rows if any(cell.strip() for cell in row))
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _delimiter(lines: list[str], given: str | None) -> str:
    if given is not None:
        given = {"\\t": "\t", "tab": "\t"}.get(given, given)
        if not isinstance(given, str) or len(given) != 1 or not given.isascii() or given in '"\r\n':
            raise unavailable("delimiter", given, "Give one character, such as ',' or ';', or 'tab'.")
        return given
    if lines and (declared := re.fullmatch(r'"?sep=([ -~\t])"?[\r\n]*', lines[0])):  # Excel's own hint
        return declared[1]
    scores = {}
    for candidate in _DELIMITERS:
        width, count = _common_width(_rows(lines, candidate)[0])
        if width > 1:
            scores[candidate] = count
    if scores:
        return max(scores, key=lambda candidate: scores[candidate])
    rows = _rows([line.strip() for line in lines], " ")[0]
    width, count = _common_width(rows)
    return " " if width > 1 and count >= max(2, 0.9 * sum(map(bool, rows)) - 1) else ","


def _cells(content: bytes, start: int, delimiter: str, width: int) -> list[pa.ChunkedArray]:
    """The rows from byte `start` on, as one text array a column."""
    ragged = []

    def on_ragged(row: Any) -> str:
        if not row.text.replace(delimiter, "").strip():
            return "skip"
        ragged.append(row)
        return "error"

    names = [str(j) for j in range(width)]
    quoted = content.find(b'"', start) >= 0
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[start:]),
            # One thread, so that the first ragged row is the one reported.
            arrow_csv.ReadOptions(column_names=names, block_size=1 << 24, use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=quoted, invalid_row_handler=on_ragged),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid as error:
        if not ragged:
            raise
        row = ragged[0]
        found = re.compile(rb"(?<=[\r\n])" + re.escape(row.text.encode()) + rb"(?![^\r\n])").search(content, start)
        line = _line(content, found.start() if found else start)
        raise DataError(
            f"Line {line:,} has {counted(row.actual_columns, 'cell')} where the header has {width}: {quote(row.text)}. "
            f"Look for a note below the table, a file cut short, an unclosed quote, or a {quote(delimiter)} in a value "
            "that is not in quotes."
        ) from error
    if quoted and table.num_rows and "\n" in table.column(width - 1)[-1].as_py() and content.count(b'"', start) % 2:
        raise DataError(
            f"A quote in data row {table.num_rows:,} is never closed, and hides the rows after it. Close it."
        )
    return list(table.columns)


def _line(content: bytes, position: int) -> int:
    return 1 + max(content.count(b"\n", 0, position), content.count(b"\r", 0, position))
