"""The subset stage: a posterior for each subset, on every core or worker."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from fbkmr_jax.combine.atoms import SubsetPosterior
from fbkmr_jax.inference.planner import Rules
from fbkmr_jax.inference.problem import Data, Problem
from fbkmr_jax.inference.products import SubsetResult
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.inference.sampler import Sampler
from fbkmr_jax.inference.schedule import Lengths, default_schedule
from fbkmr_jax.inference.start import pooled_start
from fbkmr_jax.inference.state import Sampled, Start
from fbkmr_jax.model.model import Model
from fbkmr_jax.runtime.checkpoint import Keeper, Store
from fbkmr_jax.runtime.devices import Placement, free_memory
from fbkmr_jax.runtime.engine import Procedure, drive
from fbkmr_jax.runtime.processes import process_workers
from fbkmr_jax.runtime.progress import Progress
from fbkmr_jax.runtime.workers import Workers

PILOTS = 4
BATCH_SUBSETS = 256  # in one task, where chains are batched
HANDFUL = 10
PROCESS_SUBSETS = 150  # with fewer, processes take longer to start than they save
SUBSETS_A_PROCESS = 16
PROCESS_BYTES = 10**9


class SubsetJob(NamedTuple):
    """What every subset's task is told, besides its own rows."""

    model: Model
    rules: Rules
    lengths: Lengths
    placement: Placement
    combine: str
    profiles: np.ndarray  # (profiles, exposures), common to all subsets
    dummies: np.ndarray  # (columns,) bool
    total_rows: int
    seed: int


def subset_workers(subsets: int, resources: Resources) -> AbstractContextManager[Workers]:
    """Who runs the subsets: the user's executor, this thread in batches, or this machine's threads or processes."""
    if resources.row_workers is not resources.chain_workers:
        return nullcontext(resources.row_workers)
    if resources.placement.batched:
        return nullcontext(Workers())
    count = min(resources.chain_workers.count, subsets // SUBSETS_A_PROCESS, free_memory() // 2 // PROCESS_BYTES)
    if subsets < PROCESS_SUBSETS or count < 2:
        return nullcontext(resources.chain_workers)
    return process_workers(count, __name__, resources.chain_workers)


def sample_subsets(
    job: SubsetJob,
    data: Data,
    split: Sequence[np.ndarray],
    start: Start,
    workers: Workers,
    stores: tuple[Store, Store],
    progress: Progress,
) -> tuple[list[SubsetResult], int]:
    """Every subset's result, and how many came from a checkpoint.

    The first few find their own way, and the rest start from what those learnt.

    Parameters
    ----------
    stores
        One for finished subsets, and one that the workers can reach for those under way.
    """
    finished, under_way = stores
    results = {k: result for k in range(len(split)) if (result := finished.load(str(k))) is not None}
    resumed = len(results)
    progress.expect(len(split))
    progress.advance(resumed)

    def run(numbers: range, start: Start) -> None:
        size = BATCH_SUBSETS if job.placement.batched else 1
        batches = [numbers[first : first + size] for first in range(0, len(numbers), size)]
        batches = [batch for batch in batches if not all(k in results for k in batch)]
        tasks = (
            (job, start, {k: data.take(split[k]) for k in batch}, under_way.within(str(batch[0]))) for batch in batches
        )
        for batch, outcomes in zip(batches, workers.map(sample_batch, tasks), strict=True):
            for k, result in zip(batch, outcomes, strict=True):
                finished.save(str(k), result)
                progress.advance(k not in results)
                results[k] = result
                progress.describe(f"{len(results):,} of {len(split):,}")
            under_way.within(str(batch[0])).clear()

    pilots = min(PILOTS, len(split))
    run(range(pilots), start)
    # A corrupt pilot is usually the costliest, and should not set the cost or the basis of all the rest.
    by_rank = sorted((results[k] for k in range(pilots)), key=lambda result: result.report.rank)
    run(range(pilots, len(split)), pooled_start([result.learnt for result in by_rank[: PILOTS - 1]]))
    return [results[k] for k in range(len(split))], resumed


def sample_batch(job: SubsetJob, start: Start, subsets: dict[int, Data], store: Store) -> list[SubsetResult]:
    """One worker's task. Its subsets advance in step, so that their plans and chains can share vmapped calls."""
    resources = Resources.in_this_thread(job.placement)
    procedures = [_sample_subset(job, start, k, data, resources, store) for k, data in subsets.items()]
    return drive(procedures, resources.run, in_step=resources.on_device)


def _sample_subset(
    job: SubsetJob, start: Start, number: int, data: Data, resources: Resources, store: Store
) -> Procedure[SubsetResult]:
    problem, rows = Problem(data, job.model, resources), data.rows
    stage = "subset" if job.combine != "pooled" else "screen" if start.informed else "pilot"
    schedule = job.lengths.over(default_schedule(stage, problem.shape.inputs))
    sampler = Sampler(problem, job.rules, schedule, start, (job.seed, 1, number))
    null_space, sparse = _information(problem, job.dummies)

    def summarise(sampled: Sampled) -> SubsetPosterior:
        return SubsetPosterior(len(rows.z), sampled.draws, sampled.paths.at(job.profiles), null_space, sparse)

    answer = sampled = yield from sampler.sample(Keeper(store, f"chains_{number}"))
    learnt = None if start.informed else sampler.learnt()  # before lambda is rescaled
    if job.combine == "median":
        answer = yield from sampler.rescaled(sampled, job.total_rows / len(rows.z))
    return SubsetResult(
        posterior=summarise(sampled),
        rescaled=summarise(answer) if job.combine == "median" else None,
        paths=None if job.combine == "pooled" else answer.paths,
        report=answer.report,
        learnt=learnt,
    )


def _information(problem: Problem, dummies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions of beta on which a subset has no say, and the coefficients that rest on a handful of rows."""
    x = problem.data.rows.columns[:, :-1]
    if problem.family.has_variance:
        return problem.null_space, dummies & (_minority(x) < HANDFUL)
    # A level whose rows all have one outcome only bounds its coefficient, and the prior does the rest.
    support = np.min([_minority(x[kind]) for kind in problem.family.informative(problem.data.observed.y)], axis=0)
    directions = np.hstack([problem.null_space, np.eye(len(dummies))[:, dummies & (support == 0)]])
    axes, lengths, _ = np.linalg.svd(directions, full_matrices=False)
    return axes[:, lengths > 1e-8], dummies & (support < HANDFUL / 2)


def _minority(dummies: np.ndarray) -> np.ndarray:
    return np.minimum(dummies.sum(0), len(dummies) - dummies.sum(0))
