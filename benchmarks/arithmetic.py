"""The share of one core's arithmetic that real jobs reach, in their passes over the rows and in their chains' steps.

    python -m benchmarks.arithmetic FOLDER    # of the public data; --jobs picks among `benchmarks.jobs`

The peak is that of a large float64 matrix product in NumPy. Only the necessary multiplications and additions are
counted: half of a triangular or symmetric product, and none of the kernel's exponentials. Compiling is left out. Each
job is unsplit and keeps few draws, which changes neither its passes nor the cost of a step.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import best_seconds, in_new_process, show
from benchmarks.jobs import JOBS, Sources
from fbkmr_jax.inference import passes
from fbkmr_jax.runtime import engine
from fbkmr_jax.sampling.chain import advance
from fbkmr_jax.sampling.likelihood import Target
from fbkmr_jax.solvers.anchored import AnchoredSolver
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.rows import Rows
from fbkmr_jax.solvers.streaming import _first_features

DRAWS = 100


def peak() -> float:
    a, b = np.random.default_rng(0).normal(size=(2, 1000, 1000))
    return 2e9 / best_seconds(lambda: a @ b, 5)


def pass_flops(basis: Basis, rows: Rows) -> float:
    (rank, inputs), first = basis.anchors.shape, _first_features(basis)
    kernel = 2 * rank * (inputs + 3) * basis.mixture.r.any(1).sum()
    return len(rows.z) * (kernel + first * (2 * rank - first) + (rank + rows.term_width + rows.columns.shape[1]) ** 2)


def likelihood_flops(target: Target) -> tuple[int, float]:
    """The rank, and the work. That of the low-rank solver leaves out its pivoting, whose length varies."""
    solver, columns = getattr(target.solver, "solver", target.solver), len(target.beta_precision) + 1
    if not isinstance(solver, AnchoredSolver):
        return solver.max_rank, len(solver.rows.z) * (solver.max_rank + columns) ** 2
    rank, inputs = solver.anchor_set()[0].shape
    return rank, (rank + columns) ** 3 / 3 + rank**2 * (inputs + 2)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def measure(name: str, sources: Sources) -> pd.DataFrame:
    job, found, grams, run_alone, program = JOBS[name](sources), [], passes.grams, engine.run_alone, engine._program
    compiling, peaks = [0.0], [peak()]

    def note(work: str, count: int, flops: float, function: Callable[..., Any], *arguments: Any) -> Any:
        before, (result, seconds) = compiling[0], timed(function, *arguments)
        found.append({"work": work, "count": count, "flops": flops, "seconds": seconds - (compiling[0] - before)})
        return result

    def timed_program(*arguments: Any) -> Any:
        result, seconds = timed(program, *arguments)
        compiling[0] += seconds
        return result

    def timed_pass(basis: Basis, rows: Rows, *others: Any) -> Any:
        work = f"rows of passes at rank {len(basis.anchors)}"
        return note(work, len(rows.z), pass_flops(basis, rows), grams, basis, rows, *others)

    def timed_call(call: engine.Call, placement: Any) -> Any:
        if call.function is not advance:
            return run_alone(call, placement)
        targets, segment = call.own[0].tree, call.own[2]
        steps, (rank, flops) = int(segment.ends[segment.cycles - 1]), likelihood_flops(targets.surrogate)
        work, flops = f"steps at rank {rank}", steps * flops
        if targets.accurate is not None:
            rank, of_test = likelihood_flops(targets.accurate)
            work, flops = f"{work}, tested at {rank}", flops + segment.cycles * of_test
        return note(work, steps, flops, run_alone, call, placement)

    with (
        patch.object(passes, "grams", timed_pass),
        patch.multiple(engine, run_alone=timed_call, _program=timed_program),
        warnings.catch_warnings(action="ignore", category=fb.FitWarning),
    ):
        fb.fit(job.data, **job.options | {"subsets": 1, "combine": "pooled", "draws": DRAWS, "progress": False})
    table = pd.DataFrame(found).groupby("work", sort=False).sum()
    kinds = table.groupby(np.where(table.index.str.startswith("steps"), "all steps", "all passes")).sum()
    table, best = pd.concat([table, kinds]), max(*peaks, peak())
    rate = table.pop("flops") / table["seconds"]
    shares = {"GFLOP/s": rate / 1e9, "peak": best / 1e9, "share": rate / best}
    return table.assign(**{"microseconds each": 1e6 * table["seconds"] / table["count"]}, **shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=["registry", "one_cycle", "all_cycles"])
    parser.add_argument("--registry", type=Path, help="a Python file with registry(), in place of fb.simulate")
    arguments = parser.parse_args()
    for name in arguments.jobs:
        print(name)
        show(in_new_process(measure, name, Sources(arguments.folder, arguments.registry), cores=1))


if __name__ == "__main__":
    main()
