"""A rare binary outcome, a random intercept, and both at once, at scale and against the simulated truth."""

import time

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import quiet_fit, run_cases, show, watched_memory
from fbkmr_jax.simulation import true_h


def report(title: str, data: pd.DataFrame, **options: str) -> "fb.Fit":
    began = time.perf_counter()
    with watched_memory() as gigabytes:
        fit = quiet_fit(data, **options)
    found = fit.diagnostics()
    print(f"{title}: {time.perf_counter() - began:.0f} s, rank {found['rank']}, R-hat {found['max_r_hat']:.3f}")
    print(f"{found['timings']}, {max(gigabytes):.1f} GB, {len(found['dropped_subsets'])} subsets dropped")
    print(*found["warnings"], sep="\n")
    low, middle, high = data.filter(regex="^z").quantile([0.25, 0.5, 0.75]).to_numpy()
    moves = np.eye(len(middle), dtype=bool)
    truth = true_h(np.where(moves, high, middle)) - true_h(np.where(moves, low, middle))
    effects = fit.single_exposure_effects(others=0.5).set_index("exposure")[["estimate", "sd"]].assign(truth=truth)
    show(effects.assign(pip=fit.pips()["pip"], sds_from_truth=(effects["estimate"] - truth) / (effects["sd"] + 1e-9)))
    return fit


def rare() -> None:
    report("100,000 rows, 3% events", fb.simulate(100_000, family="binomial", event_rate=0.03), family="binomial")


def subjects() -> None:
    data = fb.simulate(26_000, rows_per_subject=(1, 4), subject_sd=0.6).query("subject < 10_000")
    show_variance(report("10,000 subjects of 1 to 4 rows", data, subject="subject"))


def siblings() -> None:
    data = fb.simulate(685_857, family="binomial", event_rate=0.08, rows_per_subject=(1, 3), subject_sd=0.6)
    show_variance(report("685,857 rows, 8% events, subjects of 1 to 3", data, family="binomial", subject="subject"))


def show_variance(fit: "fb.Fit") -> None:
    draws = fit.contents.record.draws
    variance = draws.sigma2 * draws.lambda_subject
    print(f"subject variance {variance.mean():.4f} (sd {variance.std():.4f}), truth 0.36", flush=True)


if __name__ == "__main__":
    run_cases(__doc__, rare, subjects, siblings)
