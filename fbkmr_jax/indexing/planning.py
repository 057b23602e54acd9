"""Choosing anchors that serve every likely set of weights, and the work of a sweep."""

import numpy as np

from fbkmr_jax.indexing.guide import Guide
from fbkmr_jax.indexing.problem import IndexedProblem
from fbkmr_jax.indexing.scores import Scores
from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.approximation import fit_approximation
from fbkmr_jax.inference.evaluating import Means, likelihoods
from fbkmr_jax.inference.pacing import costs
from fbkmr_jax.inference.planner import Rules, Tolerance
from fbkmr_jax.inference.profiles import term_profiles
from fbkmr_jax.inference.rank_check import Change, RankCheck
from fbkmr_jax.model.kernels import GaussianKernel
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.solvers.basis import Basis, Mixture, Sample, brief_mix, grow_basis, overall_error, sample_rows
from fbkmr_jax.solvers.compressed import compressed_plan
from fbkmr_jax.solvers.planning import Needs, Plan

CLOUD_DRAWS, CLOUD_ROWS = 32, 4000  # the anchors are taken from so many rows, under so many draws of the weights
STEPS_A_COORDINATE = (5, 20)  # of the ordinary chain in a sweep: the fewest, and all that it can use
STEPS_SHARE = 0.2  # of the time of the passes, between those two
PERIOD_A_COORDINATE = 2  # steps under a surrogate, between tests
MANY_ROWS = 3000  # from which the passes take most of the time
FLOAT32_DRAWS = 12  # at which its rounding is checked
MOST_STEPS = 480  # one call holds so many, and their tests
# Seconds: of a sweep itself; for each row and anchor, and squared anchor; and for each row and column of an index.
SWEEP_SECONDS, ANCHOR_SECONDS, GRAM_SECONDS, COLUMN_SECONDS = 8e-3, 7e-9, 3e-11, 5e-10


class IndexPlanner:
    def __init__(self, problem: IndexedProblem, scores: Scores, rules: Rules, tolerance: Tolerance) -> None:
        self.problem, self.scores, self.rules, self.tolerance = problem, scores, rules, tolerance
        model = problem.model
        self.breadth = model.kernel.size + model.term_size

    def plan(self, needs: Needs, raw: np.ndarray, guide: Guide, rng: np.random.Generator, at_least: int | None) -> Plan:
        """The cheapest within the tolerance, of at least this rank; or a provisional one, without `at_least`.

        It refits the problem's Gaussian approximation.
        """
        cloud, mixture, most = self.cloud(raw, rng), self._mixture(needs), self.rules.max_rank
        tops = tuned.PROVISIONAL_RANKS if at_least is None else [t for t in tuned.TOP_RANKS if t > at_least] + [most]
        for basis, left_out in grow_basis(cloud, mixture, sorted({min(top, most) for top in tops})):
            top = len(basis.anchors)
            if at_least is None and left_out > tuned.PROVISIONAL_LEFT_OUT[0] and top in tops[:-1] and top < most:
                continue
            self._refit(basis, needs, raw)
            check = self._check_at(raw[-1], basis, needs, guide)
            rank = top if at_least is None else self._lowest_rank(check, left_out, at_least)
            if rank is not None:
                break
        rank = rank or top
        padded = min(next((size for size in tuned.RANKS if size >= rank), most), most)
        return self._paced(compressed_plan(padded, basis), check, needs, provisional=at_least is None)

    def check(self, plan: Plan, needs: Needs, raw: np.ndarray, guide: Guide) -> tuple[Change | None, float]:
        """What more anchors would change at these draws of the weights, and how many times the tolerance that is."""
        assert plan.basis is not None
        top = len(plan.basis.anchors)
        rank = plan.rank if plan.rank < top else max(1, int(tuned.CHECKED_SHARE * top))
        change = Change(*np.mean([self._check_at(own, plan.basis, needs, guide).change(rank) for own in raw], axis=0))
        return change, self._excess(change, plan.rank) / (1 if plan.rank < top else tuned.AT_THE_TOP)

    def suits_float32(self, plan: Plan, needs: Needs, raw: np.ndarray) -> bool:
        """Whether its passes are worth speeding, and their rounding hardly moves the likelihood at these weights."""
        if self.problem.shape.rows < MANY_ROWS or type(self.problem.kernel) is not GaussianKernel:
            return False
        plan, draws = plan._replace(basis=plan.own_basis), needs.draws.spread(FLOAT32_DRAWS)
        with np.errstate(all="ignore"):
            targets = [self.at(raw, single).target(plan) for single in (True, False)]
        single, double = (likelihoods(target, draws, self.problem.resources) for target in targets)
        return bool(np.std(single - double) < tuned.FLOAT32_ERROR / 2)

    def lost_variances(self, plan: Plan, needs: Needs, cloud: Sample) -> list[float]:
        """At the draws and at the births."""
        problem = self.problem
        return [
            overall_error(plan.solver.lost_variance(plan, problem.kernel, cloud, own.spread(), problem.resources.each))
            for own in needs
        ]

    def cloud(self, raw: np.ndarray, rng: np.random.Generator) -> Sample:
        """Rows that stand for all of them, each under one of these draws of the weights."""
        scores, z, weights = self.scores, self.problem.rows.z, self.problem.rows.weights
        rows = np.arange(max(len(z), CLOUD_ROWS)) % len(z)
        units, z = scores.layout.unit(raw[evenly(CLOUD_DRAWS, len(raw))]), z[rows]
        for unit, some in zip(units, np.array_split(np.arange(len(rows)), len(units)), strict=True):
            for j, place, values in zip(scores.inputs, scores.places, scores.values, strict=True):
                z[some, j] = unit[place] @ values[:, rows[some]]
        (sample,) = sample_rows(z, [CLOUD_ROWS], rng)
        own = np.maximum(weights[rows[sample.rows]], weights.mean() / 4)  # a row of little weight still needs its h
        return sample._replace(weights=sample.weights * own * len(weights) / len(rows))

    def at(self, raw: np.ndarray, single: bool = False) -> IndexedProblem:
        z = np.array(self.problem.rows.z.T, order="C")
        return self.problem.at(self.scores.fill(z, self.scores.layout.unit(raw)), single)

    def steps(self, plan: Plan) -> int:
        """Of the ordinary chain, in one sweep."""
        affordable = STEPS_SHARE * self.pass_seconds(plan.rank) / self._step_seconds(plan)
        return int(min(np.clip(affordable, *np.multiply(STEPS_A_COORDINATE, self.breadth + 2)), MOST_STEPS))

    def seconds(self, plan: Plan) -> float:
        """The cost of a sweep."""
        return self.pass_seconds(plan.rank) + self.steps(plan) * self._step_seconds(plan)

    def pass_seconds(self, rank: int) -> float:
        a_row = rank * (ANCHOR_SECONDS + rank * GRAM_SECONDS) + self.scores.size * COLUMN_SECONDS
        return (SWEEP_SECONDS + self.problem.shape.rows * a_row) * (1 if self.problem.family.has_variance else 2)

    def _step_seconds(self, plan: Plan) -> float:
        step, test = costs(plan, self.problem)
        return step + test / plan.period

    def _lowest_rank(self, check: RankCheck, left_out: float, at_least: int) -> int | None:
        """The lowest from which no further anchors matter, or None if none can be vouched for."""
        lowest = check.top if left_out < tuned.NEGLIGIBLE else None
        for rank in reversed([rank for rank in tuned.RANKS if at_least <= rank <= tuned.CHECKED_SHARE * check.top]):
            if self._excess(check.change(rank), rank) > 1:
                break
            lowest = rank
        return lowest

    def _excess(self, change: Change, rank: int) -> float:
        return self.tolerance.excess(change, self.pass_seconds(rank))

    def _refit(self, basis: Basis, needs: Needs, raw: np.ndarray) -> None:
        if not self.problem.family.has_variance:
            if self.problem.approximation is None:
                self.problem.use(fit_approximation(self.problem, None, needs.draws.typical()))
            self.problem.use(fit_approximation(self.at(raw.mean(0)), basis, needs.draws.typical()))

    def _paced(self, plan: Plan, check: RankCheck, needs: Needs, provisional: bool) -> Plan:
        """With any surrogate that saves time. One of the plan's own rank spares the steps the terms' columns."""
        plan = plan._replace(profiles=term_profiles(check.problem, plan, needs.draws, provisional))
        ranks = [rank for rank in tuned.SURROGATE_RANKS if 2 * rank <= plan.rank and not provisional]
        acceptances = {0: 1.0} | {rank: check.change(rank).acceptance for rank in ranks}
        if plan.profiles is not None:
            acceptances[plan.rank] = 1.0
        plan = plan._replace(period=PERIOD_A_COORDINATE * (self.breadth + 2))

        def cost(rank: int) -> float:
            seconds = self._step_seconds(plan._replace(surrogate_rank=rank)) * (tuned.SURROGATE_GAIN if rank else 1)
            return seconds / (acceptances[rank] + 1e-9) ** tuned.STICKINESS

        return plan._replace(surrogate_rank=min(acceptances, key=cost))

    def _mixture(self, needs: Needs) -> Mixture:
        """Each kernel costs every sweep a pass, so on many rows one stands for all: that of the rougher draws."""
        r, weights, kernel = brief_mix(self.problem.kernel, *needs)
        if len(r) != 4 or self.problem.shape.rows < MANY_ROWS:
            return Mixture(r, weights, kernel)
        return Mixture(r[[1, 3]], np.array([weights[:3].sum(), weights[3]]), kernel)

    def _check_at(self, raw: np.ndarray, basis: Basis, needs: Needs, guide: Guide) -> RankCheck:
        return _Check(self.at(raw), basis, needs, guide.log_odds(self.scores, raw, self.problem.shape.inputs))


class _Check(RankCheck):
    """A birth counts by its chance. That has the odds of its weights, which were picked to suit the data."""

    def __init__(self, problem: IndexedProblem, basis: Basis, needs: Needs, log_odds: np.ndarray) -> None:
        super().__init__(problem, basis, needs)
        self.log_odds = (self.checked.r[:, : len(log_odds)] > 0) @ log_odds

    def _at(self, rank: int) -> Means:
        means = super()._at(rank)
        return means._replace(log_likelihood=means.log_likelihood + self.log_odds)
