"""The same R scripts under library(bkmr) and library(fbkmrjax). Both must be installed in R, and `fbkmr` on the path.

Finished runs are kept in benchmarks/runs/r_script; remove one to repeat it.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import RUNS, run_cases, show
from benchmarks.peers import DATA

SCRIPTS, KEPT = Path(__file__).parent / "r_scripts", RUNS / "r_script"
ITERATIONS = 200  # far fewer than an analysis needs, so bkmr's time is a lower bound
DESIGNS = ("selection", "groups", "subjects", "probit")


def run_once(script: str, arguments: list[object], name: str, **variables: str) -> Path:
    """The output of a script, which takes that file as its last argument."""
    KEPT.mkdir(parents=True, exist_ok=True)
    output, partial = KEPT / name, KEPT / f"{name}.part"
    if not output.exists():
        command = ["Rscript", SCRIPTS / script, *arguments, partial]
        subprocess.run(list(map(str, command)), env=os.environ | variables, check=True)
        partial.replace(output)
    return output


def timing() -> None:
    """Seconds for each step on 1,000 rows, and the smallest bulk ESS among lambda, r1 and r2."""
    import arviz

    tables = {}
    with tempfile.TemporaryDirectory() as cache:
        for name in ("fbkmrjax, empty cache", "fbkmrjax", "bkmr"):
            output = run_once("analysis.R", [name.split(",")[0], DATA, ITERATIONS], f"{name}.json", FBKMR_CACHE=cache)
            run = json.loads(output.read_text())
            ess = run.get("ess") or [float(arviz.ess(chain[None])) for chain in np.transpose(run["watched"])]
            print(f"{name}: ESS {min(ess):.1f}")
            tables[name] = pd.DataFrame(run["seconds"]).T
    show(pd.concat(tables | {"bkmr over fbkmrjax": tables["bkmr"] / tables["fbkmrjax"]}, axis=1))


def agreement() -> None:
    """How far our estimates lie from bkmr's, in Monte Carlo errors and posterior sds, and the ratio of the sds."""
    rows = {}
    for design in DESIGNS:
        found = []
        for library in ("bkmr", "fbkmrjax"):
            output = run_once("agreement.R", [library, design], f"{design}, {library}.csv")
            replicates = pd.read_csv(output).groupby(["table", "row"])
            found.append(replicates.agg(est=("est", "mean"), error=("est", "sem"), sd=("sd", "mean")))
        theirs, ours = found
        if not theirs["est"].isna().equals(ours["est"].isna()):
            raise SystemExit(f"{design}: the tables differ in their rows or their masks.")
        gap, error = (ours["est"] - theirs["est"]).abs(), np.hypot(ours["error"], theirs["error"])
        varies = theirs["sd"] > 0
        ratio = (ours["sd"] / theirs["sd"])[varies].drop("pips", errors="ignore")
        rows[design] = {
            "estimates": varies.sum(),
            "rms, in errors": np.sqrt(((gap / error)[varies] ** 2).mean()),
            "largest, in errors": (gap / error)[varies].max(),
            "largest, in sds": (gap / theirs["sd"])[varies].max(),
            "least sd ratio": ratio.min(),
            "greatest sd ratio": ratio.max(),
        }
    show(pd.DataFrame(rows).T)


if __name__ == "__main__":
    run_cases(__doc__, timing, agreement)
