"""The simulation study of Sonabend-W et al., scoring `mixture`, `median` and `pooled` on the same data.

Each finished replicate is logged, so the same command resumes, and a larger --replicates adds to what is there.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import RUNS, quiet_fit, run_batch, show

COMBINATIONS = ("mixture", "median", "pooled")
SCORED_ROWS = 256  # the rows are exchangeable, so the first few give unbiased scores
# (variant, t, its parameter), all at n = 2,048
VARIANTS = (("correlated", 0.3, 0.0), ("uneven", 0.3, 0.7), ("extreme", 0.3, 0.2), ("shrunken", 0.2, 0.09))

# From the paper's tables: coverage by n for t = 0, 0.1, ..., and the MSE at n = 2,048 by (t, unevenness).
PAPER_COVERAGE = {
    512: (0.9628, 0.9863, 0.9808, 0.9648, 0.6015, 0.3937, 0.0937),
    1024: (0.9267, 0.9218, 0.9541, 0.9414, 0.8769, 0.6943, 0.0802, 0.0003),
    2048: (0.9877, 0.9431, 0.9609, 0.9897, 0.8442, 0.8334, 0.0522, 0.0004),
    4096: (0.9652, 0.9522, 0.9248, 0.9609, 0.9306, 0.9324, 0.0576, 0.0),
}
PAPER_MSE = {
    0.1: (0.0064, 0.0067, 0.0092, 0.0124),
    0.2: (0.0077, 0.0085, 0.0120, 0.0162),
    0.3: (0.0104, 0.0125, 0.0219, 0.0355),
    0.4: (0.0155, 0.0204, 0.0418, 0.1426),
}


def make_data(variant: str, n: int, t: float, parameter: float, replicate: int) -> tuple[pd.DataFrame, int | str]:
    count, seed = round(n**t), 1000 * n + replicate
    if variant == "shrunken":
        return fb.simulate(n, seed=seed, subsets=count, shrink=parameter).sample(frac=1, random_state=0), "subset"
    data = fb.simulate(n, seed=seed, correlated=variant == "correlated")
    if variant not in ("uneven", "extreme"):
        return data, count
    low, high = (1 - parameter, 1 + parameter) if variant == "uneven" else (n**-parameter, min(n**parameter, count))
    sizes = np.random.default_rng(seed).uniform(low, high, count)
    return data.assign(subset=np.searchsorted(np.cumsum(sizes) / sizes.sum() * n, np.arange(n), "right")), "subset"


def score(variant: str, n: int, t: float, parameter: float, replicate: int, warmup: int, thin: int) -> list[dict]:
    data, subsets = make_data(variant, n, t, parameter, replicate)
    truth, rows = data["h_true"].to_numpy()[:SCORED_ROWS], []
    for combine in COMBINATIONS if subsets != 1 else ("pooled",):
        began = time.process_time()  # each replicate has one core
        fit = quiet_fit(data, subsets=subsets, combine=combine, seed=replicate, warmup=warmup, draws=200, thin=thin)
        seconds = time.process_time() - began
        h, pips = fit.h(data[:SCORED_ROWS]), fit.pips()["pip"]
        slope, intercept = np.polyfit(h["estimate"], truth, 1)
        rows.append({
            "combine": combine,
            "intercept": intercept,
            "slope": slope,
            "r2": np.corrcoef(h["estimate"], truth)[0, 1] ** 2,
            "mse": np.mean((h["estimate"] - truth) ** 2),
            "coverage": np.mean((h["lower"] <= truth) & (truth <= h["upper"])),
            "pip_active": pips[:2].mean(),
            "pip_inert": pips[2:].mean(),
            "seconds": seconds,
        })  # fmt: skip
    return rows


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    scores = ["intercept", "slope", "r2", "mse", "coverage", "pip_active", "pip_inert", "seconds"]
    cells = runs.groupby(["variant", "parameter", "n", "t", "combine"], sort=False)[scores]
    table = cells.mean().join(cells.sem().add_suffix("_se")).assign(replicates=cells.size()).reset_index()
    papers = [_paper(*cell) for cell in table[["variant", "parameter", "n", "t"]].itertuples(index=False)]
    return table.join(pd.DataFrame(papers, columns=["paper_coverage", "paper_mse"]))


def _paper(variant: str, parameter: float, n: int, t: float) -> tuple[float, float]:
    coverage = {step / 10: value for step, value in enumerate(PAPER_COVERAGE.get(n, ()))}
    has_mse = n == 2048 and variant in ("even", "extreme") and t in PAPER_MSE
    return (
        coverage.get(t, np.nan) if variant == "even" else np.nan,
        PAPER_MSE[t][round(10 * parameter)] if has_mse else np.nan,
    )


def draw(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    even = table[table["variant"] == "even"]
    scores = {"coverage": "Coverage of h", "mse": "MSE of h", "intercept": "Intercept", "slope": "Slope", "r2": "R²"}
    sizes = sorted(set(even["n"]))
    figure = Figure((2.6 * len(sizes), 1.7 * len(scores)), layout="constrained")
    grid = figure.subplots(len(scores), len(sizes), sharex=True, sharey="row", squeeze=False)
    styles = dict(zip(COMBINATIONS, (("#E69F00", "^"), ("#009E73", "s"), ("#0072B2", "o")), strict=True))
    for row, (name, label) in zip(grid, scores.items(), strict=True):
        for axes, n in zip(row, sizes, strict=True):
            cells = even[even["n"] == n]
            for combine, (colour, marker) in styles.items():
                own = cells[cells["combine"] == combine]
                axes.errorbar(own["t"], own[name], 2 * own[f"{name}_se"], c=colour, marker=marker, ms=4, label=combine)
            if f"paper_{name}" in cells:
                axes.plot(own["t"], own[f"paper_{name}"], "kx--", lw=1, label="paper")
            axes.set(yscale="log" if name == "mse" else "linear", title=f"n = {n:,}" if name == "coverage" else "")
        row[0].set_ylabel(label)
    figure.supxlabel("t, for n^t subsets (bars are two standard errors)", fontsize=10)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--n", type=int, nargs="+", default=[512, 1024, 2048, 4096])
    parser.add_argument("--t", type=float, nargs="+", default=[0.0, 0.1, 0.2, 0.3, 0.4, 0.5])
    parser.add_argument("--variants", nargs="*", choices=[v[0] for v in VARIANTS], default=[v[0] for v in VARIANTS])
    parser.add_argument("--warmup", type=int, default=300)
    parser.add_argument("--thin", type=int, default=3)
    parser.add_argument("--out", type=Path, default=RUNS)
    options = parser.parse_args()
    cells = [("even", n, t, 0.0) for n in options.n for t in options.t]
    cells += [(name, 2048, t, parameter) for name, t, parameter in VARIANTS if name in options.variants]
    cases = (
        dict(zip(("variant", "n", "t", "parameter"), cell, strict=True))
        | {"replicate": replicate, "warmup": options.warmup, "thin": options.thin}
        for replicate in range(options.replicates)
        for cell in cells
    )
    table = summarise(run_batch(score, cases, options.out / "simulation_study.jsonl"))
    table.to_csv(options.out / "simulation_study.csv", index=False, float_format="%.4g")
    draw(table, options.out / "simulation_study.png")
    show(table[[name for name in table if not name.endswith("_se") or name in ("mse_se", "coverage_se")]])


if __name__ == "__main__":
    main()
