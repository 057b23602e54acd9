"""Compiling quickly, and keeping compiled programs between runs."""

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from fbkmr_jax.errors import DataError
from fbkmr_jax.system.files import writable_folder

# A chain is hundreds of tiny kernels around one LAPACK call. These halve its compilation and cost it no speed.
QUICK_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}
SHORT_PROGRAM = 15_000  # characters. One this short compiles quickly anyway, and its loops are worth vectorising
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # the folder may hold the user's files too
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # for such a program, where the processor has them
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # quicker again, but gone from later versions of XLA


def compile_for(lowered: Any, platform: str) -> Any:
    """On a CPU, with the quick options that this XLA has and that the user has not set in XLA_FLAGS."""
    users_flags = os.environ.get("XLA_FLAGS", "")
    quick = platform == "cpu" and len(lowered.as_text()) > SHORT_PROGRAM
    for options in (
        (QUICK_CPU_OPTIONS | OLDER_EMITTERS, QUICK_CPU_OPTIONS) if quick else (WIDE_VECTORS,) * (platform == "cpu")
    ):
        try:
            return lowered.compile({name: value for name, value in options.items() if name not in users_flags})
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
    return lowered.compile()


@contextmanager
def persistent_cache() -> Iterator[None]:
    """Use a compilation cache for the length of a fit, unless the user has set up JAX's own.

    FBKMR_CACHE names its folder; an empty value turns it off.
    """
    folder = _cache_folder() if jax.config.values["jax_compilation_cache_dir"] is None else None
    if folder is None:
        yield
        return
    settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.05}
    before = {name: jax.config.values[name] for name in settings}
    _remove_cut_entries(folder)
    _configure(settings)
    try:
        yield
    finally:
        _configure(before)


def own_cache_folder() -> Path | None:
    """The folder of `persistent_cache`, while that is in use."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    return Path(folder) if folder and Path(folder) == Path(_folder_name()) else None


def forget_entries(folder: Path, function: str) -> None:
    """Remove JAX's own entries for a function, with their marks."""
    for entry in folder.glob(f"jit_{function}-*-cache*"):
        with suppress(OSError):
            entry.unlink()


def _folder_name() -> str:
    return os.environ.get("FBKMR_CACHE", platformdirs.user_cache_dir("fbkmr_jax"))


def _cache_folder() -> Path | None:
    folder = _folder_name()
    try:
        return writable_folder(folder) if folder else None
    except DataError:  # a read-only home costs only compilation time
        return None


def _remove_cut_entries(folder: Path) -> None:
    """JAX writes an entry in place and never replaces it, so one cut short by a kill would fail for ever.

    Each is checked once, and then marked with its size and time.
    """
    with suppress(OSError):
        names = set(os.listdir(folder))
        for name in (name for name in names if _ENTRY.fullmatch(name)):
            with suppress(OSError):  # another process got there first
                found = (entry := folder / name).stat()
                mark = f"{name}-whole-{found.st_size}-{found.st_mtime_ns}"
                if mark in names:
                    continue
                if _is_whole(entry.read_bytes()):
                    (folder / mark).touch()
                else:
                    entry.unlink()


def _is_whole(entry: bytes) -> bool:
    try:
        if entry.startswith(_ZSTANDARD):  # JAX's choice where it is installed
            return bool(import_module("jax._src.compilation_cache").decompress_executable(entry))
        return bool(zlib.decompress(entry))
    except (ImportError, AttributeError):  # it cannot be checked here
        return True
    except Exception:  # each compression library has its own
        return False


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
