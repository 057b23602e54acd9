"""Writing files so that a crash never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fbkmr_jax.errors import DataError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place if the block succeeds."""
    target = Path(path)
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {target}: {error.strerror or error}. Choose another path.") from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def writable_folder(path: str | os.PathLike[str]) -> Path:
    """Create a folder if need be, and prove that a file can be written in it."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".{uuid.uuid4().hex[:8]}.part"
        probe.write_bytes(b"0")
        probe.unlink()
    except OSError as error:
        raise DataError(
            f"Cannot write to the folder {folder}: {error.strerror or error}. Choose another folder."
        ) from error
    return folder
