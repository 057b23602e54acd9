"""The course of a fit: subset chains, their median, and then the pooled chains or a combination."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import isqrt
from typing import Any

import numpy as np

from fbkmr_jax.combine import combinations
from fbkmr_jax.combine.atoms import IDENTIFIED, SubsetPosterior, make_atoms, standardise
from fbkmr_jax.combine.median import median_posterior
from fbkmr_jax.combine.screening import screen
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.errors import DataError
from fbkmr_jax.inference.passes import kernel_totals
from fbkmr_jax.inference.planner import Rules
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.sampler import Sampler
from fbkmr_jax.inference.schedule import Lengths, default_schedule
from fbkmr_jax.inference.start import optimised_start, pooled_start
from fbkmr_jax.inference.state import RunReport, Start
from fbkmr_jax.inference.workbench import Workbench
from fbkmr_jax.messages import option
from fbkmr_jax.model.specification import Specification
from fbkmr_jax.options import DEFAULT_MAX_RANK, RunOptions
from fbkmr_jax.pipeline import feasibility, journals
from fbkmr_jax.pipeline.identity import identity
from fbkmr_jax.pipeline.products import CHECKPOINT_TYPES, Answer, Weighing
from fbkmr_jax.pipeline.recording import make_record
from fbkmr_jax.pipeline.scaling import scale_rows
from fbkmr_jax.pipeline.subsets import SubsetJob, SubsetResult, sample_subsets, subset_workers
from fbkmr_jax.posterior.interpolation import mean_over
from fbkmr_jax.posterior.record import Record
from fbkmr_jax.posterior.surface import Surface
from fbkmr_jax.runtime.checkpoint import Keeper, Store, open_checkpoint
from fbkmr_jax.runtime.compilation import persistent_cache
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.runtime.engine import drive
from fbkmr_jax.runtime.processes import ProcessWorkers
from fbkmr_jax.runtime.progress import Progress, progress_bar
from fbkmr_jax.runtime.workers import RemoteWorkers, Workers, cores, local_workers
from fbkmr_jax.solvers.planning import Shape
from fbkmr_jax.spacing import evenly

COMMON_PROFILES = 32
SCREENING_ATOMS = 10_000
FLOAT32_ROWS = 5000  # for an unsplit fit; larger ones, and pooled chains, need float64


class Pipeline:
    """Checks on construction that the fit can be carried out; `run` carries it out.

    For one of several `imputations` the final chains are shorter. They may start from what another's `learnt`.
    """

    def __init__(
        self,
        design: Design,
        specification: Specification,
        split: dict[int | str, np.ndarray],
        options: RunOptions,
        imputations: int = 1,
        informed: Start | None = None,
    ) -> None:
        self.imputations, self.informed = imputations, informed
        self.learnt: Start | None = None
        self.design, self.specification, self.split, self.options = design, specification, split, options
        self.model, self.placement = specification.model, place(options.device, options.precision)
        self.remote = None if options.executor is None else RemoteWorkers(options.executor)
        self.lengths = Lengths(options.chains, options.warmup, options.draws, options.thin)
        max_rank = options.max_rank or DEFAULT_MAX_RANK
        self.rules = Rules(specification.selection, options.solver, max_rank, self.placement.single)
        self.is_split = len(split) > 1
        self.has_final_chains = not self.is_split or options.combine == "pooled"
        self._check_feasible()
        self.store = Store()
        if options.checkpoint is not None:
            shared = identity(design, specification, split, options, self.placement)
            self.store = open_checkpoint(options.checkpoint, shared, CHECKPOINT_TYPES)
            if self.store.version <= journals.LAST_JOURNAL_FORMAT:
                journals.check_same_fit(self.store, shared)
        self.stages, self.resumed_iterations = self.store.within("stages"), 0
        self.timings: dict[str, float] = {}

    def run(self, workers: Workers | None = None) -> Record:
        """On every core, unless `workers` are given."""
        with persistent_cache(), local_workers(cores()) as threads:
            local = workers or threads
            bench = Workbench(self.placement, local, self.remote or local, Progress())
            with subset_workers(len(self.split), bench) as for_subsets:  # first, so that they get ready meanwhile
                if isinstance(for_subsets, ProcessWorkers):
                    # A pass is faster there too: threads split each product over XLA's pool, and so over caches.
                    bench = bench._replace(row_workers=for_subsets)
                return self._run(bench, for_subsets)

    def _run(self, bench: Workbench, for_subsets: Workers) -> Record:
        results: list[SubsetResult] = []
        weighing, resumed = Weighing(np.ones(1), np.zeros(1), {}), 0
        with self._timed("start"):
            self.data, self.scaling = scale_rows(self.design, self.specification)
            inherited = self._migrate(bench) if self.store.version <= journals.LAST_JOURNAL_FORMAT else None
            start = self.informed if self.informed and not self.is_split else self._start("start", self.data, bench)
        if self.is_split:
            with self._timed("subsets"):
                results, resumed = self._sample_subsets(start, for_subsets)
            with self._timed("median"):
                weighing = self.stages.remembered(
                    "median", lambda: self._weigh([result.posterior for result in results])
                )
        if self.has_final_chains:
            with self._timed("pooled" if self.is_split else "chains"):
                answer = self._sample_final(self.informed or start, weighing, bench)
        else:
            answer = self._combine(results, weighing.weights)
        if not self.model.family.has_level:
            answer = self._centred(answer, bench)
        with self._timed("diagnostics"):
            record = make_record(
                self.design, self.specification, self.split, self.options, self.scaling, results, weighing, answer
            )
        if inherited:
            record.diagnostics["warnings"] += inherited.cautions(answer.draws, results)
        ran = {"subsets": [result.report for result in results], "final": [answer.report] if answer.report else []}
        record.diagnostics.update(
            timings=self.timings,
            resumed={"subsets": resumed, "steps": (inherited and inherited.steps) or self.resumed_iterations},
            ran_on={stage: self._describe(stage, reports) for stage, reports in ran.items() if reports},
        )
        return record

    def _migrate(self, bench: Workbench) -> journals.Inherited:
        """Take over an older checkpoint's work. All that follows is kept apart from its files, the subsets too."""
        old, self.store, split = self.store, self.stages, list(self.split.values())
        single = self.rules.single and not self.is_split and len(self.data.rows.z) <= FLOAT32_ROWS
        return journals.migrate(
            old, self.data, split, self.model, self.options, self.rules._replace(single=single), bench
        )

    def _start(self, name: str, data: Data, bench: Workbench) -> Start:
        rng = np.random.default_rng((self.options.seed, 0))
        if self.design.survey is not None:  # a few rows, once tempered, might not fix the coefficients
            data = data.weighted(self.design.survey.weights)
        return self.stages.remembered(name, lambda: optimised_start(data, self.model, bench, rng))

    def _sample_subsets(self, start: Start, workers: Workers) -> tuple[list[SubsetResult], int]:
        rows, x, options = self.data.rows, self.data.rows.columns[:, :-1], self.options
        rng = np.random.default_rng((options.seed, 2))
        profiles = rows.z[rng.choice(len(x), min(COMMON_PROFILES, len(x)), replace=False)]
        job = SubsetJob(
            self.model, self.rules, self.lengths, self.placement, options.combine, profiles, self.scaling.dummies,
            len(x), options.seed,
        )  # fmt: skip
        stores = (self.store.within("subsets"), Store() if self.remote else self.store.within("under_way"))
        with progress_bar("Subsets", "subset", options.progress) as progress:
            return sample_subsets(job, self.data, list(self.split.values()), start, workers, stores, progress)

    def _weigh(self, subsets: list[SubsetPosterior]) -> Weighing:
        atoms = make_atoms(
            subsets, self.data.rows.columns[:, :-1].mean(0), self.scaling.intercept, self.model.family.has_level
        )
        points = standardise(atoms, np.random.default_rng((self.options.seed, 3)))
        if self.options.combine == "pooled":  # the weights are then only for show, and their cost is quadratic
            points = [subset[evenly(max(16, SCREENING_ATOMS // len(points)), len(subset))] for subset in points]
        median = median_posterior(points, standardize=False)
        screens = self.options.combine == "pooled" and self.options.robust
        dropped = screen(atoms, np.array([subset.rows for subset in subsets])) if screens else {}
        return Weighing(median.weights, median.distances, dropped)

    def _sample_final(self, start: Start, weighing: Weighing, bench: Workbench) -> Answer:
        data, rules = self.data, self.rules
        kept = [index for k, index in enumerate(self.split.values()) if k not in weighing.dropped]
        if sum(map(len, kept)) < len(data.rows.z):
            data = data.take(np.sort(np.concatenate(kept)))
            start = self.informed or self._start("pooled_start", data, bench)
        problem, keeper = Problem(data, self.model), Keeper(self.stages, "chains")
        if (sampled := self.stages.load("posterior")) is not None:
            self.resumed_iterations = int(sampled.report.iterations)
            self.learnt = self.stages.load("learnt")
        else:
            rules = rules._replace(single=rules.single and not self.is_split and problem.shape.rows <= FLOAT32_ROWS)
            default = default_schedule("final", problem.shape.exposures)
            schedule = self.lengths.over(default.shared(self.imputations, start.informed))
            with progress_bar("Pooled chains" if self.is_split else "Chains", "it", self.options.progress) as progress:
                sampler = Sampler(
                    problem, rules, schedule, start, bench._replace(progress=progress), (self.options.seed, 4)
                )
                try:
                    (sampled,) = drive([sampler.sample(keeper)], bench.run)
                except BaseException:
                    keeper.flush()
                    raise
            self.resumed_iterations = int(keeper.resumed["iterations"]) if keeper.resumed else 0
            if self.imputations > 1:
                self.learnt = pooled_start([sampler.learnt()])
                self.stages.save("learnt", self.learnt)
            self.stages.save("posterior", sampled)
            keeper.forget()
        # A prior gives any coefficient a posterior, but one that no row bears on is no estimate.
        identified = np.linalg.norm(problem.null_space, axis=1) < IDENTIFIED
        return Answer(
            sampled.draws, Surface((sampled.terms,), np.zeros(len(sampled.terms.r))), identified, sampled.report
        )

    def _centred(self, answer: Answer, bench: Workbench) -> Answer:
        """Where the likelihood gives h no level, make its mean over the rows zero."""
        beta, rows = answer.draws.beta.copy(), self.data.rows
        means = mean_over(answer.surface, rows.z, rows.weights, partial(kernel_totals, bench=bench))
        beta[..., 0] = -means.reshape(beta.shape[:2])
        return answer._replace(draws=answer.draws._replace(beta=beta))

    def _combine(self, results: list[SubsetResult], weights: np.ndarray) -> Answer:
        subsets, intercept = [result.posterior for result in results], self.scaling.intercept
        terms = [result.terms for result in results if result.terms]
        if self.options.combine == "median":
            rescaled = [result.rescaled for result in results if result.rescaled]
            draws, surface = combinations.median(subsets, rescaled, terms, weights, intercept)
        else:
            draws, surface = combinations.mixture(subsets, terms, weights, intercept)
        axes = np.eye(draws.beta.shape[-1])
        identified = np.any([subset.identifies(axes) for subset, w in zip(subsets, weights, strict=True) if w], axis=0)
        return Answer(draws, surface, identified, None)

    def _check_feasible(self) -> None:
        design, solver, family = self.design, self.options.solver, self.model.family
        exposures, columns = len(design.coding.kernel_columns), design.covariates.shape[1] + 2
        sizes = len(np.unique(np.bincount(design.subject))) if design.subject is not None and family.has_variance else 0
        whole = Shape(len(design.outcome), exposures, columns, sizes)
        if self.options.precision == "float32" and not self.is_split and whole.rows > FLOAT32_ROWS:
            raise DataError(
                f"Unsplit chains on over {FLOAT32_ROWS:,} rows need float64. Use {option(precision='auto')}."
            )
        schedule = self.lengths.over(default_schedule("final" if self.has_final_chains else "subset", exposures))
        if self.is_split:
            rows = max(map(len, self.split.values()))
            largest = whole._replace(rows=rows, subject_sizes=min(sizes, isqrt(2 * rows)))
            feasibility.check_posterior(largest, solver, len(self.split), pooled=False)
        if self.has_final_chains:
            feasibility.check_posterior(whole, solver, schedule.chains, pooled=True)
        feasibility.check_storage(whole, schedule, len(self.split))

    def _describe(self, stage: str, reports: list[RunReport]) -> dict[str, Any]:
        in_float32 = sum(report.precision == "float32" for report in reports)
        devices = self.placement.devices(single=bool(in_float32))
        batched = self.placement.is_batched(bool(in_float32))
        return {
            "device": devices[0].platform,
            "devices": len(devices),
            "batched": batched,
            "workers": "executor" if self.remote and stage == "subsets" else len(devices) if batched else cores(),
            "precision": "float32" if in_float32 else "float64",
            "redone_in_float64": sum(r.precision == "float64" and not np.isnan(r.float32_error) for r in reports),
            "float64_device": self.placement.devices(single=False)[0].platform,
        }

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.timings[stage] = time.perf_counter() - began
