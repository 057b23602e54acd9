"""Compiled CPU programs, kept on disk under the names of their functions and arguments.

JAX's own cache is keyed by the lowered program, so a new process must still trace it, which takes longer than a small
fit's chains. Here the package's source stands in for the trace, so only programs made of its own code are kept.
"""

import hashlib
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from numpyro.distributions import Distribution

from fbkmr_jax.errors import DataError
from fbkmr_jax.runtime.compilation import forget_entries, own_cache_folder
from fbkmr_jax.system.files import atomic_path

KNOWN_CODE = ("fbkmr_jax.", "numpyro.", "builtins")
TRACED = ("numerics", "families", "inference", "model", "runtime", "sampling", "solvers")
CPU_INFO = Path("/proc/cpuinfo")
CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "CPU implementer", "CPU part", "Features", "cpu", "isa")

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
        payload, trees = pickle.loads(_checked(path.read_bytes()))
        _prepare_lapack()
        return serialize_executable.deserialize_and_load(payload, trees[0], trees[1], device.client, [device])
    # XLA writes out a program that it has loaded without its machine code, so JAX must compile this one afresh.
    forget_entries(folder, function.__name__)
    _watch_cache()
    _local.from_cache = False
    program = build()
    if _local.from_cache:  # another process has just compiled it, and keeps it
        return program
    with suppress(DataError, pickle.PicklingError, ValueError), atomic_path(path) as temporary:
        payload, *trees = serialize_executable.serialize(program)
        content = pickle.dumps((payload, trees))
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
    return program


def _checked(kept: bytes) -> bytes:
    """The content after its checksum. Damaged machine code would load, and then crash."""
    checksum, content = kept[:32], kept[32:]
    if hashlib.sha256(content).digest() != checksum:
        raise ValueError("damaged")
    return content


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
    return f"{digest.hexdigest()} {versions} {sys.version} {_processor()} {os.environ.get('XLA_FLAGS')}"


def _processor() -> str:
    """XLA's own mark of what it compiles for, and all that the system says of the processor's model and features."""
    features = np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    described = {platform.machine(), *(name for name, has in features.items() if has)}
    with suppress(Exception):  # JAX does not promise this
        topology = import_module("jax._src.lib").xla_client.get_topology_for_devices(jax.devices("cpu")[:1])
        described.add(str(topology.fingerprint()))
    try:
        lines = CPU_INFO.read_text(errors="replace").splitlines()
        described |= {line for line in lines if line.partition(":")[0].strip() in CPU_FIELDS}
    except OSError:
        described.add(platform.processor())
    return str(sorted(described))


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
