"""Running the sampler's pure functions: a chain to a core on a CPU, and vmapped batches on accelerators."""

import gc
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cache, partial, wraps
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from fbkmr_jax.numerics.arrays import power_of_two
from fbkmr_jax.runtime.compilation import compile_for
from fbkmr_jax.runtime.devices import Placement, free_memory, numerics
from fbkmr_jax.runtime.held import Held, canonical, on_device, signature, stacked
from fbkmr_jax.runtime.lockstep import as_procedure, asker
from fbkmr_jax.runtime.ordering import ordered, restored
from fbkmr_jax.runtime.programs import kept_program
from fbkmr_jax.runtime.workers import Workers
from fbkmr_jax.sampling.pending import drawn
from fbkmr_jax.system.machine import mappings_used

T = TypeVar("T")
# Each program maps hundreds of pieces of memory, and XLA crashes once a process may map no more. Beyond this share of
# what it may, the programs are let go, to be loaded or compiled again when they are needed.
MOST_MAPPINGS = 0.75
CPU_BATCH_BYTES = 3e6  # XLA spreads a batch of larger factorisations over its threads, and can deadlock there


class Call(NamedTuple):
    """function(*own, *shared), for one chain. Calls that differ only in the values of `own` can be batched."""

    function: Callable[..., Any]
    own: tuple[Any, ...]  # any of them may be `Held`, and may contain `sampling.pending`'s random numbers
    shared: tuple[int | bool, ...]
    float32: bool
    memory: int
    factorises: bool = True


# A procedure yields the calls that it needs next and is sent their results, so that many can share a batch.
Procedure = Generator[list[Call], list[Any], T]

_executables: dict[Hashable, Any] = {}
_compiling: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)


def drive(procedures: Sequence[Procedure[T]], run: Callable[[list[Call]], list[Any]], in_step: bool = False) -> list[T]:
    """Step procedures side by side until all have returned.

    With `in_step`, the calls that they wait for between their yields, as they make their plans, share batches too.
    """
    finished: dict[int, T] = {}

    def step(number: int, reply: Any) -> list[Call]:
        try:
            return procedures[number].send(reply)
        except StopIteration as stop:
            finished[number] = stop.value
            return []

    replies: dict[int, Any] = dict.fromkeys(range(len(procedures)))
    while replies:
        steps = [partial(step, *each) for each in replies.items()]
        with ExitStack() as stack:
            waiting = [stack.enter_context(closing(as_procedure(each))) for each in steps if in_step]
            asked = drive(waiting, run) if in_step else [each() for each in steps]
        results = iter(run([call for calls in asked for call in calls]) if any(asked) else ())
        pairs = zip(replies, asked, strict=True)
        replies = {number: [next(results) for _ in calls] for number, calls in pairs if number not in finished}
    return [finished[number] for number in range(len(procedures))]


def run_calls(calls: list[Call], placement: Placement, workers: Workers) -> list[Any]:
    """The calls' results as NumPy arrays, in order."""
    if (ask := asker()) is not None:
        return ask(calls)
    alike = defaultdict(list)
    for number, call in enumerate(calls):
        batched = placement.is_batched(call.float32)
        key = (call.function, *map(signature, call.own), call.shared, call.float32) if batched else None
        alike[key].append(number)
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
def jitted(function: Callable[..., Any], axes: tuple[int | None, ...] | None) -> Any:
    """Mapped over these axes of its arguments, if there are any."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return function(*drawn(restored(arguments)))

    return jax.jit(call if axes is None else jax.vmap(call, axes))


def run_alone(call: Call, placement: Placement) -> Any:
    own, device = (
        (each.tree if isinstance(each, Held) else each for each in call.own),
        placement.devices(call.float32)[0],
    )
    with numerics(device, call.float32):
        arguments = canonical(ordered((*own, *call.shared)), np.float32 if call.float32 else np.float64)
        return canonical(_program(call.function, arguments, None, device)(*arguments), np.float64)


def _run_sharded(calls: list[Call], devices: list[Any]) -> list[Any]:
    """Cut like calls into equal batches that fit in memory, and give each device its share."""
    room = max(1, min(map(free_memory, devices)) // (3 * calls[0].memory + 1))
    if devices[0].platform == "cpu" and calls[0].factorises and calls[0].memory > CPU_BATCH_BYTES:
        room = 1
    # Sizes are powers of two, padded with copies, so that few are compiled.
    size = min(power_of_two(-(-len(calls) // len(devices))), 2 ** (room.bit_length() - 1))
    batches = [calls[start : start + size] for start in range(0, len(calls), size)]

    def run_share(share: int) -> list[list[Any]]:
        return [_run_batch(batch, size, devices[share]) for batch in batches[share :: len(devices)]]

    # Batched factorisations on several CPU devices at once can deadlock XLA's thread pool.
    if len(devices) == 1 or devices[0].platform == "cpu":
        shares = list(map(run_share, range(len(devices))))
    else:
        with ThreadPoolExecutor(len(devices)) as pool:
            shares = list(pool.map(run_share, range(len(devices))))
    return [
        result for number in range(len(batches)) for result in shares[number % len(devices)][number // len(devices)]
    ]


def _run_batch(calls: list[Call], size: int, device: Any) -> list[Any]:
    """Nothing passes between the host and the device but here and in `on_device`, whatever the size."""
    first = calls[0]
    floats, columns = (
        np.float32 if first.float32 else np.float64,
        zip(*(c.own for c in calls + [first] * (size - len(calls))), strict=True),
    )

    def sent(tree: Any) -> Any:
        return jax.device_put(canonical(ordered(tree), floats), device)

    def placed(members: tuple[Any, ...]) -> tuple[Any, int | None]:
        if isinstance(members[0], Held):
            return on_device(members, device, floats)
        return (sent(stacked(members)), 0) if size > 1 else (sent(members[0]), None)

    with numerics(device, first.float32):
        arguments, axes = zip(*map(placed, columns), *((sent(each), None) for each in first.shared), strict=True)
        batched = 0 in axes
        program = _program(first.function, arguments, axes if batched else None, device)
        result = canonical(jax.device_get(program(*arguments)), np.float64)
    return [jax.tree.map(itemgetter(i), result) if batched else result for i in range(len(calls))]


def _program(function: Callable[..., Any], arguments: tuple[Any, ...], axes: Any, device: Any) -> Any:
    key = (function, signature(arguments), axes, device)

    def build() -> Any:
        return compile_for(jitted(function, axes).lower(*arguments), device.platform)

    with _compiling[key]:  # so that threads wait for one compilation rather than repeat it
        if (program := _executables.get(key)) is None:
            if mappings_used() > MOST_MAPPINGS:
                _executables.clear()
                jax.clear_caches()
                gc.collect()
            program = _executables[key] = kept_program(function, key[1], device, build) if axes is None else build()
    return program
