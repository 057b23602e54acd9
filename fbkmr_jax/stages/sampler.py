"""Sampling one posterior: a subset's, or the final one.

The solver must be accurate where the posterior is, and that is known only by sampling. So the plan is revised
between rounds of warm-up and checked at the kept draws, and draws made under a plan that fails are discarded.
"""

from typing import NamedTuple

import jax
import numpy as np

from fbkmr_jax.errors import DataError
from fbkmr_jax.model.selection import ALWAYS, Selection
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.posterior.surface import Terms
from fbkmr_jax.runtime.engine import Procedure
from fbkmr_jax.sampling.adaptation import Tuning, pool_tunings
from fbkmr_jax.sampling.chain import Trace
from fbkmr_jax.sampling.completion import Completed
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers import planning
from fbkmr_jax.solvers.basis import Cloud, join, sample_rows
from fbkmr_jax.solvers.planning import Accuracy, Needs, Plan
from fbkmr_jax.stages.chains import LIKELIHOODS_PER_DRAW, Setup, cloud_of, complete_draws, join_traces, run_chains
from fbkmr_jax.stages.problem import Problem
from fbkmr_jax.stages.schedule import MAX_DOUBLINGS, MAX_WORK_SECONDS, Schedule, is_adequate
from fbkmr_jax.stages.workbench import Workbench

WARMUP_ROUNDS = (0.15, 0.35, 0.65, 1.0)  # where each ends, as a share of the warm-up
FIRST_RANK = 128
RANK_GROWTH = 3  # from one round to the next
SLACK = 3.0  # kept draws stand if their error is within this multiple of the tolerance
MAX_RESTARTS = 4
WORTH_SWITCHING = 0.6  # a plan that is accurate gives way to one this much cheaper
SAMPLE_ROWS = (6000, 3000)
FLOAT32_ERROR = 0.05  # the sd of the log likelihood's rounding error over the draws
RESCALED_SWEEPS = 8


class Start(NamedTuple):
    tuning: Tuning
    cloud: Cloud
    typical_r: float  # of a birth
    informed: bool  # it comes from chains on like data, not from an optimum


class Rules(NamedTuple):
    selection: Selection
    solver: str
    max_rank: int
    single: bool  # try float32


class RunReport(NamedTuple):
    """How a posterior was sampled."""

    solver: str
    rank: int
    compression_error: float
    birth_error: float
    precision: str
    float32_error: float  # NaN unless float32 was tried
    iterations: int  # a chain, with warm-up and restarts
    thin: int
    restarts: int
    reached_cap: bool
    tally: np.ndarray  # (moves, 3): tried, accepted and failed, at the kept draws


class Sampled(NamedTuple):
    draws: Draws  # in the sampler's units
    terms: Terms
    report: RunReport


class Sampler:
    def __init__(
        self, problem: Problem, rules: Rules, schedule: Schedule, start: Start, bench: Workbench, seed: tuple[int, ...]
    ) -> None:
        self.problem, self.rules, self.schedule, self.start, self.bench = problem, rules, schedule, start, bench
        self.rng = np.random.default_rng(seed)
        self.samples = sample_rows(problem.rows.z, SAMPLE_ROWS, self.rng)
        self.membership = rules.selection.membership()
        latent = problem.initial_latent()
        self.states = [start_chain(self.rng, problem.model, start.tuning, latent) for _ in range(schedule.chains)]
        self.single, self.iterations, self.restarts, self.reached_cap = rules.single, 0, 0, False
        self.setup: Setup
        self.trace: Trace

    def sample(self) -> Procedure[Sampled]:
        yield from self._warm_up()
        float32_error = float("nan")
        while True:
            accuracy, thin = yield from self._keep_draws()
            self.bench.progress.expect(self.trace.log_likelihood.size * LIKELIHOODS_PER_DRAW, "drawing h")
            completed, seed = yield from complete_draws(self.setup, self.trace, self.rng, self.bench.progress)
            tally = sum(state.tally for state in self.states)
            if not self.single:
                break
            # Completing the draws computed their likelihoods again in float64.
            float32_error = float(
                np.nan_to_num(np.std(completed.log_likelihood - self.trace.log_likelihood), nan=np.inf)
            )
            if float32_error <= FLOAT32_ERROR and tally[:, 2].sum() <= 0.01 * tally[:, 0].sum():
                break
            self.single = False
            yield from self._warm_up()
        plan, precision = self.setup.plan, "float32" if self.single else "float64"
        rank = (
            self.problem.shape.rows if plan.solver == "dense" else len(plan.basis.anchors) if plan.basis else plan.rank
        )
        report = RunReport(
            plan.solver, rank, *accuracy, precision, float32_error, self.iterations, thin, self.restarts,
            self.reached_cap, tally,
        )  # fmt: skip
        return Sampled(*self._collect(plan, self.trace, completed, seed), report)

    def rescaled(self, sampled: Sampled, factor: float) -> Procedure[Sampled]:
        """Draw beta and h again with lambda multiplied by `factor`, keeping each draw's own sigma2."""
        scales = self.trace.scales
        trace = self.trace._replace(scales=scales._replace(lambda_=factor * scales.lambda_))
        cloud = cloud_of(trace)
        needs, setup = Needs(cloud, cloud.take(np.arange(0))), self.setup
        if (accuracy := self._measure(setup.plan, needs)).worst() > SLACK * self.schedule.tolerance.at(setup.plan):
            setup = self._set_up(self._choose(needs, self.rules.max_rank))
            accuracy = self._measure(setup.plan, needs)
        sweeps = RESCALED_SWEEPS * self.problem.shape.latent
        completed, seed = yield from complete_draws(
            setup, trace, self.rng, self.bench.progress, sampled.draws.sigma2, sweeps
        )
        report = sampled.report._replace(compression_error=max(accuracy.draws, sampled.report.compression_error))
        return Sampled(*self._collect(setup.plan, trace, completed, seed), report)

    def learnt(self) -> Start:
        """A start for chains on like data."""
        tuning = pool_tunings([state.tuning for state in self.states])
        return self.start._replace(tuning=tuning, cloud=cloud_of(self.trace), informed=True)

    def _warm_up(self) -> Procedure[None]:
        schedule, informed = self.schedule, self.start.informed
        trial_rank = self.rules.max_rank if informed else FIRST_RANK
        self.setup = self._set_up(self._choose(self._needs(self.start.cloud), trial_rank))
        done, clouds = 0, []
        for share in (1.0,) if informed else WARMUP_ROUNDS:
            if not (iterations := round(share * schedule.warmup) - done):
                continue
            self._announce("warming up", schedule.warmup - done + schedule.draws * schedule.thin)
            clouds.append(cloud_of((yield from self._run(iterations, 1, adapting=True))))
            done += iterations
            tuning = pool_tunings([state.tuning for state in self.states])
            self.states = [state._replace(tuning=tuning) for state in self.states]
            if not informed:
                # The first round is mostly the way in from the start.
                self._revise(join(clouds[1:][-2:] or clouds), economise=share < 1)

    def _keep_draws(self) -> Procedure[tuple[Accuracy, int]]:
        """Sample until the draws are adequate, starting again whenever they show the plan to be inaccurate."""
        schedule = self.schedule
        while True:
            self.states = [state._replace(tally=0 * state.tally) for state in self.states]
            thin, pieces, doublings = schedule.thin, [], 0
            while True:
                draws = pieces[0].eta.shape[1] if pieces else schedule.draws
                self._announce("running on" if pieces else "sampling", draws * thin)
                self.trace = join_traces([*pieces, (yield from self._run(draws, thin, adapting=False))])
                if doublings > 1:
                    self.trace, thin = jax.tree.map(lambda values: values[:, 1::2], self.trace), 2 * thin
                cloud = cloud_of(self.trace)
                accuracy = self._measure(self.setup.plan, self._needs(cloud))
                failed = (
                    accuracy.worst() > SLACK * schedule.tolerance.at(self.setup.plan) and self.restarts < MAX_RESTARTS
                )
                if failed and self._revise(join([cloud, self.start.cloud]) if self.start.informed else cloud, False):
                    break
                if not schedule.extends or self._is_adequate():
                    return accuracy, thin
                work = 2 * self.trace.log_likelihood.size * thin * self.setup.seconds
                if doublings == MAX_DOUBLINGS or work > MAX_WORK_SECONDS:
                    self.reached_cap = True
                    return accuracy, thin
                pieces, doublings = [self.trace], doublings + 1
            self.restarts += 1
            if settle := schedule.warmup // 5:
                self._announce("warming up again", settle + schedule.draws * schedule.thin)
                yield from self._run(settle, 1, adapting=True)

    def _run(self, draws: int, thin: int, adapting: bool) -> Procedure[Trace]:
        self.states, trace = yield from run_chains(
            self.setup, self.states, draws, thin, adapting, self.single, self.bench.progress
        )
        self.iterations += draws * thin
        return trace

    def _revise(self, cloud: Cloud, economise: bool) -> bool:
        """Move to a plan that suits the cloud better, if there is one."""
        current, needs, tolerance = self.setup.plan, self._needs(cloud), self.schedule.tolerance.at(self.setup.plan)
        error = self._measure(current, needs).worst()
        economise = economise and current.rank > FIRST_RANK
        if error <= 1.5 * tolerance and not (economise or self.problem.follows_basis):
            return False
        trial_rank = self.rules.max_rank if self.start.informed else max(RANK_GROWTH * current.rank, FIRST_RANK)
        plan = self._choose(needs, trial_rank)
        if error <= 1.5 * tolerance:
            better = planning.seconds(plan, self.problem.shape) < WORTH_SWITCHING * self.setup.seconds
        else:
            better = plan.rank > current.rank or self._measure(plan, needs).worst() < 0.7 * error
        if better := better or self.problem.follows_basis:
            self.setup = self._set_up(plan)
        return better

    def _needs(self, cloud: Cloud) -> Needs:
        selectable = np.array(self.rules.selection.group) != ALWAYS
        return planning.needs_of(cloud, self.membership, selectable, self.start.typical_r)

    def _choose(self, needs: Needs, trial_rank: int) -> Plan:
        tolerance = self.schedule.tolerance
        solver, shape, max_rank = self.rules.solver, self.problem.shape, self.rules.max_rank
        return self.bench.journal.step(
            "plan", lambda: planning.choose_plan(solver, shape, self.samples, needs, tolerance, max_rank, trial_rank)
        )

    def _measure(self, plan: Plan, needs: Needs) -> Accuracy:
        return self.bench.journal.step("accuracy", lambda: planning.measure(plan, self.samples[1], needs))

    def _is_adequate(self) -> bool:
        return self.bench.journal.step("adequacy", lambda: is_adequate(self.trace, self.membership))

    def _set_up(self, plan: Plan) -> Setup:
        shape = self.problem.shape
        target = self.problem.target(plan, self.bench)
        return Setup(plan, target, planning.seconds(plan, shape), planning.memory(plan, shape))

    def _announce(self, activity: str, iterations: int) -> None:
        plan = self.setup.plan
        remaining = self.schedule.chains * (iterations + self.schedule.draws * LIKELIHOODS_PER_DRAW)
        self.bench.progress.expect(remaining, f"{activity}, {plan.solver} {plan.rank}")

    def _collect(self, plan: Plan, trace: Trace, completed: Completed, seed: int) -> tuple[Draws, Terms]:
        if not (np.isfinite(completed.beta).all() and np.isfinite(completed.coefficients).all()):
            raise DataError(
                "The covariance could not be factorised at some draws, as happens when the outcome has no noise or "
                "the exposures are on a vast scale. Check the outcome, and keep standardize=True."
            )
        scales = trace.scales
        beta = self.problem.restore_beta(completed.beta)
        draws = Draws(beta, completed.sigma2, scales.lambda_, scales.lambda_subject, scales.r, trace.eta)
        flat, count = draws.flat(), completed.sigma2.size
        anchors = self.problem.rows.z if plan.basis is None else plan.basis.anchors
        coefficients, index = np.sqrt(flat.sigma2)[:, None] * completed.coefficients.reshape(count, -1), None
        if completed.anchor_index is None:
            coefficients = coefficients[:, : len(anchors)]
        else:
            index = completed.anchor_index.reshape(count, -1)
        amplitude = np.sqrt(flat.sigma2 * flat.lambda_)
        return draws, Terms(anchors, index, flat.r, coefficients, amplitude, seed, np.arange(count), np.arange(count))
