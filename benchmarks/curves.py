"""Curves that a smooth basis cannot hold: are they found, and does noise leave the search alone?

z1 is straight, z2 has the shape, and three more exposures are inert. A shape's strength is its sd times the root of the
rows' information, so it is as hard to see at every size. z2's curve is compared at eight quantiles with the dense
solver's on 300 rows, and with the truth on more.
"""

import time

import numpy as np
import pandas as pd
from scipy.special import ndtri

from benchmarks.common import RUNS, quiet_fit, run_batch, run_cases, show

# For a standard normal u: the exposure as it is measured, and its effect.
SHAPES = {
    "ripple": (lambda u: u, lambda u: np.cos(5 * u)),
    "bump": (lambda u: u, lambda u: np.exp(-(((u - 0.6) / 0.25) ** 2))),
    "step": (lambda u: u, lambda u: 1.0 * (u > 0.25)),
    "skewed bump": (lambda u: np.exp(1.2 * u), lambda u: np.exp(-(((u + 0.3) / 0.7) ** 2))),
    "skewed plateau": (lambda u: np.exp(1.5 * u), lambda u: np.tanh(u + 1)),
}
QUANTILES = np.array([0.1, 0.2, 0.3, 0.4, 0.67, 0.75, 0.82, 0.9])
PROBIT_INFORMATION = 0.55  # of a row
LENGTHS = {"chains": 2, "draws": 400}
DENSE = {"solver": "dense", "warmup": 800, "thin": 8}


def simulated(
    shape: str, strength: float, rows: int, family: str, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The data; profiles along z2, the last at its median; and the true effects against that."""
    rng, (measured, effect) = np.random.default_rng(seed), SHAPES[shape]
    u = rng.standard_normal((rows, 5))
    unit = (rows * (PROBIT_INFORMATION if family == "binomial" else 1)) ** -0.5
    size = strength * unit / effect(u[:, 1]).std()
    y = 8 * unit * u[:, 0] + size * (effect(u[:, 1]) - effect(u[:, 1]).mean()) + rng.standard_normal(rows)
    data = pd.DataFrame(u, columns=[f"z{j + 1}" for j in range(5)]).assign(z2=measured(u[:, 1]))
    at = ndtri([*QUANTILES, 0.5])
    profiles = pd.DataFrame(dict.fromkeys(data, 0.0) | {"z2": measured(at)})
    return (
        data.assign(y=1 * (y > 0) if family == "binomial" else y),
        profiles,
        size * (effect(at[:-1]) - effect(at[-1])),
    )


def one(shape: str, strength: float, rows: int, family: str) -> list[dict]:
    data, profiles, truth = simulated(shape, strength, rows, family, seed=rows + len(shape))
    began = time.process_time()
    fit = quiet_fit(data, family=family, **LENGTHS)
    curve, found = fit.contrast(profiles[:-1], profiles[-1:]), fit.diagnostics()
    row = {
        "cpu": time.process_time() - began,
        "rank": found["rank"],
        "pip": fit.pips()["pip"]["z2"],
        "rms z of truth": np.sqrt(np.mean(((curve["estimate"] - truth) / curve["sd"]) ** 2)),
        "covers": np.mean((curve["lower"] <= truth) & (truth <= curve["upper"])),
        "warns": "; ".join(message[:32] for message in found["warnings"]),
    }
    if rows <= 500:
        dense = quiet_fit(data, family=family, seed=1, **LENGTHS, **DENSE)
        known = dense.contrast(profiles[:-1], profiles[-1:])
        gaps = (curve["estimate"] - known["estimate"]).abs()
        row |= {"dense pip": dense.pips()["pip"]["z2"], "worst gap, sds": (gaps / known["sd"]).max()}
        row["in Monte Carlo errors"] = (gaps / np.hypot(curve["mcse"], known["mcse"])).max()
    return [row]


def noise_only(rows: int, family: str, seed: int) -> list[dict]:
    data = simulated("ripple", 0, rows, family, seed)[0]
    noise = np.random.default_rng((seed, 1)).standard_normal(rows)
    found = quiet_fit(
        data.assign(y=1 * (noise > 0.8) if family == "binomial" else noise), family=family, **LENGTHS
    ).diagnostics()
    alarmed = any("hold a curve" in message for message in found["warnings"])
    return [{"alarmed": alarmed, "curves tried": len(found["curves_tried"]), "rank": found["rank"]}]


def sweep(sizes: dict[int, tuple[float, ...]]) -> None:
    cases = [
        {"shape": shape, "strength": strength, "rows": rows, "family": family}
        for rows, strengths in sizes.items()
        for family in ("gaussian", "binomial")
        for shape in SHAPES
        for strength in strengths
    ]
    show(run_batch(one, cases, RUNS / "curves.jsonl"))


def small() -> None:
    sweep({300: (6, 12)})


def large() -> None:
    sweep({3000: (20,), 50_000: (15,)})


def noise() -> None:
    cases = [
        {"rows": 1000, "family": family, "seed": seed} for family in ("gaussian", "binomial") for seed in range(20)
    ]
    table = run_batch(noise_only, cases, RUNS / "curves_noise.jsonl")
    show(table.groupby("family").agg({"alarmed": "sum", "curves tried": np.count_nonzero, "rank": ["median", "max"]}))


if __name__ == "__main__":
    run_cases(__doc__, small, large, noise)
