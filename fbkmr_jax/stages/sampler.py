"""Sampling one posterior: a subset's, or the final one.

The solver must be accurate where the posterior is, and that is known only by sampling. So the plan is revised
between rounds of warm-up and checked at the kept draws, and draws made under a plan that fails are discarded.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from fbkmr_jax.errors import DataError
from fbkmr_jax.messages import option
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.posterior.surface import Terms
from fbkmr_jax.runtime.engine import Procedure
from fbkmr_jax.sampling.adaptation import Tuning, pool_tunings
from fbkmr_jax.sampling.chain import Trace
from fbkmr_jax.sampling.completion import Completed
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers.basis import Cloud, join
from fbkmr_jax.solvers.planning import Accuracy, Plan
from fbkmr_jax.stages.chains import LIKELIHOODS_PER_DRAW, cloud_of, complete_draws, join_traces, run_chains
from fbkmr_jax.stages.planner import Planner, Rules
from fbkmr_jax.stages.problem import Problem
from fbkmr_jax.stages.schedule import MAX_DOUBLINGS, MAX_WORK_SECONDS, Schedule, is_adequate
from fbkmr_jax.stages.workbench import Workbench

WARMUP_ROUNDS = (0.15, 0.35, 0.65, 1.0)  # where each ends, as a share of the warm-up
SLACK = 3.0  # kept draws stand if their error is within this multiple of the tolerance
MAX_RESTARTS = 4
FLOAT32_ERROR = 0.05  # the sd of the log likelihood's rounding error over the draws
RESCALED_SWEEPS = 8


class Start(NamedTuple):
    tuning: Tuning
    cloud: Cloud
    typical_r: float  # of a birth
    informed: bool  # it comes from chains on like data, not from an optimum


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
    trace: Trace  # the kept draws

    def __init__(
        self, problem: Problem, rules: Rules, schedule: Schedule, start: Start, bench: Workbench, seed: tuple[int, ...]
    ) -> None:
        self.problem, self.rules, self.schedule, self.start, self.bench = problem, rules, schedule, start, bench
        self.rng = np.random.default_rng(seed)
        self.planner = Planner(problem, rules, schedule.tolerance, start.typical_r, bench, self.rng)
        latent = problem.initial_latent()
        self.states = [start_chain(self.rng, problem.model, start.tuning, latent) for _ in range(schedule.chains)]
        self.single, self.iterations, self.restarts, self.reached_cap = rules.single, 0, 0, False

    def sample(self) -> Procedure[Sampled]:
        float32_error = float("nan")
        while True:
            yield from self._warm_up()
            accuracy, thin = yield from self._keep_draws()
            progress = self.bench.progress
            progress.expect(self.trace.log_likelihood.size * LIKELIHOODS_PER_DRAW, "drawing h")
            completed, seed = yield from complete_draws(self.planner.setup, self.trace, self.rng, progress)
            tally = np.sum([state.tally for state in self.states], axis=0)
            if not self.single:
                break
            # Completing the draws computed their likelihoods again in float64.
            rounding = completed.log_likelihood - self.trace.log_likelihood
            float32_error = float(np.std(rounding)) if np.isfinite(rounding).all() else np.inf
            if float32_error <= FLOAT32_ERROR and tally[:, 2].sum() <= 0.01 * tally[:, 0].sum():
                break
            self.single = False
        plan = self.planner.setup.plan
        report = RunReport(
            solver=plan.solver,
            rank=len(plan.basis.anchors) if plan.basis else min(plan.rank, self.problem.shape.rows),
            compression_error=accuracy.draws,
            birth_error=accuracy.births,
            precision="float32" if self.single else "float64",
            float32_error=float32_error,
            iterations=self.iterations,
            thin=thin,
            restarts=self.restarts,
            reached_cap=self.reached_cap,
            tally=tally,
        )
        return Sampled(*self._collect(plan, self.trace, completed, seed), report)

    def rescaled(self, sampled: Sampled, factor: float) -> Procedure[Sampled]:
        """Draw beta and h again with lambda multiplied by `factor`, keeping each draw's own sigma2."""
        planner, scales = self.planner, self.trace.scales
        trace = self.trace._replace(scales=scales._replace(lambda_=factor * scales.lambda_))
        needs = planner.needs(cloud_of(trace), births=False)
        accuracy, excess = planner.check(needs)
        if excess > SLACK and planner.revise(needs, informed=True):
            accuracy, _ = planner.check(needs)
        sweeps = RESCALED_SWEEPS * self.problem.shape.latent
        completed, seed = yield from complete_draws(
            planner.setup, trace, self.rng, self.bench.progress, sampled.draws.sigma2, sweeps
        )
        report = sampled.report._replace(compression_error=max(accuracy.draws, sampled.report.compression_error))
        return Sampled(*self._collect(planner.setup.plan, trace, completed, seed), report)

    def learnt(self) -> Start:
        """A start for chains on like data."""
        tuning = pool_tunings([state.tuning for state in self.states])
        return self.start._replace(tuning=tuning, cloud=cloud_of(self.trace), informed=True)

    def _warm_up(self) -> Procedure[None]:
        schedule, planner, informed = self.schedule, self.planner, self.start.informed
        planner.begin(planner.needs(self.start.cloud), informed)
        done, clouds = 0, []
        for share in (1.0,) if informed else WARMUP_ROUNDS:
            if not (iterations := round(share * schedule.warmup) - done):
                continue
            self._announce("warming up", schedule.warmup - done + schedule.draws * schedule.thin)
            clouds.append(cloud_of((yield from self._run(iterations, 1, adapting=True))))
            done += iterations
            # Early rounds are soon forgotten, since they hold the way in from the start.
            tuning = pool_tunings([state.tuning for state in self.states], memory=min(1.0, 2 * share) ** 2)
            self.states = [state._replace(tuning=tuning) for state in self.states]
            if not informed:
                # The first round is mostly the way in from the start, so later ones replace it.
                planner.revise(planner.needs(join(clouds[1:][-2:] or clouds)), informed, economise=share < 1)

    def _keep_draws(self) -> Procedure[tuple[Accuracy, int]]:
        """Sample until the draws are adequate, starting again whenever they show the plan to be inaccurate."""
        while (outcome := (yield from self._try_plan())) is None:
            self.restarts += 1
            if settle := self.schedule.warmup // 5:
                self._announce("warming up again", settle + self.schedule.draws * self.schedule.thin)
                yield from self._run(settle, 1, adapting=True)
        return outcome

    def _try_plan(self) -> Procedure[tuple[Accuracy, int] | None]:
        """Double the run until it is adequate. Returns its accuracy and thinning, or None if the plan was changed."""
        schedule, planner = self.schedule, self.planner
        self.states = [state._replace(tally=0 * state.tally) for state in self.states]
        draws, thin = schedule.draws, schedule.thin
        earlier: list[Trace] = []
        for doublings in itertools.count():
            self._announce("running on" if earlier else "sampling", draws * thin)
            self.trace = join_traces([*earlier, (yield from self._run(draws, thin, adapting=False))])
            if doublings > 1:  # from here on, the thinning grows and not the draws
                self.trace, thin = jax.tree.map(lambda values: values[:, 1::2], self.trace), 2 * thin
            cloud = cloud_of(self.trace)
            accuracy, excess = planner.check(planner.needs(cloud))
            if excess > SLACK and self.restarts < MAX_RESTARTS:
                seen = join([cloud, self.start.cloud]) if self.start.informed else cloud
                if planner.revise(planner.needs(seen), self.start.informed):
                    return None
            if not schedule.extends or self._is_adequate():
                break
            work = 2 * self.trace.log_likelihood.size * thin * planner.setup.seconds
            if doublings == MAX_DOUBLINGS or work > MAX_WORK_SECONDS:
                self.reached_cap = True
                break
            draws, earlier = self.trace.eta.shape[1], [self.trace]
        return accuracy, thin

    def _run(self, draws: int, thin: int, adapting: bool) -> Procedure[Trace]:
        self.states, trace = yield from run_chains(
            self.planner.setup, self.states, draws, thin, adapting, self.single, self.bench.progress
        )
        self.iterations += draws * thin
        return trace

    def _is_adequate(self) -> bool:
        return self.bench.journal.step("adequacy", lambda: is_adequate(self.trace, self.rules.selection.membership()))

    def _announce(self, activity: str, iterations: int) -> None:
        plan = self.planner.setup.plan
        remaining = self.schedule.chains * (iterations + self.schedule.draws * LIKELIHOODS_PER_DRAW)
        self.bench.progress.expect(remaining, f"{activity}, {plan.solver} {plan.rank}")

    def _collect(self, plan: Plan, trace: Trace, completed: Completed, seed: int) -> tuple[Draws, Terms]:
        if not (np.isfinite(completed.beta).all() and np.isfinite(completed.coefficients).all()):
            raise DataError(
                "The covariance could not be factorised at some draws, as happens when the outcome has no noise or "
                f"the exposures are on a vast scale. Check the outcome, and keep {option(standardize=True)}."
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
