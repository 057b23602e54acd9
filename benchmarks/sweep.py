"""A search for cliffs: default fits over skew, ties, correlation, width, signal and seed, each on one core.

    python -m benchmarks.sweep shapes   # 2,000 rows; one thing at a time is made awkward
    python -m benchmarks.sweep births   # 60,000 births that share tracts and weeks, fitted without their terms

Each prints the slowest case beside the median, and resumes from its log in benchmarks/runs. A case that is the first to
need a program pays for compiling it.
"""

import argparse
import runpy

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import RUNS, quiet_fit, run_batch, show

ROWS = 2000
USUAL = {"skew": 0.0, "ties": 0.0, "correlation": 0.3, "width": 6, "signal": 0.25}
AWKWARD = {"skew": (0.5, 1.0), "ties": (0.6,), "correlation": (0.95,), "width": (20, 50), "signal": (0.0, 1.5)}
BIRTHS = {"tracts": 122, "strength": 3.38}


def shaped(seed: int, skew: float, ties: float, correlation: float, width: int, signal: float) -> pd.DataFrame:
    """`skew` is the sd of the exposures' logarithms, `ties` the share at a detection limit, and `signal` h's sd."""
    rng = np.random.default_rng(seed)
    u = np.sqrt(correlation) * rng.normal(size=(ROWS, 1)) + np.sqrt(1 - correlation) * rng.normal(size=(ROWS, width))
    u, x = np.maximum(u, np.quantile(u, ties, axis=0)), rng.normal(size=ROWS)
    h = u[:, 0] + np.tanh(u[:, 1]) + 0.3 * u[:, 0] * u[:, 2]
    exposures = pd.DataFrame(np.exp(skew * u) if skew else u, columns=[f"z{j + 1}" for j in range(width)])
    return exposures.assign(x=x, y=x + signal * h / h.std() + rng.normal(size=ROWS))


def measured(fit: "fb.Fit") -> list[dict]:
    found = fit.diagnostics()
    names = ("converged", "reached_cap", "restarts", "solver", "rank")
    return [{"seconds": found["timings"]["total"]} | {name: found[name] for name in names}]


def shape_case(case: str, seed: int) -> list[dict]:
    name, _, value = case.partition(" ")
    changed = {name: type(USUAL[name])(value)} if value else {}
    return measured(quiet_fit(shaped(seed, **USUAL | changed), seed=seed))


def births_case(seed: int, generator: str | None) -> list[dict]:
    if generator is None:
        data = fb.simulate(60_000, design="births", seed=seed, **BIRTHS).drop(columns="h_true")
    else:
        data = runpy.run_path(generator)["births"](60_000, seed, **BIRTHS)
    return measured(quiet_fit(data, "age + smokes"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["shapes", "births"])
    parser.add_argument("--seeds", type=int, help="By default 2 for shapes, and 10 for births.")
    parser.add_argument("--generator", help="A Python file with births(), in place of fb.simulate.")
    asked = parser.parse_args()
    log = RUNS / f"sweep_{asked.part}.log"
    if asked.part == "shapes":
        names = ["usual", *(f"{name} {value}" for name, values in AWKWARD.items() for value in values)]
        cases = [{"case": name, "seed": seed} for seed in range(1, (asked.seeds or 2) + 1) for name in names]
        found = run_batch(shape_case, cases, log)
    else:
        cases = [{"seed": seed, "generator": asked.generator} for seed in range(1, (asked.seeds or 10) + 1)]
        found = run_batch(births_case, cases, log).drop(columns="generator")
    show(found.sort_values("seconds"))
    median, slowest = found["seconds"].median(), found["seconds"].max()
    print(f"The median is {median:.1f} s, and the slowest {slowest:.1f} s: {slowest / median:.1f} times as long.")


if __name__ == "__main__":
    main()
