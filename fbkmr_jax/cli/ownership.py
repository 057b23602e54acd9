"""Telling the files that the command wrote from the user's, by a list of checksums in their folder."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from fbkmr_jax.cli.terminal import say
from fbkmr_jax.errors import DataError
from fbkmr_jax.system.files import atomic_path

LEDGER = ".fbkmr-written.json"


def is_ours(path: Path) -> bool:
    """Whether the command wrote it, and it has not been changed since."""
    try:
        return not path.is_symlink() and path.is_file() and _ledger(path.parent)[path.name] == _checksum(path)
    except (KeyError, OSError):
        return False


def set_aside(path: Path) -> None:
    """Give a file another name, unless it is ours."""
    if not os.path.lexists(path) or path.is_dir() or is_ours(path):
        return
    names = (path.with_name(f"{path.stem}.kept{'' if k == 1 else k}{path.suffix}") for k in count(1))
    kept = next(name for name in names if not os.path.lexists(name))
    try:
        path.rename(kept)
    except OSError as error:
        raise DataError(f"Cannot move {path} out of the way: {error.strerror}. Choose another --out.") from error
    say(f"Kept {path} as {kept.name}, since it may be your own work.")


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Make way for a file that the block writes, and then note it as ours."""
    set_aside(path)
    yield
    # Without the note, the file is only kept once too often.
    with suppress(OSError, DataError), atomic_path(path.with_name(LEDGER)) as temporary:
        temporary.write_text(json.dumps(_ledger(path.parent) | {path.name: _checksum(path)}, indent=1))


def _ledger(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / LEDGER).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
