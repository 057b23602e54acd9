"""Choosing one posterior's solver and its cheap stand-in, and keeping them accurate as the chains move."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fbkmr_jax.inference import passes
from fbkmr_jax.inference.ladder import Change, Ladder
from fbkmr_jax.inference.pacing import best_pace, fits_in_chain
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.stand_in import fit_stand_in
from fbkmr_jax.inference.workbench import Workbench
from fbkmr_jax.model.selection import ALWAYS, Selection
from fbkmr_jax.solvers import accuracy, planning
from fbkmr_jax.solvers.accuracy import Accuracy
from fbkmr_jax.solvers.basis import Basis, Cloud, Sample, brief_mix, grow_basis, mix, sample_rows
from fbkmr_jax.solvers.compressed import Compression
from fbkmr_jax.solvers.planning import RANKS, Needs, Plan, compressed_plan, dense_plan, seconds
from fbkmr_jax.solvers.tilt import Tilt

SKETCH_RANKS = (32, 64, 96)
WIDER_SKETCH_RANKS = (192, 256)
# Of the basis's own kernel, over the noise variance: enough for a sketch, for a screen, and too much for a narrow one.
SKETCH_LEFT_OUT = (0.5, 5.0, 15.0)
TOP_RANKS = (96, 192, 384, 768, 1536, 3072)
TOP_RANKS_OF_MANY = (128, 256, 384, 512, 768, 1024, 1536, 3072)  # beyond BRIEF_ROWS
# Times the square of the tolerance: what the top may leave out of its own kernel; or, where a pass is costly enough to
# guess more closely, what the highest rank that it checks may leave out of the draws'.
TOP_LEFT_OUT, CHECKED_LEFT_OUT = 5.0, 80.0
CHECKED_SHARE = 2 / 3  # of the top rank: the highest that it can check
AT_THE_TOP = 1.5  # times the tolerance: a change this small on the way to the top vouches for the top itself
DRAW_SHARE = 0.7  # of the tolerance on h, for a rank that is lowered only to draw it
NEGLIGIBLE = 1e-3  # left out of the basis's own kernel
SOLVER_RANKS = (RANKS[0], *RANKS[2:])  # the one between would save less time than it takes to compile
SMALL_RANKS = RANKS[1:12]  # those that may serve the cheap steps
BRIEF_ROWS = 50_000  # beyond these, a pass costs enough to be worth a basis of few kernels
TILTED_SECONDS, TILTED_DRAWS = 3e-4, 100  # a likelihood worth fitting a tilt to, and the draws that this needs
DEAR_SECONDS, HOPED_ACCEPTANCE = 0.02, 0.7  # a likelihood too dear for one level; the warm-up checks the hope
CHEAPEST_LOW_RANK = Plan("low_rank", planning.LOW_RANKS[0], None, planning.LOW_RANKS[0] / 2)
CHEAP_SECONDS = 1e-3  # a likelihood
PASS_SECONDS, LIKELIHOODS = 2e-10, 3000  # a row and squared rank, with its check; and how many a pass serves
SAMPLE_ROWS = (4000, 2000)  # to take the anchors from, and to check them on


class Rules(NamedTuple):
    selection: Selection
    solver: str
    max_rank: int
    single: bool  # try float32
    thin: int | None = None  # where it is fixed beforehand


class Tolerance(NamedTuple):
    """How much more anchors may change. No probability moves by over half the change in the log likelihood."""

    tightest: float  # in the log likelihood, while anchors are cheap
    loosest: float
    h: float

    def aim(self, cost: float) -> float:
        """For a likelihood of this cost."""
        return min(self.loosest, self.tightest * max(1, cost / CHEAP_SECONDS) ** 0.5)

    def excess(self, change: Change, cost: float) -> float:
        """How many times the aim a change is."""
        return max(change.likelihood / self.aim(cost), change.h / self.h)


class Planner:
    """Makes plans. Doing so refits the problem's stand-in, and leaves the plan's pass in `compression`."""

    def __init__(
        self, problem: Problem, rules: Rules, tolerance: Tolerance | None, bench: Workbench, seed: tuple[int, ...]
    ) -> None:
        """Without a tolerance, a sketch is all that is wanted."""
        self.problem, self.rules, self.tolerance, self.bench, self.shape = (
            problem,
            rules,
            tolerance,
            bench,
            problem.shape,
        )
        self.seed, self._samples = seed, list[Sample]()
        self._compression: Compression | None = None
        self.always_dense = rules.solver == "dense" or (
            rules.solver == "auto" and self.shape.rows <= planning.ALWAYS_DENSE_ROWS
        )

    def needs(self, cloud: Cloud, typical_r: float, births: bool = True) -> Needs:
        selection = self.rules.selection
        selectable = (np.array(selection.group) != ALWAYS) & births
        typical = np.where(self.problem.model.is_exposure, typical_r, np.log(2))  # a modifier's rho is then a half
        return planning.needs_of(cloud, selection.membership(), selectable, typical)

    def compression(self, basis: Basis) -> Compression:
        if self._compression is None or self._compression.basis is not basis:
            self._compression = passes.compress(basis, self.problem.rows, self.problem.held_subject, self.bench)
        return self._compression

    def sketch(self, needs: Needs, basis: Basis | None = None) -> Plan:
        """A plan on one level, to find the posterior's whereabouts; under this basis, if one is given."""
        if basis is None and not (self.always_dense and self.problem.family.has_variance):
            basis, left_out = self._basis(needs, SKETCH_RANKS, SKETCH_LEFT_OUT[self.tolerance is None])
            if left_out > SKETCH_LEFT_OUT[2] and self.tolerance is not None and self.shape.rows <= BRIEF_ROWS:
                basis = self._basis(needs, WIDER_SKETCH_RANKS, SKETCH_LEFT_OUT[2])[0]
        self._refit(basis)
        if self.always_dense or basis is None:
            plan = dense_plan(self.shape.rows)
        elif self.rules.solver == "low_rank" and self.tolerance is None:
            plan = self._low_rank(needs, self.rules.max_rank)[0]
        else:
            plan = compressed_plan(self._padded_rank(basis), basis)._replace(sketch=True)
        return self.pace(plan, {})

    def settle(self, needs: Needs, lambda_subject: float, at_least: int = 0) -> Plan:
        """The cheapest plan within the tolerance, or failing that the most accurate. `at_least` bounds its rank."""
        if self.always_dense or self.tolerance is None:
            return self.weighed(self.sketch(needs))
        rules, shape = self.rules, self.shape
        rivals = [dense_plan(shape.rows)] if rules.solver == "auto" and shape.rows <= planning.AUTO_DENSE_ROWS else []
        # Anchors that cost more than a rival would serve only the cheap steps.
        tops = [top for top in self._tops(at_least) if all(top < rival.rank for rival in rivals)] or self._tops(0)[:1]
        basis, left_out = self._top_basis(needs, tops, self.tolerance.aim(self._cost(compressed_plan(256))))
        self._refit(basis)
        ladder = Ladder(self.problem, self.compression(basis), needs, lambda_subject, self.bench)
        if rules.solver == "low_rank":
            return self._finished(self._low_rank(needs, rules.max_rank)[0], ladder, needs)
        broad = max(shape.exposures, shape.subject_sizes) >= planning.LOW_RANK_BREADTH
        low_rank_may_win = rules.solver == "auto" and broad and shape.rows <= planning.LOW_RANK_ROWS
        while True:
            rank, top = self._lowest_rank(ladder, left_out, at_least), self._padded_rank(basis)
            tops = [higher for higher in tops if higher > top and left_out > NEGLIGIBLE]
            cost = seconds(compressed_plan(rank or top * 4 // 3), shape) if rank or tops else np.inf
            if low_rank_may_win and seconds(CHEAPEST_LOW_RANK, shape) < cost:
                low_rank_may_win, (low_rank, accurate) = (
                    False,
                    self._low_rank(needs, min(rules.max_rank, shape.rows // 3)),
                )
                rivals = [*rivals, low_rank] if accurate else rivals
            if cheaper := [rival for rival in rivals if seconds(rival, shape) < cost]:
                return self._finished(min(cheaper, key=lambda plan: seconds(plan, shape)), ladder, needs)
            if rank or not tops:
                return self._finished(compressed_plan(rank or top), ladder, needs)
            basis, left_out = self._basis(needs, tops[:1], 0)
            ladder = Ladder(self.problem, self.compression(basis), needs, lambda_subject, self.bench)

    def weighed(self, plan: Plan) -> Plan:
        if self.problem.family.has_variance or self.tolerance is None:
            return plan
        return plan._replace(weighing="chain" if fits_in_chain(plan, self.problem) else "afterwards")

    def pace(self, plan: Plan, acceptances: dict[int, float]) -> Plan:
        # A group's members take one another's places, which is quicker than coming and going.
        breadth = np.mean(1 / self.rules.selection.membership().sum(1) ** 0.5) * self.shape.exposures
        return best_pace(plan._replace(tilt=None), acceptances, self.shape, float(breadth), self.rules.thin)

    def check(self, plan: Plan, needs: Needs, lambda_subject: float) -> tuple[Change | None, float]:
        """What more anchors would change, if that is the plan's measure, and how many times the tolerance it errs."""
        tolerance, change, excess = self.tolerance, None, 0.0
        if tolerance is None or plan.basis is None:
            return change, excess
        ladder = Ladder(self.problem, self.compression(plan.basis), needs, lambda_subject, self.bench)
        if plan.solver == "low_rank":
            excess = max(self.trace_errors(plan, needs)) / accuracy.ACCURATE
        elif plan.solver == "compressed":
            at_top = plan.rank >= ladder.top
            change = ladder.change(_checked_rank(ladder.top) if at_top else plan.rank)
            excess = tolerance.excess(change, self._cost(plan) if at_top else seconds(plan, self.shape)) / (
                AT_THE_TOP if at_top else 1
            )
            # With no higher rank to ask, the trace may still show that little is lost.
            if at_top and excess > 1 and max(self.trace_errors(plan, needs)) < tolerance.tightest:
                change, excess = None, 1.0
        if plan.draw_rank:
            h = ladder.change(plan.draw_rank).h
            change, excess = change and change._replace(h=max(change.h, h)), max(excess, h / tolerance.h)
        return change, excess

    def trace_errors(self, plan: Plan, needs: Needs) -> Accuracy:
        return accuracy.measure(plan, self.problem.model.kernel, self._sample(1), needs, self.bench.each)

    def _tops(self, at_least: int) -> list[int]:
        ranks = TOP_RANKS if self.shape.rows <= BRIEF_ROWS else TOP_RANKS_OF_MANY
        return [rank for rank in ranks if at_least <= rank < self.rules.max_rank] + [self.rules.max_rank]

    def _finished(self, plan: Plan, ladder: Ladder, needs: Needs) -> Plan:
        """A solver's plan with its basis, its rank for h, its weighing and its cheap steps."""
        plan = self.weighed(plan._replace(basis=ladder.compression.basis, draw_rank=self._draw_rank(plan, ladder)))
        cost = seconds(plan, self.shape)
        smalls = [rank for rank in SMALL_RANKS if rank <= CHECKED_SHARE * ladder.top]
        smalls = [rank for rank in reversed(smalls) if seconds(compressed_plan(rank), self.shape) < cost / 2]
        tilts: dict[int, tuple[float, Tilt]] = {}
        if cost > TILTED_SECONDS and len(needs.draws.r) >= TILTED_DRAWS:
            smalls = [rank for rank in smalls if cost / 100 < seconds(compressed_plan(rank), self.shape) < cost / 3]
            # Where the solver is another, the reference is a rank that costs about as much.
            alike = [rank for rank in RANKS if seconds(compressed_plan(rank), self.shape) <= cost]
            tilts = ladder.tilts(smalls, max(alike), needs.draws)
        # Fewer anchors are no better, whatever a few draws say.
        acceptances = np.minimum.accumulate(
            [tilts[rank][0] if tilts else ladder.change(rank).acceptance for rank in smalls]
        )
        if cost > DEAR_SECONDS:
            # Those figures are for endless cheap steps, which find the rare states that they serve badly. Few do not.
            acceptances = np.maximum(acceptances, HOPED_ACCEPTANCE * (4 * np.array(smalls) >= plan.rank))
        plan = self.pace(plan, dict(zip(smalls, acceptances.tolist(), strict=True)))
        return plan._replace(tilt=tilts[plan.small_rank][1]) if plan.small_rank in tilts else plan

    def _lowest_rank(self, ladder: Ladder, left_out: float, at_least: int) -> int | None:
        """The lowest from which no further anchors matter, or None if even the top one is in doubt."""
        assert self.tolerance is not None
        top = self._padded_rank(ladder.compression.basis)
        lowest = top if left_out < NEGLIGIBLE else None
        for rank in reversed([rank for rank in SOLVER_RANKS if rank <= CHECKED_SHARE * top] or [_checked_rank(top)]):
            change, plan = ladder.change(rank), compressed_plan(rank)
            if self.tolerance.excess(change, seconds(plan, self.shape)) > 1:
                return lowest or (top if self.tolerance.excess(change, self._cost(plan)) <= AT_THE_TOP else None)
            if rank < at_least:
                return lowest or top
            lowest = rank
        return lowest

    def _cost(self, plan: Plan) -> float:
        """That of a likelihood, with its share of the pass that would check a higher rank."""
        return seconds(plan, self.shape) + PASS_SECONDS * self.shape.rows * plan.rank**2 / LIKELIHOODS

    def _draw_rank(self, plan: Plan, ladder: Ladder) -> int:
        """The lowest rank from which h no longer changes, if that saves time."""
        assert self.tolerance is not None
        # In float32 the draws' likelihoods are the check on the chains', so they must be the same solver's.
        if self.rules.solver == "low_rank" or self.rules.single:
            return 0
        lowest, cost = 0, seconds(plan, self.shape)
        for rank in reversed([rank for rank in RANKS[2:] if rank <= CHECKED_SHARE * ladder.top]):
            if seconds(compressed_plan(rank), self.shape) < cost / 2:
                if ladder.change(rank).h > self.tolerance.h * DRAW_SHARE:
                    break
                lowest = rank
        return lowest

    def _top_basis(self, needs: Needs, tops: list[int], aim: float) -> tuple[Basis, float]:
        """The first of these that is likely to hold a rank within the aim, and what it leaves out of its own kernel."""
        for basis, left_out in self._bases(needs, tops):
            if left_out <= TOP_LEFT_OUT * aim**2:
                break
            if self.shape.rows > BRIEF_ROWS and left_out < 100 * CHECKED_LEFT_OUT * aim**2:
                checked = compressed_plan(_checked_rank(len(basis.anchors)), basis)
                if self.trace_errors(checked, needs).draws <= CHECKED_LEFT_OUT * aim**2:
                    break
        return basis, left_out

    def _basis(self, needs: Needs, ranks: Sequence[int], enough: float) -> tuple[Basis, float]:
        """The first of these ranks that leaves out little enough of its own kernel, with how much that is."""
        for basis, left_out in self._bases(needs, ranks):  # noqa: B007
            if left_out <= enough:
                break
        return basis, left_out

    def _bases(self, needs: Needs, ranks: Sequence[int]) -> Iterator[tuple[Basis, float]]:
        mixture = (brief_mix if self.shape.rows > BRIEF_ROWS else mix)(self.problem.model.kernel, *needs)
        return grow_basis(self._sample(0), mixture, sorted({min(rank, self.rules.max_rank) for rank in ranks}))

    def _low_rank(self, needs: Needs, max_rank: int) -> tuple[Plan, bool]:
        return accuracy.low_rank_plan(self.problem.model.kernel, self._sample(1), needs, max_rank)

    def _refit(self, basis: Basis | None) -> None:
        if not self.problem.family.has_variance:
            self.problem.use(fit_stand_in(self.problem, basis, self.bench))

    def _padded_rank(self, basis: Basis) -> int:
        return next((rank for rank in RANKS if len(basis.anchors) <= rank <= self.rules.max_rank), self.rules.max_rank)

    def _sample(self, which: int) -> Sample:
        if not self._samples:
            sizes = SAMPLE_ROWS if self.tolerance is not None else (SAMPLE_ROWS[0], 100)
            self._samples = sample_rows(self.problem.rows.z, sizes, np.random.default_rng(self.seed))
        sample, weights = self._samples[which], self.problem.rows.weights
        # A row of little weight still needs its h.
        return sample._replace(weights=sample.weights * np.maximum(weights[sample.rows], weights.mean() / 4))


def _checked_rank(top: int) -> int:
    return max((rank for rank in RANKS if rank <= CHECKED_SHARE * top), default=max(1, top // 2))
