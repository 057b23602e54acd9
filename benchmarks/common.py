"""What the benchmarks share: quiet fits, fresh processes, and resumable batches."""

import argparse
import json
import multiprocessing
import os
import resource
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import fbkmr_jax as fb

RUNS = Path(__file__).parent / "runs"
SPAWN = multiprocessing.get_context("spawn")


def quiet_fit(data: pd.DataFrame, covariates: str | None = None, **options: Any) -> "fb.Fit":
    """Fit simulated data: y on its z columns, and its x columns or a formula. Warnings stay in the diagnostics."""
    exposures, x = ([name for name in data if name.startswith(letter)] for letter in "zx")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FitWarning)
        return fb.fit(data, "y", exposures, covariates or x, progress=False, **options)


def peak_gigabytes(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


@contextmanager
def watched_memory() -> Iterator[list[float]]:
    """Gigabytes in this process and its workers together, each second, and at the end this process's own peak."""
    seen, stop, own = [], threading.Event(), psutil.Process()

    def watch() -> None:
        while not stop.wait(1):
            with suppress(psutil.NoSuchProcess):
                seen.append(sum(process.memory_info().rss for process in (own, *own.children(recursive=True))) / 1e9)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield seen
    finally:
        stop.set()
        seen.append(peak_gigabytes())


def best_seconds(function: Callable[[], Any], repeats: int = 7) -> float:
    function()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def cholesky_milliseconds() -> float:
    """This machine's yardstick: a 1000 x 1000 Cholesky factorisation on one core."""
    from scipy.linalg import cholesky
    from threadpoolctl import threadpool_limits

    matrix = np.eye(1000) + 0.5
    with threadpool_limits(1):
        return 1000 * best_seconds(lambda: cholesky(matrix, lower=True))


def in_new_process(function: Callable[..., Any], *arguments: Any, cores: int | None = None) -> Any:
    """Call a function where nothing has been compiled or allocated yet, optionally on fewer cores."""
    with ProcessPoolExecutor(1, SPAWN, _take_cores, (cores,)) as pool:
        return pool.submit(function, *arguments).result()


def run_batch(function: Callable[..., list[dict]], cases: Iterable[dict], log: Path) -> pd.DataFrame:
    """Run function(**case) for each case that the log lacks, a process to a core, and return every case's rows."""
    log.parent.mkdir(parents=True, exist_ok=True)
    done = {}
    for line in log.read_text().splitlines() if log.exists() else ():
        if line.endswith("]]"):  # a killed run can leave half a line
            key, [rows] = json.loads(line)
            done[key] = rows
    wanted = {json.dumps(case, sort_keys=True): case for case in cases}
    free = SPAWN.Queue()
    for core in (cores := _cores()):
        free.put(core)
    with ProcessPoolExecutor(len(cores), SPAWN, _take_own_core, (free,)) as pool, log.open("a") as file:
        running = {pool.submit(function, **case): key for key, case in wanted.items() if key not in done}
        for count, future in enumerate(as_completed(running), 1):
            done[running[future]] = future.result()
            print("\n" + json.dumps([running[future], [future.result()]], default=float), end="", file=file, flush=True)
            print(f"\r{count} of {len(running)}", end="", file=sys.stderr)
    print(file=sys.stderr)
    return pd.DataFrame([case | row for key, case in wanted.items() for row in done[key]])


def run_cases(description: str | None, *cases: Callable[[], None]) -> None:
    """Run the functions that the command line names, or all of them."""
    named = {case.__name__: case for case in cases}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", nargs="+", choices=named, default=list(named))
    for name in parser.parse_args().cases:
        named[name]()


def show(table: pd.DataFrame) -> None:
    print(table.to_string(float_format=lambda value: f"{value:.4g}"), end="\n\n", flush=True)


def _cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


def _take_cores(count: int | None) -> None:
    if count is not None:
        os.sched_setaffinity(0, _cores()[:count])


def _take_own_core(free: Any) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {free.get()})
