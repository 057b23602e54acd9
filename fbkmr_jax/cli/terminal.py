"""What the command says and how it ends: plain messages, exit codes, and streams that cannot lose a fit."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache
from typing import Any, TextIO

from fbkmr_jax.errors import DataError
from fbkmr_jax.text.messages import speaking

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class ForgivingStream:
    """A text stream that outlives its reader, and spells out what its encoding lacks."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        encoding = getattr(self.stream, "encoding", None) or "utf-8"
        with self._forgiving():
            self.stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._forgiving():
            self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error
            # Python flushes once more as it exits, and would fail again.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self.stream.fileno())


def show(text: str) -> None:
    """Print a result on standard output."""
    print(_printable(text), flush=True)


def say(text: str) -> None:
    """Print progress, a warning or an error on standard error."""
    print(_printable(text), file=sys.stderr, flush=True)


@contextmanager
def plain_terminal() -> Iterator[None]:
    """Run a command so that bad input, Ctrl-C and warnings each come out as one plain message."""
    warn_once = cache(lambda text: say(f"Warning: {text}"))  # several tables may have one cause
    with open(os.devnull, "w") as nowhere:  # for a stream that was closed from the start
        out, err = (ForgivingStream(stream or nowhere) for stream in (sys.stdout, sys.stderr))
        with redirect_stdout(out), redirect_stderr(err), warnings.catch_warnings(), speaking("shell"):
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            try:
                yield
            except DataError as error:
                say(f"Error: {error}")
                sys.exit(BAD_INPUT)
            except MemoryError:
                say("Error: The memory ran out. Use more --subsets, a smaller --max-rank, or a larger machine.")
                sys.exit(FAILED)
            except KeyboardInterrupt as interrupt:
                say(f"\n{str(interrupt) or 'Stopped.'}")
                sys.exit(INTERRUPTED)
            # A reader that has had enough, as `head` does, is no failure. A full disk is one.
            if out.failure is not None and not isinstance(out.failure, BrokenPipeError):
                say(f"Error: Cannot print the tables: {out.failure.strerror}. The files were written all the same.")
                sys.exit(FAILED)


def _printable(text: str) -> str:
    """Column names come from files, and must not drive the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
