"""Reading a table from a file, whatever its format."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import pandas as pd
import psutil

from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.messages import option
from fbkmr_jax.names import listing, quote
from fbkmr_jax.reading import binary_files
from fbkmr_jax.reading.text_files import read_text

# Formats are told by their first bytes, since exports are often misnamed (tab-separated text called .xls).
_SIGNATURES = {
    "Parquet": rb"PAR1[\x00-\x1f]|PAR1.*\x00",
    "Feather": rb"ARROW1\x00|FEA1\x00",
    "Excel": rb"\xd0\xcf\x11\xe0|PK\x03\x04",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "R": rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
}
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_BINARY_SUFFIXES = ".parquet .feather .arrow .xlsx .xpt .sas7bdat .dta .sav .zsav .rds .rda .rdata"
_FORMATS = "CSV, TSV, Excel, Parquet, Feather, SAS, Stata, SPSS, rds or RData"


def read_table(
    path: str | os.PathLike[str],
    *,
    table: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV, Excel, Parquet, Feather, SAS, Stata, SPSS, rds or RData, compressed or not.

    The options are needed only where the file is ambiguous, and the error then names the one to give.

    Parameters
    ----------
    path
        A local file.
    table
        The sheet of a workbook, or the data frame of an R file, if there are several.
    encoding
        The encoding of a text, SAS, Stata, SPSS or R file, such as "cp1251".
    delimiter
        What separates the columns of a text file.
    decimal
        "." or ",": the decimal mark of numbers stored as text.

    Raises
    ------
    DataError
        If the file is absent, damaged or ambiguous, or an option does not apply to its format.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes a file's path, not {type(path).__name__}.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, ValueError) as error:
            raise DataError(f"{option(encoding=encoding)} is not known. Try 'utf-8', 'utf-16' or 'cp1252'.") from error
    file = Path(os.path.expanduser(path))
    try:
        frame = _read(file, {"table": table, "encoding": encoding, "delimiter": delimiter, "decimal": decimal})
    except DataError as error:
        raise DataError(f"Cannot read {path}. {error.text}") from error.__cause__
    if frame.empty:
        raise DataError(f"Cannot read {path}. It has no rows of data. Check that the export finished.")
    return frame


def _read(file: Path, options: dict[str, Any]) -> pd.DataFrame:
    content = _content(file)
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, content[:64], re.S)), "text")
    if kind == "text" and file.suffix.lower() in _BINARY_SUFFIXES.split():
        raise DataError(f"It is not a {file.suffix} file, or is damaged. Export it again; if it is text, name it .csv.")
    reader, accepted = (
        (read_text, ("encoding", "delimiter", "decimal")) if kind == "text" else binary_files.READERS[kind]
    )
    for name, value in options.items():
        if value is not None and name not in accepted:
            raise DataError(f"{option(**{name: value})} does not apply to {kind} files. Leave it out.")
    try:
        return reader(content, **{name: options[name] for name in accepted})
    except DataError:
        raise
    except MemoryError as error:
        raise DataError("It does not fit in memory. Save only the columns that you need.") from error
    except Exception as error:  # each library has its own, and a damaged file can set off any of them
        reason = (str(error).splitlines() or [type(error).__name__])[0][:200]
        raise DataError(
            f"It looks like {kind} data, but is damaged, cut short or protected ({reason}). Export it again."
        ) from error


def _content(file: Path) -> bytes:
    """The file's bytes, decompressed."""
    try:
        with file.open("rb") as stream:
            content = _whole(stream)
    except FileNotFoundError as error:
        raise DataError("There is no such file. Check the path; a web address must be downloaded first.") from error
    except IsADirectoryError as error:
        raise DataError(f"It is a folder. Name a file: {_FORMATS}.") from error
    except (OSError, ValueError) as error:
        raise DataError(f"{getattr(error, 'strerror', None) or error}. Check the path and its permissions.") from error
    try:
        for signature, opener in _COMPRESSIONS.items():
            if re.match(signature, content[:8]):
                return _whole(opener(io.BytesIO(content)))
        return _unzip(content) if content.startswith(b"PK\x03\x04") else content
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DataError(f"It is compressed, but damaged, cut short or protected ({error}). Copy it again.") from error


def _unzip(content: bytes) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if "[Content_Types].xml" in names or "mimetype" in names:  # a workbook
        return content
    if len(names) != 1:
        raise DataError(f"The archive holds {listing(names) or quote('nothing')}. Unpack it, and name one file.")
    return _whole(archive.open(names[0]))


def _whole(stream: IO[bytes]) -> bytes:
    """Read to the end, but stop before memory runs out: parsing takes about three times the file's size."""
    room, content = psutil.virtual_memory().available // 3, io.BytesIO()
    while chunk := stream.read(1 << 24):
        if content.write(chunk) and content.tell() > room:
            raise DataError(
                f"It holds over {room / 1e9:,.1f} GB, and reading takes three times that, more than the memory free. "
                "Save only the columns that you need, or use a larger machine."
            )
    return content.getvalue()
