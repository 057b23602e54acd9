"""Where chains start, and the first guess at the solver's needs."""

from collections.abc import Sequence

import jax
import numpy as np

from fbkmr_jax.inference.curves import Curve
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.stand_in import fit_stand_in
from fbkmr_jax.inference.state import Start
from fbkmr_jax.inference.workbench import Workbench
from fbkmr_jax.model.specification import Model, Position
from fbkmr_jax.sampling.adaptation import pool_tunings
from fbkmr_jax.sampling.chain import ChainState
from fbkmr_jax.sampling.warm_start import find_optimum, start_chain, tuning_at
from fbkmr_jax.solvers.basis import Cloud, join

PILOT_ROWS = 192
GUESSES = 64
THETAS = np.linspace(-25, 25, 1001)


def optimised_start(data: Data, model: Model, bench: Workbench, rng: np.random.Generator) -> Start:
    """Start from the optimum on a few random rows (or subjects), which is cheap at any size."""
    rows = data.rows
    units = np.arange(len(rows.z)) if rows.subject is None else rows.subject
    wanted = PILOT_ROWS + rows.columns.shape[1] // 32 * 32
    drawn = rng.choice(units.max() + 1, min(wanted, units.max() + 1), replace=False)
    index = np.flatnonzero(np.isin(units, drawn))
    problem = Problem(data.take(index[np.argsort(units[index], kind="stable")][:wanted]), model)
    if not model.family.has_variance:
        problem.use(fit_stand_in(problem, None, bench))
    model, optimum = problem.model, bench.compute(find_optimum, problem.dense_target())
    tuning = tuning_at(optimum, model)
    eta = np.array([start_chain(rng, model, tuning).position.eta for _ in range(GUESSES)])
    values = optimum.values * np.exp(0.5 * rng.standard_normal((GUESSES, len(optimum.values))))
    cloud = Cloud(eta * values[:, 1 : 1 + model.slabs], values[:, 0])
    return Start(tuning, cloud, float(optimum.prior_values[1]), informed=False)


def pooled_start(starts: Sequence[Start]) -> Start:
    """What several subsets learnt, held loosely enough for another subset to move on from."""
    tuning = pool_tunings([start.tuning for start in starts], memory=0.5)
    return starts[0]._replace(tuning=tuning, cloud=join([start.cloud for start in starts]))


def moved_to(
    curves: Sequence[Curve], chains: list[ChainState], cloud: Cloud, model: Model, rivals: np.ndarray, bench: Workbench
) -> tuple[list[ChainState], Cloud]:
    """The chains, and some of a cloud's draws, with these curves in them. A chain leaves those that are not real."""
    occupied = cloud.take(np.flatnonzero(cloud.r.any(1)))
    r, before = (occupied if len(occupied.r) else cloud).spread(GUESSES)
    needed = max(curve.variance for curve in curves)
    lambda_ = np.clip(before, needed, 5 * needed)
    r = r * np.clip(before / lambda_, 1, 5)[:, None]  # so that the other exposures keep their slopes
    for curve in reversed(curves):
        r[:, rivals[curve.exposure]] = 0
        r[:, slice(None) if model.isotropic else curve.exposure] = curve.r
    values = bench.compute(_values, model)
    moved = []
    for chain, pick in zip(chains, np.linspace(0, len(r) - 1, len(chains) + 2)[1:].astype(int), strict=False):
        theta, wanted = chain.position.theta.copy(), np.append(lambda_[pick], r[pick, : model.slabs])
        for coordinate in np.flatnonzero(wanted):
            theta[coordinate] = THETAS[np.abs(np.log(values[:, coordinate] / wanted[coordinate] + 1e-300)).argmin()]
        tuning = chain.tuning._replace(mean=theta, count=0 * chain.tuning.count, steps=0 * chain.tuning.steps)
        moved.append(chain._replace(position=Position(theta, r[pick] > 0), tuning=tuning))
    return moved, Cloud(r, lambda_)


def _values(model: Model) -> jax.Array:
    return model.constrain(jax.numpy.ones(model.coordinates) * THETAS[:, None])[0]
