"""Choosing one posterior's solver, its rank and its surrogate, and keeping them accurate as the chains move."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.approximation import fit_approximation
from fbkmr_jax.inference.pacing import best_pace, fits_in_chain, forgetting_steps, likelihood_seconds, surrogate_seconds
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.profiles import term_profiles
from fbkmr_jax.inference.rank_check import Change, RankCheck
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.selection import ALWAYS, Selection
from fbkmr_jax.solvers import SOLVERS
from fbkmr_jax.solvers.basis import Basis, Sample, brief_mix, grow_basis, mix, overall_error, sample_rows
from fbkmr_jax.solvers.compressed import CompressedSolver, compressed_plan
from fbkmr_jax.solvers.planning import ACCURATE, Needs, Plan, Shape, needs_of
from fbkmr_jax.solvers.solver import Solver


class Rules(NamedTuple):
    selection: Selection
    solver: type[Solver] | None  # None for the planner's choice
    max_rank: int
    float32: bool  # try it
    thin: int | None = None  # where it is fixed beforehand


class Tolerance(NamedTuple):
    """How much more anchors may change. No probability moves by over half the change in the log likelihood."""

    tightest: float  # in the log likelihood, while anchors are cheap
    loosest: float
    h: float

    def aim(self, cost: float) -> float:
        """For a likelihood of this cost."""
        return min(self.loosest, self.tightest * max(1, cost / tuned.CHEAP_SECONDS) ** 0.5)

    def excess(self, change: Change, cost: float) -> float:
        """How many times the aim a change is."""
        return max(change.likelihood / self.aim(cost), change.h / self.h)


class Planner:
    """Makes plans. Doing so refits the problem's Gaussian approximation.

    Compression is the plan to beat, since its basis also gives every other solver its surrogate and its check.
    """

    def __init__(self, problem: Problem, rules: Rules, tolerance: Tolerance | None, seed: tuple[int, ...]) -> None:
        """Without a tolerance, a provisional plan is all that is wanted."""
        self.problem, self.rules, self.tolerance, self.seed = problem, rules, tolerance, seed
        self._samples = list[Sample]()
        self.named = rules.solver or next((each for each in SOLVERS.values() if each.is_obvious(self.shape)), None)
        if self.named is CompressedSolver:
            self.named, self.rivals = None, list[type[Solver]]()
        else:
            self.rivals = [each for each in SOLVERS.values() if each.competes(self.shape)]
        self.is_exact = self.named is not None and self.named.is_exact

    @property
    def shape(self) -> Shape:
        return self.problem.shape

    def needs(self, pilot: Scales, typical_r: float, births: bool = True) -> Needs:
        selection = self.rules.selection
        selectable = (np.array(selection.group) != ALWAYS) & births
        return needs_of(pilot, selection.membership(), selectable, self.problem.kernel.typical(typical_r))

    def provisional(self, needs: Needs, basis: Basis | None = None, enters: bool = False, last_rank: int = 0) -> Plan:
        """A cheap plan, to find the posterior's whereabouts; under this basis, if one is given.

        Compiling costs more than a cheap round does, so rounds share a rank where they can: one that `enters` takes the
        most usual if it may, and the next keeps that `last_rank` unless it needs more.
        """
        *enough, too_much = tuned.PROVISIONAL_LEFT_OUT
        ranks, is_screen = tuned.PROVISIONAL_RANKS, self.tolerance is None
        if basis is None and not (self.is_exact and self.problem.family.has_variance):
            tried, aim = (ranks[1:], too_much) if enters and not is_screen else (ranks, enough[is_screen])
            basis, left_out = self._basis(needs, tried, aim)
            if left_out > too_much and self.tolerance is not None and self.shape.rows <= tuned.MANY_ROWS:
                basis = self._basis(needs, tuned.WIDER_PROVISIONAL_RANKS, too_much)[0]
        self._refit(basis, needs)
        if self.named is not None and (self.is_exact or self.tolerance is None):
            return self._paced(self._plan_of(self.named, needs, self.rules.max_rank)[0], {}, needs)
        assert basis is not None
        rank = max(self._padded_rank(basis), last_rank * (last_rank in ranks and not is_screen))
        plan = compressed_plan(rank, basis)._replace(provisional=True)
        if self.shape.term_columns and not self.rules.float32:
            plan = plan._replace(profiles=term_profiles(self.problem, plan, needs.draws, provisional=True))
        return self._paced(plan, {}, needs)

    def still_serves(self, plan: Plan, needs: Needs) -> bool:
        """Whether a provisional plan is good enough to spare many rows another pass."""
        if not (plan.provisional and self.shape.rows > tuned.MANY_ROWS and self.problem.family.has_variance):
            return False
        return self.lost_variances(plan, needs)[0] <= tuned.PROVISIONAL_LEFT_OUT[-1]

    def widened(self, plan: Plan, needs: Needs) -> Plan:
        """A provisional plan with more anchors, if this one's draws would mislead the accurate plan, which is dear."""
        if self._basis(needs, [plan.rank], 0)[1] <= tuned.FAR_TOO_MUCH:
            return plan
        return self.provisional(needs, self._basis(needs, [tuned.WIDEST_PROVISIONAL_RANK], 0)[0])

    def settle(self, needs: Needs, at_least: int = 0) -> Plan:
        """The cheapest plan within the tolerance, or failing that the most accurate. `at_least` bounds its rank."""
        if self.is_exact or self.tolerance is None:
            return self._weighed(self.provisional(needs))
        shape, untried = self.shape, [] if self.named else list(self.rivals)
        seconds = partial(likelihood_seconds, shape=shape)
        # Anchors that cost more than an exact rival would serve only the surrogate.
        exact = [solver.cheapest(shape).rank for solver in untried if solver.is_exact]
        tops = [top for top in self._tops(at_least) if top < min(exact, default=np.inf)] or self._tops(0)[:1]
        basis, left_out = self._top_basis(needs, tops, at_least)
        self._refit(basis, needs)
        check, accurate = RankCheck(self.problem, basis, needs), list[Plan]()
        if self.named is not None:
            return self._finished(self._plan_of(self.named, needs, self.rules.max_rank)[0], check, needs)
        while True:
            rank, top = self._lowest_rank(check, left_out, at_least), self._padded_rank(basis)
            tops = [higher for higher in tops if higher > top and left_out > tuned.NEGLIGIBLE]
            tops = [higher for higher in tops if tuned.CHECKED_SHARE * higher >= top or higher == tops[-1]]
            cost = seconds(compressed_plan(rank or top * 4 // 3)) if rank or tops else np.inf
            for solver in [solver for solver in untried if seconds(solver.cheapest(shape)) < cost]:
                most = min(self.rules.max_rank, shape.rows // 3)
                # Even half used, a higher rank would cost more than compression.
                dear = [r for r in tuned.RANKS if seconds(Plan(solver, r, None, r / 2)) > cost and r < most]
                plan, is_accurate = self._plan_of(solver, needs, min(dear, default=most))
                accurate += [plan] * is_accurate
                if is_accurate or not dear:
                    untried.remove(solver)
            if cheaper := [rival for rival in accurate if seconds(rival) < cost]:
                return self._finished(min(cheaper, key=seconds), check, needs)
            if rank or not tops:
                return self._finished(compressed_plan(rank or top), check, needs)
            basis, left_out = self._basis(needs, tops[:1], 0)
            check = RankCheck(self.problem, basis, needs)

    def mended(self, plan: Plan, needs: Needs) -> Plan:
        """With a surrogate of more anchors, or none. The posterior that it samples stays the same."""
        assert plan.basis is not None
        check = RankCheck(self.problem, plan.basis, needs)
        return self._with_surrogate(plan, check, needs, int(tuned.SURROGATE_RAISE * plan.surrogate_rank))

    def loosened(self, plan: Plan, needs: Needs) -> Plan:
        """Under an approximation with wider tails. Its steps are guided by the exact likelihood."""
        basis = plan.basis or self._basis(needs, tuned.PROVISIONAL_RANKS, tuned.PROVISIONAL_LEFT_OUT[0])[0]
        self.problem.use(fit_approximation(self.problem, basis, needs.draws.typical(), loosens=True))
        return self._paced(plan, {}, needs)

    def check(self, plan: Plan, needs: Needs) -> tuple[Change | None, float]:
        """What more anchors would change, if that is the plan's measure, and how many times the tolerance it errs."""
        tolerance, change = self.tolerance, None
        if tolerance is None or plan.basis is None:
            return None, 0.0
        check = RankCheck(self.problem, plan.basis, needs)
        if plan.own_basis is None:
            excess = max(self.lost_variances(plan, needs)) / ACCURATE
        elif plan.rank < check.top:
            excess = tolerance.excess(change := check.change(plan.rank), plan.seconds(self.shape))
        else:
            change = check.change(_checked_rank(check.top))
            excess = tolerance.excess(change, self._cost(plan)) / tuned.AT_THE_TOP
            # With no higher rank to ask, the trace may still show that little is lost.
            if excess > 1 and max(self.lost_variances(plan, needs)) < tolerance.tightest:
                change, excess = None, 1.0
        if plan.draw_rank:
            h = check.change(plan.draw_rank).h
            change, excess = change and change._replace(h=max(change.h, h)), max(excess, h / tolerance.h)
        return change, excess

    def lost_variances(self, plan: Plan, needs: Needs) -> tuple[float, float]:
        """At the draws and at the births: a sure but pessimistic guide to a plan's error."""
        draws, problem = needs.draws.spread(), self.problem
        both = Scales.join([draws, needs.births.spread(12)])
        lost = plan.solver.lost_variance(plan, problem.kernel, self._sample(1), both, problem.resources.each)
        return overall_error(lost[: draws.length]), overall_error(lost[draws.length :])

    def _lowest_rank(self, check: RankCheck, left_out: float, at_least: int) -> int | None:
        """The lowest from which no further anchors matter, or None if even the top one is in doubt."""
        assert self.tolerance is not None
        top = self._padded_rank(check.basis)
        lowest = top if left_out < tuned.NEGLIGIBLE else None
        for rank in reversed(_checkable(tuned.SOLVER_RANKS, top) or [_checked_rank(top)]):
            change, plan = check.change(rank), compressed_plan(rank)
            if self.tolerance.excess(change, plan.seconds(self.shape)) > 1:
                return lowest or (top if self.tolerance.excess(change, self._cost(plan)) <= tuned.AT_THE_TOP else None)
            if rank < at_least:
                return lowest or top
            lowest = rank
        return lowest

    def _finished(self, plan: Plan, check: RankCheck, needs: Needs) -> Plan:
        """A solver's plan with its basis, its rank for h, its weighing and its surrogate."""
        plan = self._weighed(plan._replace(basis=check.basis, draw_rank=self._draw_rank(plan, check)))
        return self._with_surrogate(plan, check, needs)

    def _with_surrogate(self, plan: Plan, check: RankCheck, needs: Needs, at_least: int = 0) -> Plan:
        if self.problem.is_guided and plan.weighing == "chain":
            return self._paced(plan, {}, needs)
        shape, cost = self.shape, plan.seconds(self.shape)
        # Where the solver is another, the surrogate is fitted to a rank that costs as much, or the highest checked.
        reference = max([tuned.RANKS[0], *(r for r in tuned.RANKS if compressed_plan(r).seconds(shape) <= cost)])
        reference = reference if plan.own_basis else max(reference, _checked_rank(check.top))
        tried = [rank for rank in tuned.SURROGATE_RANKS if rank >= at_least]
        tried = [rank for rank in tried if rank <= check.top] if at_least else _checkable(tried, check.top)
        shares = {rank: surrogate_seconds(rank, shape) / likelihood_seconds(plan, shape) for rank in tried}
        ranks, profiles, corrections = [rank for rank in reversed(shares) if shares[rank] < 1 / 2], None, {}
        if ranks and (
            profiles := term_profiles(
                self.problem, compressed_plan(min(reference, check.top), check.basis), needs.draws
            )
        ):
            ranks = [rank for rank in ranks if rank <= max(reference, ranks[-1])]
            corrections = check.corrections(ranks, reference, needs.draws, profiles)
        elif cost > tuned.CORRECTED_SECONDS and needs.draws.length >= tuned.CORRECTED_DRAWS:
            ranks = [rank for rank in ranks if shares[rank] > 1 / 100]
            corrections = check.corrections(ranks, reference, needs.draws, None)
        # Fewer anchors are no better, whatever a few draws say.
        found = [corrections[rank][0] if corrections else check.change(rank).acceptance for rank in ranks]
        acceptances = np.minimum.accumulate(found)
        if cost > tuned.ALWAYS_SURROGATE_SECONDS:
            # Those figures are for endless steps, which find the rare states that they serve badly. Few do not.
            trusted = np.array(ranks) >= min(reference // 2, max(ranks, default=0))
            acceptances = np.maximum(acceptances, tuned.HOPED_ACCEPTANCE * trusted)
        plan = self._paced(plan._replace(profiles=profiles), dict(zip(ranks, acceptances.tolist(), strict=True)), needs)
        return plan._replace(correction=corrections.get(plan.surrogate_rank, (0, None))[1])

    def _paced(self, plan: Plan, acceptances: dict[int, float], needs: Needs) -> Plan:
        steps = forgetting_steps(self.problem, needs.draws)
        return best_pace(plan._replace(correction=None), acceptances, self.problem, steps, self.rules.thin)

    def _draw_rank(self, plan: Plan, check: RankCheck) -> int:
        """The lowest rank from which h no longer changes, if that saves time."""
        assert self.tolerance is not None
        # In float32 the draws' likelihoods are the check on the chains', so they must be the same solver's.
        if self.named is not None or self.rules.float32:
            return 0
        lowest, cost = 0, plan.seconds(self.shape)
        for rank in reversed(_checkable(tuned.RANKS[2:], check.top)):
            if compressed_plan(rank).seconds(self.shape) < cost / 2:
                if check.change(rank).h > self.tolerance.h * tuned.DRAW_SHARE:
                    break
                lowest = rank
        return lowest

    def _weighed(self, plan: Plan) -> Plan:
        if self.problem.family.has_variance or self.tolerance is None:
            return plan
        return plan._replace(weighing="chain" if fits_in_chain(plan, self.problem) else "afterwards")

    def _cost(self, plan: Plan) -> float:
        """That of a likelihood, with its share of the pass that would check a higher rank."""
        return plan.seconds(self.shape) + tuned.PASS_SECONDS * self.shape.rows * plan.rank**2 / tuned.LIKELIHOODS

    def _tops(self, at_least: int) -> list[int]:
        return [rank for rank in tuned.TOP_RANKS if at_least <= rank < self.rules.max_rank] + [self.rules.max_rank]

    def _top_basis(self, needs: Needs, tops: list[int], at_least: int) -> tuple[Basis, float]:
        """The first of these that can check a rank which is likely to do, and what it leaves out of its own kernel."""
        assert self.tolerance is not None
        likely = np.inf
        for basis, left_out in self._bases(needs, [*(rank for rank in tuned.SOLVER_RANKS if rank < tops[-1]), *tops]):
            rank = len(basis.anchors)
            aim = self.tolerance.aim(self._cost(compressed_plan(rank)))
            if rank >= at_least and left_out <= tuned.LIKELY_LEFT_OUT * aim**2:
                likely = min(likely, rank)
            if rank in tops and (likely <= tuned.CHECKED_SHARE * rank or left_out < tuned.NEGLIGIBLE):
                break
        return basis, left_out

    def _basis(self, needs: Needs, ranks: Sequence[int], enough: float) -> tuple[Basis, float]:
        """The first of these ranks that leaves out little enough of its own kernel, with how much that is."""
        for basis, left_out in self._bases(needs, ranks):  # noqa: B007
            if left_out <= enough:
                break
        return basis, left_out

    def _bases(self, needs: Needs, ranks: Sequence[int]) -> Iterator[tuple[Basis, float]]:
        mixture = (brief_mix if self.shape.rows > tuned.MANY_ROWS else mix)(self.problem.kernel, *needs)
        return grow_basis(self._sample(0), mixture, sorted({min(rank, self.rules.max_rank) for rank in ranks}))

    def _plan_of(self, solver: type[Solver], needs: Needs, max_rank: int) -> tuple[Plan, bool]:
        return solver.plan(self.problem.kernel, self._sample(1), needs, self.shape, max_rank)

    def _refit(self, basis: Basis | None, needs: Needs) -> None:
        if not self.problem.family.has_variance:
            self.problem.use(fit_approximation(self.problem, basis, needs.draws.typical()))

    def _padded_rank(self, basis: Basis) -> int:
        most = self.rules.max_rank
        return next((rank for rank in tuned.RANKS if len(basis.anchors) <= rank <= most), most)

    def _sample(self, which: int) -> Sample:
        if not self._samples:
            sizes = tuned.SAMPLE_ROWS if self.tolerance is not None else (tuned.SAMPLE_ROWS[0], 100)
            self._samples = sample_rows(self.problem.rows.z, sizes, np.random.default_rng(self.seed))
        sample, weights = self._samples[which]._replace(device=self.problem.held), self.problem.rows.weights
        # A row of little weight still needs its h.
        return sample._replace(weights=sample.weights * np.maximum(weights[sample.rows], weights.mean() / 4))


def _checkable(ranks: Sequence[int], top: int) -> list[int]:
    return [rank for rank in ranks if rank <= tuned.CHECKED_SHARE * top]


def _checked_rank(top: int) -> int:
    return max(_checkable(tuned.RANKS, top), default=max(1, top // 2))
