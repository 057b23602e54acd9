"""Exposure histories: which weeks are found, what a fit costs, and a comparison with dlnm.

    python -m benchmarks.windows coverage            # 20 sets of 10,000 births, with 7 pollutants and 37 weeks
    python -m benchmarks.windows time                # one such set, with 5 pollutants
    python -m benchmarks.windows registry            # 685,857 births, with the terms of place and time
    python -m benchmarks.windows chicago --data FILE # chicagoNMMAPS.rda, from R's dlnm

`coverage` resumes from its log in benchmarks/runs.
"""

import argparse
import runpy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import RUNS, run_batch, show, watched_memory
from benchmarks.terms import ACTIVE, EXPOSURES, PLAIN, REGISTRY, TERMS
from fbkmr_jax.simulation import true_h

ROWS, STRENGTH, SEEDS, WEEKS = 10_000, 8, 20, 37
LAGS = {name: [f"{name}_{week}" for week in range(1, WEEKS + 1)] for name in EXPOSURES}
SHORT = {"chains": 2, "draws": 200, "subsets": 1}  # for coverage, which Monte Carlo error only lowers
NONE = 0.01  # of the peak: a week with less weight has none


def births(rows: int, seed: int, generator: str | None) -> tuple[pd.DataFrame, Callable[[pd.DataFrame], np.ndarray]]:
    """The data, and its true h. Only at the registry's size do the rows share more than their exposures."""
    shared, strength = (1, 1) if rows == REGISTRY else (0, STRENGTH)
    if generator is None:
        data = fb.simulate(
            rows, design="births", seed=seed, shared=shared, strength=strength, tracts=1400, windows=True
        )
        return data.drop(columns="h_true"), lambda z: true_h(z, "births", strength=strength)
    module = runpy.run_path(generator)

    def truth(z: pd.DataFrame) -> np.ndarray:
        acting = [z[columns] @ weights for columns, weights in zip(LAGS.values(), module["WINDOWS"], strict=False)]
        return strength * module["true_h"](np.column_stack(acting))

    return module["births"](rows, seed, shared=shared, windows=True, strength=strength), truth


def fitted(data: pd.DataFrame, exposures: int, covariates: str, **options: Any) -> "fb.Fit":
    names = EXPOSURES[:exposures]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FitWarning)
        return fb.fit(data, "y", names, covariates, lags={name: LAGS[name] for name in names}, **options)


def findings(fit: "fb.Fit", data: pd.DataFrame, truth: Callable) -> list[dict]:
    """A row for each active pollutant."""
    table, found, pips = fit.lag_effects(exposures=EXPOSURES[:ACTIVE]), fit.diagnostics(), fit.pips()["pip"]
    middle = {column: data[name].median() for name, columns in LAGS.items() for column in columns}
    low, high = (
        truth(pd.DataFrame([middle | {lag: value} for lag, value in zip(table["lag"], table[end], strict=True)]))
        for end in ("from_value", "to_value")
    )
    table["true"], table["flagged"] = high - low, (table["lower"] > 0) | (table["upper"] < 0)
    whole = {name: found[name] for name in ("converged", "rank", "iterations", "min_ess_bulk", "max_r_hat")}
    whole |= {"inert_pip": pips.iloc[ACTIVE:].mean(), "warnings": len(found["warnings"])}
    rows = []
    for name, own in table.groupby("exposure"):
        share = own["true"].abs() / own["true"].abs().max()
        right = own["flagged"] & (own["estimate"] * own["true"] > 0)
        counts = {"strong": share > 0.5, "found": right & (share > 0.5)}
        counts |= {"null": share < NONE, "flagged": own["flagged"] & (share < NONE)}
        counts["covered"] = (own["lower"] <= own["true"]) & (own["true"] <= own["upper"])
        rows.append({"exposure": name, **{key: int(mask.sum()) for key, mask in counts.items()}, **whole})
    return [row | {"seconds": found["timings"]["total"]} for row in rows]


def shares(table: pd.DataFrame) -> pd.DataFrame:
    totals = pd.concat([table, table.assign(exposure="all")]).groupby("exposure")
    sums = totals[["covered", "strong", "found", "null", "flagged"]].sum()
    found, flagged = sums["found"] / sums["strong"], sums["flagged"] / sums["null"]
    return pd.DataFrame({"coverage": sums["covered"] / WEEKS / totals.size(), "found": found, "flagged": flagged})


def report(table: pd.DataFrame) -> None:
    show(shares(table))
    costs = ["inert_pip", "converged", "warnings", "rank", "iterations", "min_ess_bulk", "max_r_hat", "seconds"]
    show(table[costs].astype(float).agg(["mean", "min", "max"]))


def replicate(seed: int, generator: str | None) -> list[dict]:
    data, truth = births(ROWS, seed, generator)
    return findings(fitted(data, len(EXPOSURES), PLAIN, seed=seed, progress=False, **SHORT), data, truth)


def timed(rows: int, exposures: int, covariates: str, generator: str | None, checkpoint: str | None) -> None:
    data, truth = births(rows, 1, generator)
    with watched_memory() as gigabytes:
        fit = fitted(data, exposures, covariates, checkpoint=checkpoint)
    report(pd.DataFrame(findings(fit, data, truth)))
    print(f"{max(gigabytes):.1f} GB", fit.diagnostics()["timings"], *fit.diagnostics()["warnings"], sep="\n")


def chicago(path: str) -> None:
    """As the first example of dlnm's vignette on time series, whose rate ratio is 0.9998 (0.9917 to 1.0079)."""
    data = fb.read_table(path)
    fit = fb.fit(
        data, "death", ["pm10", "temp"], "dow + s(time, k=98)", family="poisson", lags={"pm10": 15, "temp": 3},
        order="date", missing="drop", selection=False, subsets=1, draws=400,
    )  # fmt: skip
    middle = fit.overall_effect([0.5]).iloc[0]
    base = {"pm10": middle["value[pm10]"], "temp": middle["value[temp]"]}
    show(fit.contrast(base | {"pm10": base["pm10"] + 10}, base, scale="rate_ratio").T)
    show(fit.lag_effects(scale="rate_ratio").drop(columns=["sd", "mcse"]).round(4).astype(str))
    print({name: fit.diagnostics()[name] for name in ("rows", "max_r_hat", "min_ess_bulk", "timings")})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=["coverage", "time", "registry", "chicago"])
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--generator", help="A file with other functions `births` and `true_h`, and `WINDOWS`.")
    parser.add_argument("--checkpoint", help="A folder, from which `registry` resumes.")
    parser.add_argument("--data", help="For `chicago`.")
    asked = parser.parse_args()
    if asked.study == "coverage":
        cases = [{"seed": seed, "generator": asked.generator} for seed in range(1, asked.seeds + 1)]
        report(run_batch(replicate, cases, RUNS / "windows.jsonl"))
    elif asked.study == "chicago":
        chicago(asked.data)
    else:
        sizes = (ROWS, 5, PLAIN) if asked.study == "time" else (REGISTRY, len(EXPOSURES), TERMS)
        timed(*sizes, asked.generator, asked.checkpoint)


if __name__ == "__main__":
    main()
