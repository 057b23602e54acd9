"""The trace of what a solver leaves out of the kernel: a sure but pessimistic guide to its error."""

from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np

from fbkmr_jax.model.covariance import Kernel
from fbkmr_jax.solvers.basis import Cloud, Mixture, RunEach, Sample, interpolation_errors, overall_error, pivot
from fbkmr_jax.solvers.low_rank import TOLERANCE
from fbkmr_jax.solvers.planning import LOW_RANKS, Needs, Plan

ACCURATE = 0.25


class Accuracy(NamedTuple):
    draws: float
    births: float


def measure(plan: Plan, kernel: Kernel, sample: Sample, needs: Needs, run_each: RunEach = starmap) -> Accuracy:
    """The prior variance of h that a solver loses, summed over the rows, in units of the noise variance."""
    draws, births = needs.draws.spread(), needs.births.spread(12)
    cloud = Cloud(np.vstack([draws.r, births.r]), np.append(draws.lambda_, births.lambda_))
    errors = np.zeros(len(cloud.r))
    if plan.solver == "low_rank":
        errors = np.array([path[-1] for path in _own_errors(kernel, sample, cloud, plan.rank)])
    elif plan.solver == "compressed" and plan.basis is not None:
        errors = interpolation_errors(plan.basis.first(plan.rank), sample, cloud, run_each)
    return Accuracy(overall_error(errors[: len(draws.r)]), overall_error(errors[len(draws.r) :]))


def low_rank_plan(kernel: Kernel, sample: Sample, needs: Needs, max_rank: int) -> tuple[Plan, bool]:
    """The low-rank solver with the smallest cap that is accurate, or else the largest; and whether it is."""
    caps = [rank for rank in LOW_RANKS if rank < max_rank] + [min(max_rank, LOW_RANKS[-1])]
    draws, births = (list(_own_errors(kernel, sample, cloud.spread(12), caps[-1])) for cloud in needs)
    for cap in caps:
        errors = (np.array([path[:cap][-1] for path in paths]) for paths in (draws, births))
        if accurate := max(map(overall_error, errors)) <= ACCURATE:
            break
    return Plan("low_rank", cap, None, float(np.mean([len(path[:cap]) for path in draws]))), accurate


def _own_errors(kernel: Kernel, sample: Sample, cloud: Cloud, max_rank: int) -> Iterator[list[float]]:
    """For each draw, what the low-rank solver leaves out of its kernel after each pivot."""
    for r, lambda_ in zip(*cloud, strict=True):
        path = []
        for _, _, left_out in pivot(sample, Mixture(r[None], lambda_[None], kernel), max_rank, preference=0):
            path.append(left_out)
            if left_out <= TOLERANCE:
                break
        yield path
