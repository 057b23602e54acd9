"""A checkpoint's files: a manifest that says which fit it is of, and a file of named arrays for each piece of work."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.errors import DataError
from fbkmr_jax.formats.older import Older
from fbkmr_jax.formats.packing import pack, unpack
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.runtime.checkpoint import Store
from fbkmr_jax.system.files import atomic_path, writable_folder
from fbkmr_jax.text.messages import option

FORMAT_VERSION = 5
MANIFEST = "checkpoint.json"
REMEDY = "It was left as it is; give another folder, or delete it to start again."


class Files(NamedTuple):
    """Writes today's format, and reads any."""

    older: Older

    def write(self, path: Path, value: Any) -> None:
        arrays: dict[str, Any] = {}
        outline = json.dumps(pack(value, arrays))
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            np.savez(file, outline=np.frombuffer(outline.encode(), np.uint8), **arrays)

    def read(self, path: Path) -> Any:
        with path.open("rb") as file, np.load(file) as arrays:
            value = unpack(json.loads(arrays["outline"].tobytes()), arrays, self.older.record)
        return self.older.state(value) if isinstance(value, dict) else value


class Checkpoint(NamedTuple):
    store: Store = Store()
    version: int = FORMAT_VERSION  # of the release that began it
    identity: Mapping[str, str] = {}  # of the call that began it

    def refuse(self, changed: list[str]) -> None:
        if changed:
            where = self.store.folder
            raise DataError(
                f"The checkpoint in {where} is of another fit: it differs in {', '.join(changed)}. {REMEDY}"
            )

    # A later call may give another number of draws, to finish sooner.
    def first_draws(self, draws: int | None) -> int | None:
        return json.loads(self.identity.get("draws", json.dumps(draws)))

    def branch(self, draws: int | None) -> str:
        """What sets apart the names of that call's files, so that the first call can still run to its own end."""
        return "" if draws == self.first_draws(draws) else f"_of_{draws}"

    def refuse_longer(self, draws: int | None, finished: Draws) -> None:
        """A finished posterior's chains are gone, so it cannot be made longer."""
        self.refuse(["draws"] * (finished.sigma2.shape[1] < (draws or 0)))

    def more_draws(self, draws: int | None, kept: Draws) -> list[str]:
        """A warning if it held more than that call asks for."""
        if not self.branch(draws) or (length := kept.sigma2.shape[1]) == draws:
            return []
        return [
            f"The checkpoint held {length:,} draws a chain, where {option(draws=draws)} asks for fewer. All of them "
            "are used."
        ]


def open_checkpoint(
    folder: str | os.PathLike[str], identity: Mapping[str, str], older: Older, may_differ: tuple[str, ...] = ()
) -> Checkpoint:
    """Start a checkpoint, or open one of the same fit. Any other folder with files in it is left untouched."""
    path = Path(folder)
    store = Store(path, Files(older))
    if (path / MANIFEST).exists():
        try:
            manifest = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
            found = Checkpoint(store, int(manifest["format_version"]), dict(manifest["fit"]))
        except (OSError, ValueError, KeyError, TypeError):
            raise DataError(f"The checkpoint in {path} has an unreadable {MANIFEST}. {REMEDY}") from None
        if found.version > FORMAT_VERSION:
            raise DataError(f"The checkpoint in {path} is from a newer release. Upgrade fbkmr_jax to resume it.")
        found.refuse(
            [name for name, text in found.identity.items() if text != identity.get(name) and name not in may_differ]
        )
        writable_folder(path)
        return found
    if path.is_dir() and any(not entry.name.startswith(".") for entry in path.iterdir()):
        raise DataError(f"The folder {path} holds other files and no checkpoint. Give a new or empty folder.")
    with atomic_path(writable_folder(path) / MANIFEST) as manifest_path:
        manifest_path.write_text(json.dumps({"format_version": FORMAT_VERSION, "fit": dict(identity)}, indent=1))
    return Checkpoint(store, FORMAT_VERSION, identity)
