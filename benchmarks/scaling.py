"""Time and memory by stage, against rows, exposures or subsets. Each fit runs in a new process."""

import argparse
import time

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import in_new_process, quiet_fit, show, watched_memory
from fbkmr_jax.simulation import true_h

REGISTRY = 685_857
SERIES = {
    "rows": [{"n": n} for n in (REGISTRY // 10, REGISTRY)],
    "unsplit": [{"n": n, "subsets": 1} for n in (REGISTRY, 10 * REGISTRY)],
    "exposures": [{"design": "paper", "n": 2000, "exposures": q} for q in (4, 16)],
    "subsets": [{"design": "paper", "n": 5000, "subsets": k} for k in (1, 70)],
}


def timed_fit(case: dict) -> dict:
    design = case.get("design", "registry")
    data = fb.simulate(case["n"], case.get("exposures", 4), seed=1, design=design)
    began = time.perf_counter()
    with watched_memory() as gigabytes:
        fit = quiet_fit(data, subsets=case.get("subsets", "auto"))
    seconds, found = time.perf_counter() - began, fit.diagnostics()
    effects = fit.single_exposure_effects(others=0.5)
    low, middle, high = data.filter(regex="^z").quantile([0.25, 0.5, 0.75]).to_numpy()
    moves = np.eye(len(middle), dtype=bool)
    truth = true_h(np.where(moves, high, middle), design) - true_h(np.where(moves, low, middle), design)
    del found["timings"]["total"]
    return {
        "seconds": seconds,
        "GB": max(gigabytes),
        **{f"{stage} s": spent for stage, spent in found["timings"].items()},
        **{name: found[name] for name in ("solver", "rank", "compression_error", "iterations", "max_r_hat")},
        "worst effect error": np.abs(effects["estimate"] - truth).max(),
        "dropped subsets": len(found["dropped_subsets"]),
        "warnings": len(found["warnings"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", nargs="+", choices=SERIES)
    measured: dict[str, dict] = {}  # some series share a case
    for series in parser.parse_args().series:
        for case in SERIES[series]:
            if str(case) not in measured:
                measured[str(case)] = in_new_process(timed_fit, case)
        table = pd.DataFrame([case | measured[str(case)] for case in SERIES[series]])
        show(
            table.assign(
                **{"time ratio": table["seconds"] / table["seconds"][0], "GB ratio": table["GB"] / table["GB"][0]}
            )
        )


if __name__ == "__main__":
    main()
