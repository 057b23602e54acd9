"""The course of a fit: subset chains, their median, and then the pooled chains or a combination."""

import hashlib
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import isqrt
from typing import Any

import numpy as np

from fbkmr_jax.combine import combinations
from fbkmr_jax.combine.atoms import IDENTIFIED, SubsetPosterior, make_atoms, standardise
from fbkmr_jax.combine.median import median_posterior
from fbkmr_jax.combine.screening import screen
from fbkmr_jax.design.build import Design
from fbkmr_jax.errors import DataError
from fbkmr_jax.messages import option
from fbkmr_jax.model.specification import Specification
from fbkmr_jax.options import DEFAULT_MAX_RANK, RunOptions
from fbkmr_jax.posterior.record import Record
from fbkmr_jax.posterior.surface import Surface
from fbkmr_jax.runtime.checkpoint import Journal, Store, open_checkpoint
from fbkmr_jax.runtime.compilation import persistent_cache
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.runtime.engine import drive
from fbkmr_jax.runtime.processes import ProcessWorkers
from fbkmr_jax.runtime.progress import Progress, progress_bar
from fbkmr_jax.runtime.workers import ExecutorWorkers, RemoteWorkers, Workers, cores, local_workers
from fbkmr_jax.solvers.planning import Shape
from fbkmr_jax.solvers.streaming import take_rows
from fbkmr_jax.spacing import evenly
from fbkmr_jax.stages import feasibility
from fbkmr_jax.stages.expansion import ExpandedProblem
from fbkmr_jax.stages.planner import Rules
from fbkmr_jax.stages.problem import Problem
from fbkmr_jax.stages.products import CHECKPOINT_TYPES, Answer, Weighing
from fbkmr_jax.stages.recording import make_record, subset_chains
from fbkmr_jax.stages.sampler import RunReport, Sampler, Start
from fbkmr_jax.stages.scaling import scale_rows
from fbkmr_jax.stages.schedule import Lengths, default_schedule
from fbkmr_jax.stages.start import optimised_start
from fbkmr_jax.stages.subject_expansion import SubjectExpandedProblem
from fbkmr_jax.stages.subsets import SubsetJob, SubsetResult, sample_subsets, subset_workers
from fbkmr_jax.stages.workbench import Workbench

COMMON_PROFILES = 32
SCREENING_ATOMS = 20_000
FLOAT32_ROWS = 5000  # for an unsplit fit; larger ones, and pooled chains, need float64


class Pipeline:
    """Checks on construction that the fit can be carried out; `run` carries it out."""

    def __init__(
        self, design: Design, specification: Specification, split: dict[int | str, np.ndarray], options: RunOptions
    ) -> None:
        self.design, self.specification, self.split, self.options = design, specification, split, options
        self.model, self.placement = specification.model, place(options.device, options.precision)
        self.remote = None if options.executor is None else RemoteWorkers(options.executor)
        self.lengths = Lengths(options.chains, options.warmup, options.draws, options.thin)
        max_rank = options.max_rank or DEFAULT_MAX_RANK
        self.rules = Rules(specification.selection, options.solver, max_rank, self.placement.single)
        self.is_split = len(split) > 1
        self.has_final_chains = not self.is_split or options.combine == "pooled"
        subjects = None if design.subject is None else int(design.subject.max()) + 1
        self.expands = (
            self.model.binary
            and options.solver in ("auto", "compressed")
            and feasibility.needs_expansion(len(design.outcome), subjects, self.is_split)
        )
        self._check_feasible(self.expands)
        self.store = Store()
        if options.checkpoint is not None:
            self.store = open_checkpoint(options.checkpoint, self._identity(), CHECKPOINT_TYPES)
        if self.store.version == 1 and subjects and len(design.outcome) <= feasibility.LATENT_ROWS:
            self.expands = False  # format 1 records the exact chains of these fits
            self._check_feasible(self.expands)
        self.timings: dict[str, float] = {}

    def run(self) -> Record:
        journal = Journal(self.store.within("final"))
        try:
            with persistent_cache(), local_workers(cores()) as local:
                bench = Workbench(self.placement, journal, local, self.remote or local, Progress())
                with subset_workers(len(self.split), bench) as workers:  # first, so that they get ready meanwhile
                    if isinstance(workers, ProcessWorkers):
                        # A pass is faster there too: threads split each product over XLA's pool, and so over caches.
                        bench = bench._replace(row_workers=workers)
                    return self._run(bench, local, workers)
        finally:
            journal.flush()

    def _run(self, bench: Workbench, local: ExecutorWorkers, for_subsets: Workers) -> Record:
        results: list[SubsetResult] = []
        weighing, resumed, chains = Weighing(np.ones(1), np.zeros(1), {}), 0, None
        with self._timed("start"):
            self.rows, self.scaling = scale_rows(self.design, self.specification.outcome_scale)
            rng = np.random.default_rng((self.options.seed, 0))
            start = bench.journal.step("start", lambda: optimised_start(self.rows, self.model, bench, rng))
            bench.journal.flush()
        if self.is_split:
            with self._timed("subsets"):
                results, resumed = self._sample_subsets(start, for_subsets)
            with self._timed("median"):
                weighing = bench.journal.step("median", lambda: self._weigh([result.posterior for result in results]))
                bench.journal.flush()
            # Beside the final chains, which need the GIL far less than the median does.
            chains = local.submit(subset_chains, (results, self.scaling))
        if self.has_final_chains:
            with self._timed("pooled" if self.is_split else "chains"):
                answer = self._sample_final(start, weighing, bench)
                if self._needs_exact_chains(answer):
                    self.expands = False
                    answer = self._sample_final(start, weighing, bench)
        else:
            answer = self._combine(results, weighing.weights)
        with self._timed("diagnostics"):
            record = make_record(
                self.design, self.specification, self.split, self.options, self.scaling,
                results, chains and chains.result(), weighing, answer,
            )  # fmt: skip
        ran = {"subsets": [result.report for result in results], "final": [answer.report] if answer.report else []}
        record.diagnostics.update(
            timings=self.timings,
            resumed={"subsets": resumed, "steps": bench.journal.replayed},
            ran_on={stage: self._describe(stage, reports) for stage, reports in ran.items() if reports},
        )
        return record

    def _sample_subsets(self, start: Start, workers: Workers) -> tuple[list[SubsetResult], int]:
        rows, x = self.rows, self.rows.columns[:, :-1]
        rng = np.random.default_rng((self.options.seed, 2))
        profiles = rows.z[rng.choice(len(x), min(COMMON_PROFILES, len(x)), replace=False)]
        dummies = ((x == 0) | (x == 1)).all(0) & (x.min(0) == 0)
        options = self.options
        job = SubsetJob(
            self.model,
            self.rules,
            self.lengths,
            self.placement,
            options.combine,
            profiles,
            dummies,
            len(x),
            options.seed,
        )
        stores = (self.store.within("subsets"), Store() if self.remote else self.store.within("under_way"))
        with progress_bar("Subsets", "subset", options.progress) as progress:
            return sample_subsets(job, rows, list(self.split.values()), start, workers, stores, progress)

    def _weigh(self, subsets: list[SubsetPosterior]) -> Weighing:
        atoms = make_atoms(subsets, self.rows.columns[:, :-1].mean(0), self.scaling.intercept)
        points = standardise(atoms, np.random.default_rng((self.options.seed, 3)))
        if self.options.combine == "pooled":  # the weights are then only for show, and their cost is quadratic
            points = [subset[evenly(max(25, SCREENING_ATOMS // len(points)), len(subset))] for subset in points]
        median = median_posterior(points, standardize=False)
        screens = self.options.combine == "pooled" and self.options.robust
        dropped = screen(atoms, np.array([subset.rows for subset in subsets])) if screens else {}
        return Weighing(median.weights, median.distances, dropped)

    def _sample_final(self, start: Start, weighing: Weighing, bench: Workbench) -> Answer:
        rows, rules = self.rows, self.rules
        if weighing.dropped:
            kept = [index for k, index in enumerate(self.split.values()) if k not in weighing.dropped]
            rows = take_rows(rows, np.sort(np.concatenate(kept)))
            rng = np.random.default_rng((self.options.seed, 0))
            start = bench.journal.step("start", lambda: optimised_start(rows, self.model, bench, rng))
        expanded = ExpandedProblem if rows.subject is None else SubjectExpandedProblem
        problem = (expanded if self.expands else Problem)(rows, self.model)
        rules = rules._replace(
            solver="compressed" if self.expands else rules.solver,
            single=rules.single and not self.is_split and len(rows.z) <= FLOAT32_ROWS,
        )
        schedule = self.lengths.over(default_schedule("final", problem.shape.exposures, problem.shape.latent))
        with progress_bar("Pooled chains" if self.is_split else "Chains", "it", self.options.progress) as progress:
            bench = bench._replace(progress=progress)
            sampler = Sampler(problem, rules, schedule, start, bench, (self.options.seed, 4))
            (sampled,) = drive([sampler.sample()], bench.run)
        if isinstance(problem, SubjectExpandedProblem):
            sampled = problem.bend(sampled)
        identified = self.model.binary | (np.linalg.norm(problem.null_space, axis=1) < IDENTIFIED)
        expansion = problem.check(sampled.draws) if isinstance(problem, ExpandedProblem) else None
        surface = Surface((sampled.terms,), np.zeros(len(sampled.terms.r)))
        return Answer(sampled.draws, surface, identified, sampled.report, expansion)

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
        return Answer(draws, surface, identified, None, None)

    def _needs_exact_chains(self, answer: Answer) -> bool:
        """Whether the subjects' expansion failed its check, and exact chains are feasible in its place."""
        if self.rows.subject is None or answer.expansion is None or all(answer.expansion):
            return False
        try:
            self._check_feasible(expands=False)
        except DataError:
            return False  # the answer stands, with a warning
        return True

    def _check_feasible(self, expands: bool) -> None:
        design, solver = self.design, self.options.solver
        exposures, columns = design.exposures.shape[1], design.covariates.shape[1] + 2
        sizes = 0 if design.subject is None else len(np.unique(np.bincount(design.subject)))
        whole = Shape(len(design.outcome), exposures, columns, sizes, self.model.binary)
        if expands:
            whole = whole._replace(subject_sizes=0, latent=False)
        if self.options.precision == "float32" and not self.is_split and whole.rows > FLOAT32_ROWS:
            raise DataError(
                f"Unsplit chains on over {FLOAT32_ROWS:,} rows need float64. Use {option(precision='auto')}."
            )
        schedule = self.lengths.over(default_schedule("final" if self.has_final_chains else "subset", exposures, False))
        if self.is_split:
            rows = max(map(len, self.split.values()))
            largest = whole._replace(rows=rows, subject_sizes=min(sizes, isqrt(2 * rows)), latent=self.model.binary)
            feasibility.check_posterior(largest, solver, len(self.split), pooled=False)
        if self.has_final_chains:
            feasibility.check_posterior(whole, solver, schedule.chains, pooled=True)
        feasibility.check_storage(whole, schedule, len(self.split))

    def _identity(self) -> dict[str, str]:
        """What a checkpoint must share with this fit."""
        design, coding, options = self.design, self.design.coding, self.options
        identity: dict[str, Any] = {
            "the data": _digest(design.outcome, design.exposures, design.covariates, design.subject),
            "the subsets": _digest(*self.split.values()),
            "the columns": coding.names_in_checkpoints,
            "priors": self.specification.priors,
            "selection or groups": self.specification.selection.group,
            "log": coding.logged,
            "device or precision": (self.placement.platform, self.placement.batched, self.placement.single),
        }
        identity |= {name: getattr(coding, name) for name in ("family", "standardize", "intercept")}
        shared = ("combine", "robust", "solver", "max_rank", "warmup", "draws", "thin", "chains", "seed")
        identity |= {name: getattr(options, name) for name in shared}
        return {name: json.dumps(value, default=str) for name, value in identity.items()}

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


def _digest(*arrays: np.ndarray | None) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        if array is not None:
            digest.update(str(array.shape).encode())
            digest.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return digest.hexdigest()
