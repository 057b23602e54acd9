"""Simulation-based calibration: with parameters drawn from the prior, the truth is like one more posterior draw.

Ranks become normal scores, whose mean shows a bias and whose mean square shows intervals of the wrong width. Both
are pooled over quantities, and judged against what they are when a posterior draw plays the truth, which allows for
the quantities' correlation.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats

import fbkmr_jax as fb
from benchmarks.common import RUNS, quiet_fit, run_batch, show

COVARIATES, DRAWS = 5, 120
# Among the data, and far out. The first five are each set against one of the last five.
PROFILES = np.array([[0, 0], [1, 1], [-1, 1], [1, -1], [-1, -1], [0.5, 0], [2, 1], [-1, 2], [2.5, -2.5], [-2, -1]])
QUANTITIES = ["lambda", "r1", "r2", "sigma2", *(f"beta{j}" for j in range(COVARIATES)), *(f"h{j}" for j in range(8))]
GROUPS = {"parameters": slice(4 + COVARIATES), "h": slice(4 + COVARIATES, None)}
LEVEL = 1e-3  # how often a sound sampler fails, over all the statistics together
TEST_REPLICATES = 20
SHRINKAGE = 0.7
PERMUTATIONS = 40_000


class Case(NamedTuple):
    rows: int
    options: dict[str, Any]


CASES = {
    "dense": Case(120, {"solver": "dense"}),
    "compressed": Case(120, {"solver": "compressed"}),
    "low_rank": Case(120, {"solver": "low_rank"}),
    "two_levels": Case(250, {"solver": "low_rank", "kernel": "matern", "max_rank": 128}),
    "logit": Case(96, {"solver": "dense", "family": "binomial", "link": "logit"}),
    "poisson": Case(96, {"solver": "dense", "family": "poisson"}),
}


def covariance(z: np.ndarray, r: np.ndarray, kernel: str) -> np.ndarray:
    if kernel == "matern":
        distances = np.sqrt(2 * r) * np.abs(z[:, None] - z)
        return ((1 + distances) * np.exp(-distances)).prod(-1)
    return np.exp(-((z[:, None] - z) ** 2) @ r)


def sample(case: str, replicate: int) -> list[dict]:
    """Draw a data set from the model, with NumPy alone. `values` holds the truth and then the posterior's draws."""
    (rows, options), rng = CASES[case], np.random.default_rng((replicate, sum(case.encode())))
    family = options.get("family", "gaussian")
    lambda_, sigma2 = rng.gamma(2, 1), 1 / rng.gamma(4, 1 / 4) if family == "gaussian" else 1.0
    r = (rng.random(2) < rng.beta(8, 2)) * rng.gamma(2, 1 / 10, 2)
    z = np.vstack([PROFILES, rng.normal(size=(rows, 2))])
    variances, axes = np.linalg.eigh(covariance(z, r, options.get("kernel", "ard")))
    h = axes @ (np.sqrt(sigma2 * lambda_ * variances.clip(0) * (variances > 1e-10)) * rng.normal(size=len(z)))
    # A continuous outcome's coefficients have a flat prior, under which any will do.
    x, beta = stats.zscore(rng.normal(size=(rows, COVARIATES))), rng.normal(0, 0.5, COVARIATES)
    eta, normal = x @ beta + h[len(PROFILES) :], rng.normal(size=rows)
    y = {
        "gaussian": lambda: eta + np.sqrt(sigma2) * normal,
        "binomial": lambda: 1 * (special.ndtr(normal) < special.expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
    }[family]()
    profiles = pd.DataFrame(z, columns=["z1", "z2"])
    data = profiles[len(PROFILES) :].assign(y=y, **{f"x{j}": column for j, column in enumerate(x.T)})
    own = {"precision": dist.Gamma(4.0, 4.0)} if family == "gaussian" else {"beta_sd": 0.5}
    priors = fb.Priors(dist.Gamma(2.0, 1.0), r=dist.Gamma(2.0, 10.0), inclusion=dist.Beta(8.0, 2.0), **own)
    try:
        fit = quiet_fit(
            data, priors=priors, standardize=False, intercept=False, seed=replicate, chains=1, warmup=200, draws=DRAWS,
            **options,
        )  # fmt: skip
    except fb.DataError:  # as for a lack of events. Leaving out a data set for what it shows biases nothing
        return []
    draws = fit.contents.record.draws.flat()
    h = np.vstack([h[: len(PROFILES)], fit.h_draws(profiles[: len(PROFILES)])])
    r = np.vstack([r, draws.r])
    contrasts = np.c_[h[:, 5:] - h[:, :5], h[:, 1] - h[:, 4], h[:, 2] - h[:, 3]] * r.any(1)[:, None]
    values = [np.r_[lambda_, draws.lambda_], r, np.r_[sigma2, draws.sigma2], np.vstack([beta, draws.beta])]
    values = np.column_stack([*values, h[:, 0], contrasts])
    return [{"values": values.tolist(), "two_levels": fit.diagnostics()["small_rank"] > 0}]


def shrunk(values: np.ndarray, factor: float = SHRINKAGE, which: slice = slice(None)) -> np.ndarray:
    """The same truths, with posterior sds that are too small."""
    values = values.copy()
    draws = values[:, 1:, which]
    varies = draws != 0  # an excluded exposure's zeros must stay as they are
    draws += varies * (factor - 1) * (draws - draws.sum(1, keepdims=True) / varies.sum(1, keepdims=True).clip(1))
    return values


def decorrelated(values: np.ndarray) -> np.ndarray:
    """Values of h say much the same as each other. The truth is treated as any draw is, so it stays exchangeable."""
    standard = (values - values.mean(1, keepdims=True)) / (values.std(1, keepdims=True) + 1e-300)
    variances, axes = np.linalg.eigh(standard.swapaxes(1, 2) @ standard / values.shape[1])
    return standard @ (axes / np.sqrt(variances + 0.01)[:, None]) @ axes.swapaxes(1, 2)


def p_value(values: np.ndarray, permutations: int = PERMUTATIONS) -> float:
    """That the truth is exchangeable with the draws, from values (replicates, 1 + draws, quantities)."""
    replicates, count, _ = values.shape
    values = np.dstack([values[..., GROUPS["parameters"]], decorrelated(values[..., GROUPS["h"]])])
    scores = special.ndtri((stats.rankdata(values, axis=1) - 0.5) / count)
    found = [(scores[..., group] ** 2).sum(-1) for group in GROUPS.values()]
    statistics = np.dstack([*found, scores])
    picks = np.random.default_rng(0).integers(count, size=(replicates, permutations))
    null, observed = sum(own[pick] for own, pick in zip(statistics, picks, strict=True)), statistics[:, 0].sum(0)
    tails = 2 * np.minimum((null >= observed - 1e-9).mean(0), (null <= observed + 1e-9).mean(0))
    # Bonferroni's shares: most for the two widths, and the rest for each quantity's bias.
    shares = np.r_[0.4, 0.4, np.full(scores.shape[-1], 0.2 / scores.shape[-1])]
    return float(min(1, (tails / shares).min()))


def power(values: np.ndarray, which: slice = slice(None), trials: int = 100) -> float:
    """How often the test suite's number of replicates notices shrunk draws. Each trial takes new draws as truths."""
    rng, noticed = np.random.default_rng(0), []
    for _ in range(trials):
        some = rng.permutation(values)[:TEST_REPLICATES]
        some = np.array([np.roll(own, rng.integers(len(own)), axis=0) for own in some])
        noticed.append(p_value(shrunk(some, which=which), PERMUTATIONS // 4) < LEVEL)
    return float(np.mean(noticed))


def judge(found: pd.DataFrame) -> pd.Series:
    values = np.array(list(found["values"]))
    return pd.Series({
        "replicates": len(values),
        "two_levels": found["two_levels"].mean(),
        "p": p_value(values),
        "power": power(values),
        "power_h_alone": power(values, GROUPS["h"]),
    })  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--out", type=Path, default=RUNS)
    options = parser.parse_args()
    cases = [{"case": case, "replicate": number} for case in options.cases for number in range(options.replicates)]
    found = run_batch(sample, cases, options.out / "calibration.jsonl")
    print(f"Power is that of {TEST_REPLICATES} replicates against sds that are {1 - SHRINKAGE:.0%} too small.")
    show(found.groupby("case", sort=False)[["values", "two_levels"]].apply(judge))


if __name__ == "__main__":
    main()
