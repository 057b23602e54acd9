"""The pooled posterior against the exact one, on the paper's design."""

from unittest import mock

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import quiet_fit, run_cases, show
from fbkmr_jax.stages import feasibility


def compare(title: str, data: pd.DataFrame, pooled: "fb.Fit", exact: "fb.Fit") -> None:
    ours, theirs = pooled.h(data[:500]), exact.h(data[:500])
    shift, ratio = (ours["estimate"] - theirs["estimate"]) / theirs["sd"], ours["sd"] / theirs["sd"]
    print(f"{title}: h differs by {np.sqrt(np.mean(shift**2)):.3f} sd (rms), and at most {shift.abs().max():.3f}")
    print("ratio of sds, at the 1st, 50th and 99th percentile:", np.round(ratio.quantile([0.01, 0.5, 0.99]).values, 3))
    show(pooled.pips()[["pip", "mcse"]].join(exact.pips()[["pip", "mcse"]].add_suffix("_exact")))


def gaussian() -> None:
    data = fb.simulate(2000)
    dense = quiet_fit(data, subsets=1, solver="dense", chains=2, warmup=200, draws=300, thin=2, seed=1)
    compare("10 subsets against the dense solver", data, quiet_fit(data, subsets=10), dense)


def probit() -> None:
    data = fb.simulate(2000, family="binomial")
    pooled, exact = (quiet_fit(data, family="binomial", subsets=count) for count in (5, 1))
    compare("probit in 5 subsets against the latent-variable chain", data, pooled, exact)


def probit_subjects() -> None:
    data = fb.simulate(4000, family="binomial", event_rate=0.2, rows_per_subject=(1, 4), subject_sd=0.6)
    options = {"family": "binomial", "subject": "subject"}
    exact = quiet_fit(data, subsets=1, solver="compressed", draws=500, thin=6, **options)
    # On as many rows as the expansion is used for, the exact chain is too slow to be a precise check.
    with mock.patch.object(feasibility, "EXACT_SUBJECT_ROWS", 0):
        pooled = quiet_fit(data, **options)
    compare(f"probit with subjects, {pooled.diagnostics()['likelihood']} against exact", data, pooled, exact)
    show(pd.concat({"pooled": pooled.summary(), "exact": exact.summary()}).sort_index(level=1))


if __name__ == "__main__":
    run_cases(__doc__, gaussian, probit, probit_subjects)
