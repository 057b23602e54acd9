"""Several chains under one plan, run in pieces short enough to checkpoint and to interrupt."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from fbkmr_jax.arrays import pad
from fbkmr_jax.inference import passes
from fbkmr_jax.inference.pacing import costs, draw_seconds
from fbkmr_jax.inference.planner import Planner
from fbkmr_jax.inference.survey import Scores
from fbkmr_jax.model.features import draw_features
from fbkmr_jax.runtime.engine import Call, Procedure
from fbkmr_jax.sampling.chain import ChainState, Levels, Trace, advance
from fbkmr_jax.sampling.completion import SLOTS, Completed, Given, Sweeps, complete
from fbkmr_jax.sampling.exact import Exact, log_weights
from fbkmr_jax.sampling.likelihood import Target, posterior_shape
from fbkmr_jax.sampling.script import CYCLES, STEPS, Cycle, cycles_from, write_script
from fbkmr_jax.solvers.basis import Cloud
from fbkmr_jax.solvers.planning import Plan, memory, padded_size

PIECE_SECONDS = 12.0  # of one core, for all the chains together
WEIGHED_AT_ONCE = 32


class Drawn(NamedTuple):
    """What completes a trace. Every array begins with (chains, draws)."""

    beta: Any
    sigma2: Any
    coefficients: Any
    anchor_index: Any
    feature_row: Any
    log_likelihood: Any  # in float64
    log_weight: Any  # zero unless the draws are weighed afterwards


class Setup:
    """A plan, made ready to run."""

    def __init__(self, plan: Plan, planner: Planner) -> None:
        self.plan, self.planner, self.problem, self.bench = plan, planner, planner.problem, planner.bench
        self.step_seconds, self.test_seconds = costs(plan, self.problem.shape)
        self.drawer = plan.for_draws()
        self.memory = memory(plan, self.problem.shape)

    @cached_property
    def target(self) -> Target:
        """What draws beta, sigma2 and h."""
        return self._target(self.drawer)

    @cached_property
    def levels(self) -> Levels:
        plan = self.plan
        if plan.sketch:
            return Levels(self._compressed(plan.rank, projected=not self.planner.rules.single))
        exact = self.exact if plan.weighing == "chain" else None
        accurate = self._target(plan) if plan.draw_rank else self.target
        drawn = self.target if plan.draw_rank and exact is not None else None
        if plan.small_rank:
            cheap = replace(self._compressed(plan.small_rank, projected=True), tilt=plan.tilt)
            return Levels(cheap, accurate, exact, drawn)
        return Levels(accurate, None if exact is None else accurate, exact, drawn)

    @cached_property
    def exact(self) -> Exact:
        if self.drawer.solver != "compressed":
            return self.problem.exact()
        return self.problem.exact(np.ascontiguousarray(pad(self._features(np.float64).T, self.drawer.rank).T))

    def run(
        self, states: list[ChainState], rng: np.random.Generator, span: range, thin: int, adapting: bool, single: bool
    ) -> Procedure[tuple[list[ChainState], Trace, int]]:
        """Run the first piece of a span of iterations. Returns the states, the kept draws and the iterations made."""
        levels, cycles, steps, spent, done = self.levels, list[Cycle](), 1, 0.0, 0
        for cycle in cycles_from(span.start, thin, self.plan.period, levels.accurate is not None):
            full = len(cycles) + 1 == CYCLES or steps + cycle.steps > STEPS or spent * len(states) > PIECE_SECONDS
            if full or done >= len(span):
                break
            cycles.append(cycle)
            steps, done = steps + cycle.steps, done + cycle.iterations
            spent += cycle.steps * self.step_seconds + self.test_seconds
        normals, calls = 0 if levels.exact is None else self.target.normals, []
        for state in states:
            if state.normals is None or len(state.normals) != normals:
                state = state._replace(normals=rng.standard_normal(normals) / 2 if normals else None)
            own = (levels, state, write_script(rng, levels.cheap.model, cycles, normals))
            calls.append(Call(advance, own, (adapting,), single and levels.exact is None, self.memory))
        results = yield calls
        kept = 1 + np.flatnonzero([cycle.kept for cycle in cycles])
        return [state for state, _ in results], _stack([trace for _, trace in results], kept), done

    def complete(
        self,
        trace: Trace,
        rng: np.random.Generator,
        features: tuple[int, int],
        sigma2: Any = None,
        sweeps: int = 0,
        scores: Scores | None = None,
    ) -> Procedure[tuple[Drawn, np.ndarray]]:
        """Draw beta, sigma2 and h at the first piece of a trace, in float64.

        Parameters
        ----------
        features
            The seed of h's prior paths, and how many of them have been used.
        sigma2 : (chains, draws), optional
            Kept as it is.
        sweeps
            Tests of each draw under the exact likelihood, where the trace's own normals do not apply.
        scores
            A survey's, which give beta and h the design's spread.

        Returns
        -------
        The draws, and the sum over them of [beta, `SurfaceDraw.values`].
        """
        target, (chains, draws, exposures), (seed, used) = self.target, trace.eta.shape, features
        cost = draw_seconds(self.plan, self.problem.shape) + sweeps * self.test_seconds
        count = min(draws, SLOTS, max(1, int(PIECE_SECONDS / chains / cost)))
        paths, calls = draw_features(seed, used + chains * count, exposures, target.model.kernel), []
        rows = used + np.arange(chains * count).reshape(chains, count)
        for chain in range(chains):
            own = jax.tree.map(lambda values: values[chain, :count], (trace.scales, trace.normals, sigma2))  # noqa: B023
            given = Given(
                scales=own[0],
                features=jax.tree.map(lambda values: values[rows[chain]], paths),  # noqa: B023
                normals=rng.standard_normal((count, target.normals)) if own[1] is None or sweeps else own[1],
                gamma=rng.standard_gamma(max(posterior_shape(target), 1e-3), count),
                sigma2=np.zeros(count) if sigma2 is None else own[2],
                shock=None if scores is None else scores.shocks(rng, count, target.normals),
            )
            tests = (
                Sweeps(rng.standard_normal((count, sweeps, target.normals)), rng.random((count, sweeps)))
                if sweeps
                else None
            )
            given, tests = jax.tree.map(lambda values: pad(values, SLOTS), (given, tests))
            exact, sandwich = self.exact if sweeps else None, None if scores is None else scores.sandwich
            calls.append(Call(complete, (target, given, exact, tests, sandwich), (count,), False, self.memory))
        done: Completed = _stack((yield calls), np.arange(count))
        log_weight = (
            self._log_weights(done) if self.plan.weighing == "afterwards" and not sweeps else np.zeros(rows.shape)
        )
        total = np.append(done.own_beta.sum((0, 1)), (np.sqrt(done.sigma2)[..., None] * done.values).sum((0, 1)))
        return Drawn(*done[:4], rows, done.log_likelihood, log_weight), total

    def residual(self, beta: np.ndarray, values: np.ndarray, compressed: bool) -> np.ndarray:
        """(n,), for these means of beta and of `SurfaceDraw.values`."""
        rows, basis = self.problem.rows, self.plan.basis
        if compressed and basis is not None:
            values = passes.at_rows(basis.first(len(values)), rows.z, values, self.bench)
        return rows.columns @ np.append(-beta, 1) - values[: len(rows.z)]

    def _log_weights(self, done: Completed) -> np.ndarray:
        problem, rows, basis = self.problem, self.problem.data.rows, self.plan.basis
        assert basis is not None
        basis, exact, held = basis.first(self.drawer.rank), problem.exact(in_chain=False), self._held_features
        beta, values = (part.reshape(done.sigma2.size, -1) for part in (done.own_beta, done.values))
        covariates, size = rows.columns.shape[1] - 1, padded_size(len(rows.z))

        def weigh(some: slice) -> np.ndarray:
            own, predictors = values[some, : len(basis.anchors)], np.zeros((WEIGHED_AT_ONCE, size))
            filled = predictors[: len(own), : len(rows.z)]
            filled += (
                passes.at_rows(basis, rows.z, own.T, self.bench).T if held is None else own.astype(np.float32) @ held.T
            )
            filled += beta[some, :covariates] @ rows.columns[:, :-1].T
            return self.bench.compute(log_weights, exact, predictors, pad(beta[some, covariates:], WEIGHED_AT_ONCE))[
                : len(own)
            ]

        tasks = [(slice(first, first + WEIGHED_AT_ONCE),) for first in range(0, len(beta), WEIGHED_AT_ONCE)]
        # Without held features each task is a pass, which has the threads to itself.
        found = [weigh(*task) for task in tasks] if held is None else list(self.bench.each(weigh, tasks))
        return np.concatenate(found).reshape(done.sigma2.shape)

    @cached_property
    def _held_features(self) -> np.ndarray | None:
        self.bench.row_workers.free_memory()  # weighing is the fit's peak, and comes after its passes
        return self._features(np.float32) if self.problem.shape.rows * self.drawer.rank <= passes.HELD_VALUES else None

    def _features(self, dtype: type) -> np.ndarray:
        assert self.plan.basis is not None
        return passes.features(self.plan.basis.first(self.drawer.rank), self.problem.rows.z, self.bench, dtype)

    def _target(self, plan: Plan) -> Target:
        if plan.solver == "compressed":
            return self._compressed(plan.rank, projected=False)
        return self.problem.dense_target() if plan.solver == "dense" else self.problem.low_rank_target(plan.rank)

    def _compressed(self, rank: int, projected: bool) -> Target:
        assert self.plan.basis is not None
        return self.problem.compressed_target(self.planner.compression(self.plan.basis), rank, projected)


def joined(first: Any, second: Any) -> Any:
    """Two runs of the same chains, end to end. The first may be None."""
    return second if first is None else jax.tree.map(lambda *values: np.concatenate(values, axis=1), first, second)


def sliced(draws: Any, index: slice) -> Any:
    return jax.tree.map(lambda values: values[:, index], draws)


def cloud_of(trace: Trace) -> Cloud:
    return Cloud(trace.scales.r.reshape(-1, trace.eta.shape[-1]), trace.scales.lambda_.ravel())


def _stack(by_chain: Sequence[Any], index: np.ndarray) -> Any:
    return jax.tree.map(lambda *values: np.stack([value[index] for value in values]), *by_chain)
