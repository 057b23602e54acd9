"""Reading a table from a file, whatever its format."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd

from fbkmr_jax.errors import DataError, FitWarning, check_choice
from fbkmr_jax.reading.binary_files import excel_tables, read_feather, read_parquet
from fbkmr_jax.reading.file_tables import OTHER_TABLES, FileTable
from fbkmr_jax.reading.joining import Joined, join_tables
from fbkmr_jax.reading.r_files import r_tables
from fbkmr_jax.reading.statistical_files import read_statistical, transport_tables
from fbkmr_jax.reading.text_files import read_text
from fbkmr_jax.system.machine import free_memory
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import find_name, listing, match_names, name_list, quote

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


FilePath = str | os.PathLike[str]


def _alone(read: Callable[..., pd.DataFrame]) -> Callable[..., list[FileTable]]:
    """The reader of a format that holds one table."""
    return lambda content, **options: [FileTable("", partial(read, content, **options))]


class _Format(NamedTuple):
    tables: Callable[..., list[FileTable]]
    options: tuple[str, ...]
    noun: str = ""  # what it calls a table, if it can hold several


_READERS = {
    "text": _Format(_alone(read_text), ("encoding", "delimiter", "decimal")),
    "Excel": _Format(excel_tables, ("decimal",), "sheet"),
    "Parquet": _Format(_alone(read_parquet), ()),
    "Feather": _Format(_alone(read_feather), ()),
    "SAS transport": _Format(transport_tables, ("encoding",), "table"),
    "SAS": _Format(_alone(partial(read_statistical, "sas7bdat")), ("encoding",)),
    "Stata": _Format(_alone(partial(read_statistical, "dta")), ("encoding",)),
    "SPSS": _Format(_alone(partial(read_statistical, "sav")), ("encoding",)),
    "R": _Format(r_tables, ("encoding",), "data frame"),
}


def read_table(
    path: FilePath | Sequence[FilePath],
    *,
    table: str | Sequence[str] | None = None,
    join: str | Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV, Excel, Parquet, Feather, SAS, Stata, SPSS, rds or RData, compressed or not.

    The options are needed only where the file is ambiguous, and the error then names the one to give.

    Parameters
    ----------
    path
        A local file, or several to join.
    table
        The sheet of a workbook, the data frame of an R file or the table of a SAS transport file, if there are
        several; or several of them to join.
    join
        The ID column, or columns, that the tables share. The rows whose ID is in every table are kept, with the ID
        as their index.
    encoding
        The encoding of a text, SAS, Stata, SPSS or R file, such as "cp1251".
    delimiter
        What separates the columns of a text file.
    decimal
        "." or ",": the decimal mark of numbers stored as text.

    Returns
    -------
    pandas.DataFrame
        Any variable labels are in its `attrs["labels"]`.

    Raises
    ------
    DataError
        If the file is absent, damaged or ambiguous, or an option does not apply to its format.

    Warns
    -----
    FitWarning
        If a join leaves rows out. It says how many matched.
    """
    joined = read_joined(path, table, join, encoding=encoding, delimiter=delimiter, decimal=decimal)
    if joined.lost_rows:
        warnings.warn(FitWarning(joined.account), stacklevel=2)
    return joined.frame


def read_joined(path: Any, table: Any, join: Any, **options: str | None) -> Joined:
    """`read_table`, with its account of a join."""
    paths = list(path) if isinstance(path, list | tuple) and path else [path]
    for one in paths:
        if not isinstance(one, str | os.PathLike):
            raise DataError(f"read_table takes a file's path, not {type(one).__name__}.")
    wanted = [str(name) for name in (table if isinstance(table, list | tuple) else [table]) if name is not None]
    keys = [] if join is None else name_list(join, "join")
    if not keys and max(len(paths), len(wanted)) > 1:
        raise DataError(f"Several files or tables must be joined. Name the ID that they share with {option(join=...)}.")
    _check_options(options)
    files = [_File(one, options) for one in paths]
    _refuse_unused(files, options | {"table": wanted[0] if wanted else None})
    frames: dict[str, pd.DataFrame] = {}
    for file, names in zip(files, _share_out(files, wanted), strict=True):
        for name, frame in file.read(names):
            frames[f"{name} ({len(frames) + 1})" if name in frames else name] = frame
    if len(frames) > 1:
        return join_tables(frames, keys)
    if keys:
        raise DataError(f"{option(join=join)} needs several files or tables. Name another, or leave it out.")
    return Joined(*frames.values())


def _check_options(options: dict[str, str | None]) -> None:
    if options["decimal"] is not None:
        check_choice("decimal", options["decimal"], (".", ","))
    if (encoding := options["encoding"]) is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, ValueError) as error:
            raise DataError(f"{option(encoding=encoding)} is not known. Try 'utf-8', 'utf-16' or 'cp1252'.") from error


class _File:
    """An open file and its tables."""

    def __init__(self, path: FilePath, options: dict[str, str | None]) -> None:
        self.path, self.kind = path, "text"
        file = Path(os.path.expanduser(path))
        with self._explained():
            content = _content(file)
            self.kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, content[:64], re.S)), "text")
            if self.kind == "text" and file.suffix.lower() in _BINARY_SUFFIXES.split():
                raise DataError(
                    f"It is not a {file.suffix} file, or is damaged. Export it again; if it is text, name it .csv."
                )
            self.format = _READERS[self.kind]
            self.tables = self.format.tables(content, **{name: options[name] for name in self.format.options})
        self.names = [table.name for table in self.tables]

    def takes(self, name: str) -> bool:
        """Whether an option applies to this file."""
        return bool(self.format.noun) if name == "table" else name in self.format.options

    def read(self, wanted: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
        """The tables of these names, or the only one. Each comes with a name for messages."""
        with self._explained():
            chosen = self._choose(wanted)
            frames = [table.read() for table in chosen]
            if any(frame.empty for frame in frames):
                raise DataError("It has no rows of data. Check that the export finished.")
        if others := {table.name: _column_names(table) for table in self.tables if table not in chosen}:
            for frame in frames:
                frame.attrs[OTHER_TABLES] = others
        names = [table.name if wanted else Path(self.path).stem for table in chosen]
        return list(zip(names, frames, strict=True))

    def _choose(self, wanted: Sequence[str]) -> list[FileTable]:
        noun = self.format.noun
        if not self.tables:
            raise DataError(f"It holds no {noun} with data. Export the table again.")
        if wanted and self.names == [""]:
            raise DataError(f"It holds one {noun}, without a name. Leave out {option(table=wanted[0])}.")
        if wanted:
            return [self.tables[position] for position in match_names(wanted, self.names, noun)]
        offered = [table for table in self.tables if not table.incidental] or self.tables
        if len(offered) > 1:
            raise DataError(
                f"It has several {noun}s: {listing((table.name for table in offered), 50)}. Choose one, as in "
                f"{option(table=offered[0].name)}, or several and their shared ID with {option(join=...)}."
            )
        return offered

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn whatever goes wrong into a message that names the file."""
        start = f"Cannot read {self.path}."
        try:
            yield
        except DataError as error:
            raise DataError(f"{start} {error.text}") from error.__cause__
        except MemoryError as error:
            raise DataError(f"{start} It does not fit in memory. Save only the columns that you need.") from error
        except RecursionError as error:
            raise DataError(f"{start} An object in it is nested too deeply. Save the table alone.") from error
        except Exception as error:  # each library has its own, and a damaged file can set off any of them
            reason = (str(error).splitlines() or [type(error).__name__])[0][:200]
            raise DataError(
                f"{start} It looks like {self.kind} data, but is damaged, cut short or protected ({reason}). "
                "Export it again."
            ) from error


def _column_names(table: FileTable) -> list[str]:
    try:
        return [str(name) for name in table.columns()]
    except DataError:  # such as a sheet of notes, which has no header
        return []


def _refuse_unused(files: Sequence[_File], options: dict[str, str | None]) -> None:
    for name, value in options.items():
        if value is not None and not any(file.takes(name) for file in files):
            raise DataError(
                f"Cannot read {files[0].path}. {option(**{name: value})} does not apply to {files[0].kind} files. "
                "Leave it out."
            )


def _share_out(files: Sequence[_File], wanted: list[str]) -> list[list[str]]:
    """The tables to read from each file: one each in order if they are so given, or else wherever a name is found."""
    if len(files) == 1:
        return [wanted]
    held = [[name for name in wanted if find_name(name, file.names) is not None] for file in files]
    if len(wanted) == len(files) and all(name in names for name, names in zip(wanted, held, strict=True)):
        return [[name] for name in wanted]
    everywhere = list(dict.fromkeys(name for file in files for name in file.names if name))
    match_names([name for name in wanted if not any(name in names for names in held)], everywhere, "table")
    return held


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
    room, content = free_memory() // 3, io.BytesIO()
    while chunk := stream.read(1 << 24):
        if content.write(chunk) and content.tell() > room:
            raise DataError(
                f"It holds over {room / 1e9:,.1f} GB, and reading takes three times that, more than the memory free. "
                "Save only the columns that you need, or use a larger machine."
            )
    return content.getvalue()
