"""Real analyses, timed beside an earlier release that is taken from git.

Each run is a new process that imports the package, fits with defaults, and computes the PIPs and effects. A job runs
with an empty compilation cache and, unless it is long, again with the cache which that filled. The release's results
are kept in `benchmarks/runs`, so the same command resumes; remove them on another machine.

The public data is not part of the project: give the folder that holds it (see `benchmarks.public_data`).
"""

import argparse
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.common import RUNS, show
from benchmarks.jobs import JOBS, Job, Sources

RELEASE = "e93d9a9"
ROOT = Path(__file__).parents[1]
PROGRAM = """
import json, os, pickle, sys, time
with open(sys.argv[1], "rb") as file:
    data, options, cores, report = pickle.load(file)
if cores and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
import fbkmr_jax as fb
fit = fb.fit(data, progress=False, **options)
pips, effects = fit.pips(), fit.single_exposure_effects(others=0.5)
found = {name: table[name].tolist() for table, names in ((pips, "pip mcse"), (effects, "estimate sd"))
         for name in names.split()}
began = time.perf_counter()
if report:
    fit.report(sys.argv[1] + ".html")
print(json.dumps(found | {"diagnostics": fit.diagnostics(), "report": time.perf_counter() - began}, default=str))
"""


def run(source: Path, job: Job, cache: Path, limit: float = np.inf) -> dict[str, Any]:
    """One new process: its results, its seconds, and the most memory that it and its workers held together."""
    settings = {"PYTHONPATH": str(source), "FBKMR_CACHE": str(cache)}
    with (
        tempfile.TemporaryDirectory() as scratch,
        tempfile.TemporaryFile("w+") as output,
        tempfile.TemporaryFile("w+") as log,
    ):
        pd.to_pickle((job.data, job.options, job.cores, job.report), task := Path(scratch, "job.pickle"))
        began, gigabytes, cpu = time.perf_counter(), 0.0, sum(os.times()[2:4])
        command = [sys.executable, "-c", PROGRAM, str(task)]
        process = psutil.Popen(command, env=os.environ | settings, cwd=source, stdout=output, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                gigabytes = max(gigabytes, sum(one.memory_info().rss for one in family) / 1e9)
                if time.perf_counter() - began > limit:
                    for one in family:
                        one.kill()
                    return {"seconds": limit, "GB": gigabytes, "stopped": True}
            time.sleep(0.05)
        seconds = time.perf_counter() - began
        output.seek(0), log.seek(0)
        if process.returncode:
            raise RuntimeError(log.read()[-3000:])
        found = json.loads(output.read())
        return found | {"seconds": seconds - found["report"], "cpu": sum(os.times()[2:4]) - cpu, "GB": gigabytes}


def runs(source: Path, job: Job, limit: float) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        cold = run(source, job, Path(scratch), limit)
        return (cold if job.long else run(source, job, Path(scratch), limit)) | {"cold": cold["seconds"]}


def kept_release(name: str, registry: Path | None, commit: str = RELEASE) -> Path:
    own_data = f"_{registry.stem}" if name == "registry" and registry else ""
    return RUNS / f"everyday_{commit}_{name}{own_data}.json"


def run_release(commit: str, job: Job, limit: float, kept: Path) -> dict[str, Any]:
    if not kept.exists():
        with tempfile.TemporaryDirectory() as folder:
            archive = Path(folder, "release.tar")
            subprocess.run(["git", "archive", "-o", archive, commit, "fbkmr_jax"], cwd=ROOT, check=True)
            with tarfile.open(archive) as files:
                files.extractall(folder, filter="data")
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.write_text(json.dumps(runs(Path(folder), job, limit)))
    return json.loads(kept.read_text())


def compare(release: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    stopped = "stopped" in release or "stopped" in now
    row = {"times": np.nan if stopped else release["seconds"] / now["seconds"]}
    for who, found in (("release", release), ("now", now)):
        row |= {f"{who}, s": found["seconds"], f"{who}, empty cache": found["cold"], f"{who}, GB": found["GB"]}
        row |= {f"{who}, report": found.get("report", np.nan)}
        row |= {f"{who} converged": "stopped" if "stopped" in found else found["diagnostics"]["converged"]}
    if stopped:
        return row

    def gap(column: str) -> np.ndarray:
        return np.abs(np.subtract(release[column], now[column]))

    # No error is given for an effect, so both are taken at their smallest ESS.
    errors = [np.array(fit["sd"]) / np.sqrt(fit["diagnostics"]["min_ess_bulk"]) for fit in (release, now)]
    return row | {
        "worst z of a PIP": np.max(gap("pip") / (np.hypot(release["mcse"], now["mcse"]) + 1e-12)),
        "of an effect": np.max(gap("estimate") / (np.hypot(*errors) + 1e-12)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--registry", type=Path, help="a Python file with registry(), in place of simulated births")
    parser.add_argument("--release", default=RELEASE, help="the commit to compare with")
    parser.add_argument("--release-only", action="store_true")
    parser.add_argument("--limit", type=float, default=600, help="the seconds after which a run is stopped")
    options, rows = parser.parse_args(), {}
    for name in options.jobs:
        job = JOBS[name](Sources(options.folder, options.registry))
        release = run_release(
            options.release, job, options.limit, kept_release(name, options.registry, options.release)
        )
        if not options.release_only:
            rows[name] = compare(release, runs(ROOT, job, options.limit))
            print(name, rows[name], file=sys.stderr)
    show(pd.DataFrame(rows).T.infer_objects())


if __name__ == "__main__":
    main()
