"""Checkpoints: a folder of finished results, and of the state of whatever is under way."""

import shutil
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from fbkmr_jax.errors import DataError

T = TypeVar("T")
FLUSH_SECONDS = 3.0


class Format(Protocol):
    def write(self, path: Path, value: Any) -> None: ...

    def read(self, path: Path) -> Any: ...


class Store(NamedTuple):
    """Named values in a folder. Without a folder it keeps nothing."""

    folder: Path | None = None
    format: Format | None = None

    def within(self, name: str) -> "Store":
        return self if self.folder is None else self._replace(folder=self.folder / name)

    def save(self, name: str, value: Any) -> None:
        if self.folder is not None and self.format is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
            self.format.write(self.folder / f"{name}.npz", value)

    def load(self, name: str) -> Any:
        """The value, or None if it is absent or damaged, in which case its work is done again."""
        if self.folder is None or self.format is None:
            return None
        try:
            return self.format.read(self.folder / f"{name}.npz")
        except DataError:
            raise
        except (OSError, EOFError, ValueError, zipfile.BadZipFile):
            return None

    def remembered(self, name: str, compute: Callable[[], T]) -> T:
        """The saved value, or else `compute()`, which is then saved."""
        if (value := self.load(name)) is None:
            self.save(name, value := compute())
        return value

    def clear(self) -> None:
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)


class Keeper:
    """The latest state of some work, written every few seconds. Work that branches off begins from another's."""

    def __init__(self, store: Store, name: str, branches_from: str | None = None) -> None:
        self.branches_from = branches_from
        self.store, self.name, self.unwritten, self.written_at = store, name, None, time.monotonic()
        self.resumed: Any = None

    def load(self) -> Any:
        self.resumed = self.store.load(self.name) or (self.branches_from and self.store.load(self.branches_from))
        return self.resumed

    def keep(self, state: Any) -> None:
        self.unwritten = state
        if time.monotonic() - self.written_at > FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        if self.unwritten is not None:
            self.store.save(self.name, self.unwritten)
        self.unwritten, self.written_at = None, time.monotonic()

    def forget(self) -> None:
        self.unwritten = None
        if self.store.folder is not None:
            (self.store.folder / f"{self.name}.npz").unlink(missing_ok=True)
