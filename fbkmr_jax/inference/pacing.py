"""How many surrogate steps to take between tests, and at what rank: the least cost for an effective draw."""

from collections.abc import Mapping

import numpy as np

from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.model.model import Scales
from fbkmr_jax.sampling.moves import flip_share
from fbkmr_jax.solvers.compressed import compressed_plan, plan_for_draws
from fbkmr_jax.solvers.planning import Plan, Shape


def draw_seconds(plan: Plan, shape: Shape) -> float:
    return tuned.DRAW_COST * plan_for_draws(plan).seconds(shape)


def surrogate_seconds(rank: int, shape: Shape) -> float:
    seconds = compressed_plan(rank).seconds(Shape(shape.rows, shape.inputs, 1))
    return seconds * (tuned.ROUNDED_SHARE if rank >= tuned.ROUNDED_RANKS[0] else 1) + tuned.MOVE_SECONDS


def likelihood_seconds(plan: Plan, shape: Shape) -> float:
    """That of the accurate likelihood in a chain."""
    rounds = plan.rank >= tuned.ROUNDED_RANKS[1] and plan.solver.rounds and not shape.gram_parts
    return plan.seconds(shape) * (tuned.ROUNDED_SHARE if rounds else 1)


def forgetting_steps(problem: Problem, pilot: Scales) -> float:
    """About how many steps a chain needs, to forget its state by a factor of e."""
    inclusion = (pilot.r[:, : problem.shape.inputs] > 0).mean(0)
    others = problem.kernel.size - problem.shape.inputs + problem.model.term_size
    flips = flip_share(inclusion).sum() * problem.model.selects
    return float(np.dot(tuned.FORGETTING_STEPS, [1, inclusion.sum() + 2 * others, flips]))


def weight_seconds(plan: Plan, problem: Problem) -> float:
    """The cost of a draw's exact likelihood."""
    columns = plan_for_draws(plan).rank + problem.shape.columns
    return problem.shape.rows * (tuned.ROW_SECONDS * problem.likelihood.row_cost + tuned.FEATURE_SECONDS * columns)


def fits_in_chain(plan: Plan, problem: Problem) -> bool:
    """Whether to test each draw of an approximation as it is made. Where the rows are many, many at once cost less."""
    affordable = max(tuned.IN_CHAIN_SECONDS, 2 * plan.seconds(problem.shape))
    return plan_for_draws(plan).own_basis is None or weight_seconds(plan, problem) < affordable


def costs(plan: Plan, problem: Problem) -> tuple[float, float]:
    """The seconds of a step, and of a test; 0 where there is none."""
    accurate = likelihood_seconds(plan, problem.shape)
    rank = plan.rank if plan.provisional and plan.profiles is not None else plan.surrogate_rank
    step = surrogate_seconds(rank, problem.shape) if rank else accurate
    if plan.weighing == "chain":
        if problem.is_guided:
            step = plan_for_draws(plan).seconds(problem.shape) + weight_seconds(plan, problem)
        drawing = draw_seconds(plan, problem.shape) + (accurate if plan.draw_rank else 0)
        return step, drawing + weight_seconds(plan, problem)
    return step, accurate if plan.surrogate_rank else 0.0


def best_pace(plan: Plan, acceptances: Mapping[int, float], problem: Problem, steps: float, thin: int | None) -> Plan:
    """The plan with its best surrogate and period, given the test's acceptance at each rank of a surrogate.

    `steps` is from `forgetting_steps`. Each kept draw follows a test, so a given `thin` limits the period.
    """

    def cost(rank: int, period: int) -> float:
        step, test = costs(plan._replace(surrogate_rank=rank), problem)
        forgotten = 1 - np.exp(-period / steps)
        renewed = acceptances.get(rank, 1.0) ** tuned.STICKINESS * forgotten
        spent = period * step + test + draw_seconds(plan, problem.shape) * period / (thin or period)
        return spent * (2 / (renewed + 1e-9) - 1) * (tuned.SURROGATE_GAIN if rank else 1)

    periods = tuned.PERIODS if thin is None else [*(period for period in tuned.PERIODS if period < thin), thin]
    rank, period = min(((rank, period) for rank in (0, *acceptances) for period in periods), key=lambda p: cost(*p))
    return plan._replace(surrogate_rank=rank, period=period)
