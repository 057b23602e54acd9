"""Keeping one posterior's solver accurate, and no costlier than it need be, as its chains move."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.model.selection import ALWAYS, Selection
from fbkmr_jax.solvers import planning
from fbkmr_jax.solvers.basis import Cloud, sample_rows
from fbkmr_jax.solvers.planning import Accuracy, Needs, Plan, Tolerance
from fbkmr_jax.stages.chains import Setup
from fbkmr_jax.stages.problem import Problem
from fbkmr_jax.stages.workbench import Workbench

FIRST_RANK = 128  # while the posterior's whereabouts are a guess
RANK_GROWTH = 3  # from one revision to the next
WORTH_REVISING = 1.5  # times the tolerance
WORTH_SWITCHING = 0.6  # a plan that is accurate gives way to one this much cheaper
SAMPLE_ROWS = (6000, 3000)  # to take the anchors from, and to check them on


class Rules(NamedTuple):
    selection: Selection
    solver: str
    max_rank: int
    single: bool  # try float32


class Planner:
    """`setup` is the current plan with its target. Every decision goes through the journal."""

    setup: Setup

    def __init__(
        self,
        problem: Problem,
        rules: Rules,
        tolerance: Tolerance,
        typical_r: float,
        bench: Workbench,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.rules, self.tolerance, self.typical_r, self.bench = (
            problem,
            rules,
            tolerance,
            typical_r,
            bench,
        )
        self.samples = sample_rows(problem.rows.z, SAMPLE_ROWS, rng)

    def needs(self, cloud: Cloud, births: bool = True) -> Needs:
        selection = self.rules.selection
        selectable = (np.array(selection.group) != ALWAYS) & births
        return planning.needs_of(cloud, selection.membership(), selectable, self.typical_r)

    def begin(self, needs: Needs, informed: bool) -> None:
        self._adopt(self._choose(needs, self.rules.max_rank if informed else FIRST_RANK))

    def check(self, needs: Needs, plan: Plan | None = None) -> tuple[Accuracy, float]:
        """A plan's errors (by default the current one's), and how many times the tolerance they are."""
        plan = self.setup.plan if plan is None else plan
        run_each = self.bench.chain_workers.map
        accuracy = self.bench.journal.step("accuracy", lambda: planning.measure(plan, self.samples[1], needs, run_each))
        return accuracy, self.tolerance.excess(accuracy, plan, self.problem.shape, needs)

    def revise(self, needs: Needs, informed: bool, economise: bool = False) -> bool:
        """Move to a plan that suits the needs better, if there is one."""
        current, (accuracy, excess) = self.setup.plan, self.check(needs)
        accurate, follows = excess <= WORTH_REVISING, self.problem.follows_basis
        if accurate and not (follows or (economise and current.rank > FIRST_RANK)):
            return False
        plan = self._choose(needs, self.rules.max_rank if informed else max(RANK_GROWTH * current.rank, FIRST_RANK))
        if follows:
            better = True
        elif accurate:
            better = planning.seconds(plan, self.problem.shape) < WORTH_SWITCHING * self.setup.seconds
        else:
            better = plan.rank > current.rank or max(self.check(needs, plan)[0]) < 0.7 * max(accuracy)
        if better:
            self._adopt(plan)
        return better

    def _choose(self, needs: Needs, trial_rank: int) -> Plan:
        rules, shape, run_each = self.rules, self.problem.shape, self.bench.chain_workers.map
        return self.bench.journal.step(
            "plan",
            lambda: planning.choose_plan(
                rules.solver, shape, self.samples, needs, self.tolerance, rules.max_rank, trial_rank, run_each
            ),
        )

    def _adopt(self, plan: Plan) -> None:
        shape, target = self.problem.shape, self.problem.target(plan, self.bench)
        self.setup = Setup(plan, target, planning.seconds(plan, shape), planning.memory(plan, shape))
