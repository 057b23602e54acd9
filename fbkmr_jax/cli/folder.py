"""The output folder: proved writable before sampling, and then filled with one fit's files."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import pandas as pd

from fbkmr_jax.api.fitted import Fit
from fbkmr_jax.api.mediated import Mediation
from fbkmr_jax.cli.ownership import claimed, is_ours, set_aside
from fbkmr_jax.cli.spreadsheets import diagnostics_table, write_csv
from fbkmr_jax.cli.terminal import say
from fbkmr_jax.errors import DataError
from fbkmr_jax.report.digest import TABLES, Digest
from fbkmr_jax.system.files import writable_folder

FIT, REPORT = "fit.nc", "report.html"
MEDIATION_TABLES = ("effects", "outcome_pips", "outcome_summary", "mediator_pips", "mediator_summary")
SCENARIO = ("scenario.csv", "scenario.png")
DERIVED = (REPORT, *SCENARIO, "diagnostics.csv", *(f"{name}.csv" for name in (*TABLES, *MEDIATION_TABLES)))


@contextmanager
def reserved(folder: Path, sources: Sequence[Path] = ()) -> Iterator[None]:
    """Refuse a folder that cannot take the results. If it had to be made and stays empty, remove it again."""
    made = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        writable_folder(folder)
        for target in (folder / name for name in (FIT, *DERIVED)):
            if target.is_dir():
                raise DataError(f"{target} is a folder, where a result must go. Move it, or choose another --out.")
            for source in sources:
                if os.path.exists(source) and target.exists() and target.samefile(source):
                    raise DataError(f"The results would overwrite the data file {source}. Choose another --out.")
        yield
    finally:
        for path in made:
            with suppress(OSError):  # it is not empty
                path.rmdir()


def check_neighbour(folder: Path, file: Path) -> None:
    """Refuse a folder with another fit.nc, since the report and tables beside one are taken to be its own."""
    if (neighbour := folder / FIT).is_file() and not neighbour.samefile(file):
        raise DataError(f"{folder} holds the results of another fit, {neighbour}. Choose another --out.")


def save_fit(fit: Fit | Mediation, folder: Path) -> Path:
    """Save the fit in place of an earlier one and its files, and return the folder that holds it.

    If the folder has failed since sampling began, that is a private temporary one.
    """
    try:
        # These go first, so that at no moment do an earlier fit's tables lie beside this fit.
        is_unlisted_fit = (folder / FIT).is_file() and not is_ours(folder / FIT)
        for path in (folder / name for name in DERIVED):
            if is_ours(path):
                path.unlink()
            elif is_unlisted_fit:
                set_aside(path)
        with claimed(writable_folder(folder) / FIT):
            fit.save(folder / FIT)
    except (OSError, DataError) as error:
        try:
            folder = Path(tempfile.mkdtemp(prefix="fbkmr-"))
        except OSError:
            raise DataError(f"The fit could not be saved anywhere. {error}") from error
        say(f"Error: {error} Writing to {folder} instead.")
        with claimed(folder / FIT):
            fit.save(folder / FIT)
    return folder


def write_tables(names: Sequence[str], table: Callable[[str], pd.DataFrame], folder: Path) -> bool:
    """Write a CSV file for each table, and return whether all were written."""

    def write(name: str, path: Path) -> None:
        with claimed(path):
            path.unlink(missing_ok=True)
            write_csv(table(name), path)

    paths = {name: folder / f"{name}.csv" for name in names}
    written = [attempt(f"write {path}", partial(write, name, path)) for name, path in paths.items()]
    return all(written)


def attempt(what: str, action: Callable[[], object]) -> bool:
    """Do one thing with a finished fit. If it fails, say so and return False, so that the rest is still done."""
    try:
        action()
    except Exception as error:
        reason = error if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
        say(f"Error: Could not {what}. {reason}")
        return False
    return True


def digest_table(digest: Digest, name: str) -> pd.DataFrame:
    if name == "diagnostics":
        return diagnostics_table(digest.diagnostics)
    table = digest.table(name)
    if name == "residuals":  # the row labels are what joins them to the data
        return table.rename_axis("index")
    return table
