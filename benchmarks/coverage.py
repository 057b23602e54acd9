"""How often 95% intervals cover weak effects of several shapes, under the default model and the flexible one."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import RUNS, quiet_fit, run_batch, show

Truth = Callable[[np.ndarray], np.ndarray]

TRUTHS: dict[str, Truth] = {
    "straight": lambda z: z[:, 0],
    "threshold": lambda z: np.maximum(z[:, 0] - 0.25, 0),
    "U": lambda z: z[:, 0] ** 2,
    "step": lambda z: expit(5 * (z[:, 0] - 0.25)),
    "interacting": lambda z: z[:, 0] + z[:, 1] + z[:, 0] * z[:, 1],
    "null": lambda z: np.zeros(len(z)),
}
ACTIVE = {"interacting": 2, "null": 0}  # the first so many exposures; one, in any other truth
CASES = {1000: tuple(TRUTHS), 10_000: ("threshold", "U", "step")}
SIGNAL = {1000: 0.04, 10_000: 0.01}  # the variance of h over that of the noise
MODELS: dict[str, dict[str, Any]] = {"default": {}, "flexible": {"priors": "flexible", "kernel": "matern"}}
CHAINS = {"chains": 2, "warmup": 500, "draws": 200, "subsets": 1}
EXPOSURES, CORRELATION = ["z1", "z2", "z3", "z4"], 0.4
MEASURES = ["curve_coverage", "overall_coverage", "rmse", "width", "active_pip", "inert_pip"]


def simulate(truth: Truth, rows: int, seed: list[int]) -> tuple[pd.DataFrame, Truth]:
    """The data, and h as it was scaled."""
    rng = np.random.default_rng(seed)
    z = np.sqrt(CORRELATION) * rng.normal(size=(rows, 1)) + np.sqrt(1 - CORRELATION) * rng.normal(size=(rows, 4))
    x, scale = 0.5 * z[:, 0] + rng.normal(size=rows), np.sqrt(SIGNAL[rows]) / (truth(z).std() or 1)
    data = pd.DataFrame(z, columns=EXPOSURES).assign(x=x, y=scale * truth(z) + 0.5 * x + rng.normal(size=rows))
    return data, lambda profiles: scale * truth(profiles)


def measure(data: pd.DataFrame, h: Truth, active: int, **options: Any) -> dict[str, float]:
    """Score the active exposures' curves (z1's, if there is none) and the overall effect, as the fit prints them."""
    fit, median = quiet_fit(data, **CHAINS, **options), data[EXPOSURES].median().to_numpy()
    curves = fit.univariate_response(20, exposures=EXPOSURES[: max(active, 1)], span=(0.05, 0.95))
    overall = fit.overall_effect([0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9])
    moved = curves["exposure"].to_numpy(str)[:, None] == EXPOSURES
    profiles = {
        "curve": (curves, np.where(moved, curves[["value"]], median)),
        "overall": (overall, data[EXPOSURES].quantile(overall["quantile"].to_numpy()).to_numpy()),
    }
    found, squares, widths = {}, [], []
    for name, (table, z) in profiles.items():
        effect = h(z) - h(median[None])
        # Where no exposure is in the model, an effect is zero but for rounding.
        found[f"{name}_coverage"] = ((table["lower"] <= effect + 1e-9) & (effect - 1e-9 <= table["upper"])).mean()
        squares.append(((table["estimate"] - effect) ** 2).mean())
        widths.append((table["upper"] - table["lower"]).mean())
    pips, diagnostics = fit.pips()["pip"], fit.diagnostics()
    found |= {"rmse": np.mean(squares) ** 0.5, "width": np.mean(widths), "rank": diagnostics["rank"]}
    return found | {"active_pip": pips.iloc[:active].mean(), "inert_pip": pips.iloc[active:].mean()}


def replicate(truth: str, rows: int, model: str, seed: int) -> list[dict]:
    data, h = simulate(TRUTHS[truth], rows, [seed, rows, list(TRUTHS).index(truth)])
    return [measure(data, h, ACTIVE.get(truth, 1), seed=seed, **MODELS[model])]


def with_errors(values: Any) -> pd.DataFrame:
    """Grouped replicates as "mean (standard error)"."""
    return values.mean().map("{:.3f}".format) + values.sem().map(" ({:.3f})".format)


def report(results: pd.DataFrame) -> None:
    show(with_errors(results.groupby(["rows", "truth", "model"], sort=False)[MEASURES]))
    widths = results.pivot(index=["rows", "truth", "seed"], columns="model", values="width")
    for title, kept in {"every truth": results["truth"].notna(), "but the null": results["truth"] != "null"}.items():
        by_seed = results[kept].groupby(["model", "seed"])[MEASURES].mean()
        print(f"Means over {title}")
        show(with_errors(by_seed.groupby("model")))
    means = widths.groupby(["rows", "truth"]).mean()
    ratio = means["flexible"] / means["default"]
    # The ratio's standard error, by the delta method on the pairs of fits.
    spread = (widths["flexible"] - widths["default"] * ratio).groupby(["rows", "truth"]).sem()
    print("Flexible over default width")
    show(pd.DataFrame({"ratio": ratio, "se": spread / means["default"]}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--rows", type=int, nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    cases = [
        {"truth": truth, "rows": rows, "model": model, "seed": seed}
        for seed in range(arguments.replicates)
        for rows in arguments.rows
        for truth in CASES[rows]
        for model in MODELS
    ]
    report(run_batch(replicate, cases, RUNS / "coverage.jsonl"))


if __name__ == "__main__":
    main()
