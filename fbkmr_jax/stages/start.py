"""Where a fit's chains start, and the first guess at the solver's needs."""

from collections.abc import Sequence

import numpy as np

from fbkmr_jax.model.specification import Model
from fbkmr_jax.runtime.engine import Call, run_alone
from fbkmr_jax.sampling.adaptation import pool_tunings
from fbkmr_jax.sampling.warm_start import find_optimum, start_chain, tuning_at
from fbkmr_jax.solvers.basis import Cloud, join
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.solvers.streaming import take_rows
from fbkmr_jax.stages.problem import Problem
from fbkmr_jax.stages.sampler import Start
from fbkmr_jax.stages.workbench import Workbench

PILOT_ROWS = 192
GUESSES = 64


def optimised_start(rows: Rows, model: Model, bench: Workbench, rng: np.random.Generator) -> Start:
    """Start from the optimum on a few random rows (or subjects), which is cheap at any size."""
    units = np.arange(len(rows.z)) if rows.subject is None else rows.subject
    wanted = PILOT_ROWS + rows.columns.shape[1] // 32 * 32
    drawn = rng.choice(units.max() + 1, min(wanted, units.max() + 1), replace=False)
    index = np.flatnonzero(np.isin(units, drawn))
    problem = Problem(take_rows(rows, index[np.argsort(units[index], kind="stable")][:wanted]), model)
    search = Call(find_optimum, (problem.dense_target(), problem.initial_latent()), (), single=False, memory=0)
    optimum = run_alone(search, bench.placement)
    tuning = tuning_at(optimum, model)
    eta = np.array([start_chain(rng, model, tuning, None).position.eta for _ in range(GUESSES)])
    values = optimum.values * np.exp(0.5 * rng.standard_normal((GUESSES, len(optimum.values))))
    cloud = Cloud(eta * values[:, 1 : 1 + model.slabs], values[:, 0])
    return Start(tuning, cloud, float(optimum.prior_values[1]), informed=False)


def pooled_start(starts: Sequence[Start]) -> Start:
    """What several subsets learnt, held loosely enough for another subset to move on from."""
    tuning = pool_tunings([start.tuning for start in starts], memory=0.5)
    return starts[0]._replace(tuning=tuning, cloud=join([start.cloud for start in starts]))
