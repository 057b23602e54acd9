"""The stages of a fit: subset chains, their median, and then the pooled chains or a combination."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from fbkmr_jax.combine import combinations
from fbkmr_jax.combine.atoms import IDENTIFIED, SubsetPosterior, make_atoms, standardise
from fbkmr_jax.combine.median import median_posterior
from fbkmr_jax.combine.screening import screen
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.errors import DataError
from fbkmr_jax.formats import journals
from fbkmr_jax.formats.checkpoints import Checkpoint, open_checkpoint
from fbkmr_jax.formats.identity import identity
from fbkmr_jax.formats.older import Older
from fbkmr_jax.indexing.problem import IndexedProblem
from fbkmr_jax.indexing.sampler import IndexSampler
from fbkmr_jax.indexing.scores import Scores
from fbkmr_jax.inference.held_rows import HeldRows
from fbkmr_jax.inference.passes import kernel_totals
from fbkmr_jax.inference.planner import Rules
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.products import Answer, SubsetResult, Weighing
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.inference.sampler import Sampler
from fbkmr_jax.inference.schedule import Lengths, default_schedule
from fbkmr_jax.inference.start import optimised_start, pooled_start
from fbkmr_jax.inference.state import RunReport, Sampled, Start
from fbkmr_jax.model.model import Model
from fbkmr_jax.model.specification import Specification
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.options.records import DEFAULT_MAX_RANK, RunOptions
from fbkmr_jax.pipeline import feasibility
from fbkmr_jax.pipeline.recording import make_record
from fbkmr_jax.pipeline.scaling import scale_rows
from fbkmr_jax.pipeline.subsets import SubsetJob, sample_subsets, subset_workers
from fbkmr_jax.posterior.interpolation import mean_over
from fbkmr_jax.posterior.record import Record
from fbkmr_jax.posterior.surface import Surface
from fbkmr_jax.runtime.checkpoint import Keeper, Store
from fbkmr_jax.runtime.compilation import persistent_cache
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.runtime.engine import drive
from fbkmr_jax.runtime.processes import ProcessWorkers
from fbkmr_jax.runtime.progress import Progress, progress_display
from fbkmr_jax.runtime.workers import RemoteWorkers, Workers, cores, local_workers
from fbkmr_jax.solvers import solver_named
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.planning import Shape
from fbkmr_jax.solvers.rows import rows_with_terms
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import listing

SUBSETS_SHARE = 0.4  # of the progress, where pooled chains follow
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
        self.held: HeldRows | None = None  # the final chains' rows, on an accelerator
        self.design, self.specification, self.split, self.options = design, specification, split, options
        self.model, self.placement = specification.model, place(options.device, options.precision)
        self.remote = None if options.executor is None else RemoteWorkers(options.executor)
        self.lengths = Lengths(options.chains, options.warmup, options.draws, options.thin)
        max_rank = options.max_rank or DEFAULT_MAX_RANK
        single = self.placement.single and design.strata is None  # the strata's noise is too vast for float32
        self.rules = Rules(specification.selection, solver_named(options.solver), max_rank, single)
        self.is_split = len(split) > 1
        self.has_final_chains = not self.is_split or options.combine == "pooled"
        self._check_feasible()
        self.checkpoint, self.older = Checkpoint(), Older.of(design.coding, specification.kernel)
        if options.checkpoint is not None:
            shared = identity(design, specification, split, options, self.placement)
            self.checkpoint = open_checkpoint(options.checkpoint, shared, self.older, self.may_change)
            if self.checkpoint.version <= journals.LAST_JOURNAL_FORMAT:
                journals.check_same_fit(self.checkpoint, shared)
        # All but the final chains keep the length that the checkpoint began with.
        self.first_draws = self.checkpoint.first_draws(options.draws)
        self.store, self.stages = self.checkpoint.store, self.checkpoint.store.within("stages")
        self.resumed_iterations, self.timings, self.title = 0, dict[str, float](), ""

    @property
    def may_change(self) -> tuple[str, ...]:
        """What a call that resumes a checkpoint may change: `draws`, to end the final chains sooner."""
        return ("draws",) if self.has_final_chains and self.options.draws is not None else ()

    def run(self, workers: Workers | None = None, within: Progress | None = None) -> Record:
        """On every core, unless `workers` are given; and with its own display, unless it is `within` another."""
        display = progress_display(self.options.progress, self.title) if within is None else nullcontext(within)
        with persistent_cache(), local_workers(cores()) as threads, display as progress:
            local = workers or threads
            resources = Resources(self.placement, local, self.remote or local, progress)
            with subset_workers(len(self.split), resources) as for_subsets:  # first, so that they get ready meanwhile
                if isinstance(for_subsets, ProcessWorkers):
                    # A pass is faster there too: threads split each product over XLA's pool, and so over caches.
                    resources = resources._replace(row_workers=for_subsets)
                return self._run(resources, for_subsets)

    def _run(self, resources: Resources, for_subsets: Workers) -> Record:
        results: list[SubsetResult] = []
        weighing, resumed = Weighing(np.ones(1), np.zeros(1), {}), 0
        with self._timed("start"):
            resources.progress.begin("Starting", 0)
            self.data, self.scaling = scale_rows(self.design, self.specification)
            inherited = self._migrate(resources) if self.checkpoint.version <= journals.LAST_JOURNAL_FORMAT else None
        if self.is_split:
            with self._timed("subsets"):
                results, resumed = self._sample_subsets(resources, for_subsets)
            with self._timed("median"):
                resources.progress.describe("their median")
                weighing = self.stages.remembered("median", lambda: self._weigh([own.posterior for own in results]))
        if self.has_final_chains:
            with self._timed("pooled" if self.is_split else "chains"):
                answer = self._sample_final(weighing, resources)
        else:
            answer = self._combine(results, weighing.weights)
        resources.progress.describe("diagnostics")
        if not self.model.family.has_level and not self.design.coding.indices:  # their sampler has centred h
            answer = self._centred(answer, resources)
        with self._timed("diagnostics"):
            record = make_record(
                self.design, self.specification, self.split, self.options, self.scaling, results, weighing, answer
            )
        if inherited:
            record.diagnostics["warnings"] += inherited.cautions(answer.draws, results)
        if self.imputations == 1:
            record.diagnostics["warnings"] += self.checkpoint.more_draws(self.options.draws, answer.draws)
        ran = {"subsets": [result.report for result in results], "final": [answer.report] if answer.report else []}
        record.diagnostics.update(
            timings=self.timings,
            resumed={"subsets": resumed, "steps": (inherited and inherited.steps) or self.resumed_iterations},
            ran_on={stage: self._describe(stage, reports) for stage, reports in ran.items() if reports},
        )
        return record

    def _migrate(self, resources: Resources) -> journals.Inherited:
        """Take over an older checkpoint's work. All that follows is kept apart from its files, the subsets too."""
        old, self.store, split = journals.journal_store(self.store, self.older), self.stages, list(self.split.values())
        options, rules = replace(self.options, draws=self.first_draws), self._final_rules(self.data)
        return journals.migrate(old, self.stages, self.data, split, self.model, options, rules, resources)

    def _start(self, name: str, data: Data, model: Model, resources: Resources) -> Start:
        rng = np.random.default_rng((self.options.seed, 0))
        if self.design.survey is not None:  # a few rows, once tempered, might not fix the coefficients
            data = data.weighted(self.design.survey.weights)
        return self.stages.remembered(name, lambda: optimised_start(data, model, resources, rng))

    def _sample_subsets(self, resources: Resources, workers: Workers) -> tuple[list[SubsetResult], int]:
        options, design, (z, columns, noise, _) = self.options, self.design.for_subsets(), self.data.rows
        data = self.data._replace(
            rows=rows_with_terms(z, columns, noise.weights, design.term_columns, design.elimination.term, design.strata)
        )
        model = self.model.replace(terms=self.model.terms[: len(design.term_values)], elimination=design.elimination)
        start, rng = self._start("start", data, model, resources), np.random.default_rng((options.seed, 2))
        profiles = z[rng.choice(len(z), min(COMMON_PROFILES, len(z)), replace=False)]
        job = SubsetJob(
            model, self.rules, self.lengths._replace(draws=self.first_draws), self.placement, options.combine, profiles,
            self.scaling.dummies, len(z), options.seed,
        )  # fmt: skip
        stores = (self.store.within("subsets"), Store() if self.remote else self.store.within("under_way"))
        resources.progress.begin("Subsets", SUBSETS_SHARE if self.has_final_chains else 0.95)
        return sample_subsets(job, data, list(self.split.values()), start, workers, stores, resources.progress)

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

    def _sample_final(self, weighing: Weighing, resources: Resources) -> Answer:
        resources.progress.begin("Pooled chains" if self.is_split else "Chains", 0.99)
        data, kept = self.data, [index for k, index in enumerate(self.split.values()) if k not in weighing.dropped]
        rows: np.ndarray | slice = slice(None)
        if sum(map(len, kept)) < len(data.rows.z):  # a refit's one subset also lacks the rows that its fit dropped
            data = data.take(rows := np.sort(np.concatenate(kept)))
        problem = (IndexedProblem if self.design.coding.indices else Problem)(data, self.model, resources)
        branch, self.held = self.checkpoint.branch(self.options.draws), problem.held
        if (sampled := self.stages.load(f"posterior{branch}") or self._finished_before()) is not None:
            self.resumed_iterations, self.learnt = int(sampled.report.iterations), self.stages.load("learnt")
        else:
            like_subsets = not self.is_split or (not weighing.dropped and self.design.for_subsets() is self.design)
            start = self.informed or self._start(
                "start" if like_subsets else "pooled_start", data, self.model, resources
            )
            sampler = self._final_sampler(problem, rows, start)
            keeper = Keeper(self.stages, f"chains{branch}", "chains" if branch else None)
            try:
                (sampled,) = drive([sampler.sample(keeper)], resources.run)
            except BaseException:
                keeper.flush()
                raise
            self.resumed_iterations = int(keeper.resumed.iterations) if keeper.resumed else 0
            if self.imputations > 1:
                self.learnt = pooled_start([sampler.learnt()])
                self.stages.save("learnt", self.learnt)
            self.stages.save(f"posterior{branch}", sampled)
            keeper.forget()
        # A prior gives any coefficient a posterior, but one that no row bears on is no estimate.
        identified = np.linalg.norm(problem.null_space, axis=1) < IDENTIFIED
        surface = Surface((sampled.paths,), np.zeros(len(sampled.paths.r)))
        return Answer(sampled.draws, surface, identified, sampled.report)

    def _final_sampler(self, problem: Problem, rows: np.ndarray | slice, start: Start) -> Sampler | IndexSampler:
        rules, seed = self._final_rules(problem.data), (self.options.seed, 4)
        if isinstance(problem, IndexedProblem):
            scores, float32 = Scores.of(self.design, rows), self.options.precision == "auto"
            return IndexSampler(problem, scores, rules, self.lengths, start, seed, self.imputations, float32)
        default = default_schedule("final", problem.shape.inputs).shared(self.imputations, start.informed)
        return Sampler(problem, rules, self.lengths.over(default), start, seed)

    def _finished_before(self) -> Sampled | None:
        """The posterior of the call that began the checkpoint."""
        if (sampled := self.stages.load("posterior")) is not None:
            self.checkpoint.refuse_longer(self.options.draws, sampled.draws)
        return sampled

    def _final_rules(self, data: Data) -> Rules:
        return self.rules._replace(
            float32=self.rules.float32 and not self.is_split and len(data.rows.z) <= FLOAT32_ROWS
        )

    def _centred(self, answer: Answer, resources: Resources) -> Answer:
        """Where the likelihood gives h no level, make its mean over the rows zero."""
        beta, rows = answer.draws.beta.copy(), self.data.rows
        held = self.held if self.held is not None and self.held.count == len(rows.z) else None

        def totals(basis: Basis, z: np.ndarray, counts: np.ndarray) -> np.ndarray:
            return kernel_totals(basis, z, counts, resources) if held is None else held.kernel_totals(basis, counts)

        means = mean_over(answer.surface, rows.z, rows.weights, totals)
        beta[..., 0] = -means.reshape(beta.shape[:2])
        return answer._replace(draws=answer.draws._replace(beta=beta))

    def _combine(self, results: list[SubsetResult], weights: np.ndarray) -> Answer:
        subsets, intercept = [result.posterior for result in results], self.scaling.intercept
        paths = [result.paths for result in results if result.paths]
        if self.options.combine == "median":
            rescaled = [result.rescaled for result in results if result.rescaled]
            draws, surface = combinations.median(subsets, rescaled, paths, weights, intercept)
        else:
            draws, surface = combinations.mixture(subsets, paths, weights, intercept)
        axes = np.eye(draws.beta.shape[-1])
        identified = np.any([subset.identifies(axes) for subset, w in zip(subsets, weights, strict=True) if w], axis=0)
        return Answer(draws, surface, identified, None)

    def _check_feasible(self) -> None:
        design, solver, inputs = self.design, self.rules.solver, self.model.kernel.inputs
        if design.coding.indices:
            feasibility.check_indices(self.options, design.survey is not None)
        if self.options.max_rank is not None and solver is not None and solver.is_exact:
            raise DataError(
                f"{option('max_rank')} does not apply to {option(solver=solver.name)}. Leave one of them out."
            )
        if not self.has_final_chains and design.for_subsets() is not design:
            raise DataError(
                f"With {option(combine=self.options.combine)} the subsets must be independent, and they share "
                f"{listing(term.label for term in design.coding.terms if not term.in_subsets)}. Use "
                f"{option(combine='pooled')}; or, for one random intercept, {option('subject')}."
            )
        weights = np.ones(len(design.outcome))
        rows = rows_with_terms(
            design.exposures, design.covariates, weights, design.term_columns, design.elimination.term
        )
        parts = rows.noise.gram_parts() if self.model.family.has_variance else 0
        whole = Shape(len(weights), inputs, rows.term_width + design.covariates.shape[1] + 2, parts, rows.term_width)
        if self.options.precision == "float32" and design.strata is not None:
            raise DataError(f"strata() needs float64. Use {option(precision='auto')}.")
        if self.options.precision == "float32" and not self.is_split and whole.rows > FLOAT32_ROWS:
            raise DataError(
                f"Unsplit chains on over {FLOAT32_ROWS:,} rows need float64. Use {option(precision='auto')}."
            )
        schedule = self.lengths.over(default_schedule("final" if self.has_final_chains else "subset", inputs))
        if self.is_split:
            largest = Shape(max(map(len, self.split.values())), inputs, whole.columns - whole.term_columns, parts)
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
