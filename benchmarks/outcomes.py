"""Each family's time beside the Gaussian fit of the same rows and exposures.

A size is a number of rows of the paper's design, "registry", "siblings" (the same many rows, with a rare binary
outcome and subjects), or "everyday" and "everyday_all" (NHANES, with bmi and obese; these need --data). Runs are as
in `benchmarks.everyday`. Up to 100,000 rows, an untimed run first fills the compilation cache. Finished runs are kept
in `benchmarks/runs/outcomes_NAME`, so the same command resumes.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import RUNS, show
from benchmarks.everyday import ROOT, run
from benchmarks.jobs import Job, everyday_job
from fbkmr_jax.simulation import true_h

FAMILIES: dict[str, dict[str, str]] = {
    "gaussian": {"family": "gaussian"},
    "probit": {"family": "binomial"},
    "logit": {"family": "binomial", "link": "logit"},
    "poisson": {"family": "poisson", "offset": "offset"},
    "negative_binomial": {"family": "negative_binomial", "offset": "offset"},
    "cox": {"family": "cox", "time": "time"},
}
REGISTRY_ROWS = 685_857
WARMED_ROWS = 100_000
EVENT_RATE = 0.2


def job(size: str, name: str, folder: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    options: dict[str, Any] = FAMILIES[name]
    if size.startswith("everyday"):
        data, everyday, *_ = everyday_job(folder, 10 if size == "everyday" else None)
        return data, everyday | options | {"outcome": "bmi" if name == "gaussian" else "obese"}
    settings = options | ({"event_rate": EVENT_RATE} if name in ("probit", "logit", "cox") else {})
    if size == "registry":
        settings |= {"design": "registry"}
    elif size == "siblings":
        settings |= {"rows_per_subject": (1, 3), "subject_sd": 0.6} | ({"event_rate": 0.08} if name == "probit" else {})
        options = options | {"subject": "subject"}
    data = fb.simulate(int(size) if size.isdigit() else REGISTRY_ROWS, **settings)
    roles = {"exposures": list(data.filter(regex="^z")), "covariates": list(data.filter(regex="^x"))}
    return data, {"outcome": "y", **roles, **options}


def worst_error(size: str, data: pd.DataFrame, options: dict[str, Any], found: dict[str, Any]) -> float:
    """How far the single-exposure effects are from the simulated truth, in posterior sds."""
    if size.startswith("everyday"):
        return np.nan
    low, middle, high = data[options["exposures"]].quantile([0.25, 0.5, 0.75]).to_numpy()
    moves, design = np.eye(len(middle), dtype=bool), "registry" if size == "registry" else "paper"
    before, after = (true_h(np.where(moves, end, middle), design, options["family"]) for end in (low, high))
    return float(np.max(np.abs(found["estimate"] - (after - before)) / (np.array(found["sd"]) + 1e-9)))


def measure(size: str, name: str, arguments: argparse.Namespace) -> dict[str, Any]:
    folder = RUNS / f"outcomes_{arguments.name}"
    kept = folder / f"{size}_{name}.json"
    if not kept.exists():
        data, options = job(size, name, arguments.data)
        folder.mkdir(parents=True, exist_ok=True)
        for _ in range(2 if len(data) <= WARMED_ROWS and not arguments.once else 1):
            found = run(ROOT, Job(data, options), folder / "cache")
        kept.write_text(json.dumps(found | {"worst_error": worst_error(size, data, options, found)}))
    return json.loads(kept.read_text())


def rows_of(size: str, arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    possible = {"everyday": ["probit", "logit"], "everyday_all": ["probit", "logit"], "siblings": ["probit"]}
    names = [name for name in arguments.families if name in possible.get(size, FAMILIES) and name != "gaussian"]
    yardstick = measure(size, "gaussian", arguments)["seconds"]
    for name in ["gaussian", *names]:
        found = measure(size, name, arguments)
        row = {"size": size, "family": name, "times the yardstick": found["seconds"] / yardstick}
        row |= {key: found[key] for key in ("seconds", "cpu", "GB", "worst_error")}
        row |= {key: found["diagnostics"][key] for key in ("rank", "stand_in_acceptance", "min_ess_bulk")}
        row["warnings"] = len(found["diagnostics"]["warnings"])
        print(row, file=sys.stderr)
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", default=["1500", "30000", "registry"])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--data", type=Path, help="the folder of public data")
    parser.add_argument("--name", default="latest", help="of this run; a new name measures everything again")
    parser.add_argument("--once", action="store_true", help="do not fill the compilation cache first")
    arguments = parser.parse_args()
    for size in arguments.sizes:
        if not size.isdigit() and size not in ("registry", "siblings", "everyday", "everyday_all"):
            parser.error(f"there is no size {size}")
        if size.startswith("everyday") and arguments.data is None:
            parser.error(f"{size} needs --data")
    show(
        pd.DataFrame([row for size in arguments.sizes for row in rows_of(size, arguments)]).set_index(
            ["size", "family"]
        )
    )


if __name__ == "__main__":
    main()
