"""A rare binary outcome and a random intercept at scale, against the simulated truth."""

import time

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import quiet_fit, show
from fbkmr_jax.data.simulation import true_h


def report(title: str, data: pd.DataFrame, **options: str) -> "fb.Fit":
    began = time.perf_counter()
    fit = quiet_fit(data, **options)
    found = fit.diagnostics()
    print(f"{title}: {time.perf_counter() - began:.0f} s, rank {found['rank']}, R-hat {found['max_r_hat']:.3f}")
    print(*found["warnings"], sep="\n")
    low, middle, high = data.filter(regex="^z").quantile([0.25, 0.5, 0.75]).to_numpy()
    moves = np.eye(len(middle), dtype=bool)
    truth = true_h(np.where(moves, high, middle)) - true_h(np.where(moves, low, middle))
    effects = fit.single_exposure_effects(others=0.5).set_index("exposure")[["estimate", "sd"]].assign(truth=truth)
    show(effects.assign(pip=fit.pips()["pip"], sds_from_truth=(effects["estimate"] - truth) / (effects["sd"] + 1e-9)))
    return fit


def main() -> None:
    report("100,000 rows, 3% events", fb.simulate(100_000, family="binomial", event_rate=0.03), family="binomial")
    data = fb.simulate(26_000, rows_per_subject=(1, 4), subject_sd=0.6).query("subject < 10_000")
    draws = report("10,000 subjects of 1 to 4 rows", data, subject="subject").contents.record.draws
    variance = draws.sigma2 * draws.lambda_subject
    print(f"subject variance {variance.mean():.4f} (sd {variance.std():.4f}), truth 0.36")


if __name__ == "__main__":
    main()
