"""The paper's method on 47,326 simulated rows, from the command line with an empty cache, and where its time goes.

The baseline is R's bkmr, if it is installed, on the same subsets and cores for 2,000 iterations each. That is scaled
from a short chain on each core, on 1,000 rows.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import peak_gigabytes, show
from benchmarks.peers import installed, run_peer
from fbkmr_jax.runtime.workers import cores

ROWS = 47_326
PILOT_ITERATIONS = 100


def survey(rng: np.random.Generator) -> pd.DataFrame:
    """Like a health survey: skewed exposures with detection limits, and effects that one subset cannot see."""
    data = fb.simulate(ROWS, correlated=True, covariates=2, noise_sd=15.0)
    exposures = np.exp(data.filter(regex="^z"))
    return data.assign(
        **exposures.clip(lower=exposures.quantile(0.1), axis=1),
        sex=rng.choice(["female", "male"], ROWS),
        region=rng.choice(list("abcde"), ROWS),
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        survey(np.random.default_rng(0)).to_csv(data := Path(folder, "survey.csv.gz"), index=False)
        flags = "--outcome y --exposures z1,z2,z3,z4 --covariates x1,x2,sex,region --log --combine median --no-progress"
        command = [sys.executable, "-m", "fbkmr_jax", "fit", str(data), *flags.split(), "--out", folder + "/out"]
        began = time.perf_counter()
        subprocess.run(
            command, env=os.environ | {"FBKMR_CACHE": folder + "/cache"}, check=True, stdout=subprocess.DEVNULL
        )
        seconds = time.perf_counter() - began
        found = fb.load(folder + "/out/fit.nc").diagnostics()
    stages = found["timings"]
    stages["imports, tables and report"] = seconds - stages.pop("total")
    show(pd.DataFrame({"seconds": stages, "share": {name: value / seconds for name, value in stages.items()}}))
    print(f"{seconds:.0f} s and {peak_gigabytes(resource.RUSAGE_CHILDREN):.2f} GB on {cores()} cores")
    print(f"{found['subsets']} subsets of at least {found['thin'] * found['draws']} iterations after the warm-up")
    if bkmr := installed(sys.executable).get("bkmr"):
        iteration = run_peer(bkmr, "plain", PILOT_ITERATIONS)["seconds"] / PILOT_ITERATIONS
        baseline = found["subsets"] * 2000 * iteration / cores()
        print(f"{baseline / seconds:.0f} times R's bkmr ({baseline:,.0f} s, at {iteration:.3f} s an iteration)")


if __name__ == "__main__":
    main()
