"""The course of a posterior with indices. It follows `inference.sampler`, and its iterations are sweeps."""

from dataclasses import replace
from math import ceil

import jax
import numpy as np

from fbkmr_jax.indexing.collecting import collect, column_effects
from fbkmr_jax.indexing.learning import Learner
from fbkmr_jax.indexing.planning import MOST_STEPS, IndexPlanner
from fbkmr_jax.indexing.problem import IndexedProblem
from fbkmr_jax.indexing.scores import Scores
from fbkmr_jax.indexing.state import IndexState
from fbkmr_jax.indexing.sweep import IndexChain, Sweeper, Swept
from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.approximation import fit_approximation
from fbkmr_jax.inference.chains import flattened, joined, sliced
from fbkmr_jax.inference.curves import Curve, worth_trying
from fbkmr_jax.inference.planner import Rules
from fbkmr_jax.inference.residuals import unfactorised
from fbkmr_jax.inference.schedule import Lengths, adequacy, default_schedule
from fbkmr_jax.inference.start import moved_to
from fbkmr_jax.inference.state import Sampled, Start
from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.runtime.checkpoint import Keeper, Store
from fbkmr_jax.runtime.engine import Procedure
from fbkmr_jax.sampling.adaptation import pool_tunings
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers.planning import Needs, Plan, needs_of

ROUNDS = (("enter", 0.15), ("pilot", 0.35), ("settle", 0.5))
# Sweeps of warm-up, and the first number of draws: where a sweep is cheap, and where it costs over COSTLY_SECONDS.
LENGTHS, COSTLY_SECONDS, USUAL_RANK = ((64, 220), (30, 150)), 0.05, 64
MAX_WORK_SECONDS = 4 * tuned.MAX_WORK_SECONDS  # a registry's passes are dear, and there is no cheaper way to its draws
FIRST_STRIDE = 1.0
FIRST_GUESSES = 16  # draws of the weights, for the first anchors
CHECKED_WEIGHTS = 2  # draws, at each of which a check of the rank costs a pass


class IndexSampler:
    def __init__(
        self,
        problem: IndexedProblem,
        scores: Scores,
        rules: Rules,
        lengths: Lengths,
        start: Start,
        seed: tuple[int, ...],
        imputations: int = 1,
        float32: bool = True,
    ) -> None:
        """`float32` allows it in the passes over the rows, where a check shows that it does no harm."""
        self.float32 = float32
        self.problem, self.scores, self.rules, self.start, self.seed = problem, scores, rules, start, seed
        ordinary = default_schedule("final", problem.shape.inputs)
        assert ordinary.tolerance is not None
        self.planner = IndexPlanner(problem, scores, rules, ordinary.tolerance)
        self.learner, self.progress = Learner(problem, scores, rules.selection.membership()), problem.resources.progress
        warmup, draws = LENGTHS[self.planner.pass_seconds(USUAL_RANK) > COSTLY_SECONDS]
        self.schedule = lengths.over(ordinary._replace(warmup=warmup, draws=draws).shared(imputations, False))
        self.warm_steps, self.keeper = min(ordinary.warmup // warmup, MOST_STEPS), Keeper(Store(), "")

    def sample(self, keeper: Keeper) -> Procedure[Sampled]:
        """Run to the end, from the keeper's state if it has one. A failed check sets up what must be redone."""
        yield from ()  # each chain makes its own calls, between its passes over the rows
        self._begin_or_resume(keeper)
        while True:
            self._run_chains()
            if self.state.rounds:
                self._end_round()
            elif (curves := self._check_draws()) is not None:
                state, rng = self.state, self._rng()
                lost = self.planner.lost_variances(self.plan, self._needs(), self.planner.cloud(state.pilot_raw, rng))
                return collect(state, self.problem, self.scores, lost, curves, int(rng.integers(2**31)))

    def learnt(self) -> Start:
        """A start for chains on like data."""
        tuning = pool_tunings([chain.ordinary.tuning for chain in self.state.chains])
        return self.start._replace(tuning=tuning, pilot=self.state.pilot, informed=True)

    # ---- Plan and warm up
    def _begin_or_resume(self, keeper: Keeper) -> None:
        self.keeper, schedule, problem, scores = keeper, self.schedule, self.problem, self.scores
        if (saved := keeper.load()) is not None:
            self.state: IndexState = replace(saved)
            problem.use(saved.approximation)
            if not saved.rounds and not schedule.extends:  # the call may now fix the length
                self.state.wanted = max(schedule.draws, ceil(saved.done / saved.thin)) * saved.thin
            return
        rng, pilot, every = np.random.default_rng((*self.seed, 1)), self.start.pilot, np.ones(len(scores.inputs), bool)
        if not problem.family.has_variance:
            problem.use(fit_approximation(problem, None, pilot.typical()))
        guide = self.learner.guide(pilot.typical(), None, None, rng)
        count = max(schedule.chains, FIRST_GUESSES)
        raw = np.array([guide.redrawn(scores, guide.reference, every, rng, from_prior=0) for _ in range(count)])
        chains = [
            IndexChain(start_chain(rng, problem.model, self.start.tuning), own, np.log(FIRST_STRIDE), np.zeros((2, 2)))
            for own in raw[: schedule.chains]
        ]
        self.state = IndexState(chains, pilot, raw, guide)
        self._warm_up(1.0)

    def _warm_up(self, share: float, first: int = 0, least_rank: int = 0) -> None:
        """Set up the rounds from the `first` on, at this share of their length."""
        ends = np.round(np.cumsum([0, *(own for _, own in ROUNDS)]) * share * self.schedule.warmup).astype(int)
        self.state.rounds = [(kind, int(length)) for (kind, _), length in zip(ROUNDS, np.diff(ends), strict=True)][
            first:
        ]
        self._start_round(least_rank)

    def _start_round(self, least_rank: int = 0) -> None:
        state, (kind, sweeps) = self.state, self.state.rounds[0]
        self.progress.describe("choosing the rank")
        state.plan = self.planner.plan(
            self._needs(), state.pilot_raw, state.guide, self._rng(), least_rank if kind == "settle" else None
        )
        state.float32 = self.float32 and self.planner.suits_float32(state.plan, self._needs(), state.pilot_raw[-1])
        state.chains = [chain._replace(white=None, normals=None) for chain in state.chains]
        self._start_run(sweeps, 1)

    def _end_round(self) -> None:
        state, (kind, _) = self.state, self.state.rounds[0]
        state.rounds = state.rounds[1:]
        if state.kept is not None:
            way_in, memory = tuned.AFTER_ENTERING if kind == "enter" else tuned.AFTER_A_ROUND
            draws = self._take_pilot(way_in)
            self._learn(draws, memory)
            if kind != "enter" and self._chase(self._curves(draws)):
                return
            if not state.rounds and self._replan(tuned.SLACK_AFTER_WARM_UP):
                return
        if state.rounds:
            self._start_round()
            return
        made, passed, _ = np.sum([chain.ordinary.tests for chain in state.chains], axis=0)
        if made >= tuned.FEWEST_TESTS and passed < tuned.POOR_ACCEPTANCE * made:
            state.plan = self.plan._replace(surrogate_rank=0)
        self._start_run(self.schedule.draws, self.schedule.thin or 1)

    def _learn(self, draws: Swept, memory: float) -> None:
        state, scores = self.state, self.scores
        guide = state.guide = self.learner.guide(state.pilot.typical(), draws, self.anchors, self._rng())
        tuning = pool_tunings([chain.ordinary.tuning for chain in state.chains], memory)
        log_stride = float(np.mean([chain.log_stride for chain in state.chains]))
        state.pilot_raw, chains = guide.aligned(scores, state.pilot_raw), []
        for chain in state.chains:
            raw = guide.aligned(scores, chain.raw)
            turned = (raw != chain.raw)[chain.ordinary.position.included[scores.inputs[scores.layout.owner]]].any()
            chain = chain._replace(white=None) if turned else chain
            chains.append(
                chain._replace(ordinary=chain.ordinary._replace(tuning=tuning), raw=raw, log_stride=log_stride)
            )
        state.chains = chains

    # ---- Sample
    def _start_run(self, draws: int, thin: int) -> None:
        state = self.state
        state.chains = [
            chain._replace(ordinary=own._replace(tally=0 * own.tally, tests=0 * own.tests), counts=0 * chain.counts)
            for chain in state.chains
            for own in [chain.ordinary]
        ]
        state.wanted, state.thin, state.done, state.checked_at, state.kept = draws * thin, thin, 0, 0, None
        state.reached_cap = False
        self.progress.note("")

    def _run_chains(self) -> None:
        state, plan, adapting = self.state, self.plan, bool(self.state.rounds)
        steps = max(self.planner.steps(plan), adapting * self.warm_steps)
        own, typical = plan._replace(basis=plan.own_basis), state.pilot.typical()
        sweeper = Sweeper(self.problem, self.scores, own, state.guide, steps, typical, state.float32)
        piece = max(1, int(tuned.PIECE_SECONDS / 2 / len(state.chains) / self.planner.seconds(plan)))

        def run(chain: IndexChain, rng: np.random.Generator, span: range) -> tuple[IndexChain, list[Swept]]:
            kept = []
            for number in span:
                chain, swept = sweeper.sweep(chain, rng, adapting)
                kept += [swept] * ((number + 1) % state.thin == 0)
            return chain, kept

        while state.done < state.wanted:
            state.approximation = self.problem.approximation
            self.keeper.keep(replace(state))
            self.progress.describe("warming up" if adapting else "sampling")
            ahead = sum(sweeps for _, sweeps in state.rounds[1:]) + self.schedule.draws * (
                adapting + self.schedule.extends
            )
            self.progress.expect(state.wanted - state.done + ahead)
            span = range(state.done, min(state.done + piece, state.wanted))
            tasks = [(chain, self._rng(), span) for chain in state.chains]
            chains, kept = zip(*self.problem.resources.each(run, tasks), strict=True)
            if kept[0]:
                new = _stacked([_stacked(own) for own in kept])
                if not (np.isfinite(new.beta).all() and np.isfinite(new.coefficients).all()):
                    raise unfactorised()
                state.kept = joined(state.kept, new)
            state.chains, state.done, state.iterations = list(chains), span.stop, state.iterations + len(span)
            self.progress.advance(len(span))

    # ---- Check
    def _check_draws(self) -> tuple[Curve, ...] | None:
        """The curves that the finished draws leave, usually none; or None if it has set up more sampling."""
        state, draws = self.state, self._take_pilot(0)
        if state.done >= tuned.RECHECK_GROWTH * state.checked_at:
            if self._replan(tuned.SLACK_AT_DRAWS):
                return None
            state.checked_at = state.done
        if self._extend():
            return None
        curves = self._curves(draws)
        return None if self._chase(curves) else tuple(curve for curve in curves if curve.evidence > tuned.ALARMING)

    def _extend(self) -> bool:
        """Lengthen the run, if its draws are not adequate and it may go on."""
        state, schedule, kept = self.state, self.schedule, self.state.kept
        assert kept is not None
        others = [column_effects(self.scores, kept), kept.beta[..., self.problem.rows.term_width + 1 :]]
        found = adequacy(kept.trace, self.rules.selection.membership(), np.dstack(others), schedule.imputations)
        self.progress.note(found.describe(judged=schedule.extends))
        if found.shortfall <= 1 or not schedule.extends:
            return False
        affordable = MAX_WORK_SECONDS / schedule.chains / self.planner.seconds(self.plan)
        room = min(tuned.MAX_GROWTH * schedule.draws * (schedule.thin or 1), affordable) / state.wanted
        if room < tuned.LEAST_ROOM:
            state.reached_cap = True
            return False
        draws = ceil(kept.sigma2.shape[1] * min(np.clip(found.shortfall, *tuned.GROWTH), room))
        while draws > tuned.MOST_DRAWS:
            kept = sliced(kept, slice(1 - kept.sigma2.shape[1] % 2, None, 2))
            state.thin, draws = 2 * state.thin, ceil(draws / 2)
        state.kept, state.done, state.wanted = kept, kept.sigma2.shape[1] * state.thin, draws * state.thin
        return True

    def _replan(self, slack: float) -> bool:
        """Check the rank at the latest draws, and start again under a better plan if it fails and there is one."""
        state, plan = self.state, self.plan
        raw = state.pilot_raw[evenly(CHECKED_WEIGHTS, len(state.pilot_raw))]
        state.change, excess = self.planner.check(plan, self._needs(), raw, state.guide)
        at_limit = plan.rank >= self.rules.max_rank and (state.restarts > 0 or excess < 2 * slack)
        if excess <= slack or at_limit or state.restarts >= tuned.MAX_RESTARTS:
            return False
        state.restarts += 1
        self._warm_up(2 * tuned.RESTART_SHARE, len(ROUNDS) - 1, plan.rank + 1)
        return True

    def _chase(self, curves: list[Curve]) -> bool:
        """Move the chains to these curves, and warm up again."""
        state, curves = self.state, worth_trying(curves, self.state.tried)
        if not curves or state.restarts >= tuned.MAX_RESTARTS:
            return False
        state.tried, state.restarts = (*state.tried, *curves), state.restarts + 1
        before = [chain.ordinary for chain in state.chains]
        ordinary, moved = moved_to(curves, before, state.pilot, self.problem, self.rules.selection)
        state.pilot = moved.join([moved, state.pilot.spread(int(moved.length * tuned.OLD_PILOT_SHARE))])
        # A curve in an index that was left out was found along its columns' mean.
        scores, seldom = self.scores, np.mean([own.position.included for own in before], axis=0) <= 0.5
        found = np.isin(scores.inputs, [curve.exposure for curve in curves]) & seldom[scores.inputs]
        found, even = found[scores.layout.owner], scores.layout.unit(np.linalg.solve(scores.root, np.ones(scores.size)))
        state.pilot_raw = np.where(found, even, state.pilot_raw)
        state.guide = state.guide._replace(reference=np.where(found, even, state.guide.reference))
        each = zip(state.chains, ordinary, strict=True)
        state.chains = [chain._replace(ordinary=own, raw=np.where(found, even, chain.raw)) for chain, own in each]
        self._warm_up(1.0)
        return True

    # ---- Shorthand
    @property
    def plan(self) -> Plan:
        assert self.state.plan is not None
        return self.state.plan

    @property
    def anchors(self) -> np.ndarray:
        assert self.plan.own_basis is not None
        return self.plan.own_basis.anchors

    def _take_pilot(self, way_in: float) -> Swept:
        """The kept draws after this share of them, with the chains end to end."""
        state = self.state
        assert state.kept is not None
        draws = flattened(sliced(state.kept, slice(int(way_in * state.kept.sigma2.shape[1]), None)))
        state.pilot, state.pilot_raw = draws.trace.scales, draws.raw
        return draws

    def _curves(self, draws: Swept) -> list[Curve]:
        return self.learner.curves(draws, self.anchors, self.state.guide.reference, self.start.typical_r)

    def _needs(self) -> Needs:
        selection, typical = self.rules.selection, self.problem.kernel.typical(self.start.typical_r)
        return needs_of(self.state.pilot, selection.membership(), np.array(selection.group) != ALWAYS, typical)

    def _rng(self) -> np.random.Generator:
        self.state.streams += 1
        return np.random.default_rng((*self.seed, 2, self.state.streams))


def _stacked(each: list[Swept]) -> Swept:
    return jax.tree.map(lambda *values: np.stack(values), *each)
