"""The everyday analyses, timed beside an earlier release that is taken from git.

Each run is a new process that imports the package, fits with defaults, and computes the PIPs and effects. Today's
code runs twice: with an empty compilation cache, and with the cache which that filled. The release runs once, and is
credited with all the time that it logged as compiling. Its results are kept in `benchmarks/runs`. A release that is
named with --release runs twice, as today's code does, and is never kept.

The public data is not part of the project: give the folder that holds it (see `benchmarks.public_data`).
"""

import argparse
import json
import os
import re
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
from benchmarks.public_data import COVARIATES, GROUPS, METALS

RELEASE = "c468e86"
ROOT = Path(__file__).parents[1]
DEFAULT_JOBS = ("one_cycle", "all_cycles", "niehs2", "telomere", "niehs1", "registry")
JOBS = (*DEFAULT_JOBS, "unlogged")
PROGRAM = """
import json, pickle, sys
import fbkmr_jax as fb
with open(sys.argv[1], "rb") as file:
    data, options = pickle.load(file)
fit = fb.fit(data, progress=False, **options)
pips, effects = fit.pips(), fit.single_exposure_effects(others=0.5)
found = {name: table[name].tolist() for table, names in ((pips, "pip mcse"), (effects, "estimate sd"))
         for name in names.split()}
print(json.dumps(found | {"diagnostics": fit.diagnostics()}, default=str))
"""


def everyday_job(folder: Path, cycle: int | None) -> tuple[pd.DataFrame, dict[str, Any]]:
    data = pd.read_csv(folder / "nhanes_adults.csv.gz")
    options = {"outcome": "bmi", "exposures": list(data.filter(regex="^u_(?!.*_below)")), "log": True}
    options |= {"covariates": "age + sex + race + income + log(creatinine)", "missing": "drop"}
    return data if cycle is None else data[data["cycle"] == cycle], options


def job(name: str, folder: Path, registry: Path | None) -> tuple[pd.DataFrame, dict[str, Any]]:
    import fbkmr_jax as fb

    def roles(data: pd.DataFrame, outcome: str, exposures: str, covariates: str) -> tuple[pd.DataFrame, dict]:
        names = {"exposures": list(data.filter(regex=exposures)), "covariates": list(data.filter(regex=covariates))}
        return data, {"outcome": outcome, **names}

    if name in ("one_cycle", "all_cycles"):
        return everyday_job(folder, 10 if name == "one_cycle" else None)
    if name == "niehs1":
        return roles(pd.read_csv(folder / "niehs1.csv"), "Y", "^X", "^Z")
    if name == "niehs2":
        return roles(fb.read_table(folder / "niehs2.xls"), "y", "^x", "^z")
    if name == "registry":
        return roles(
            pd.read_parquet(registry) if registry else fb.simulate(685_857, design="registry"), "y", "^z", "^x"
        )
    if name == "unlogged":
        return pd.read_csv(folder / "metals_bp.csv.gz"), {
            "outcome": "sbp",
            "exposures": METALS,
            "covariates": COVARIATES,
        }
    outcome, *names = data = pd.read_csv(folder / "telomere.csv")
    options = {"outcome": outcome, "exposures": names[:18], "covariates": names[18:], "groups": GROUPS}
    return data, options | {"standardize": False, "intercept": False}


def run(source: Path, task: Path, cache: Path) -> dict[str, Any]:
    """One new process: its results, its seconds, and the most memory that it and its workers held together."""
    settings = {"PYTHONPATH": str(source), "FBKMR_CACHE": str(cache), "JAX_LOG_COMPILES": "1"}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as log:
        began, gigabytes, cpu = time.perf_counter(), 0.0, sum(os.times()[2:4])
        command = [sys.executable, "-c", PROGRAM, str(task)]
        process = psutil.Popen(command, env=os.environ | settings, cwd=source, stdout=output, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                held = sum(one.memory_info().rss for one in (process, *process.children(recursive=True)))
                gigabytes = max(gigabytes, held / 1e9)
            time.sleep(0.1)
        seconds = time.perf_counter() - began
        output.seek(0), log.seek(0)
        if process.returncode:
            raise RuntimeError(log.read()[-3000:])
        compiling = sum(map(float, re.findall(r"Finished XLA compilation of .* in ([\d.]+) sec", log.read())))
        usage = {"seconds": seconds, "cpu": sum(os.times()[2:4]) - cpu, "compiling": compiling, "GB": gigabytes}
        return json.loads(output.read()) | usage


def kept_release(name: str, registry: Path | None) -> Path:
    own_data = f"_{registry.stem}" if name == "registry" and registry else ""
    return RUNS / f"everyday_{RELEASE}_{name}{own_data}.json"


def release_runs(commit: str, task: Path, count: int) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "-o", archive, commit, "fbkmr_jax"], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        return [run(Path(folder), task, Path(folder, "cache")) for _ in range(count)]


def run_release(task: Path, kept: Path) -> dict[str, Any]:
    if not kept.exists():
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(release_runs(RELEASE, task, 1)[0]))
    return json.loads(kept.read_text())


def run_named_release(commit: str, task: Path) -> dict[str, Any]:
    cold, warm = release_runs(commit, task, 2)
    return warm | {"cold": cold["seconds"]}


def compare(release: dict[str, Any], cold: dict[str, Any], warm: dict[str, Any]) -> dict[str, float]:
    def gap(column: str) -> np.ndarray:
        return np.abs(np.subtract(release[column], warm[column]))

    # The release gives no error for an effect, so both are taken at their smallest ESS.
    errors = [np.array(fit["sd"]) / np.sqrt(fit["diagnostics"]["min_ess_bulk"]) for fit in (release, warm)]
    return {
        "release, s": release["seconds"],
        "now, s": warm["seconds"],
        "times": release["seconds"] / warm["seconds"],
        "release, empty cache, s": release["cold"],
        "now, empty cache, s": cold["seconds"],
        "release, GB": release["GB"],
        "now, GB": warm["GB"],
        "worst z of a PIP": np.max(gap("pip") / np.hypot(release["mcse"], warm["mcse"])),
        "of an effect": np.max(gap("estimate") / (np.hypot(*errors) + 1e-12)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=DEFAULT_JOBS, help="unlogged adds 40 minutes")
    parser.add_argument(
        "--registry", type=Path, help="a Parquet file of y, z1.. and x1.., in place of simulated births"
    )
    parser.add_argument("--release", help=f"a later commit to compare with, in place of {RELEASE}")
    parser.add_argument("--release-only", action="store_true")
    options, rows = parser.parse_args(), {}
    for name in options.jobs:
        with tempfile.TemporaryDirectory() as scratch:
            task = Path(scratch, "job.pickle")
            pd.to_pickle(job(name, options.folder, options.registry), task)
            if options.release:
                release = run_named_release(options.release, task)
            else:
                release = run_release(task, kept_release(name, options.registry))
                release |= {"seconds": release["seconds"] - release["compiling"], "cold": release["seconds"]}
            if not options.release_only:
                rows[name] = compare(release, *(run(ROOT, task, Path(scratch, "cache")) for _ in range(2)))
                print(name, {key: round(float(value), 2) for key, value in rows[name].items()}, file=sys.stderr)
    show(pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
