"""ESS per second beside R's bkmr and kernelmix, where they are installed, on the same data, model and cores.

ESS is the smallest bulk ESS among lambda, r1 and r2, over the whole call with its warm-up. A peer runs one chain
on each core, and is charged only that chain's CPU time. We are charged wall time, on the first call with imports and
compilation.
The peers' finished runs are kept in `benchmarks/runs/peers`, so the same command resumes.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import RUNS, cholesky_milliseconds, in_new_process, peak_gigabytes, quiet_fit, show
from fbkmr_jax.runtime.workers import cores

DATA = Path(__file__).parents[1] / "tests" / "reference" / "speed.csv"
CHAINS = Path(__file__).parent / "peer_chains"
SCORED_ROWS = 200
# name: (package, variant, iterations). Each takes three to ten minutes. All but the last pass an ESS of 30.
PEERS = {
    "R bkmr": ("bkmr", "plain", 2500),
    "R bkmr, 100 knots": ("bkmr", "knots", 3000),
    "kernelmix, dense": ("kernelmix", "plain", 1500),
    "kernelmix, Fourier features": ("kernelmix", "rff", 16_000),
}


def run_ours(cache: str) -> list[dict]:
    os.environ["FBKMR_CACHE"] = cache
    data, runs = pd.read_csv(DATA), []
    for seed in (0, 1):
        began = time.perf_counter()
        fit = quiet_fit(data, standardize=False, intercept=False, seed=seed)
        seconds, draws = time.perf_counter() - began, fit.contents.record.draws
        watched = np.dstack([draws.lambda_, draws.r[..., :2]])
        h = fit.h(data[:SCORED_ROWS])["estimate"].to_numpy()
        iterations = fit.diagnostics()["iterations"]
        runs.append({"seconds": seconds, "watched": watched, "h": h, "GB": peak_gigabytes(), "iterations": iterations})
    return runs


def run_peer(command: list[str], variant: str, iterations: int, data: Path = DATA) -> dict:
    """A chain on each core. `watched` is (chains, draws, lambda and then the r), from their second halves."""
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, f"{chain}.json") for chain in range(cores())]
        calls = [
            [*command, *map(str, (data, variant, iterations, i + 1, SCORED_ROWS, o))] for i, o in enumerate(outputs)
        ]
        running = [subprocess.Popen(call, env=one_thread, stdout=subprocess.DEVNULL) for call in calls]
        kilobytes = sum(os.wait4(process.pid, 0)[2].ru_maxrss for process in running)
        chains = [json.loads(output.read_text()) for output in outputs]
    return {
        "seconds": max(chain["seconds"] for chain in chains),
        "watched": np.array([chain["watched"] for chain in chains]).swapaxes(1, 2),
        "h": np.mean([chain["h"] for chain in chains], axis=0),
        "GB": kilobytes * 1024 / 1e9,
        "iterations": iterations,
    }


def installed(python: str) -> dict[str, list[str]]:
    probes = {
        "bkmr": (["Rscript", "-e", "library(bkmr)"], ["Rscript", str(CHAINS / "bkmr_chain.R")]),
        "kernelmix": ([python, "-c", "import kernelmix"], [python, "-W", "ignore", str(CHAINS / "kernelmix_chain.py")]),
    }
    return {
        name: command
        for name, (probe, command) in probes.items()
        if shutil.which(probe[0]) and subprocess.run(probe, capture_output=True).returncode == 0
    }


def main() -> None:
    from fbkmr_jax.posterior.convergence import ess

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kernelmix-python", default=sys.executable, help="an interpreter that has kernelmix")
    parser.add_argument("--length", type=float, default=1.0, help="multiplies the peers' iterations")
    variants = sorted({variant for _, variant, _ in PEERS.values()})
    parser.add_argument("--variants", nargs="*", choices=variants, default=variants, help="of the peers")
    options = parser.parse_args()
    print(f"{cores()} cores; a 1000 x 1000 Cholesky takes {cholesky_milliseconds():.1f} ms on one")
    with tempfile.TemporaryDirectory() as cache:
        runs = dict(
            zip(("fbkmr_jax, first call", "fbkmr_jax, second call"), in_new_process(run_ours, cache), strict=True)
        )
    commands = installed(options.kernelmix_python)
    for name, (package, variant, iterations) in PEERS.items():
        iterations = round(options.length * iterations)
        kept = RUNS / "peers" / f"{package}_{variant}_{iterations}.pickle"
        if package in commands and variant in options.variants and not kept.exists():
            kept.parent.mkdir(parents=True, exist_ok=True)
            pd.to_pickle(run_peer(commands[package], variant, iterations), kept)
        if kept.exists():
            runs[name] = pd.read_pickle(kept)
        else:
            print(f"{name}: not installed, or not asked for")
    truth = pd.read_csv(DATA)["h_true"].to_numpy()[:SCORED_ROWS]
    table = pd.DataFrame(runs).T[["iterations", "seconds", "GB"]].astype(float)
    table["ESS"] = [ess(run["watched"][..., :3]).min() for run in runs.values()]
    table["ESS/s"] = table["ESS"] / table["seconds"]
    table["over the fastest peer"] = table["ESS/s"] / table["ESS/s"][2:].max()
    table["rms error of h"] = [np.sqrt(np.mean((run["h"] - truth) ** 2)) for run in runs.values()]
    show(table)


if __name__ == "__main__":
    main()
