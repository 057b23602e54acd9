"""One core against several, on a registry. Needs Linux.

A shared machine's speed drifts by more than the difference that is sought. So both fits run together and take turns of
a few seconds, the other one stopped, and each is charged only its own turns.
"""

import argparse
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import fbkmr_jax as fb
from benchmarks.common import SPAWN, quiet_fit, show
from benchmarks.scaling import REGISTRY

TURN_CORE_SECONDS = 4.0


def fit_on(cores: list[int], file: Path | None, ready: Any, done: Any) -> None:
    os.sched_setaffinity(0, cores)
    data = fb.simulate(REGISTRY, seed=1, design="registry") if file is None else fb.read_table(file)
    ready.send(None)
    ready.recv()
    found = quiet_fit(data).diagnostics()
    done.send((time.perf_counter(), found["timings"]))


class TimedFit:
    """A fit in its own process, which runs only during `take_turn`."""

    def __init__(self, cores: list[int], file: Path | None) -> None:
        self.cores, self.turns, self.result = len(cores), [], None
        (ready, childs_ready), (self.done, childs_done) = SPAWN.Pipe(), SPAWN.Pipe()
        process = SPAWN.Process(target=fit_on, args=(cores, file, childs_ready, childs_done))
        process.start()
        childs_ready.close()  # so that the child's failure ends the pipes
        childs_done.close()
        ready.recv()
        self.process = psutil.Process(process.pid)
        self.signal("suspend")
        ready.send(None)

    def signal(self, action: str) -> None:
        with suppress(psutil.NoSuchProcess):
            getattr(self.process, action)()
            for child in self.process.children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    getattr(child, action)()

    def take_turn(self) -> None:
        began = time.perf_counter()
        self.signal("resume")
        if self.done.poll(TURN_CORE_SECONDS / self.cores):
            self.result = self.done.recv()
        self.signal("suspend" if self.result is None else "kill")
        self.turns.append((began, time.perf_counter()))

    def seconds(self) -> dict[str, float]:
        """Its own time in all, and in each stage."""
        ended, timings = self.result
        stages = {name: spent for name, spent in timings.items() if name != "total"}
        edges = ended - timings["total"] + np.cumsum([0, *stages.values()])
        starts, ends = np.transpose(self.turns)
        own = np.clip(edges[:, None] - starts, 0, ends - starts).sum(1)
        return {"total": (ends - starts).sum(), **dict(zip(stages, np.diff(own), strict=True))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="Columns y, z1, ... and x1, ... Default: simulated births.")
    file, cores = parser.parse_args().file, sorted(os.sched_getaffinity(0))
    fits = [TimedFit(some, file) for some in (cores[:1], cores)]
    try:
        while running := [fit for fit in fits if fit.result is None]:
            for fit in running:
                fit.take_turn()
    finally:
        for fit in fits:
            fit.signal("kill")
    one, every = (pd.Series(fit.seconds()) for fit in fits)
    show(pd.DataFrame({"one core": one, f"{len(cores)} cores": every, "ratio": one / every}))


if __name__ == "__main__":
    main()
