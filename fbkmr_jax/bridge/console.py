"""Standard error is a pipe, which R copies to its console. Progress should suit the console, and not the pipe."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any, TextIO, cast


class _Console:
    def __init__(self, pipe: TextIO, watched: bool, encoding: str) -> None:
        self._pipe, self._watched, self.encoding = pipe, watched, encoding

    def isatty(self) -> bool:
        return self._watched

    def __getattr__(self, name: str) -> Any:
        return getattr(self._pipe, name)


@contextmanager
def shown_on(watched: bool = False, width: int = 80, unicode: bool = True) -> Iterator[None]:
    """Within this block, standard error says that it is such a console. A log is not `watched`."""
    if watched:
        os.environ.update(COLUMNS=str(width), LINES="24")  # a pipe has no size, so these are asked
    with redirect_stderr(cast(TextIO, _Console(sys.stderr, watched, "utf-8" if unicode else "ascii"))):
        yield
