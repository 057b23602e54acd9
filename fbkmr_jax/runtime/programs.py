"""Compiled CPU programs, kept on disk under the names of their functions and arguments.

JAX's own cache is keyed by the lowered program, so a new process must still trace it, which takes longer than a small
fit's chains. Here the package's source stands in for the trace, so only programs made of its own code are kept.
"""

import hashlib
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from numpyro.distributions import Distribution

from fbkmr_jax.errors import DataError
from fbkmr_jax.files import atomic_path
from fbkmr_jax.runtime.compilation import own_cache_folder

KNOWN_CODE = ("fbkmr_jax.", "numpyro.", "builtins")
TRACED = ("arrays.py", "families", "inference", "model", "runtime", "sampling", "solvers")

_local = threading.local()


def kept_program(function: Callable[..., Any], signature: Any, device: Any, build: Callable[[], Any]) -> Any:
    """The program for arguments with this (tree, shapes), from disk or else from `build`."""
    folder = own_cache_folder()
    if (
        folder is None
        or device.platform != "cpu"
        or not all(m.startswith(KNOWN_CODE) for m in _modules(function, signature[0]))
    ):
        return build()
    name = f"{_setting()} {function.__module__} {function.__qualname__} {signature} {device.id} {jax.device_count()}"
    path = folder / f"{hashlib.sha256(name.encode()).hexdigest()}.program"
    with suppress(Exception):  # absent or damaged: each library has its own error, and building it again mends all
        payload, trees = pickle.loads(path.read_bytes())
        _prepare_lapack()
        return serialize_executable.deserialize_and_load(payload, trees[0], trees[1], device.client, [device])
    _watch_cache()
    _local.from_cache = False
    program = build()
    if _local.from_cache:  # XLA writes out a program that it has loaded without its machine code
        return program
    with suppress(DataError, pickle.PicklingError, ValueError), atomic_path(path) as temporary:
        payload, *trees = serialize_executable.serialize(program)
        temporary.write_bytes(pickle.dumps((payload, trees)))
    return program


def _modules(function: Callable[..., Any], tree: Any) -> Iterator[str]:
    """Those of the function, and of every class in the arguments."""
    yield function.__module__
    nodes = [tree]
    while nodes:
        nodes.extend((node := nodes.pop()).children())
        if (data := node.node_data()) is not None:
            # One that is still a distribution flattens in its own way, perhaps in an order of this process's.
            yield "" if issubclass(data[0], Distribution) else data[0].__module__
            static = jax.tree.leaves(data[1], is_leaf=lambda part: hasattr(part, "_fields"))
            yield from (getattr(part, "__module__", None) or type(part).__module__ for part in static)


@cache
def _setting() -> str:
    """All else that a program depends on. A home folder may be shared by machines with different processors."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for part in TRACED:
        for file in sorted((root / part).rglob("*.py")) or [root / part]:
            digest.update(file.read_bytes())
    versions = [version(name) for name in ("jax", "jaxlib", "numpyro", "optax", "scipy")]
    processor = sorted(name for name, has in np._core._multiarray_umath.__cpu_features__.items() if has)  # type: ignore[attr-defined]
    return f"{digest.hexdigest()} {versions} {sys.version} {processor} {os.environ.get('XLA_FLAGS')}"


@cache
def _watch_cache() -> None:
    def note(event: str, **_: Any) -> None:
        if event.endswith("/cache_hits"):
            _local.from_cache = True

    jax.monitoring.register_event_listener(note)


@cache
def _prepare_lapack() -> None:
    """JAX links to LAPACK only when it first lowers a call to it, and a loaded program would crash without."""
    jax.jit(lambda matrix: jax.lax.linalg.cholesky(matrix, symmetrize_input=False)).trace(np.eye(2)).lower(
        lowering_platforms=("cpu",)
    )
