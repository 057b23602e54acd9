"""Sampling one posterior: a subset's, or the final one. Read `Sampler.sample` first; the rest is grouped by stage.

A solver must be accurate where the posterior is, and that is known only by sampling. So the chains first make pilot
draws under a cheap plan. The accurate plan is checked at the kept draws, and also after warm-up if draws are costly.
Draws are discarded if their plan fails or they leave a curve in the residuals, until the restarts or the rank reach
their limits; what is wrong then is warned of. `docs/architecture.md` has a glossary.
"""

from math import ceil

import numpy as np

from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference import weights
from fbkmr_jax.inference.chains import Chains, flattened, joined, sliced
from fbkmr_jax.inference.collecting import collect, resampled
from fbkmr_jax.inference.curves import Curve, worth_trying
from fbkmr_jax.inference.planner import Planner, Rules
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.residuals import Residuals, unfactorised
from fbkmr_jax.inference.schedule import Schedule, adequacy, repeats
from fbkmr_jax.inference.start import moved_to
from fbkmr_jax.inference.state import Run, Sampled, Start, State
from fbkmr_jax.runtime.checkpoint import Keeper, Store
from fbkmr_jax.runtime.engine import Procedure
from fbkmr_jax.sampling.adaptation import pool_tunings
from fbkmr_jax.sampling.chain import Trace
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers.planning import Needs


class Sampler:
    def __init__(self, problem: Problem, rules: Rules, schedule: Schedule, start: Start, seed: tuple[int, ...]) -> None:
        self.problem, self.rules, self.schedule, self.start, self.seed = problem, rules, schedule, start, seed
        self.only_screens, self.progress = schedule.tolerance is None, problem.resources.progress
        self.planner = Planner(problem, rules._replace(thin=schedule.thin), schedule.tolerance, (*seed, 0))
        self.residuals, self.keeper = Residuals(problem, start.typical_r), Keeper(Store(), "")
        rng = np.random.default_rng((*seed, 1))
        chains = [start_chain(rng, problem.model, start.tuning) for _ in range(schedule.chains)]
        self.state = State(chains, start.pilot, rules.float32)
        self._runner: Chains | None = None

    def sample(self, keeper: Keeper) -> Procedure[Sampled]:
        """Run to the end, from the keeper's state if it has one. A failed check sets up what must be redone."""
        self._begin_or_resume(keeper)
        while True:
            while self.state.rounds:  # warm up; all rounds but "again" plan anew from the last one's draws
                yield from self._run_chains()
                self._end_round()
            yield from self._run_chains()  # keep draws of lambda, r, inclusion and the terms' parameters
            if not self._check_trace():  # is the rank high enough, and have the chains converged?
                continue
            yield from self._draw_effects()  # beta, sigma2 and h, given each of those
            if (curves := self._check_effects()) is not None:
                return self._collect(curves)

    # ---- Plan and warm up
    def _begin_or_resume(self, keeper: Keeper) -> None:
        self.keeper = keeper
        if (saved := keeper.load()) is None:
            self._begin()
            return
        self.state, run = saved.snapshot(), saved.run
        self.problem.use(saved.approximation)
        # The call may now fix the length. No draw that is in hand is given up for that.
        wanted = max(self.schedule.draws, ceil(run.done / run.thin)) * run.thin
        if not saved.rounds and not self.schedule.extends and wanted != run.wanted:
            self.state.run.wanted, self.state.run.first_length, self.state.run.final = wanted, wanted, False

    def _begin(self) -> None:
        informed = (("pilot", 1.0),) if self.only_screens else tuned.INFORMED_ROUNDS
        rounds = informed if self.start.informed else tuned.ROUNDS
        ends = np.round(np.cumsum([0, *(share for _, share in rounds)]) * self.schedule.warmup).astype(int)
        self.state.rounds = [(kind, int(length)) for (kind, _), length in zip(rounds, np.diff(ends), strict=True)]
        self._start_round()

    def _start_round(self, least_rank: int = 0) -> None:
        state, (kind, iterations) = self.state, self.state.rounds[0]
        last = state.plan
        # A wide basis means rough or skewed data, whose first pilot draws are a poor guide.
        is_wide = last is not None and last.provisional and last.rank in tuned.WIDER_PROVISIONAL_RANKS
        if kind == "again" and is_wide:
            state.plan = self.planner.widened(self.runner.plan, self._needs())
        elif kind in ("enter", "pilot"):
            needs = self._needs(births=self.start.basis is None)
            last_rank = last.rank if kind == "pilot" and last is not None and last.provisional else 0
            basis = last.basis if last and last_rank and self.planner.still_serves(last, needs) else self.start.basis
            state.plan = self.planner.provisional(needs, basis, kind == "enter", last_rank)
        elif kind == "settle":
            self.progress.describe("choosing the rank")
            state.plan = self.planner.settle(self._needs(), least_rank)
        plan = self.runner.plan
        if self.schedule.cuts_rounds:
            seconds = iterations * self.schedule.chains * self.runner.seconds_an_iteration
            iterations = int(iterations * np.clip(tuned.ROUND_SECONDS / (seconds or 1), tuned.SHORTEST_ROUND, 1))
        thin = plan.period if plan.surrogate_rank or plan.weighing == "chain" else tuned.WARM_THIN
        thin = max(1, min(thin, iterations // tuned.FEWEST_ROUND_DRAWS))
        self._start_run(ceil(iterations / thin), thin)
        state.run.done = state.run.wanted - iterations  # the first draw comes early, so the round has its exact length

    def _end_round(self) -> None:
        state, (kind, _) = self.state, self.state.rounds[0]
        state.rounds = state.rounds[1:]
        if state.run.trace is not None:
            way_in, memory = tuned.AFTER_ENTERING if kind == "enter" else tuned.AFTER_A_ROUND
            state.pilot = flattened(sliced(self.trace.scales, slice(int(way_in * state.run.kept), None)))
            tuning = pool_tunings([chain.tuning for chain in state.chains], memory)
            state.chains = [chain._replace(tuning=tuning) for chain in state.chains]
        if not self.only_screens and kind != "enter" and not self._check_warm_up():
            return
        if state.rounds:
            self._start_round()
        else:
            # Where draws are dear, the first try has fewer. The same checks decide whether they are enough.
            thin, chains = self.schedule.thin or self.runner.plan.period, self.schedule.chains
            seconds = self.schedule.draws * chains * thin * self.runner.seconds_an_iteration
            self._start_run(
                self.schedule.draws // (1 + (self.schedule.extends and seconds > tuned.HALVED_RUN_SECONDS)), thin
            )

    def _check_warm_up(self) -> bool:
        """Before the accurate plan, and before draws are kept. False if it has set up more warm-up."""
        state = self.state
        if state.rounds:
            return state.rounds[0][0] != "settle" or not self._chase(self._pilot_curves(), afresh=True)
        # The pilot draws have been searched for curves, so these need be only if that found something.
        if state.tried and self._chase(self._pilot_curves(), afresh=False):
            return False
        is_costly = self.runner.test_seconds > tuned.EARLY_CHECK_SECONDS
        return not ((is_costly and self._replan(tuned.SLACK_AFTER_WARM_UP)) or self._mend_surrogate())

    # ---- Sample
    def _start_run(self, draws: int, thin: int) -> None:
        state = self.state
        state.chains = [chain._replace(tally=0 * chain.tally, tests=0 * chain.tests) for chain in state.chains]
        state.run = Run(draws * thin, thin, draws * thin, self._wave_seed())
        self.progress.note("")  # any verdict was on draws that are now discarded

    def _run_chains(self) -> Procedure[None]:
        state, run = self.state, self.state.run
        while run.done < run.wanted:
            whole_run = self.schedule.draws * (self.schedule.thin or self.runner.plan.period)
            ahead = sum(iterations for _, iterations in state.rounds[1:]) + whole_run * bool(state.rounds)
            self._save()
            self.progress.describe("warming up" if state.rounds else "sampling")
            # The reserve is for drawing h, and for running on: without it the share would be nearly spent by then.
            reserve = max(run.wanted, whole_run) * (4 if self.schedule.extends else 1) // 2
            self.progress.expect(run.wanted - run.done + ahead + reserve)
            span = range(run.done, run.wanted)
            state.chains, kept, done = yield from self.runner.run(
                state.chains, self._rng(), span, run.thin, adapting=bool(state.rounds)
            )
            run.trace, run.done, state.iterations = joined(run.trace, kept), run.done + done, state.iterations + done
            self.progress.advance(done)

    def _draw_effects(self, sigma2: np.ndarray | None = None, sweeps: int = 0) -> Procedure[None]:
        run = self.state.run
        self.progress.describe("drawing h")
        while run.completed < run.kept:
            self._save()
            self.progress.expect(run.kept - run.completed + run.kept // 2)
            rest, scores = slice(run.completed, None), self.residuals.design_scores(self.runner, self.state.pilot)
            waves = (run.wave_seed, run.waves_used)
            drawn, total = yield from self.runner.draw(
                sliced(self.trace, rest), self._rng(), waves, sliced(sigma2, rest), sweeps, scores
            )
            run.add_drawn(drawn, total)
            self.progress.advance(drawn.sigma2.shape[1])

    # ---- Check
    def _check_trace(self) -> bool:
        """False if it has set up a restart or a longer run. A run of fixed length, or at its cap, is not lengthened."""
        run = self.state.run
        if not run.final:
            self.state.pilot = flattened(self.trace.scales)
            if (run.wanted == run.first_length and self._replan(tuned.SLACK_AT_DRAWS)) or self._extend(
                self.trace, None
            ):
                return False
            run.final = run.wanted < tuned.RECHECK_GROWTH * run.first_length or not self._replan(tuned.SLACK_AT_DRAWS)
        return run.final

    def _check_effects(self) -> tuple[Curve, ...] | None:
        """The curves that the finished draws leave, usually none; or None if it has set up more sampling."""
        state, run, plan = self.state, self.state.run, self.runner.plan
        assert run.drawn is not None
        assert run.total is not None
        if state.float32 and plan.weighing != "chain" and not self._check_float32(run.drawn.log_likelihood):
            return None
        if not (np.isfinite(run.drawn.beta).all() and np.isfinite(run.drawn.coefficients).all()):
            raise unfactorised()
        if self.only_screens:
            return ()
        poor = plan.weighing == "afterwards" and weights.acceptance(run.drawn.log_weight) < tuned.POOR_ACCEPTANCE
        held = self.problem.shape.rows * (self.runner.drawer.rank + self.problem.shape.term_columns)
        if poor and held <= tuned.HELD_IN_CHAIN:
            state.plan = plan._replace(weighing="chain")
            self._restart("again")
            return None
        trace, drawn = resampled(run)
        if (
            plan.weighing != "none"
            and not poor
            and self._extend(trace, drawn.beta[..., self.problem.rows.term_width :])
        ):
            return None
        beta, values = np.split(run.total[:-1] / run.total[-1], [drawn.beta.shape[-1]])
        curves = self.residuals.curves(self.runner.residual(beta, values, self.runner.drawer.own_basis), state.pilot)
        return None if self._chase(curves, afresh=False) else tuple(c for c in curves if c.evidence > tuned.ALARMING)

    def _check_float32(self, in_float64: np.ndarray) -> bool:
        """If the chains' likelihoods were too coarse, begin again in float64."""
        state, rounding = self.state, in_float64 - self.trace.log_likelihood
        tried, _, failed = state.tally().sum(axis=0)
        state.float32_error = float(np.std(rounding)) if np.isfinite(rounding).all() else np.inf
        state.float32 = bool(state.float32_error <= tuned.FLOAT32_ERROR and failed <= tuned.FLOAT32_FAILURES * tried)
        if not state.float32:
            self._begin()
        return state.float32

    # ---- Extend, or start again. True means that it did
    def _extend(self, trace: Trace, others: np.ndarray | None) -> bool:
        """Lengthen the run, if its draws are not adequate and it may go on."""
        run, schedule = self.state.run, self.schedule
        if not (schedule.extends or self.progress.is_shown):
            return False
        found = adequacy(trace, self.rules.selection.membership(), others, schedule.imputations)
        self.progress.note(found.describe(judged=schedule.extends))
        if found.shortfall <= 1 or not schedule.extends:
            return False
        seconds = schedule.chains * self.runner.seconds_an_iteration
        room = min(tuned.MAX_GROWTH * run.first_length, tuned.MAX_WORK_SECONDS / seconds) / run.wanted
        if room < tuned.LEAST_ROOM:
            run.reached_cap = True
            self.progress.note(f"stopped at the cap ({found.describe(judged=False)})")
            return False
        if found.shortfall > tuned.STUCK_SHORTFALL and self._free_stuck_chains():
            return True
        # The kept draws know far better than the warm-up did which inclusions are open.
        learnt = {"inclusion": trace.included.mean((0, 1))}
        self.state.chains = [chain._replace(tuning=chain.tuning._replace(**learnt)) for chain in self.state.chains]
        draws = ceil(run.kept * min(np.clip(found.shortfall, *tuned.GROWTH), room))
        while draws > tuned.MOST_DRAWS:
            # Counted from the last draw, so that the next follows it at the new spacing.
            run.trace, run.drawn = sliced((run.trace, run.drawn), slice(run.kept % 2 + 1, None, 2))
            run.thin, draws = 2 * run.thin, ceil(draws / 2)
        run.done, run.wanted, run.final = run.kept * run.thin, draws * run.thin, False
        return True

    def _free_stuck_chains(self) -> bool:
        """Chains stick where the surrogate or the approximation sees far less of the posterior than there is."""
        state, run, plan, (made, _, of_weights) = self.state, self.state.run, self.runner.plan, self.state.tests()
        latest = self.trace.scales.lambda_[:, 0 if run.wanted == run.first_length else -run.kept // 3 :]
        if (stuck := repeats(latest)) <= tuned.STUCK_DRAWS or self.problem.is_guided:
            return False
        is_hopeless = stuck > tuned.HOPELESS_DRAWS and of_weights < tuned.SOUND_WEIGHTS * made
        # A survey's scores take the approximation's weights for the likelihood's own.
        if plan.weighing == "chain" and is_hopeless and self.problem.data.clusters is None:
            state.plan = self.planner.loosened(plan, self._needs())
            self._restart("again")
            return True
        if plan.surrogate_rank:  # the draws so far stay, since they are of the same posterior
            better = Chains(self.planner.mended(plan, self._needs()), self.problem)
            seconds = self.schedule.chains * better.seconds_an_iteration * run.wanted * tuned.GROWTH[1]
            state.plan = better.plan if seconds <= tuned.MAX_WORK_SECONDS else plan
        return False

    def _replan(self, slack: float) -> bool:
        """Check the plan at the latest draws, and start again under a better one if it fails and there is one."""
        state, plan = self.state, self.runner.plan
        state.change, excess = self.planner.check(plan, self._needs())
        at_limit = plan.rank >= self.rules.max_rank and (state.restarts > 0 or excess < 2 * slack)
        if excess <= slack or at_limit or state.restarts >= tuned.MAX_RESTARTS:
            return False
        # New anchors may be enough. But not if they were not the last time; and a long run is not risked twice.
        is_long = state.run.wanted > state.run.first_length
        least_rank = int(plan.rank * tuned.RANK_RAISES[2 if is_long else min(state.restarts, 1)])
        self._restart("settle", 0 if plan.own_basis is None else least_rank)
        return True

    def _mend_surrogate(self) -> bool:
        """Give it more anchors, if the warm-up's tests rejected most of what it proposed; or look again for one."""
        state, plan, (made, accepted, of_weights) = self.state, self.runner.plan, self.state.tests()
        if plan.basis is not None and not plan.surrogate_rank and self.runner.step_seconds > tuned.CHEAP_SECONDS:
            state.plan = self.planner.mended(plan, self._needs())  # the pilot draws may have misjudged them all
            return False
        is_poor = made >= tuned.FEWEST_TESTS and accepted <= tuned.POOR_SURROGATE * of_weights
        if not (plan.surrogate_rank and is_poor) or state.restarts >= tuned.MAX_RESTARTS:
            return False
        state.plan = self.planner.mended(plan, self._needs())
        self._restart("again")
        return True

    def _chase(self, curves: list[Curve], afresh: bool) -> bool:
        """Move the chains to these curves, and warm up again. A curve is tried twice only if its evidence is strong."""
        state = self.state
        known, curves = {curve.exposure for curve in state.tried}, worth_trying(curves, state.tried)
        if not curves or state.restarts >= tuned.MAX_RESTARTS:
            return False
        state.tried = (*state.tried, *curves)
        state.chains, moved = moved_to(curves, state.chains, state.pilot, self.problem, self.rules.selection)
        state.pilot = moved.join([moved, state.pilot.spread(int(moved.length * tuned.OLD_PILOT_SHARE))])
        if afresh and known.isdisjoint(curve.exposure for curve in curves):
            first = [(kind, int(share * self.schedule.warmup)) for kind, share in tuned.CHASING_ROUNDS]
            state.rounds = [*first, *state.rounds]
            self._start_round()
        else:
            self._restart("settle")
        return True

    def _restart(self, kind: str, least_rank: int = 0) -> None:
        self.state.restarts += 1
        self.state.rounds = [(kind, int(tuned.RESTART_SHARE * self.schedule.warmup))]
        self._start_round(least_rank)

    # ---- After sampling
    def rescaled(self, sampled: Sampled, factor: float) -> Procedure[Sampled]:
        """Draw beta and h again with lambda multiplied by `factor`, keeping each draw's own sigma2."""
        state, trace, self.keeper = self.state, resampled(self.state.run)[0], Keeper(Store(), "")
        trace = trace._replace(scales=trace.scales._replace(lambda_=factor * trace.scales.lambda_))
        needs = self.planner.needs(flattened(trace.scales), self.start.typical_r, births=False)
        is_approximate = self.problem.approximation is not None
        state.change, excess = self.planner.check(self.runner.plan, needs)
        if excess > tuned.SLACK_AT_DRAWS or is_approximate:
            state.plan = self.planner.settle(needs)
            state.change = self.planner.check(state.plan, needs)[0]
        state.run = Run(trace=trace, wave_seed=self._wave_seed())
        yield from self._draw_effects(sampled.draws.sigma2, tuned.RESCALED_SWEEPS * is_approximate)
        again, own = self._collect(()), sampled.report
        error = max(again.report.compression_error, own.compression_error)
        return again._replace(report=own._replace(compression_error=error, change=state.change))

    def learnt(self) -> Start:
        """A start for chains on like data."""
        tuning = pool_tunings([chain.tuning for chain in self.state.chains])
        basis = self.runner.plan.basis if self.only_screens else None
        return self.start._replace(tuning=tuning, pilot=flattened(self.trace.scales), informed=True, basis=basis)

    # ---- Shorthand
    @property
    def runner(self) -> Chains:
        """What advances `state.chains` under the present plan."""
        assert self.state.plan is not None
        if self._runner is None or self._runner.plan is not self.state.plan:
            self._runner = Chains(self.state.plan, self.problem, self.state.float32)
        return self._runner

    @property
    def trace(self) -> Trace:
        assert self.state.run.trace is not None
        return self.state.run.trace

    def _save(self) -> None:
        self.state.approximation = self.problem.approximation
        self.keeper.keep(self.state.snapshot())

    def _collect(self, curves: tuple[Curve, ...]) -> Sampled:
        pilot = self.state.pilot
        needs = Needs(pilot.spread(4), pilot.spread(0)) if self.only_screens else self._needs()
        return collect(self.state, self.runner, self.planner.lost_variances(self.runner.plan, needs), curves)

    def _pilot_curves(self) -> list[Curve]:
        return self.residuals.curves_at(self.runner, self.state.pilot)

    def _needs(self, births: bool = True) -> Needs:
        return self.planner.needs(self.state.pilot, self.start.typical_r, births)

    def _wave_seed(self) -> int:
        return int(self._rng().integers(2**31))

    def _rng(self) -> np.random.Generator:
        self.state.streams += 1
        return np.random.default_rng((*self.seed, 2, self.state.streams))
