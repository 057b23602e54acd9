"""One core against several, on a registry. Needs Linux.

A shared machine's speed drifts by more than the difference that is sought. So the fits take turns of a few seconds,
the others stopped, and each is charged only its own turns. Cores may also slow each other down. With --ceiling, a
separate one-core fit on every core at once shows the ratio that a perfectly parallel program would get.
"""

import argparse
import os
import tempfile
import time
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import fbkmr_jax as fb
from benchmarks.common import SPAWN, quiet_fit, show
from benchmarks.scaling import REGISTRY

TURN_CORE_SECONDS = 4.0


def fit_on(cores: list[int], file: Path | None, cache: str, ready: Any, done: Any) -> None:
    os.sched_setaffinity(0, cores)
    os.environ["FBKMR_CACHE"] = cache  # its own, or one fit would compile for the others
    data = fb.simulate(REGISTRY, seed=1, design="registry") if file is None else fb.read_table(file)
    ready.send(None)
    ready.recv()
    found = quiet_fit(data).diagnostics()
    done.send((time.perf_counter(), found["timings"]))


class TimedFit:
    """A fit in its own process, which runs only in its turns."""

    def __init__(self, cores: list[int], file: Path | None) -> None:
        self.cores, self.turns, self.result = len(cores), [], None
        self.cache = tempfile.TemporaryDirectory()
        (ready, childs_ready), (self.done, childs_done) = SPAWN.Pipe(), SPAWN.Pipe()
        process = SPAWN.Process(target=fit_on, args=(cores, file, self.cache.name, childs_ready, childs_done))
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

    def end_turn(self, began: float) -> None:
        if self.done.poll():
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


def take_turn(team: list[TimedFit]) -> None:
    running, began = [fit for fit in team if fit.result is None], time.perf_counter()
    for fit in running:
        fit.signal("resume")
    if running:
        wait([fit.done for fit in running], TURN_CORE_SECONDS / running[0].cores)
    for fit in running:
        fit.end_turn(began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="Columns y, z1, ... and x1, ... Default: simulated births.")
    parser.add_argument("--ceiling", action="store_true", help="Also time a one-core fit on every core at once.")
    given, cores = parser.parse_args(), sorted(os.sched_getaffinity(0))
    layouts = {"one core": [cores[:1]], "all cores": [cores]}
    if given.ceiling:
        layouts["one each"] = [[core] for core in cores]
    teams = {name: [TimedFit(some, given.file) for some in layout] for name, layout in layouts.items()}
    fits = [fit for team in teams.values() for fit in team]
    try:
        while any(fit.result is None for fit in fits):
            for team in teams.values():
                take_turn(team)
    finally:
        for fit in fits:
            fit.signal("kill")
    table = pd.DataFrame({name: pd.DataFrame(fit.seconds() for fit in team).mean() for name, team in teams.items()})
    table["ratio"] = table["one core"] / table["all cores"]
    if given.ceiling:
        table["ceiling"] = len(cores) * table["one core"] / table["one each"]
    show(table)


if __name__ == "__main__":
    main()
