"""Simulation-based calibration: with parameters drawn from the prior, their ranks among the draws are uniform."""

import argparse
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import fbkmr_jax as fb
from benchmarks.common import RUNS, quiet_fit, run_batch, show

ROWS, EXPOSURES, DRAWS, BINS = 120, 2, 39, 8
QUANTITIES = ["lambda", "r", "sigma2", "h", "h_new", "contrast"]


def ranks(solver: str, replicate: int) -> list[dict]:
    """Draw a data set from the model, with NumPy alone, and rank the truth among the posterior's draws."""
    rng = np.random.default_rng((replicate, sum(solver.encode())))
    lambda_, sigma2 = rng.gamma(2, 1), 1 / rng.gamma(4, 1 / 4)
    r = (rng.random(EXPOSURES) < rng.beta(2, 2)) * rng.gamma(2, 1 / 10, EXPOSURES)
    z = np.vstack([rng.normal(size=(ROWS, EXPOSURES)), [2.5, -2.5]])  # the last profile is new, and far out
    variances, axes = np.linalg.eigh(np.exp(-((z[:, None] - z) ** 2) @ r))
    h = axes @ (np.sqrt(sigma2 * lambda_ * variances.clip(0) * (variances > 1e-10)) * rng.normal(size=ROWS + 1))
    x = rng.normal(size=ROWS)  # its coefficient has a flat prior, so any fixed value will do
    profiles = pd.DataFrame(z, columns=["z1", "z2"])
    data = profiles[:ROWS].assign(x=x, y=x + h[:ROWS] + np.sqrt(sigma2) * rng.normal(size=ROWS))
    priors = fb.Priors(
        dist.Gamma(2.0, 1.0), precision=dist.Gamma(4.0, 4.0), r=dist.Gamma(2.0, 10.0), inclusion=dist.Beta(2.0, 2.0)
    )
    fit = quiet_fit(
        data, priors=priors, solver=solver, standardize=False, intercept=False, seed=replicate,
        chains=1, warmup=200, draws=DRAWS, thin=20,
    )  # fmt: skip
    draws, h_draws = fit.contents.record.draws.flat(), fit.h_draws(profiles.iloc[[0, 1, -1]])
    pairs = {
        "lambda": (lambda_, draws.lambda_),
        "r": (r[0], draws.r[:, 0]),
        "sigma2": (sigma2, draws.sigma2),
        "h": (h[0], h_draws[:, 0]),
        "h_new": (h[-1], h_draws[:, 2]),
        "contrast": ((h[0] - h[1]) * r.any(), (h_draws[:, 0] - h_draws[:, 1]) * draws.eta.any(1)),
    }
    # Ties, as between an excluded exposure's zeros, are broken at random.
    return [{name: int((v < truth).sum() + rng.integers((v == truth).sum() + 1)) for name, (truth, v) in pairs.items()}]


def p_value(ranks: np.ndarray) -> float:
    """Of a chi-square test that the ranks are uniform."""
    return float(stats.chisquare(np.bincount(np.asarray(ranks) * BINS // (DRAWS + 1), minlength=BINS)).pvalue)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--out", type=Path, default=RUNS)
    options = parser.parse_args()
    solvers = ("dense", "compressed", "low_rank")
    cases = [
        {"solver": solver, "replicate": replicate} for solver in solvers for replicate in range(options.replicates)
    ]
    print(f"p-values for uniform ranks, over {options.replicates} replicates:")
    show(run_batch(ranks, cases, options.out / "calibration.jsonl").groupby("solver")[QUANTITIES].agg(p_value))


if __name__ == "__main__":
    main()
