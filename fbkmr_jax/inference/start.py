"""Where chains start, and the first guess at the solver's needs."""

from collections.abc import Sequence

import numpy as np

from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.approximation import fit_approximation
from fbkmr_jax.inference.curves import Curve
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.inference.state import Start
from fbkmr_jax.model.model import LAMBDA, Model, Position, Scales
from fbkmr_jax.model.selection import Selection
from fbkmr_jax.sampling.adaptation import pool_tunings
from fbkmr_jax.sampling.chain import ChainState
from fbkmr_jax.sampling.warm_start import find_optimum, start_chain, tuning_at
from fbkmr_jax.solvers.dense import DenseSolver


def optimised_start(data: Data, model: Model, resources: Resources, rng: np.random.Generator) -> Start:
    """Start from the optimum on a few random rows, which is cheap at any size."""
    wanted = tuned.START_ROWS + data.rows.columns.shape[1] // 32 * 32
    data = data.take(_some_rows(data, wanted, rng))
    rows = data.rows._replace(terms=tuple(term.compact() for term in data.rows.terms))
    problem = Problem(data._replace(rows=rows), model, resources)
    if not model.family.has_variance:
        problem.use(fit_approximation(problem))
    model, optimum = problem.model, resources.compute(find_optimum, problem.target(DenseSolver.cheapest(problem.shape)))
    tuning, jittered = tuning_at(optimum, model), np.r_[LAMBDA, model.coordinate_of[: model.kernel.inputs]]
    included = [start_chain(rng, model, tuning).position.included for _ in range(tuned.GUESSES)]
    values = np.tile(optimum.values, (tuned.GUESSES, 1))
    values[:, jittered] *= np.exp(0.5 * rng.standard_normal((tuned.GUESSES, len(jittered))))
    pilot = Scales.stack([model.scales_of(*guess) for guess in zip(values, included, strict=True)])
    return Start(tuning, pilot, float(optimum.prior_values[model.coordinate_of[0]]), informed=False)


def pooled_start(starts: Sequence[Start]) -> Start:
    """What several subsets learnt, held loosely enough for another subset to move on from."""
    tuning = pool_tunings([start.tuning for start in starts], memory=0.5)
    return starts[0]._replace(tuning=tuning, pilot=Scales.join([start.pilot for start in starts]))


def moved_to(
    curves: Sequence[Curve], chains: list[ChainState], pilot: Scales, problem: Problem, selection: Selection
) -> tuple[list[ChainState], Scales]:
    """The chains, and some pilot draws, with these curves in them. A chain leaves those that are not real."""
    inputs, coordinates = problem.kernel.inputs, problem.model.coordinate_of
    occupied = pilot.take(np.flatnonzero(pilot.r[:, :inputs].any(1)))
    some = (occupied if occupied.length else pilot).spread(tuned.GUESSES)
    needed = max(curve.variance for curve in curves)
    lambda_, r = np.clip(some.lambda_, needed, 5 * needed), some.r[:, :inputs]
    r = r * np.clip(some.lambda_ / lambda_, 1, 5)[:, None]  # so that the other exposures keep their slopes
    for curve in reversed(curves):
        r[:, selection.membership()[curve.exposure]] = 0
        r[:, coordinates[:inputs] == coordinates[curve.exposure]] = curve.r
    moved = []
    for chain, pick in zip(chains, np.linspace(0, len(r) - 1, len(chains) + 2)[1:].astype(int), strict=False):
        theta = chain.position.theta.copy()
        for coordinate, value in zip([LAMBDA, *coordinates], [lambda_[pick], *r[pick]], strict=False):
            theta[coordinate] = problem.theta_of(value, coordinate) if value else theta[coordinate]
        tuning = chain.tuning._replace(mean=theta, count=0 * chain.tuning.count, steps=0 * chain.tuning.steps)
        moved.append(chain._replace(position=Position(theta, r[pick] > 0), tuning=tuning))
    return moved, some._replace(r=np.hstack([r, some.r[:, inputs:]]), lambda_=lambda_)


def _some_rows(data: Data, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows that are correlated come together, since apart they would say nothing of that."""
    total, clusters = len(data.rows.z), data.rows.noise.clusters
    if clusters is None:
        return np.sort(rng.choice(total, min(count, total), replace=False))
    places = rng.permutation(clusters.max() + 1)[clusters]
    order = np.lexsort((rng.random(total), places))
    within = np.arange(total) - np.searchsorted(places[order], places[order])
    return np.sort(order[np.argsort(within // tuned.START_ROWS_A_LEVEL, kind="stable")[:count]])
