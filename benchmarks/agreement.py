"""The pooled posterior against the exact one, on 2,000 rows of the paper's design."""

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import quiet_fit, show


def compare(title: str, data: pd.DataFrame, pooled: "fb.Fit", exact: "fb.Fit") -> None:
    ours, theirs = pooled.h(data[:500]), exact.h(data[:500])
    shift, ratio = (ours["estimate"] - theirs["estimate"]) / theirs["sd"], ours["sd"] / theirs["sd"]
    print(f"{title}: h differs by {np.sqrt(np.mean(shift**2)):.3f} sd (rms), and at most {shift.abs().max():.3f}")
    print("ratio of sds, at the 1st, 50th and 99th percentile:", np.round(ratio.quantile([0.01, 0.5, 0.99]).values, 3))
    show(pooled.pips()[["pip", "mcse"]].join(exact.pips()[["pip", "mcse"]].add_suffix("_exact")))


def main() -> None:
    data = fb.simulate(2000)
    dense = quiet_fit(data, subsets=1, solver="dense", chains=2, warmup=200, draws=300, thin=2, seed=1)
    compare("10 subsets against the dense solver", data, quiet_fit(data, subsets=10), dense)
    data = fb.simulate(2000, family="binomial")
    pooled, exact = (quiet_fit(data, family="binomial", subsets=count) for count in (5, 1))
    compare("probit in 5 subsets against the latent-variable chain", data, pooled, exact)


if __name__ == "__main__":
    main()
