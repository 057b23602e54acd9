"""Handing tasks to this machine's cores, or to a user's executor."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from fbkmr_jax.errors import DataError
from fbkmr_jax.system.machine import cores
from fbkmr_jax.text.messages import option

__all__ = ["ExecutorWorkers", "RemoteWorkers", "Workers", "cores", "local_workers", "one_blas_thread"]

_local = threading.local()


class Workers:
    """Runs tasks in the calling thread. Subclasses spread them out."""

    count = 1

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """function(*task) for each task, in order. Tasks are made only shortly before they are needed."""
        for task in tasks:
            if (stop := getattr(_local, "stop", None)) and stop.is_set():
                raise KeyboardInterrupt
            yield function(*task)

    def free_memory(self) -> None:
        """Give up what idle workers hold. Later tasks still run, perhaps more slowly."""


class ExecutorWorkers(Workers):
    """A Dask client or a `concurrent.futures` executor."""

    def __init__(self, executor: Any, count: int) -> None:
        self.executor, self.count = executor, count

    def submit(self, function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
        return self.executor.submit(function, *task)

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        running: deque[Any] = deque()
        try:
            for task in tasks:
                running.append(self.submit(function, task))
                if len(running) >= self.backlog():
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            for future in running:
                self.abandon(future)

    def abandon(self, future: Any) -> None:
        future.cancel()

    def backlog(self) -> int:
        return 4 * self.count


class RemoteWorkers(ExecutorWorkers):
    """Workers in other processes. A task carries its own rows, so a scheduler can redo it anywhere."""

    def __init__(self, executor: Any) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise DataError("executor must be a Dask client or a concurrent.futures executor.")
        context = getattr(executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise DataError(
                "The executor forks its workers, which deadlocks JAX. "
                'Create it with mp_context=multiprocessing.get_context("spawn").'
            )
        self.dask = hasattr(executor, "nthreads")
        super().__init__(executor, getattr(executor, "_max_workers", 1))

    def submit(self, function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
        options = {"pure": False} if self.dask else {}
        return self.executor.submit(_RemoteTask(function, task).run, **options)

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        try:
            yield from super().map(function, tasks)
        except Exception as error:
            if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":  # Dask is optional
                raise
            raise DataError(
                "The executor gave up on a task whose workers died, as happens when they run out of memory or time. "
                f"Give each worker more, or use more {option('subsets')}. With the same subsets, the same call resumes "
                f"from its {option('checkpoint')} folder, if it had one."
            ) from error

    def backlog(self) -> int:
        if self.dask:  # a batch queue's workers come and go
            self.count = max(1, sum(self.executor.nthreads().values()))
        return max(16, super().backlog())


class _RemoteTask:
    """Hides the arguments from Dask, which would otherwise take apart and rebuild their containers."""

    def __init__(self, function: Callable[..., Any], task: tuple[Any, ...]) -> None:
        self.function, self.task = function, task

    def run(self) -> Any:
        with one_blas_thread():
            return self.function(*self.task)


@contextmanager
def local_workers(count: int) -> Iterator[ExecutorWorkers]:
    """Threads, which share one compilation and need no start-up: XLA and NumPy release the GIL as they work."""
    stop = threading.Event()
    pool = ThreadPoolExecutor(count, "fbkmr", initializer=lambda: setattr(_local, "stop", stop))
    with one_blas_thread():
        try:
            yield ExecutorWorkers(pool, count)
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


class _BlasLimit:
    """The limit is the whole process's, so the last of several overlapping users lifts it."""

    lock = threading.Lock()
    users = 0
    limiter: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, since its threads fight XLA's and the workers'."""
    with _BlasLimit.lock:
        if not _BlasLimit.users:
            _BlasLimit.limiter = _controller().limit(limits=1, user_api="blas")
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if not _BlasLimit.users:
                _BlasLimit.limiter.restore_original_limits()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (JAX's LAPACK is SciPy's, and must be loaded to be found)

    return ThreadpoolController()
