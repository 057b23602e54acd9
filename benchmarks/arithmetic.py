"""GFLOP/s of an iteration and of the streaming pass on one core, beside this machine's matrix product.

Only the necessary multiplications and additions are counted: half of a triangular or symmetric product, and none of the
kernel's exponentials, which take much of the time. It also times a vmapped batch against its chains one after another.
"""

import jax
import numpy as np
import pandas as pd

from benchmarks.common import best_seconds, in_new_process, show
from fbkmr_jax.model.specification import specify
from fbkmr_jax.runtime.engine import jitted
from fbkmr_jax.runtime.workers import one_blas_thread
from fbkmr_jax.sampling.adaptation import initial_tuning
from fbkmr_jax.sampling.chain import advance
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers.basis import Mixture, Sample, grow_basis
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.solvers.streaming import CHUNK_ROWS, block_grams, pad_basis, take_rows
from fbkmr_jax.stages.problem import Problem

EXPOSURES, COLUMNS, KERNELS, ITERATIONS, BATCH = 7, 41, 16, 20, 8


def measure_rank(rank: int, rows: Rows, rng: np.random.Generator) -> dict:
    model = specify(rows.columns[:, -1], [f"z{j}" for j in range(EXPOSURES)]).model
    # A compressed likelihood is the dense one on as many rows as it has anchors.
    target = Problem(take_rows(rows, slice(rank)), model).dense_target()
    ones = np.ones(model.coordinates)
    chain = (target, start_chain(rng, model, initial_tuning(-3 * ones, -3 * ones, ones, EXPOSURES), None))
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * BATCH), chain)
    alone, together = (
        best_seconds(lambda: jax.block_until_ready(jitted(advance, 2, 4, batched)(*own, ITERATIONS, 1, 0, False)), 3)  # noqa: B023
        for batched, own in ((False, chain), (True, batch))
    )
    flops = rank**3 / 3 + rank**2 * (COLUMNS + 2 * (EXPOSURES + 2)) + 2 * rank * COLUMNS**2

    mixture = Mixture(rng.uniform(0.01, 0.1, (KERNELS, EXPOSURES)), np.ones(KERNELS))
    basis = pad_basis(next(grow_basis(Sample(rows.z, rows.mask), mixture, [rank]))[0], rank)
    streaming = best_seconds(lambda: block_grams(basis, rows, rows.mask, CHUNK_ROWS), 3)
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
    rows = Rows(rng.normal(size=(count, EXPOSURES)), rng.normal(size=(count, COLUMNS)), np.ones(count), None)
    with one_blas_thread(), jax.enable_x64(True):
        a, b = rng.normal(size=(2, 1500, 1500))
        peak = 2 * 1500**3 / best_seconds(lambda: a @ b) / 1e9
        return peak, pd.DataFrame([measure_rank(rank, rows, rng) for rank in (64, 128, 512)])


if __name__ == "__main__":
    peak, table = in_new_process(measure, cores=1)
    print(f"The float64 matrix product runs at {peak:.1f} GFLOP/s on one core.")
    show(table.assign(**{f"{name} share": table[f"{name} GFLOP/s"] / peak for name in ("iteration", "pass")}))
