"""The conversation with R.

R writes a line of JSON on standard input that names a folder, where it has left a call and its arguments. The answer
is a line for each warning, and then one that says "value" (left in the same folder) or "error". Progress goes to
standard error. The end of standard input ends the process at once: that is how R interrupts it, and it also follows
from R's death.
"""

import json
import os
import queue
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, TextIO

import psutil

import fbkmr_jax as fb
from fbkmr_jax.bridge import wire
from fbkmr_jax.bridge.calls import CALLS
from fbkmr_jax.bridge.console import shown_on
from fbkmr_jax.text.messages import speaking

PROTOCOL = 2  # as in r/R/python.R
Connect = Callable[[str | None], AbstractContextManager[Any]]
Send = Callable[[dict[str, Any]], None]


def serve(connect: Connect) -> None:
    """Answer R until it hangs up. `connect` turns the address of a scheduler into an executor."""
    # The two pipes move aside, so that nothing else, here or in a worker, can read or write on them.
    requests, replies = open(os.dup(0), encoding="utf-8"), open(os.dup(1), "w", encoding="utf-8")  # noqa: SIM115
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(sys.stderr.fileno(), 1)
    waiting: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting), daemon=True).start()
    shelf = wire.Shelf()
    while True:
        answer(
            json.loads(waiting.get()), shelf, connect, lambda event: print(json.dumps(event), file=replies, flush=True)
        )


def answer(request: dict[str, Any], shelf: wire.Shelf, connect: Connect, send: Send) -> None:
    """Carry out one request. Whatever goes wrong is sent as an event, and the next request can follow."""

    said = set()

    def warn(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := str(message)) not in said:  # each fit of a pool has the same to say
            said.add(text)
            send({"event": "warning", "kind": "fit" if isinstance(message, fb.FitWarning) else "python", "text": text})

    with speaking("r"), warnings.catch_warnings(), shown_on(**request.get("console", {})):
        warnings.simplefilter("always", fb.FitWarning)
        warnings.showwarning = warn
        try:
            _carry_out(request, shelf, connect)
        except fb.DataError as error:
            send({"event": "error", "kind": "data", "text": str(error)})
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
            send({"event": "error", "kind": "python", "text": text, "traceback": traceback.format_exc()})
        else:
            send({"event": "value"})


def _carry_out(request: dict[str, Any], shelf: wire.Shelf, connect: Connect) -> None:
    if request.get("protocol") != PROTOCOL:
        raise fb.DataError(
            f"The R package fbkmrjax does not match fbkmr_jax {fb.__version__}. Install both from the same release."
        )
    os.chdir(wire.path(request["directory"]))
    folder = Path(wire.path(request["folder"]))
    arguments = wire.read(folder, shelf)
    keywords = arguments[-1] if request["call"] == "function" else {}
    address = keywords.get("executor")
    with connect(address if isinstance(address, str) else None) as executor:
        if executor is not None:
            keywords["executor"] = executor
        wire.write(CALLS[request["call"]](*arguments), folder, shelf)


def _listen(requests: TextIO, waiting: "queue.SimpleQueue[str]") -> None:
    with suppress(OSError):  # a connection that was reset has ended too
        for line in requests:
            waiting.put(line)
    for worker in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            worker.terminate()
    os._exit(0)
