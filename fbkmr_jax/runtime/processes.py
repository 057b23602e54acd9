"""Worker processes on this machine, for many short tasks whose Python would keep threads waiting for the GIL."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from importlib import import_module
from itertools import chain
from typing import Any

import psutil

from fbkmr_jax.runtime.workers import ExecutorWorkers, Workers, one_blas_thread

ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "PJRT_NPROC": "1",  # XLA's own threads would spin on the other workers' cores
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",  # compiled programs are no leak
}


class ProcessWorkers(ExecutorWorkers):
    """If a process is lost, as to the system's memory guard, or all are ended, `fallback` does the rest."""

    def __init__(self, executor: Any, count: int, fallback: Workers) -> None:
        super().__init__(executor, count)
        self.fallback, self.ended = fallback, False

    def free_memory(self) -> None:
        self.ended = True
        self.executor.shutdown(kill_workers=True)

    def submit(self, function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
        return self.executor.submit(_run, function, task)

    def backlog(self) -> int:
        return 16 * self.count

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        if self.ended:
            yield from self.fallback.map(function, tasks)
            return
        tasks, unanswered = iter(tasks), deque[tuple[Any, ...]]()

        def remembered() -> Iterator[tuple[Any, ...]]:
            for task in tasks:
                unanswered.append(task)
                yield task

        try:
            for result in super().map(function, remembered()):
                unanswered.popleft()
                yield result
        except (BrokenExecutor, pickle.PicklingError):
            yield from self.fallback.map(function, chain(unanswered, tasks))

    def abandon(self, future: Any) -> None:
        """Left to the pool's shutdown, which cannot cope with cancelled futures."""


@contextmanager
def process_workers(count: int, module: str, fallback: Workers) -> Iterator[Workers]:
    """Processes that begin at once to import `module`, or `fallback` where none can be started."""
    pool = _start_pool(count, module)
    try:
        yield fallback if pool is None else ProcessWorkers(pool, count, fallback)
    finally:
        if pool is not None:
            pool.shutdown(kill_workers=True)


def _start_pool(count: int, module: str) -> Any:
    # Unlike multiprocessing's, loky's processes do not run the user's script again.
    from loky import ProcessPoolExecutor

    if multiprocessing.current_process().daemon:  # and so may have no children
        return None
    try:
        pool = ProcessPoolExecutor(count, initializer=_prepare, initargs=(os.getpid(), module), env=ENVIRONMENT)
        pool.submit(int)
    except (OSError, NotImplementedError):  # a sandbox without semaphores
        return None
    return pool


def _prepare(parent: int, module: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_end_with, args=(psutil.Process(parent),), daemon=True).start()
    # A worker waits for each result anyway. JAX reads this from no environment variable.
    import_module("jax").config.update("jax_cpu_enable_async_dispatch", False)
    import_module(module)


def _end_with(parent: psutil.Process) -> None:
    """A killed fit must leave nothing running that could still write to its checkpoint."""
    try:
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    finally:
        os._exit(1)


def _run(function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    from fbkmr_jax.runtime.compilation import persistent_cache  # not above, where JAX would delay `_prepare`

    with persistent_cache(), one_blas_thread():
        return function(*task)
