"""A target at each of a few draws: in NumPy on a CPU, where compiling would take longer, and else in one call."""

from collections.abc import Callable
from itertools import starmap
from typing import Any, NamedTuple

import jax
import numpy as np

from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import power_of_two
from fbkmr_jax.runtime.held import Held, stacked
from fbkmr_jax.sampling.likelihood import (
    Target,
    conditional_mean,
    draw_sigma2,
    likelihood_of,
    log_likelihood,
    posterior_shape,
)


class Means(NamedTuple):
    log_likelihood: Array  # (draws,)
    sigma2: Array  # (draws,)
    values: Array  # (draws, rank): the means of `SurfaceDraw.values`
    beta: Array  # (draws, columns)


def conditional_means(target: Target, draws: Scales, resources: Resources) -> Means:
    return _at_each(_means, means_at_each, target, draws, resources, threads=True)


def likelihoods(target: Target | Held, draws: Scales, resources: Resources, threads: bool = False) -> np.ndarray:
    """NaN where a factorisation fails."""
    return _at_each(log_likelihood, likelihood_at_each, target, draws, resources, threads)


def means_at_each(target: Target, draws: Scales) -> Means:
    return jax.lax.map(lambda scales: _means(target, scales), draws)


def likelihood_at_each(target: Target, draws: Scales) -> Array:
    return jax.lax.map(lambda scales: log_likelihood(target, scales), draws)


def _means(target: Target, scales: Scales) -> Means:
    solved = target.factorise(scales)
    beta, values = conditional_mean(target, scales, solved)
    return Means(likelihood_of(target, solved), draw_sigma2(target, solved, posterior_shape(target)), values, beta)


def _at_each(
    at_one: Callable[[Target, Scales], Any],
    program: Callable[[Target, Scales], Any],
    target: Target | Held,
    draws: Scales,
    resources: Resources,
    threads: bool,
) -> Any:
    if resources.on_device:
        found = resources.compute(program, target, draws.take(np.arange(power_of_two(draws.length)) % draws.length))
        return jax.tree.map(lambda values: values[: draws.length], found)

    def quietly(scales: Scales) -> Any:
        with np.errstate(all="ignore"):
            return at_one(target.tree if isinstance(target, Held) else target, scales)

    return stacked(list((resources.each if threads else starmap)(quietly, zip(draws.each()))))
