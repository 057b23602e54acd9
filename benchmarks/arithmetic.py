"""GFLOP/s of an iteration and of the streaming pass on one core, beside this machine's matrix product.

Only the necessary multiplications and additions are counted: half of a triangular or symmetric product, and none of the
kernel's exponentials, which take much of the time. It also times a vmapped batch against its chains one after another.
"""

from functools import partial

import jax
import numpy as np
import pandas as pd

from benchmarks.common import best_seconds, in_new_process, show
from fbkmr_jax.families import family_named
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.specification import specify
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.runtime.engine import Call, run_calls
from fbkmr_jax.runtime.workers import Workers, one_blas_thread
from fbkmr_jax.sampling.adaptation import initial_tuning
from fbkmr_jax.sampling.chain import Targets, advance
from fbkmr_jax.sampling.segments import Cycle, draw_segment
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers.basis import Mixture, Sample, grow_basis
from fbkmr_jax.solvers.dense import DenseSolver
from fbkmr_jax.solvers.noise import RowNoise
from fbkmr_jax.solvers.rows import Rows
from fbkmr_jax.solvers.streaming import CHUNK_ROWS, block_grams

EXPOSURES, COLUMNS, KERNELS, ITERATIONS, BATCH = 7, 41, 16, 40, 8


def measure_rank(rank: int, rows: Rows, rng: np.random.Generator) -> dict:
    y, cpu = rows.columns[:, -1], place("cpu", "float64")
    model = specify(y, [f"z{j}" for j in range(EXPOSURES)], family=family_named("gaussian")).model
    # A compressed likelihood is the dense one on as many rows as it has anchors.
    resources = Resources.in_this_thread(cpu)
    problem = Problem(Data(rows, Observed(y, rows.weights, 0 * y)).take(slice(rank)), model, resources)
    target = problem.target(DenseSolver.cheapest(problem.shape))
    ones = np.ones(model.coordinates)
    state = start_chain(rng, model, initial_tuning(-3 * ones, -3 * ones, ones, EXPOSURES))
    # The step that begins every segment is one of the iterations.
    segment = draw_segment(rng, model, [Cycle(ITERATIONS - 1, False, ITERATIONS - 1, True)], 0)
    call = Call(advance, (Targets(target), state, segment), (False,), False, 1)
    alone, together = (
        best_seconds(partial(run_calls, calls, placement, Workers()), 3)
        for calls, placement in (([call], cpu), ([call] * BATCH, place(jax.devices("cpu")[:1], "float64")))
    )
    flops = rank**3 / 3 + rank**2 * (COLUMNS + 2 * (EXPOSURES + 2)) + 2 * rank * COLUMNS**2

    mixture = Mixture(rng.uniform(0.01, 0.1, (KERNELS, EXPOSURES)), np.ones(KERNELS), model.kernel)
    basis, _ = next(grow_basis(Sample(rows.z, rows.weights, np.arange(len(y))), mixture, [rank]))
    empty = rows.noise.no_grams(len(basis.anchors) + COLUMNS, moves=False)
    streaming = best_seconds(lambda: block_grams(basis, rows, empty, resources.compute), 3)
    per_row = 2 * KERNELS * rank * (EXPOSURES + 3) + rank**2 + (rank + COLUMNS) ** 2
    return {
        "rank": rank,
        "ms an iteration": 1000 * alone / ITERATIONS,
        "iteration GFLOP/s": flops * ITERATIONS / alone / 1e9,
        "vmapped over alone": together / BATCH / alone,
        "microseconds a row": 1e6 * streaming / len(rows.z),
        "pass GFLOP/s": per_row * len(rows.z) / streaming / 1e9,
    }


def measure() -> tuple[float, pd.DataFrame]:
    rng, count = np.random.default_rng(0), 8 * CHUNK_ROWS
    rows = Rows(rng.normal(size=(count, EXPOSURES)), rng.normal(size=(count, COLUMNS)), RowNoise(np.ones(count)))
    with one_blas_thread():
        a, b = rng.normal(size=(2, 1500, 1500))
        peak = 2 * 1500**3 / best_seconds(lambda: a @ b) / 1e9
        return peak, pd.DataFrame([measure_rank(rank, rows, rng) for rank in (64, 128, 512)])


if __name__ == "__main__":
    peak, table = in_new_process(measure, cores=1)
    print(f"The float64 matrix product runs at {peak:.1f} GFLOP/s on one core.")
    show(table.assign(**{f"{name} share": table[f"{name} GFLOP/s"] / peak for name in ("iteration", "pass")}))
