"""Running the sampler's pure functions: a chain to a core on a CPU, and vmapped batches on accelerators."""

import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from fbkmr_jax.runtime.compilation import compile_for
from fbkmr_jax.runtime.devices import Placement, free_memory, numerics
from fbkmr_jax.runtime.ordering import ordered, restored
from fbkmr_jax.runtime.programs import kept_program
from fbkmr_jax.runtime.workers import Workers

T = TypeVar("T")
CPU_BATCH_BYTES = 3e6  # XLA spreads a batch of larger factorisations over its threads, and can deadlock there


class Call(NamedTuple):
    """function(*own, *shared), for one chain. Calls that differ only in the values of `own` can be batched."""

    function: Callable[..., Any]
    own: tuple[Any, ...]
    shared: tuple[int | bool, ...]
    float32: bool
    memory: int


# A procedure yields the calls that it needs next and is sent their results, so that many can share a batch.
Procedure = Generator[list[Call], list[Any], T]

_executables: dict[Hashable, Any] = {}
_compiling: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)


def drive(procedures: Sequence[Procedure[T]], run: Callable[[list[Call]], list[Any]]) -> list[T]:
    """Step procedures side by side until all have returned."""
    finished: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(procedures)))
    while replies:
        asked = {}
        for number, reply in replies.items():
            try:
                asked[number] = procedures[number].send(reply)
            except StopIteration as stop:
                finished[number] = stop.value
        results = iter(run([call for calls in asked.values() for call in calls]) if asked else ())
        replies = {number: [next(results) for _ in calls] for number, calls in asked.items()}
    return [finished[number] for number in range(len(procedures))]


def run_calls(calls: list[Call], placement: Placement, workers: Workers) -> list[Any]:
    """The calls' results as NumPy arrays, in order."""
    alike = defaultdict(list)
    for number, call in enumerate(calls):
        batched = placement.is_batched(call.float32)
        alike[(call.function, _signature(call.own), call.shared, call.float32) if batched else None].append(number)
    results: dict[int, Any] = {}
    for key, numbers in alike.items():
        group = [calls[number] for number in numbers]
        if key is None:
            outcomes = list(workers.map(run_alone, [(call, placement) for call in group]))
        else:
            outcomes = _run_sharded(group, placement.devices(group[0].float32))
        results.update(zip(numbers, outcomes, strict=True))
    return [results[number] for number in range(len(calls))]


@cache
def jitted(function: Callable[..., Any], own: int, shared: int, batched: bool) -> Any:
    @wraps(function)
    def call(*arguments: Any) -> Any:
        return function(*restored(arguments))

    return jax.jit(jax.vmap(call, (0,) * own + (None,) * shared) if batched else call)


def run_alone(call: Call, placement: Placement) -> Any:
    return _execute(call, call.own, False, placement.devices(call.float32)[0])


def _run_sharded(calls: list[Call], devices: list[Any]) -> list[Any]:
    """Cut like calls into equal batches that fit in memory, and give each device its share."""
    room = max(1, min(map(free_memory, devices)) // (3 * calls[0].memory))
    if devices[0].platform == "cpu" and calls[0].memory > CPU_BATCH_BYTES:
        room = 1
    wanted = -(-len(calls) // len(devices))
    # Sizes are powers of two, padded with copies, so that few are compiled.
    size = min(2 ** (wanted - 1).bit_length(), 2 ** (room.bit_length() - 1))
    batches = [calls[start : start + size] for start in range(0, len(calls), size)]

    def run_share(share: int) -> list[Any]:
        results = []
        for batch in batches[share :: len(devices)]:
            padded = [call.own for call in batch] + [batch[0].own] * (size - len(batch))
            results.append(_execute(batch[0], jax.tree.map(lambda *a: np.stack(a), *padded), True, devices[share]))
        return results

    # Batched factorisations on several CPU devices at once can deadlock XLA's thread pool.
    with ThreadPoolExecutor(1 if devices[0].platform == "cpu" else len(devices)) as pool:
        shares = list(pool.map(run_share, range(len(devices))))
    stacked = (shares[number % len(devices)][number // len(devices)] for number in range(len(batches)))
    return [_unstack(result, i) for result, batch in zip(stacked, batches, strict=True) for i in range(len(batch))]


def _unstack(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda values: values[index], tree)


def _execute(call: Call, own: tuple[Any, ...], batched: bool, device: Any) -> Any:
    dtype = np.float32 if call.float32 else np.float64
    arguments = jax.tree.map(lambda leaf: _canonical(leaf, dtype), ordered((*own, *call.shared)))
    key = (call.function, _signature(arguments), batched, device)
    with numerics(device, call.float32):
        with _compiling[key]:  # so that threads wait for one compilation rather than repeat it
            if key not in _executables:
                function = jitted(call.function, len(own), len(call.shared), batched)

                def build() -> Any:
                    return compile_for(function.lower(*arguments), device.platform)

                _executables[key] = build() if batched else kept_program(call.function, key[1], device, build)
        result = _executables[key](*arguments)
        return jax.tree.map(lambda leaf: _canonical(leaf, np.float64), result)


def _canonical(leaf: Any, floats: type) -> np.ndarray:
    leaf = np.asarray(leaf)
    return leaf.astype({"f": floats, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype), copy=False)


def _signature(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
