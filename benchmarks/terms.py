"""Random effects and smooths on a registry whose births share tracts and weeks.

    python -m benchmarks.terms coverage   # coverage, false findings and the warning, at 60,000 rows
    python -m benchmarks.terms registry   # time and memory at 685,857 rows, beside mgcv's bam if R has it
    python -m benchmarks.terms variants   # the same with 400,000 mothers, and with a binary outcome

All resume from their logs in benchmarks/runs.
"""

import argparse
import runpy
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import RUNS, in_new_process, quiet_fit, run_batch, show, watched_memory
from fbkmr_jax.simulation import true_h

REGISTRY, MOTHERS, SMALLER = 685_857, 400_000, 60_000
EXPOSURES, ACTIVE = [f"z{j}" for j in range(1, 8)], 3
PLAIN = "age + smokes"
TERMS = f"{PLAIN} + (1 | tract) + s(week) + s(season, bs='cc') + s(east, north)"
# Fits without the terms are made only for their warning, which needs no converged chains.
SHORT = {"chains": 2, "warmup": 300, "draws": 100, "subsets": 1, "max_rank": 128}


def births(rows: int, seed: int, shared: float, generator: str | None) -> tuple[pd.DataFrame, Callable]:
    """The data, as strong as the registry's, and its true h."""
    tracts, strength = round(rows / 490), (REGISTRY / rows) ** 0.5
    if generator is None:
        data = fb.simulate(rows, design="births", seed=seed, shared=shared, strength=strength, tracts=tracts)
        return data.drop(columns="h_true"), lambda z: true_h(z, "births", strength=strength)
    module = runpy.run_path(generator)
    return module["births"](
        rows, seed, tracts, shared=shared, strength=strength
    ), lambda z: strength * module["true_h"](z)


def findings(fit: "fb.Fit", data: pd.DataFrame, truth: Callable) -> dict:
    effects, found = fit.single_exposure_effects(others=0.5)[:ACTIVE], fit.diagnostics()
    low, middle, high = data[EXPOSURES].quantile([0.25, 0.5, 0.75]).to_numpy()
    moved = np.eye(len(EXPOSURES), dtype=bool)[:ACTIVE]
    true = truth(np.where(moved, high, middle)) - truth(np.where(moved, low, middle))
    return {
        "coverage": float(((effects["lower"] <= true) & (true <= effects["upper"])).mean()),
        "inert_over_0.9": float((fit.pips()["pip"][ACTIVE:] > 0.9).mean()),
        "warned": float(bool(found["dependence"])),
        "converged": float(found["converged"]),
        "seconds": found["timings"]["total"],
    }


def replicate(model: str, seed: int, generator: str | None) -> list[dict]:
    data, truth = births(SMALLER, seed, model != "nothing shared", generator)
    fit = quiet_fit(data, TERMS, seed=seed) if model == "terms" else quiet_fit(data, PLAIN, seed=seed, **SHORT)
    return [findings(fit, data, truth)]


def coverage(seeds: int, generator: str | None) -> None:
    models = ("terms", "no terms", "nothing shared")
    cases = [{"model": model, "seed": seed, "generator": generator} for seed in range(1, seeds + 1) for model in models]
    found = run_batch(replicate, cases, RUNS / "terms_coverage.log").drop(columns=["seed", "generator"])
    show(found.groupby("model").agg(["mean", "sem"]))


def timed(variant: str, seed: int, generator: str | None) -> dict:
    data, truth = births(REGISTRY, seed, 1, generator)
    rng, covariates, options = np.random.default_rng(seed), TERMS, {}
    if variant == "mothers":
        mother = rng.permutation(np.append(np.arange(MOTHERS), rng.integers(MOTHERS, size=REGISTRY - MOTHERS)))
        data, covariates = data.assign(mother=mother), f"{TERMS} + (1 | mother)"
        data["y"] += 200 * rng.standard_normal(MOTHERS)[mother]
    if variant == "binary":
        data["y"], options = 1 * (data["y"] < data["y"].quantile(0.1)), {"family": "binomial", "link": "logit"}
    with watched_memory() as seen:
        fit = quiet_fit(data, covariates, seed=seed, **options)
    found = findings(fit, data, truth) | {"gigabytes": max(seen), "ess": fit.diagnostics()["min_ess_bulk"]}
    return found | {"coverage": np.nan} if variant == "binary" else found


def bam_seconds(seed: int, generator: str | None) -> float:
    """With an additive curve for each exposure, on one core, and without reading the data."""
    if shutil.which("Rscript") is None:
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        births(REGISTRY, seed, 1, generator)[0].to_csv(path := Path(folder) / "births.csv", index=False)
        script = Path(__file__).parent / "peer_chains" / "bam_fit.R"
        done = subprocess.run(["Rscript", script, path], capture_output=True, text=True, check=False)
    return np.nan if done.returncode else float(done.stdout)


def in_turn(cases: list[tuple[str, int]], generator: str | None) -> pd.DataFrame:
    """Each in a new process, with every core."""
    log = RUNS / "terms_times.csv"
    log.parent.mkdir(exist_ok=True)
    done = pd.read_csv(log).to_dict("records") if log.exists() else []
    for variant, seed in cases:
        if not any((row["variant"], row["seed"]) == (variant, seed) for row in done):
            found = (
                {"seconds": bam_seconds(seed, generator)}
                if variant == "bam"
                else in_new_process(timed, variant, seed, generator)
            )
            done.append({"variant": variant, "seed": seed} | found)
            pd.DataFrame(done).to_csv(log, index=False)
    table = pd.DataFrame(done)
    return table.assign(ratio=table["seconds"] / table.query("variant == 'terms'")["seconds"].median())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["coverage", "registry", "variants"])
    parser.add_argument("--seeds", type=int, help="By default 40 for coverage, 5 for the registry and 1 for variants.")
    parser.add_argument("--generator", help="A Python file with births() and true_h(), in place of fb.simulate.")
    asked = parser.parse_args()
    if asked.part == "coverage":
        coverage(asked.seeds or 40, asked.generator)
    else:
        variants, seeds = (["terms"], 5) if asked.part == "registry" else (["terms", "binary", "mothers"], 1)
        cases = [(variant, seed) for seed in range(1, (asked.seeds or seeds) + 1) for variant in variants]
        show(in_turn([*cases, ("bam", 1)], asked.generator))
