"""The everyday job on one cycle of NHANES, beside an installed bkmr with 100 knots.

bkmr runs a chain on each core, for half an hour or so, and that run is kept in `benchmarks/runs`. Both fit the same
scaled columns, without an intercept. Our ESS and R-hat are the worst of all that the fit watches; bkmr's are those of
lambda and the r whose PIP is 0.5 or more.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import RUNS, show
from benchmarks.everyday import ROOT, run
from benchmarks.jobs import Job, everyday_job
from benchmarks.peers import installed, run_peer
from fbkmr_jax.posterior.convergence import ess, r_hat, summarise_inclusion


def scaled_columns(folder: Path) -> tuple[pd.DataFrame, list[str]]:
    """As y, z1.. and x1.., with the exposures' own names."""
    data, options, *_ = everyday_job(folder, 10)
    metals, covariates = options["exposures"], ["age", "sex", "race", "income", "creatinine"]
    data = data.dropna(subset=["bmi", *metals, *covariates])
    x = pd.get_dummies(data[covariates].assign(creatinine=np.log(data["creatinine"])), drop_first=True, dtype=float)
    table = pd.concat([data["bmi"], np.log(data[metals]), x], axis=1)
    table.columns = [
        "y",
        *(f"{letter}{j + 1}" for letter, of in (("z", metals), ("x", x.columns)) for j in range(len(of))),
    ]
    return (table - table.mean()) / table.std(), metals


def run_bkmr(table: pd.DataFrame, iterations: int) -> dict:
    if not (kept := RUNS / f"everyday_knots_{iterations}.pickle").exists():
        command = installed(sys.executable).get("bkmr") or sys.exit("R's bkmr is not installed.")
        with tempfile.TemporaryDirectory() as scratch:
            table.to_csv(file := Path(scratch, "data.csv"), index=False)
            RUNS.mkdir(exist_ok=True)
            pd.to_pickle(run_peer(command, "knots", iterations, file), kept)
    return pd.read_pickle(kept)


def run_ours(table: pd.DataFrame) -> dict:
    """A new process with an empty compilation cache."""
    roles = {"outcome": "y", "exposures": list(table.filter(regex="^z")), "covariates": list(table.filter(regex="^x"))}
    with tempfile.TemporaryDirectory() as scratch:
        return run(ROOT, Job(table, roles | {"standardize": False, "intercept": False}), Path(scratch))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the public data")
    parser.add_argument("--iterations", type=int, default=20_000, help="of each of bkmr's chains")
    arguments = parser.parse_args()
    table, metals = scaled_columns(arguments.folder)
    theirs, ours = run_bkmr(table, arguments.iterations), run_ours(table)
    inclusion = summarise_inclusion(theirs["watched"][..., 1:] > 0, np.eye(len(metals), dtype=bool))
    pips = {"bkmr": inclusion.pip, "its error": inclusion.mcse, "fbkmr_jax": ours["pip"], "error": ours["mcse"]}
    show(pd.DataFrame(pips, metals))
    watched, found = theirs["watched"][..., np.append(True, inclusion.pip >= 0.5)], ours["diagnostics"]
    rows = {
        "bkmr": [theirs["iterations"], theirs["seconds"], ess(watched).min(), r_hat(watched).max()],
        "fbkmr_jax": [found["iterations"], ours["seconds"], found["min_ess_bulk"], found["max_r_hat"]],
    }
    race = pd.DataFrame(rows, ["iterations", "seconds", "ESS", "R-hat"]).T
    show(race.assign(**{"ESS/s": race["ESS"] / race["seconds"]}))


if __name__ == "__main__":
    main()
