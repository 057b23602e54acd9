"""One chain's sweeps. Each has four steps:

1. An excluded index draws its weights from a pseudo-prior, so that its birth has a chance (Carlin and Chib 1995).
2. At those indices the model is an ordinary one, and the ordinary chain moves the scales and inclusion.
3. h is drawn. Under an approximation, the exact likelihood tests steps 2 and 3 together.
4. Given h, the included indices' weights move, and the exact likelihood tests that too.

beta and a grouping's effects are held as the standard normals that make them of h, so they follow every move.
"""

from typing import NamedTuple, cast

import numpy as np

from fbkmr_jax.indexing.conditional import Conditional
from fbkmr_jax.indexing.guide import Guide
from fbkmr_jax.indexing.kernel_passes import Function
from fbkmr_jax.indexing.problem import IndexedProblem
from fbkmr_jax.indexing.scores import Scores
from fbkmr_jax.indexing.weights_move import TURN, Fitted, guess_at, propose, tethered
from fbkmr_jax.model.indices import GivenWeights
from fbkmr_jax.model.model import Scales
from fbkmr_jax.numerics.arrays import pad, solve_lower
from fbkmr_jax.sampling.chain import LOG_REACH, WEIGHT_ACCEPTANCE, ChainState, Targets, Trace, advance
from fbkmr_jax.sampling.exact import log_weights
from fbkmr_jax.sampling.segments import DIRECT_EVERY, Cycle, draw_segment
from fbkmr_jax.solvers.basis import sample_rows
from fbkmr_jax.solvers.compressed import CompressedSolver, compressed_plan
from fbkmr_jax.solvers.planning import Plan

MOVE_ACCEPTANCE = 0.85  # the aim for the weights: a further kick costs far less than a sweep that is lost
LOG_STRIDE = (np.log(0.03), np.log(TURN[1]))
LEARNING = 0.4
TESTS = 3  # of steps 2 and 3 in one sweep, under an approximation
THINNING_ROWS = 600  # at which h of fewer anchors is fitted to h
NO_INDEX = np.zeros(0, int)


class IndexChain(NamedTuple):
    ordinary: ChainState
    raw: np.ndarray  # (columns,): see `scores`
    log_stride: float
    counts: np.ndarray  # (2, 2): moves of the weights, and exact tests; and the sums of their acceptance
    # Only under an approximation, where h and beta outlive a sweep: the standard normals of each's prior or posterior
    white: np.ndarray | None = None
    normals: np.ndarray | None = None


class Swept(NamedTuple):
    """What a sweep ends with."""

    trace: Trace
    raw: np.ndarray
    beta: np.ndarray
    sigma2: np.ndarray
    coefficients: np.ndarray  # as `Function` has them
    effects: np.ndarray  # an eliminated grouping's, where they are drawn
    level: np.ndarray  # the mean of h over the rows
    slopes: np.ndarray  # (indices,): those of h at the median profile


class _Draw(NamedTuple):
    """All but the weights."""

    given: Conditional
    white: np.ndarray
    normals: np.ndarray  # beta's, and then any effects'
    sigma2: float
    function: Function  # h, as the passes evaluate it


class Sweeper:
    """A plan and a guide, made ready to run. Chains may share it."""

    def __init__(
        self,
        problem: IndexedProblem,
        scores: Scores,
        plan: Plan,
        guide: Guide,
        steps: int,
        typical: Scales,
        single: bool,
    ) -> None:
        """`steps` are the ordinary chain's in one sweep. If `single`, the passes are in float32 where they can be."""
        self.single, self.typical = single, typical
        self.problem, self.scores, self.plan, self.guide, self.steps = problem, scores, plan, guide, steps
        self.columns, self.exact = (
            problem.columns,
            None if problem.family.has_variance else problem.exact(in_chain=False),
        )
        self.width = len(problem.beta_precision)
        self.normals = self.width + (0 if self.exact is None else self.exact.normals)
        self.z = np.array(problem.rows.z.T, order="C")
        self.at_reference = scores.fill(self.z.copy(), guide.reference)
        (sample,) = sample_rows(self.at_reference.T, [max(THINNING_ROWS, 4 * plan.rank)], np.random.default_rng(0))
        self.sample = sample._replace(weights=sample.weights * problem.rows.weights[sample.rows])
        self.median = np.quantile(self.at_reference[:, :: 1 + self.z.shape[1] // 5000], [0.5], 1, method="lower").T

    def sweep(self, chain: IndexChain, rng: np.random.Generator, adapting: bool) -> tuple[IndexChain, Swept]:
        scores, included = self.scores, chain.ordinary.position.included
        raw = self.guide.redrawn(scores, chain.raw, ~included[scores.inputs], rng)
        problem, targets = self._given(raw)
        chain, trace, draw = self._move_scales(problem, targets, chain._replace(raw=raw), rng, adapting)
        chain, fitted = self._move_weights(problem, chain, draw, rng, adapting)
        function, weights = draw.given.function(draw.white), problem.data.rows.weights
        slopes, effects = function.at(self.median, scores.inputs)[1][:, 0], self._weigh(draw, fitted)[1]
        beta, level = self._beta(draw, fitted), weights @ fitted.h / weights.sum()
        return chain, Swept(
            trace, chain.raw, beta, np.array(draw.sigma2), function.coefficients, effects, level, slopes
        )

    def _given(self, raw: np.ndarray) -> tuple[IndexedProblem, Targets]:
        """The ordinary problem at these weights. Its pass is made again in float64 if float32 has spoilt a factor."""
        scores, plan = self.scores, self.plan
        z, odds = scores.fill(self.z.copy(), scores.layout.unit(raw)), self.guide.log_odds(scores, raw, len(self.z))
        for single in dict.fromkeys([self.single, False]):
            problem = self.problem.at(z, single)
            problem.model = GivenWeights.of(problem.model, odds)
            targets = Targets(problem.target(plan))
            if plan.surrogate_rank:
                own = compressed_plan(plan.surrogate_rank, plan.basis)._replace(profiles=plan.profiles)
                targets = Targets(problem.steadied(plan).surrogate(own), targets.surrogate)
            solvers = [cast(CompressedSolver, own.solver) for own in (targets.surrogate, targets.accurate) if own]
            if not single or all(np.isfinite(own.pseudo_rows(self.typical).log_det) for own in solvers):
                break
        return problem, targets

    def _move_scales(
        self, problem: IndexedProblem, targets: Targets, chain: IndexChain, rng: np.random.Generator, adapting: bool
    ) -> tuple[IndexChain, Trace, _Draw]:
        z, draw, weight = problem.rows.z.T, None, 0.0
        tests, counts, log_reach = 1 if self.exact is None else TESTS, chain.counts.copy(), chain.ordinary.log_reach
        for _ in range(tests):
            ordinary, start, trace = self._walk(targets, chain.ordinary, -(-self.steps // tests), rng, adapting)
            given = Conditional(problem, self.plan, trace.scales)
            if draw is None and chain.white is not None and chain.normals is not None:
                draw = self._draw(Conditional(problem, self.plan, start.scales), chain.white, chain.normals, 1.0)
                weight = self._weigh(draw, self._fit(draw, z, NO_INDEX))[0]
            sigma2, noise = given.draw_sigma2(rng), rng.standard_normal(len(given.root) + self.normals)
            if draw is not None:  # a Crank-Nicolson step
                reach = min(np.exp(log_reach), 1)
                noise = np.sqrt(1 - reach**2) * np.append(draw.given.noise_of(draw.white), draw.normals) + reach * noise
            of_h, normals = np.split(noise, [len(given.root)])
            new = self._draw(given, given.white_of(np.sqrt(sigma2) * of_h), normals, sigma2)
            new_weight = 0.0 if self.exact is None else self._weigh(new, self._fit(new, z, NO_INDEX))[0]
            acceptance = 1.0 if draw is None or weight == -np.inf else _probability(new_weight - weight)
            if draw is not None:
                counts[1] += 1, acceptance
                log_reach = np.clip(log_reach + adapting * LEARNING * (acceptance - WEIGHT_ACCEPTANCE), *LOG_REACH)
            if draw is None or rng.random() < acceptance:
                draw, weight = new, new_weight
            else:
                ordinary, trace = ordinary._replace(position=chain.ordinary.position), start
            chain = chain._replace(ordinary=ordinary._replace(log_reach=log_reach), counts=counts)
        assert draw is not None
        return chain if self.exact is None else chain._replace(white=draw.white, normals=draw.normals), trace, draw

    def _draw(self, given: Conditional, white: np.ndarray, normals: np.ndarray, sigma2: float) -> _Draw:
        function = given.function(white)
        if self.single:
            function = function.thinned(self.sample._replace(weights=self.sample.weights / sigma2))
        return _Draw(given, white, normals, sigma2, function)

    def _walk(
        self, targets: Targets, state: ChainState, steps: int, rng: np.random.Generator, adapting: bool
    ) -> tuple[ChainState, Trace, Trace]:
        """The ordinary chain's state, and its trace before and after. Its cycles are alike, so together reversible."""
        cycles, period = [Cycle(steps, False, steps, True)], min(self.plan.period, steps)
        if targets.accurate is not None:
            direct = rng.random(-(-steps // period)) < 1 / DIRECT_EVERY
            cycles = [Cycle(1 if own else period, own, period, True) for own in direct]
        segment = draw_segment(rng, self.problem.model, cycles, 0)
        state, trace = self.problem.resources.compute(advance, targets, state, segment, adapting)
        first, last = (
            Trace(trace.scales.take(k), trace.included[k], trace.log_likelihood[k], None) for k in (0, len(cycles))
        )
        return state, first, last

    def _move_weights(
        self, problem: IndexedProblem, chain: IndexChain, draw: _Draw, rng: np.random.Generator, adapting: bool
    ) -> tuple[IndexChain, Fitted]:
        scores, z = self.scores, problem.rows.z.T
        numbers = np.flatnonzero(chain.ordinary.position.included[scores.inputs])
        fitted = self._fit(draw, z, numbers)
        if not len(numbers):
            return chain, fitted
        (layout, own), unit = scores.of_some(numbers), np.zeros(scores.size)
        raw = chain.raw.copy()
        raw[own], spread = tethered(layout, raw[own], rng)

        def fit(some: np.ndarray) -> Fitted:
            unit[own] = some
            return self._fit(draw, scores.fill(z, unit, numbers), numbers)

        at_reference = self._fit(draw, self.at_reference, numbers)
        guess = guess_at(self.guide, spread, layout, own, at_reference, problem.rows.weights, draw.sigma2)
        with np.errstate(all="ignore"):  # a path that diverges is rejected
            moved, new, log_ratio = propose(guess, fit, raw[own], fitted, np.exp(chain.log_stride), rng)
        learning = adapting * LEARNING * (_probability(log_ratio) - MOVE_ACCEPTANCE)
        acceptance = _probability(log_ratio + self._weigh(draw, new)[0] - self._weigh(draw, fitted)[0])
        if rng.random() < acceptance:
            raw[own], fitted = moved, new
        counts = chain.counts + np.array([[1, acceptance], [0, 0]])
        log_stride = float(np.clip(chain.log_stride + learning, *LOG_STRIDE))
        return chain._replace(raw=raw, log_stride=log_stride, counts=counts), fitted

    def _fit(self, draw: _Draw, z: np.ndarray, numbers: np.ndarray) -> Fitted:
        """At the inputs z, with the gradient in the weights of these indices."""
        given, values = draw.given, self.scores.values
        h, slopes = draw.function.at(z, self.scores.inputs[numbers])
        beta, squares, pull = given.adjuster.adjust(self.columns.x[-1] - h)
        pulls = np.multiply(slopes, pull.astype(np.float32), dtype=np.float32)
        of_indices = (values[k] @ own for k, own in zip(numbers, pulls, strict=True))
        return Fitted(-squares / 2 / draw.sigma2, np.concatenate([[], *of_indices]) / draw.sigma2, slopes, h, beta)

    def _beta(self, draw: _Draw, fitted: Fitted) -> np.ndarray:
        noise = np.sqrt(draw.sigma2) * draw.normals[: self.width]
        return fitted.beta + (solve_lower(draw.given.beta_root, noise, transpose=True) if self.width else 0)

    def _weigh(self, draw: _Draw, fitted: Fitted) -> tuple[float, np.ndarray]:
        """As `Exact.log_weight`."""
        if self.exact is None:
            return 0.0, np.zeros(0)
        problem, beta = self.problem, self._beta(draw, fitted)
        beta, extras = np.split(beta, [self.width - problem.likelihood.extras])
        predictor = pad(fitted.h + problem.data.rows.times(beta), problem.shape.padded_rows)
        arguments = (predictor[None], extras[None], Scales.stack([draw.given.scales]), draw.normals[None, self.width :])
        weight, effects = problem.resources.compute(log_weights, self.exact, *arguments)
        return float(weight[0]), effects[0]


def _probability(log_ratio: float) -> float:
    return 0.0 if np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0)))
