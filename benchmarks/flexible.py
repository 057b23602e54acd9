"""What the flexible priors and the Matern kernel cost on the everyday analyses, against the default model.

Each fit is a new process with an empty compilation cache. One of under 5,000 rows is run again once that is filled.
Give the folder of the public data.
"""

import argparse
import json
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import RUNS, show
from benchmarks.everyday import ROOT, run
from benchmarks.jobs import JOBS, Job, Sources

WARMED_ROWS = 5000
MODELS = {"default": {}, "flexible": {"priors": "flexible"}, "matern": {"priors": "flexible", "kernel": "matern"}}


def measure(data: pd.DataFrame, options: dict) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(2 if len(data) < WARMED_ROWS else 1):
            last = run(ROOT, Job(data, options), Path(scratch))
    found = {
        name: last["diagnostics"][name] for name in ("solver", "rank", "iterations", "likelihood_change", "warnings")
    }
    return {name: last[name] for name in ("seconds", "cpu", "GB", "estimate", "sd")} | found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=["one_cycle", "all_cycles", "registry"])
    parser.add_argument("--registry", type=Path, help="as for benchmarks.everyday")
    arguments = parser.parse_args()
    RUNS.mkdir(exist_ok=True)
    for name in arguments.jobs:
        (data, options, *_), rows = JOBS[name](Sources(arguments.folder, arguments.registry)), {}
        for model, own in MODELS.items():
            if not (kept := RUNS / f"flexible_{name}_{model}.json").exists():
                kept.write_text(json.dumps(measure(data, options | own)))
            rows[model] = json.loads(kept.read_text())
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(name)
        show(
            pd.concat(
                {part: pd.DataFrame(dict(table.pop(part)), options["exposures"]) for part in ("estimate", "sd")}, axis=1
            )
        )
        show(
            table.assign(times=table["seconds"] / table.loc["default", "seconds"], warnings=table["warnings"].map(len))
        )
        for model, row in rows.items():
            print(*(f"{model}: {text}\n" for text in row["warnings"]), end="")


if __name__ == "__main__":
    main()
