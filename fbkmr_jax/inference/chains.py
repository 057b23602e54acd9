"""Several chains under one plan, run in pieces short enough to checkpoint and to interrupt."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.pacing import costs, draw_seconds, weight_seconds
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.survey import Scores
from fbkmr_jax.model.kernels.prior_paths import Waves, draw_waves
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import pad
from fbkmr_jax.runtime.engine import Call, Procedure
from fbkmr_jax.runtime.held import Held
from fbkmr_jax.runtime.lockstep import cached_property
from fbkmr_jax.sampling.chain import ChainState, Targets, Trace, advance
from fbkmr_jax.sampling.conditional import SLOTS, Conditional, Given, Sweeps, draw_conditionally
from fbkmr_jax.sampling.exact import Exact, log_weights
from fbkmr_jax.sampling.likelihood import Target, posterior_shape
from fbkmr_jax.sampling.pending import Normals, Uniforms, new_key
from fbkmr_jax.sampling.segments import CYCLES, STEPS, Cycle, cycles_from, draw_segment, pending_segment
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.compressed import compressed_plan, plan_for_draws
from fbkmr_jax.solvers.planning import Plan

T = TypeVar("T")


class Drawn(NamedTuple):
    """What is drawn given a trace. Every array begins with (chains, draws)."""

    beta: Array
    sigma2: Array
    coefficients: Array
    anchor_index: Array
    wave_row: Array
    log_likelihood: Array  # in float64
    log_weight: Array  # zero unless the draws are weighed afterwards
    effects: Array = None  # an eliminated grouping's, where the exact likelihood needs them drawn


class Chains:
    """A plan, made ready to run."""

    def __init__(self, plan: Plan, problem: Problem, float32: bool = False) -> None:
        self.plan, self.problem, self.resources, self.float32 = plan, problem, problem.resources, float32
        self.step_seconds, self.test_seconds = costs(plan, problem)
        self.drawer, rows = plan_for_draws(plan), problem.shape.rows
        held = rows * (min(self.drawer.rank, rows) + problem.shape.term_columns) if plan.weighing == "chain" else 0
        self.memory = plan.solver.memory(plan, problem.shape) + 16 * held
        self._holdings = dict[str, Held]()

    @property
    def seconds_an_iteration(self) -> float:
        weighing = 0 if self.plan.weighing == "none" else weight_seconds(self.plan, self.problem)
        return self.step_seconds + (self.test_seconds + weighing) / self.plan.period

    @cached_property
    def target(self) -> Target:
        """What draws beta, sigma2 and h."""
        return self.problem.target(self.drawer)

    @cached_property
    def targets(self) -> Targets:
        plan, problem = self.plan, self.problem
        if plan.provisional:  # float32 is checked against the draws' likelihoods, so must have their target
            is_narrow = problem.shape.columns <= tuned.FEW_COLUMNS and not problem.model.terms
            return Targets(self._quick(self.target) if self.float32 or is_narrow else self._surrogate(plan))
        exact = self.exact if plan.weighing == "chain" else None
        accurate = problem.target(plan) if plan.draw_rank else self.target
        drawn = self.target if plan.draw_rank and exact is not None else None
        tested = accurate if exact is not None and drawn is None else self._quick(accurate)
        if exact is not None and problem.is_guided:
            return Targets(self.target.replace(guide=exact), tested, exact, drawn)
        if plan.surrogate_rank:
            own = compressed_plan(plan.surrogate_rank, plan.basis)
            surrogate = self._surrogate(own._replace(correction=plan.correction, profiles=plan.profiles))
            return Targets(surrogate, tested, exact, drawn)
        return Targets(tested) if exact is None else Targets(self._quick(accurate), tested, exact, drawn)

    def _quick(self, target: Target) -> Target:
        return self._rounded(target, tuned.ROUNDING_ERRORS[1]) if self.plan.rank >= tuned.ROUNDED_RANKS[1] else target

    def _surrogate(self, plan: Plan) -> Target:
        target = self.problem.surrogate(plan)
        return self._rounded(target, tuned.ROUNDING_ERRORS[0]) if plan.rank >= tuned.ROUNDED_RANKS[0] else target

    def _rounded(self, target: Target, error: float) -> Target:
        """A batch would compute both precisions."""
        if self.float32 or self.resources.placement.is_batched(False):
            return target
        return target.replace(solver=target.solver.rounded(error))

    @cached_property
    def exact(self) -> Exact:
        if self.drawer.own_basis is None:
            return self.problem.exact()
        return self.problem.exact(np.ascontiguousarray(pad(self._features(np.float64).T, self.drawer.rank).T))

    @cached_property
    def normals(self) -> int:
        """How many standard normals make a draw."""
        return self.target.normals + (0 if self.problem.approximation is None else self._weigher.normals)

    def run(
        self, states: list[ChainState], rng: np.random.Generator, span: range, thin: int, adapting: bool
    ) -> Procedure[tuple[list[ChainState], Trace, int]]:
        """Run the first piece of a span of iterations. Returns the states, the kept draws and the iterations made."""
        targets, cycles, steps, spent, done = self.targets, list[Cycle](), 1, 0.0, 0
        for cycle in cycles_from(span.start, thin, self.plan.period, targets.accurate is not None):
            full = len(cycles) + 1 == CYCLES or steps + cycle.steps > STEPS
            if full or spent * len(states) > tuned.PIECE_SECONDS or done >= len(span):
                break
            cycles.append(cycle)
            steps, done = steps + cycle.steps, done + cycle.iterations
            spent += cycle.steps * self.step_seconds + self.test_seconds
        normals, calls = 0 if targets.exact is None else self.normals, []
        float32 = self.float32 and targets.exact is None
        segment = pending_segment if self._draws_its_own(float32) else draw_segment
        for state in states:
            if state.normals is None or len(state.normals) != normals:
                state = state._replace(normals=rng.standard_normal(normals) / 2 if normals else None)
            own = (self._held("targets"), state, segment(rng, self.problem.model, cycles, normals))
            calls.append(Call(advance, own, (adapting,), float32, self.memory))
        results = yield calls
        kept = 1 + np.flatnonzero([cycle.kept for cycle in cycles])
        return [state for state, _ in results], _stack([trace for _, trace in results], kept), done

    def draw(
        self,
        trace: Trace,
        rng: np.random.Generator,
        waves: tuple[int, int],
        sigma2: np.ndarray | None = None,
        sweeps: int = 0,
        scores: Scores | None = None,
    ) -> Procedure[tuple[Drawn, np.ndarray]]:
        """Draw beta, sigma2 and h at the first piece of a trace, in float64.

        Parameters
        ----------
        waves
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
        target, (chains, draws), (seed, used) = self.target, trace.log_likelihood.shape, waves
        cost = draw_seconds(self.plan, self.problem.shape) + sweeps * self.test_seconds
        count = min(draws, SLOTS, max(1, int(tuned.PIECE_SECONDS / chains / cost)))
        paths, calls = draw_waves(seed, used + chains * count, self.problem.kernel), []
        rows, scales = used + np.arange(chains * count).reshape(chains, count), sliced(trace.scales, slice(count))
        for chain in range(chains):
            fresh, pending = trace.normals is None or sweeps, self._draws_its_own(float32=False)
            normals = None if fresh else trace.normals[chain, :count]
            given = Given(
                scales=scales.take(chain),
                waves=Waves(*(values[rows[chain]] for values in paths)),
                normals=rng.standard_normal((count, self.normals)) if fresh and not pending else normals,
                gamma=rng.standard_gamma(max(posterior_shape(target), 1e-3), count),
                sigma2=np.zeros(count) if sigma2 is None else sigma2[chain, :count],
                shock=None if scores is None else scores.shocks(rng, count, target.normals),
            )
            tests = None
            if sweeps and not pending:
                tests = Sweeps(rng.standard_normal((count, sweeps, self.normals)), rng.random((count, sweeps)))
            given, tests = jax.tree.map(lambda values: pad(values, SLOTS), (given, tests))
            if fresh and pending:
                given = given._replace(normals=Normals(new_key(rng), (SLOTS, self.normals)))
            if sweeps and pending:
                tests = Sweeps(
                    Normals(new_key(rng), (SLOTS, sweeps, self.normals)), Uniforms(new_key(rng), (SLOTS, sweeps))
                )
            exact, sandwich = self._held("exact") if sweeps else None, None if scores is None else scores.sandwich
            calls.append(
                Call(
                    draw_conditionally,
                    (self._held("target"), given, exact, tests, sandwich),
                    (count,),
                    False,
                    self.memory,
                )
            )
        done: Conditional = _stack((yield calls), np.arange(count))
        weighs, log_weight, effects = self.plan.weighing == "afterwards" and not sweeps, np.zeros(rows.shape), None
        if weighs or done.other_normals.size:
            found, effects = (part.reshape(*rows.shape, *part.shape[1:]) for part in self._weigh(done, scales))
            log_weight, effects = found if weighs else log_weight, effects if effects.size else None
        total = np.append(done.own_beta.sum((0, 1)), (np.sqrt(done.sigma2)[..., None] * done.values).sum((0, 1)))
        return Drawn(*done[:4], rows, done.log_likelihood, log_weight, effects), total

    def residual(self, beta: np.ndarray, values: np.ndarray, basis: Basis | None) -> np.ndarray:
        """(n,), for these means of beta and of `SurfaceDraw.values`, which are on this basis or else at the rows."""
        rows = self.problem.rows
        if basis is not None:
            values = self.problem.at_rows(basis, values)
        return rows.times(np.append(-beta, 1)) - values[: len(rows.z)]

    def _weigh(self, done: Conditional, scales: Scales) -> tuple[np.ndarray, ...]:
        """`Exact.log_weight` at each draw, with the chains end to end."""
        rows, basis, size = self.problem.data.rows, self.drawer.own_basis, tuned.WEIGHED_AT_ONCE
        flat, first_extra = flattened((done, scales)), rows.term_width + rows.columns.shape[1] - 1
        if self.problem.held is not None:
            draws = (flat[0].values, *np.hsplit(flat[0].own_beta, [first_extra]), flat[1], flat[0].other_normals)
            return self.problem.held.weigh(basis, self._held("_weigher"), draws, size)
        held, count = None if basis is None else self._held_features, len(rows.z)

        def weigh(some: slice) -> tuple[np.ndarray, np.ndarray]:
            own, scales = jax.tree.map(lambda values: values[some], flat)
            predictors = np.zeros((size, self.problem.shape.padded_rows))
            filled = predictors[: len(own.values), :count]
            if basis is None:
                filled += own.values[:, :count]
            elif held is None:
                filled += self.problem.at_rows(basis, own.values.T).T
            else:
                filled += own.values[:, : held.shape[1]].astype(np.float32) @ held.T
            filled += rows.times(own.own_beta[:, :first_extra])
            others = jax.tree.map(lambda v: pad(v, size), (own.own_beta[:, first_extra:], scales, own.other_normals))
            weights, effects = self.resources.compute(log_weights, self._weigher, predictors, *others)
            return weights[: len(filled)], effects[: len(filled)]

        tasks = [(slice(first, first + size),) for first in range(0, done.sigma2.size, size)]
        # Without held features each task is a pass, which has the threads to itself.
        found = [weigh(*task) for task in tasks] if held is None else list(self.resources.each(weigh, tasks))
        weights, effects = map(np.concatenate, zip(*found, strict=True))
        return weights, effects

    def _held(self, name: str) -> Held:
        """One of its cached properties, which a device keeps from piece to piece."""
        return self._holdings.setdefault(name, Held(getattr(self, name)))

    def _draws_its_own(self, float32: bool) -> bool:
        """Whether a program in this precision draws its own random numbers."""
        return self.resources.placement.is_batched(float32)

    @cached_property
    def _weigher(self) -> Exact:
        return self.problem.exact(in_chain=False)

    @cached_property
    def _held_features(self) -> np.ndarray | None:
        self.resources.row_workers.free_memory()  # weighing is the fit's peak, and comes after its passes
        return self._features(np.float32) if self.problem.shape.rows * self.drawer.rank <= tuned.HELD_VALUES else None

    def _features(self, dtype: type) -> np.ndarray:
        assert self.drawer.own_basis is not None
        return self.problem.features(self.drawer.own_basis, dtype)


def joined(first: T | None, second: T) -> T:
    """Two runs of the same chains, end to end."""
    return second if first is None else jax.tree.map(lambda *values: np.concatenate(values, axis=1), first, second)


def sliced(draws: T, index: slice) -> T:
    return jax.tree.map(lambda values: values[:, index], draws)


def flattened(draws: T) -> T:
    """With the chains end to end."""
    return jax.tree.map(lambda values: values.reshape(len(values) * values.shape[1], *values.shape[2:]), draws)


def _stack(by_chain: Sequence[T], index: np.ndarray) -> T:
    return jax.tree.map(lambda *values: np.stack([value[index] for value in values]), *by_chain)
