"""How many cheap steps to take between tests, and at what rank: the least cost for an effective draw."""

from collections.abc import Mapping

import numpy as np

from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.solvers.planning import Plan, Shape, compressed_plan, seconds

PERIODS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
STEPS_AN_EXPOSURE = 1.5  # a chain forgets its state by a factor of e in this many steps, for each exposure and two more
STICKINESS = 2.5  # a few draws miss the worst-served states, so rejections cost about this many times their share
SECOND_LEVEL = 1.2  # it is another program to compile, so must save this much
DRAW_COST = 2.2  # of h, in likelihoods
ROW_SECONDS, FEATURE_SECONDS = 2e-8, 4e-10  # a row of an exact likelihood; a row and anchor of h
QUADRATURE_COST = 20  # of a row with a random intercept, against one without
IN_CHAIN_SECONDS = 2e-3


def draw_seconds(plan: Plan, shape: Shape) -> float:
    return DRAW_COST * seconds(plan.for_draws(), shape)


def weight_seconds(plan: Plan, shape: Shape, subjects: bool = False) -> float:
    """The cost of a draw's exact likelihood."""
    plan = plan.for_draws()
    return shape.rows * (
        ROW_SECONDS * (QUADRATURE_COST if subjects else 1) + FEATURE_SECONDS * (plan.rank + shape.columns)
    )


def fits_in_chain(plan: Plan, problem: Problem) -> bool:
    """Whether to test each draw of a stand-in as it is made. Many at once cost far less, where the rows are many."""
    cost = weight_seconds(plan, problem.shape, problem.rows.subject is not None)
    return plan.for_draws().solver != "compressed" or cost < max(IN_CHAIN_SECONDS, 2 * seconds(plan, problem.shape))


def costs(plan: Plan, shape: Shape) -> tuple[float, float]:
    """The seconds of a cheap step, and of a test; 0 where there is none."""
    accurate = seconds(plan, shape)
    step = seconds(compressed_plan(plan.small_rank), shape._replace(columns=1)) if plan.small_rank else accurate
    if plan.weighing == "chain":
        drawing = draw_seconds(plan, shape) + (accurate if plan.draw_rank else 0)
        return step, drawing + weight_seconds(plan, shape)
    return step, accurate if plan.small_rank else 0.0


def best_pace(plan: Plan, acceptances: Mapping[int, float], shape: Shape, breadth: float, thin: int | None) -> Plan:
    """The plan with its best small rank and period, given the test's acceptance at each small rank.

    `breadth` is about the number of exposures that move independently. Each kept draw follows a test, so a given
    `thin` limits the period.
    """

    def cost(small_rank: int, period: int) -> float:
        step, test = costs(plan._replace(small_rank=small_rank), shape)
        renewed = acceptances.get(small_rank, 1.0) ** STICKINESS * (
            1 - np.exp(-period / STEPS_AN_EXPOSURE / (breadth + 2))
        )
        spent = period * step + test + draw_seconds(plan, shape) * period / (thin or period)
        return spent * (2 / (renewed + 1e-9) - 1) * (SECOND_LEVEL if small_rank else 1)

    periods = PERIODS if thin is None else [*(period for period in PERIODS if period < thin), thin]
    small_rank, period = min(
        ((rank, period) for rank in (0, *acceptances) for period in periods), key=lambda p: cost(*p)
    )
    return plan._replace(small_rank=small_rank, period=period)
