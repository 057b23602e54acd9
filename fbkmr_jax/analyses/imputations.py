"""Fitting each imputation. The first finds its own way, and the rest start from what it learnt."""

import hashlib
import json
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.analyses.completed import naming_imputation
from fbkmr_jax.analyses.mixing import mix_records
from fbkmr_jax.design.matrices import Design
from fbkmr_jax.formats.checkpoints import MANIFEST, Checkpoint, open_checkpoint
from fbkmr_jax.formats.identity import identity
from fbkmr_jax.inference.state import Start
from fbkmr_jax.model.specification import Specification, specify
from fbkmr_jax.options.records import RunOptions
from fbkmr_jax.pipeline.stages import Pipeline
from fbkmr_jax.pipeline.survey import survey_diagnostics
from fbkmr_jax.posterior.record import Record
from fbkmr_jax.runtime.checkpoint import Store
from fbkmr_jax.runtime.compilation import persistent_cache
from fbkmr_jax.runtime.progress import Progress, Step, progress_display
from fbkmr_jax.runtime.workers import Workers, cores, local_workers


class Job(NamedTuple):
    """What a pipeline fits."""

    design: Design
    specification: Specification
    split: dict[int | str, np.ndarray]


def specify_design(design: Design, **model: Any) -> Specification:
    """The model of these rows, given `kernel`, `selection`, `groups` and `priors`."""
    return specify(
        design.observed,
        design.coding.exposures,
        family=design.family,
        factors=design.coding.modifier.kernel_factors,
        terms=design.coding.terms,
        elimination=design.elimination,
        **model,
    )


class Imputations:
    """A pipeline for each imputation, behind the interface of one."""

    def __init__(self, jobs: Mapping[str, Job], options: RunOptions) -> None:
        # The chains must have the same coordinates in all, to start from what the first has learnt.
        elimination = next(iter(jobs.values())).specification.model.elimination
        jobs = {
            number: job._replace(specification=own._replace(model=own.model.replace(elimination=elimination)))
            for number, job in jobs.items()
            for own in [job.specification]
        }
        self.jobs, self.options, self.numbers = jobs, options, list(jobs)
        # This also refuses what cannot be carried out, before any folder is made.
        probe = Pipeline(*jobs[self.numbers[0]], replace(options, checkpoint=None), len(jobs))
        # A split fit keeps every core and worker busy by itself, as batched chains do an accelerator.
        self.side_by_side, self.remote = not (probe.is_split or probe.placement.batched), probe.remote
        self.checkpoint = Checkpoint()
        if options.checkpoint is not None:
            each = [identity(*job, options, probe.placement) for job in jobs.values()]
            varying = [{name: own[name] for name in own if own[name] != each[0][name]} for own in each]
            shared = each[0] | {"the imputations": hashlib.sha256(json.dumps(varying).encode()).hexdigest()}
            self.checkpoint = open_checkpoint(options.checkpoint, shared, probe.older, probe.may_change)
        self.store, self.branch = self.checkpoint.store, self.checkpoint.branch(options.draws)
        self.timings, self.title = dict[str, float](), ""

    def run(self) -> Record:
        began, count = time.perf_counter(), len(self.jobs)
        done = {k: found for k in range(count) if (found := self._finished(k)) is not None}
        resumed = len(done)
        with (
            persistent_cache(),
            local_workers(cores()) as local,
            progress_display(self.options.progress, self.title) as progress,
        ):

            def sample(positions: range, start: Start | None, workers: Workers | None) -> None:
                left = [k for k in positions if k not in done]
                # Those that run in turn show their own stages.
                steps = {k: Step(progress, f"{k + 1} of {count}") for k in left if workers is None}
                tasks = ((*self._task(k, start, workers), steps.get(k)) for k in left)
                for k, result in zip(left, (workers or Workers()).map(sample_imputation, tasks), strict=True):
                    self.store.save(f"imputation_{k}{self.branch}", result)
                    self.store.within(f"under_way_{k}{self.branch}").clear()
                    done[k] = result
                    progress.advance(1 - steps[k].share if k in steps else 1)
                    progress.describe(f"{len(done)} of {count} finished")

            progress.begin("Imputations", 0.99)
            progress.expect(count)
            progress.advance(resumed)
            sample(range(1), None, None)
            sample(range(1, count), done[0][1], (self.remote or local) if self.side_by_side else None)
        records = {number: done[k][0] for k, number in enumerate(self.numbers)}
        design = self.jobs[self.numbers[0]].design
        # A checkpoint's records may be of weights in another unit, or of a table that had other rows to leave out.
        record = mix_records(records, design.cautions)._replace(survey=design.survey)
        record.diagnostics.update(
            survey_diagnostics(design), dropped_rows=design.dropped_rows, dropped_by_column=design.dropped_by_column
        )
        self.timings["imputations"] = time.perf_counter() - began
        record.diagnostics.update(seed=self.options.seed, timings=self.timings)
        record.diagnostics["resumed"]["imputations"] = resumed
        record.diagnostics["warnings"] += self.checkpoint.more_draws(self.options.draws, record.draws)
        return record

    def _finished(self, position: int) -> tuple[Record, Start | None] | None:
        found = self.store.load(f"imputation_{position}{self.branch}")
        if found is None and self.branch and (first := self.store.load(f"imputation_{position}")) is not None:
            self.checkpoint.refuse_longer(self.options.draws, first[0].draws)
            return first
        return found

    def _under_way(self, position: int) -> Store:
        """That of the first call, if it began this imputation: its pipeline then branches off by itself."""
        first = self.store.within(f"under_way_{position}")
        is_begun = first.folder is not None and (first.folder / MANIFEST).exists()
        return first if is_begun else self.store.within(f"under_way_{position}{self.branch}")

    def _task(self, position: int, start: Start | None, workers: Workers | None) -> tuple[Any, ...]:
        number, is_remote = self.numbers[position], workers is not None and workers is self.remote
        options = replace(
            self.options,
            seed=int(np.random.SeedSequence((self.options.seed, 6, position)).generate_state(1)[0]),
            progress=False,
            checkpoint=None if is_remote else self._under_way(position).folder,
            executor=self.options.executor if workers is None else None,
        )
        job = self.jobs[number]
        job = job._replace(design=replace(job.design, cautions=[]))
        return number, job, options, len(self.jobs), start, workers is not None


def sample_imputation(
    number: str,
    job: Job,
    options: RunOptions,
    count: int,
    start: Start | None,
    in_one_thread: bool,
    progress: Progress | None,
) -> tuple[Record, Start | None]:
    """One worker's task: an imputation's posterior, and a start for the others."""
    with naming_imputation(number, count):
        pipeline = Pipeline(*job, options, count, start)
        record = pipeline.run(Workers() if in_one_thread else None, progress)
    return record, pipeline.learnt if start is None else None
