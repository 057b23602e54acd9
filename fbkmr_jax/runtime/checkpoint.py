"""Checkpoints: a folder of finished results, and of the state of whatever is under way."""

import json
import os
import shutil
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fbkmr_jax.errors import DataError
from fbkmr_jax.files import atomic_path, writable_folder
from fbkmr_jax.packing import pack, unpack

T = TypeVar("T")
FORMAT_VERSION = 3
MANIFEST = "checkpoint.json"
FLUSH_SECONDS = 3.0


class Store(NamedTuple):
    """Named values in a folder. Without a folder it keeps nothing."""

    folder: Path | None = None
    types: tuple[type, ...] = ()  # the named tuples that values may hold
    version: int = FORMAT_VERSION  # of the release that began it

    def within(self, name: str) -> "Store":
        return self if self.folder is None else self._replace(folder=self.folder / name)

    def save(self, name: str, value: Any) -> None:
        if self.folder is not None:
            arrays: dict[str, Any] = {}
            outline = json.dumps(pack(value, arrays))
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(self.folder / f"{name}.npz") as path, path.open("wb") as file:
                np.savez(file, outline=np.frombuffer(outline.encode(), np.uint8), **arrays)

    def load(self, name: str) -> Any:
        """The value, or None if it is absent or damaged, in which case its work is done again."""
        if self.folder is None:
            return None
        try:
            with (self.folder / f"{name}.npz").open("rb") as file, np.load(file) as arrays:
                return unpack(json.loads(arrays["outline"].tobytes()), arrays, self.types)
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
    """The latest state of some work, written every few seconds."""

    def __init__(self, store: Store, name: str) -> None:
        self.store, self.name, self.unwritten, self.written_at = store, name, None, time.monotonic()
        self.resumed: Any = None

    def load(self) -> Any:
        self.resumed = self.store.load(self.name)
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


def open_checkpoint(folder: str | os.PathLike[str], identity: Mapping[str, str], types: tuple[type, ...]) -> Store:
    """Start a checkpoint, or open one of the same fit. Any other folder with files in it is left untouched."""
    path = Path(folder)
    remedy = "It was left as it is; give another folder, or delete it to start again."
    if (path / MANIFEST).exists():
        try:
            manifest = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
            version, saved = int(manifest["format_version"]), dict(manifest["fit"])
        except (OSError, ValueError, KeyError, TypeError):
            raise DataError(f"The checkpoint in {path} has an unreadable {MANIFEST}. {remedy}") from None
        if version > FORMAT_VERSION:
            raise DataError(f"The checkpoint in {path} is from a newer release. Upgrade fbkmr_jax to resume it.")
        if changed := [name for name in saved if saved[name] != identity.get(name)]:
            raise DataError(f"The checkpoint in {path} is of another fit: it differs in {', '.join(changed)}. {remedy}")
        return Store(writable_folder(path), types, version)
    if path.is_dir() and any(not entry.name.startswith(".") for entry in path.iterdir()):
        raise DataError(f"The folder {path} holds other files and no checkpoint. Give a new or empty folder.")
    with atomic_path(writable_folder(path) / MANIFEST) as manifest_path:
        manifest_path.write_text(json.dumps({"format_version": FORMAT_VERSION, "fit": dict(identity)}, indent=1))
    return Store(path, types)
