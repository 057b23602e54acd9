"""Curves that a smooth basis cannot hold: are they found, and does noise leave the search alone?

z1 is straight, z2 has the shape, and three more exposures are inert. A shape's strength is its sd times the root of the
rows' information, so it is as hard to see at every size. z2's curve is compared at eight quantiles with the dense
solver's on 300 rows; on more, with the truth and, for a continuous outcome, with direct integration.
"""

import itertools
import time

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri, softmax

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


def integrated(data: pd.DataFrame, profiles: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The curve's posterior mean and sd, on a grid of (lambda, r1, r2) and without the inert exposures.

    h is interpolated by splines from a lattice in z1 and z2, so this shares no basis, chain or search with the fit.
    """
    scaled = [
        (frame[["z1", "z2"]] - data[["z1", "z2"]].mean()) / data[["z1", "z2"]].std() for frame in (data, profiles)
    ]
    middle = ndtr(np.linspace(-3.6, 3.6, 48))
    nodes = [np.linspace(-4, 4, 5), np.quantile(scaled[0]["z2"], [0, *middle, 1])]
    ranks = CubicSpline(nodes[1], np.eye(len(nodes[1])))
    rows, at = (
        (CubicSpline(nodes[0], np.eye(5))(z["z1"])[:, :, None] * ranks(z["z2"])[:, None]).reshape(len(z), -1)
        for z in scaled
    )
    rows, y, at = rows - rows.mean(0), data["y"].to_numpy() - data["y"].mean(), at[:-1] - at[-1]
    gram, pulled, found = rows.T @ rows, rows.T @ y, []
    for r in itertools.product(np.geomspace(0.0115, 0.7, 8), np.geomspace(0.0115, 3000, 40)):
        spectra = [np.linalg.eigh(np.exp(-own * np.subtract.outer(z, z) ** 2)) for own, z in zip(r, nodes, strict=True)]
        root = np.kron(*(axes * np.sqrt(values.clip(0)) for values, axes in spectra))
        values, axes = np.linalg.eigh(root.T @ gram @ root)
        pull, loadings = pulled @ root @ axes, at @ root @ axes
        for lambda_ in np.geomspace(1e-4, 100, 40):
            shrunk = lambda_ / (1 + lambda_ * values.clip(0))
            squares = y @ y - shrunk @ pull**2
            density = np.log(lambda_ / np.prod(r)) - lambda_ / 10 + np.log(shrunk / lambda_).sum() / 2
            mean = loadings @ (shrunk * pull)
            found.append(
                [
                    density - (len(y) - 1) / 2 * np.log(squares),
                    *mean,
                    *(mean**2 + squares / len(y) * loadings**2 @ shrunk),
                ]
            )
    mean, square = np.split(softmax(np.array(found)[:, 0]) @ np.array(found)[:, 1:], 2)
    return mean, np.sqrt(square - mean**2)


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
    elif family == "gaussian":
        mean, sd = integrated(data, profiles)
        row |= {"worst gap, sds": np.max(np.abs(curve["estimate"] - mean) / sd)}
        row["the integral's rms z of truth"] = np.sqrt(np.mean(((mean - truth) / sd) ** 2))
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
