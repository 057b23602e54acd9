"""Tables of the log likelihood along each of the terms' parameters, which spare a surrogate the terms' columns."""

from collections.abc import Callable
from itertools import starmap

import numpy as np

from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.evaluating import likelihoods
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.model.model import Scales
from fbkmr_jax.runtime.held import Held
from fbkmr_jax.solvers.correction import Profiles
from fbkmr_jax.solvers.planning import Plan

IMPOSSIBLE = -1e30


def term_profiles(problem: Problem, plan: Plan, pilot: Scales, provisional: bool = False) -> Profiles | None:
    """Through a typical pilot draw. The surrogate holds each parameter there or, if `provisional`, at its mode."""
    model = problem.model
    if not model.term_size:
        return None
    target, middle, held = Held(problem.target(plan)), pilot.spread(1).take(0), pilot.typical().terms
    (values, priors), points = problem.transforms, tuned.PROFILE_POINTS[not provisional]

    def profile(k: int, coordinate: int) -> tuple[np.ndarray, ...]:
        def value(theta: np.ndarray | float) -> np.ndarray:
            return np.interp(theta, tuned.THETAS, values[:, coordinate])

        def likelihood(theta: float) -> float:
            moved = model.with_terms(middle, np.where(np.arange(len(held)) == k, value(theta), held))
            return np.nan_to_num(likelihoods(target, Scales.stack([moved]), problem.resources)[0], nan=IMPOSSIBLE)

        prior = np.nan_to_num(priors[:, coordinate], nan=IMPOSSIBLE, neginf=IMPOSSIBLE)
        thetas, heights = _tabulated(likelihood, problem.theta_of(held[k], coordinate), prior, points)
        mode = thetas[np.argmax(heights + np.interp(thetas, tuned.THETAS, prior))]
        return value(mode) if provisional else held[k], value(thetas), heights - heights.max()

    tasks = enumerate(range(model.coordinates)[model.term_coordinates])
    each = starmap if problem.resources.on_device else problem.resources.each
    return Profiles(*map(np.array, zip(*each(profile, tasks), strict=True)))


def _tabulated(
    likelihood: Callable[[float], float], centre: float, prior: np.ndarray, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """Values of theta that are close where the posterior is, and the log likelihood at them."""
    thetas = centre + np.array(tuned.PROFILE_START)
    heights = np.array([likelihood(theta) for theta in thetas])
    while len(thetas) < points:
        posterior = heights + np.interp(thetas, tuned.THETAS, prior)
        gap = 1 + int(np.argmax(np.log(np.diff(thetas)) + np.maximum(posterior[1:], posterior[:-1]) / 4))
        thetas = np.insert(thetas, gap, thetas[gap - 1 : gap + 1].mean())
        heights = np.insert(heights, gap, likelihood(thetas[gap]))
    return thetas, heights
