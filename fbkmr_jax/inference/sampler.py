"""Sampling one posterior: a subset's, or the final one.

The solver must be accurate where the posterior is, and that is known only by sampling. So the chains first find their
way under a sketch, the plan is checked after warm-up and again at the kept draws, and draws made under a plan that
fails, or that leave a curve in the residuals, are discarded.
"""

from copy import copy
from math import ceil
from typing import Any

import numpy as np

from fbkmr_jax.inference import weights
from fbkmr_jax.inference.chains import Setup, cloud_of, joined, sliced
from fbkmr_jax.inference.collecting import collect, resampled
from fbkmr_jax.inference.curves import ALARMING, Curve, worth_trying
from fbkmr_jax.inference.pacing import weight_seconds
from fbkmr_jax.inference.planner import HOPED_ACCEPTANCE, Planner, Rules
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.residuals import Residuals, unfactorised
from fbkmr_jax.inference.schedule import MAX_GROWTH, MAX_WORK_SECONDS, MOST_DRAWS, Schedule, shortfall
from fbkmr_jax.inference.start import moved_to
from fbkmr_jax.inference.state import Sampled, Start, State
from fbkmr_jax.inference.workbench import Workbench
from fbkmr_jax.runtime.checkpoint import Keeper
from fbkmr_jax.runtime.engine import Procedure
from fbkmr_jax.sampling.adaptation import pool_tunings
from fbkmr_jax.sampling.chain import Trace
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers.basis import join
from fbkmr_jax.solvers.planning import RANKS, Needs

# Each round's share of the warm-up, for a start that is a guess and for one from like data.
ROUNDS = (("enter", 0.2), ("sketch", 0.15), ("again", 0.4), ("settle", 0.25))
INFORMED_ROUNDS = (("sketch", 0.6), ("settle", 0.4))
WARM_THIN = 4
SLACK = (1.5, 2.5)  # times the tolerance: a plan stands after warm-up, and its draws after they are kept
COSTLY_SECONDS = 2e-3  # a test that is worth checking before any draws are spent on it
RECHECK_GROWTH = 3  # a run that has grown this much since its check is checked again
MAX_RESTARTS = 5
POOR_ACCEPTANCE = 0.3
HELD_IN_CHAIN = 1e8  # features, for a test that the weights turn out to need
FLOAT32_ERROR = 0.05  # the sd of the log likelihood's rounding error over the draws
RESCALED_SWEEPS = 8


class Sampler:
    def __init__(
        self, problem: Problem, rules: Rules, schedule: Schedule, start: Start, bench: Workbench, seed: tuple[int, ...]
    ) -> None:
        self.problem, self.rules, self.schedule, self.start = problem, rules, schedule, start
        self.bench, self.seed, self.only_screens = bench, seed, schedule.tolerance is None
        self.planner = Planner(problem, rules._replace(thin=schedule.thin), schedule.tolerance, bench, (*seed, 0))
        self._setup: Setup | None = None
        rng = np.random.default_rng((*seed, 1))
        chains = [start_chain(rng, problem.model, start.tuning) for _ in range(schedule.chains)]
        self.state = State(chains, start.cloud, rules.single)
        self.residuals = Residuals(problem, start.typical_r)

    @property
    def setup(self) -> Setup:
        assert self.state.plan is not None
        if self._setup is None or self._setup.plan is not self.state.plan:
            self._setup = Setup(self.state.plan, self.planner)
        return self._setup

    def sample(self, keeper: Keeper) -> Procedure[Sampled]:
        """Run to the end, from the keeper's state if it has one."""
        if (saved := keeper.load()) is not None:
            self.state = State(**saved)
            self.problem.use(self.state.stand_in)
        else:
            self._begin()
        while True:
            state = self.state
            state.stand_in = self.problem.stand_in
            keeper.keep(vars(copy(state)))
            if state.done < state.wanted:
                yield from self._run_on()
            elif state.rounds:
                self._end_round()
            elif not state.accepted:
                self._judge_trace()
            elif state.drawn is None or state.drawn.sigma2.shape != self.trace.log_likelihood.shape:
                yield from self._complete()
            elif (curves := self._judge_draws()) is not None:
                return self._collect(curves)

    def rescaled(self, sampled: Sampled, factor: float) -> Procedure[Sampled]:
        """Draw beta and h again with lambda multiplied by `factor`, keeping each draw's own sigma2."""
        state, draws = self.state, sampled.draws
        scales = self.trace.scales._replace(r=draws.r, lambda_=factor * draws.lambda_)
        state.trace = self.trace._replace(scales=scales, eta=draws.eta)
        needs = self.planner.needs(cloud_of(state.trace), self.start.typical_r, births=False)
        state.change, excess = self.planner.check(self.setup.plan, needs, state.lambda_subject)
        if excess > SLACK[1] or self.problem.stand_in is not None:
            state.plan = self.planner.settle(needs, state.lambda_subject)
            state.change = self.planner.check(state.plan, needs, state.lambda_subject)[0]
        state.drawn, state.total, state.feature_seed, state.features_used = None, None, self._feature_seed(), 0
        while state.drawn is None or state.drawn.sigma2.shape != draws.sigma2.shape:
            yield from self._complete(draws.sigma2, 0 if self.problem.stand_in is None else RESCALED_SWEEPS)
        again, own = self._collect(()), sampled.report
        error = max(again.report.compression_error, own.compression_error)
        return again._replace(report=own._replace(compression_error=error, change=state.change))

    def learnt(self) -> Start:
        """A start for chains on like data."""
        tuning = pool_tunings([chain.tuning for chain in self.state.chains])
        basis = self.setup.plan.basis if self.only_screens else None
        return self.start._replace(tuning=tuning, cloud=cloud_of(self.trace), informed=True, basis=basis)

    @property
    def trace(self) -> Trace:
        assert self.state.trace is not None
        return self.state.trace

    def _begin(self) -> None:
        rounds: Any = INFORMED_ROUNDS if self.start.informed else ROUNDS
        if self.start.informed and self.only_screens:
            rounds = (("sketch", 1.0),)
        ends = np.round(np.cumsum([0, *(share for _, share in rounds)]) * self.schedule.warmup).astype(int)
        self.state.rounds = [(kind, int(length)) for (kind, _), length in zip(rounds, np.diff(ends), strict=True)]
        self._start_round()

    def _start_round(self, at_least: int = 0) -> None:
        state = self.state
        kind, iterations = state.rounds[0]
        if kind in ("enter", "sketch"):
            state.plan = self.planner.sketch(self._needs(births=self.start.basis is None), self.start.basis)
        elif kind == "settle":
            state.plan = self.planner.settle(self._needs(), state.lambda_subject, at_least)
        tested = self.setup.plan.small_rank or self.setup.plan.weighing == "chain"
        # A test at least every so often, so that even a short round gives a cloud.
        thin = max(1, min(self.setup.plan.period if tested else WARM_THIN, iterations // 8))
        self._start_run(ceil(iterations / thin) * thin, thin)
        state.done = state.wanted - iterations  # the first draw comes early, so that the round has its exact length

    def _start_run(self, iterations: int, thin: int) -> None:
        state = self.state
        state.chains = [chain._replace(tally=0 * chain.tally, tests=0 * chain.tests) for chain in state.chains]
        state.done, state.wanted, state.first_length, state.thin = 0, iterations, iterations, thin
        state.trace, state.drawn, state.total, state.accepted, state.reached_cap = None, None, None, False, False
        state.feature_seed, state.features_used = self._feature_seed(), 0

    def _run_on(self) -> Procedure[None]:
        state, plan = self.state, self.setup.plan
        left = state.wanted - state.done + sum(iterations for _, iterations in state.rounds[1:])
        if state.rounds:
            left += self.schedule.draws * (self.schedule.thin or plan.period)
        activity = "warming up" if state.rounds else "sampling"
        self.bench.progress.expect(left * len(state.chains), f"{activity}, {plan.solver} {plan.rank}")
        span = range(state.done, state.wanted)
        state.chains, kept, done = yield from self.setup.run(
            state.chains, self._rng(), span, state.thin, bool(state.rounds), state.single
        )
        state.trace, state.done, state.iterations = (
            joined(state.trace, kept),
            state.done + done,
            state.iterations + done,
        )
        self.bench.progress.advance(done * len(state.chains))

    def _end_round(self) -> None:
        state, (kind, _) = self.state, self.state.rounds[0]
        state.rounds = state.rounds[1:]
        if state.trace is not None:
            # A round begins with the way in from elsewhere.
            self._note(sliced(state.trace, slice(state.trace.eta.shape[1] // (2 if kind == "enter" else 5), None)))
            tuning = pool_tunings([chain.tuning for chain in state.chains], memory=0.1 if kind == "enter" else 0.7)
            state.chains = [chain._replace(tuning=tuning) for chain in state.chains]
        if not self.only_screens and kind != "enter" and (not state.rounds or state.rounds[0][0] == "settle"):
            # The last sketch has been searched, so the accurate plan need be only if that found something.
            curves = self.residuals.curves_at_cloud(self.setup, state) if state.rounds or state.tried else []
            if self._chase(curves, afresh=bool(state.rounds)):
                return
            if not state.rounds and (
                (self.setup.test_seconds > COSTLY_SECONDS and self._replan(SLACK[0])) or self._mend_test()
            ):
                return
        if state.rounds:
            self._start_round()
        else:
            thin = self.schedule.thin or self.setup.plan.period
            self._start_run(self.schedule.draws * thin, thin)

    def _judge_trace(self) -> None:
        state = self.state
        self._note(self.trace)
        if state.wanted == state.first_length and self._replan(SLACK[1]):
            return
        if self._extend(self.trace, None):
            return
        state.accepted = state.wanted < RECHECK_GROWTH * state.first_length or not self._replan(SLACK[1])

    def _complete(self, sigma2: np.ndarray | None = None, sweeps: int = 0) -> Procedure[None]:
        state = self.state
        rest = slice(0 if state.drawn is None else state.drawn.sigma2.shape[1], None)
        self.bench.progress.expect(0, "drawing h")
        features, scores = (state.feature_seed, state.features_used), self.residuals.design_scores(self.setup, state)
        drawn, total = yield from self.setup.complete(
            sliced(self.trace, rest), self._rng(), features, sliced(sigma2, rest), sweeps, scores
        )
        state.add_drawn(drawn, total)

    def _judge_draws(self) -> tuple[Curve, ...] | None:
        """The curves that the finished draws leave, or None if there is more to do."""
        state, plan = self.state, self.setup.plan
        assert state.drawn is not None
        assert state.total is not None
        if state.single and plan.weighing != "chain":
            # Completing the draws computed their likelihoods again in float64.
            rounding, tally = state.drawn.log_likelihood - self.trace.log_likelihood, state.tally()
            state.float32_error = float(np.std(rounding)) if np.isfinite(rounding).all() else np.inf
            if state.float32_error > FLOAT32_ERROR or tally[:, 2].sum() > 0.01 * tally[:, 0].sum():
                state.single = False
                self._begin()
                return None
        if not (np.isfinite(state.drawn.beta).all() and np.isfinite(state.drawn.coefficients).all()):
            raise unfactorised()
        if self.only_screens:
            return ()
        poor = plan.weighing == "afterwards" and weights.acceptance(state.drawn.log_weight) < POOR_ACCEPTANCE
        if poor and self.problem.shape.rows * self.setup.drawer.rank <= HELD_IN_CHAIN:
            state.plan = plan._replace(weighing="chain")
            self._restart("again")
            return None
        trace, drawn = resampled(state)
        if plan.weighing != "none" and not poor and self._extend(trace, drawn.beta):
            return None
        beta, values = np.split(state.total[:-1] / state.total[-1], [drawn.beta.shape[-1]])
        residual = self.setup.residual(beta, values, self.setup.drawer.solver == "compressed")
        curves = self.residuals.curves(residual, state.lambda_subject)
        return None if self._chase(curves, afresh=False) else tuple(c for c in curves if c.evidence > ALARMING)

    def _extend(self, trace: Trace, others: np.ndarray | None) -> bool:
        """Lengthen the run, if its draws are not adequate and it may go on."""
        state, setup = self.state, self.setup
        membership, imputations = self.rules.selection.membership(), self.schedule.imputations
        if not self.schedule.extends or (needed := shortfall(trace, membership, others, imputations)) <= 1:
            return False
        seconds = len(state.chains) * (setup.step_seconds + setup.test_seconds / setup.plan.period)
        if setup.plan.weighing != "none":
            weighing = weight_seconds(setup.plan, self.problem.shape, self.problem.rows.subject is not None)
            seconds += len(state.chains) * weighing / setup.plan.period
        room = min(MAX_GROWTH * state.first_length, MAX_WORK_SECONDS / seconds) / state.wanted
        if room < 1.1:
            state.reached_cap = True
            return False
        draws = ceil(trace.eta.shape[1] * min(np.clip(needed, 1.15, 1.7), room))
        while draws > MOST_DRAWS:
            # Counted from the last draw, so that the next follows it at the new spacing.
            kept = slice(self.trace.eta.shape[1] % 2 + 1, None, 2)
            state.trace, state.drawn = sliced((state.trace, state.drawn), kept)
            state.thin, draws = 2 * state.thin, ceil(draws / 2)
        state.done, state.wanted, state.accepted = self.trace.eta.shape[1] * state.thin, draws * state.thin, False
        return True

    def _replan(self, slack: float) -> bool:
        """Check the plan at the cloud, and start again under a better one if it fails and there is one."""
        state, plan = self.state, self.setup.plan
        state.change, excess = self.planner.check(plan, self._needs(), state.lambda_subject)
        at_limit = plan.rank >= self.rules.max_rank and (state.restarts > 0 or excess < 2 * slack)
        if excess <= slack or at_limit or state.restarts >= MAX_RESTARTS:
            return False
        # New anchors may be enough. If they were not the last time, more are needed.
        at_least = plan.rank * 3 // 2 if state.restarts else plan.rank
        self._restart("settle", at_least if plan.solver == "compressed" else 0)
        return True

    def _mend_test(self) -> bool:
        """Give the cheap steps more anchors, if the warm-up's tests rejected most of what they proposed."""
        state, plan = self.state, self.setup.plan
        made, accepted, of_weights = state.tests()
        if (
            not plan.small_rank
            or made < 20
            or accepted > POOR_ACCEPTANCE * of_weights
            or state.restarts >= MAX_RESTARTS
        ):
            return False
        assert plan.basis is not None
        larger = [rank for rank in RANKS if 2 * plan.small_rank <= rank <= len(plan.basis.anchors)][:1]
        state.plan = self.planner.pace(plan, dict.fromkeys(larger, HOPED_ACCEPTANCE))
        self._restart("again")
        return True

    def _chase(self, curves: list[Curve], afresh: bool) -> bool:
        """Move the chains to these curves, and warm up again. A curve is tried once, or twice if it is plain."""
        state = self.state
        known = {curve.exposure for curve in state.tried}
        curves = worth_trying(curves, state.tried)
        if not curves or state.restarts >= MAX_RESTARTS:
            return False
        state.tried = (*state.tried, *curves)
        membership = self.rules.selection.membership()
        state.chains, moved = moved_to(curves, state.chains, state.cloud, self.problem.model, membership, self.bench)
        state.cloud = join([moved, state.cloud.spread(len(moved.r) // 3)])
        if afresh and known.isdisjoint(curve.exposure for curve in curves):
            state.rounds = [("enter", self.schedule.warmup // 5), ("sketch", self.schedule.warmup // 4), *state.rounds]
            self._start_round()
        else:
            self._restart("settle")
        return True

    def _restart(self, kind: str, at_least: int = 0) -> None:
        self.state.restarts += 1
        self.state.rounds = [(kind, self.schedule.warmup // 3)]
        self._start_round(at_least)

    def _collect(self, curves: tuple[Curve, ...]) -> Sampled:
        cloud = self.state.cloud
        needs = Needs(cloud.spread(4), cloud.spread(0)) if self.only_screens else self._needs()
        return collect(self.state, self.setup, needs, curves)

    def _note(self, trace: Trace) -> None:
        self.state.cloud, self.state.lambda_subject = cloud_of(trace), float(np.median(trace.scales.lambda_subject))

    def _needs(self, births: bool = True) -> Needs:
        return self.planner.needs(self.state.cloud, self.start.typical_r, births)

    def _feature_seed(self) -> int:
        return int(self._rng().integers(2**31))

    def _rng(self) -> np.random.Generator:
        self.state.streams += 1
        return np.random.default_rng((*self.seed, 2, self.state.streams))
