"""How often `pooled` drops clean subsets, and how it and `median` fare when a fifth of the subsets are corrupt."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import RUNS, quiet_fit, run_batch, show

ROWS, SUBSETS = 6000, 20
WILD, REVERSED = [0, 7], [3, 12]
CORRUPT = sorted(WILD + REVERSED)


def corrupted(seed: int, covariates: str = "one") -> tuple[pd.DataFrame, pd.Series]:
    """The paper's design with wild outcomes in two subsets and a reversed effect in two; and the true mean outcome.

    `covariates` is "one", "year" (which adds a calendar year) or "39".
    """
    mean = fb.simulate(ROWS, seed=seed, covariates=39 if covariates == "39" else None, noise_sd=0.0)
    rng = np.random.default_rng((seed, 1))
    if covariates == "year":
        mean["x_year"] = rng.integers(2001, 2013, ROWS)
        mean["y"] += 0.05 * (mean["x_year"] - 2006)
    data = mean.assign(y=mean["y"] + rng.normal(0, np.sqrt(0.5), ROWS), subset=np.arange(ROWS) % SUBSETS)
    data["y"] += data["subset"].isin(WILD) * (rng.random(ROWS) < 0.05) * rng.normal(0, 200, ROWS)
    data["y"] -= data["subset"].isin(REVERSED) * 2 * (data["h_true"] - data["h_true"].mean())
    return data, mean["y"]


def score_corrupt(covariates: str, seed: int) -> list[dict]:
    data, truth = corrupted(seed, covariates)
    clean = data[~data["subset"].isin(CORRUPT)]
    fits = {
        "median": quiet_fit(data, subsets="subset", combine="median", seed=seed),
        "pooled": quiet_fit(data, subsets="subset", seed=seed),
        "clean rows, unsplit": quiet_fit(clean, subsets=1, seed=seed),
    }
    return [
        {
            "fit": name,
            "corrupt weight": fit.subsets()["weight"].reindex(CORRUPT).sum() if name != "clean rows, unsplit" else 0,
            "subsets without weight": int(fit.subsets()["dropped"].sum()),
            "sigma2 over truth": fit.summary().loc["sigma2", "estimate"] / 0.5,
            "mse": np.mean((fit.predict(data[:1000])["estimate"] - truth[:1000]) ** 2),
        }
        for name, fit in fits.items()
    ]


def score_clean(noise_df: float | None, seed: int) -> list[dict]:
    # The final chains come after the verdict, so a small cap on their rank saves time and changes nothing.
    fit = quiet_fit(fb.simulate(ROWS, seed=seed, noise_df=noise_df), subsets=SUBSETS, seed=seed, draws=100, max_rank=96)
    return [{"errors": "normal" if noise_df is None else f"t({noise_df})", "dropped": fit.subsets()["dropped"].any()}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clean-runs", type=int, default=20)
    parser.add_argument("--corrupt-runs", type=int, default=1)
    parser.add_argument("--out", type=Path, default=RUNS)
    options = parser.parse_args()
    if cases := [{"noise_df": df, "seed": seed} for df in (None, 5) for seed in range(options.clean_runs)]:
        runs = run_batch(score_clean, cases, options.out / "clean.jsonl").groupby("errors")["dropped"]
        show(pd.DataFrame({"runs": runs.size(), "runs that dropped a subset": runs.sum()}))
    kinds = ("one", "year", "39")
    if cases := [{"covariates": kind, "seed": seed} for kind in kinds for seed in range(options.corrupt_runs)]:
        table = run_batch(score_corrupt, cases, options.out / "corrupt.jsonl")
        show(table.groupby(["covariates", "fit"]).mean().drop(columns="seed"))


if __name__ == "__main__":
    main()
