"""Letting plain code, such as a planner's, yield the calls that it waits for, so that they too can share a batch.

The code runs on a thread of its own, but only while its caller waits. So nothing runs at once, and no order is left to
chance.
"""

import functools
import sys
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Future
from contextlib import nullcontext
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, TypeVar

__all__ = ["as_procedure", "asker", "cached_property"]

T = TypeVar("T")
_local = threading.local()


def asker() -> Callable[[list[Any]], list[Any]] | None:
    """Within `as_procedure`, what yields some calls and returns their results."""
    return getattr(_local, "ask", None)


def as_procedure(task: Callable[[], T]) -> Generator[list[Any], list[Any], T]:
    asked, replies, outcome = SimpleQueue[list[Any] | None](), SimpleQueue[list[Any] | None](), Future[T]()

    def ask(calls: list[Any]) -> list[Any]:
        asked.put(calls)
        if (results := replies.get()) is None:
            raise KeyboardInterrupt  # another task has failed, or the user has stopped them all
        return results

    def work() -> None:
        _local.ask = ask
        try:
            outcome.set_result(task())
        except BaseException as error:
            outcome.set_exception(error)
        asked.put(None)

    thread = threading.Thread(target=work, name="fbkmr", daemon=True)
    thread.start()
    try:
        while (calls := asked.get()) is not None:
            replies.put((yield calls))
    finally:
        replies.put(None)
        thread.join()
    return outcome.result()


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Before Python 3.12 all instances share a lock, which a task must not hold while it waits for the others."""

        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            self.lock = nullcontext()
