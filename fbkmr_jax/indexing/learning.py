"""What the chains' latest draws leave in the residuals: the guide's linear model, and curves that they have missed."""

import jax
import numpy as np

from fbkmr_jax.indexing.guide import Guide, pseudo_priors, typical_weights
from fbkmr_jax.indexing.kernel_passes import Function
from fbkmr_jax.indexing.problem import Adjuster, Columns, IndexedProblem
from fbkmr_jax.indexing.scores import Scores
from fbkmr_jax.indexing.sweep import Swept
from fbkmr_jax.inference.curves import Curve, Search
from fbkmr_jax.model.model import Scales
from fbkmr_jax.numerics.arrays import cholesky, solve_lower
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.solvers.grams import Grams

DRAWS = 8  # their mean stands for the posterior's


class Learner:
    def __init__(self, problem: IndexedProblem, scores: Scores, membership: np.ndarray) -> None:
        self.problem, self.scores, self.rivals = problem, scores, membership[np.ix_(scores.inputs, scores.inputs)]
        self._grams: tuple[Columns, Grams, np.ndarray] | None = None

    def guide(self, scales: Scales, draws: Swept | None, anchors: np.ndarray | None, rng: np.random.Generator) -> Guide:
        """From flat draws under these anchors, if there are any yet. `scales` are typical ones."""
        problem, scores, size = self.problem, self.scores, self.scores.size
        grams, plain = self._of_scores()
        gram = grams.at(scales)[0]
        root = cholesky(gram[size:-1, size:-1] + problem.prior_precision(scales))
        explained = solve_lower(root, gram[size:-1, :size]) if len(root) else np.zeros((0, size))
        adjusted, response = gram[:size, :size] - explained.T @ explained, problem.columns.x[-1]
        raw, included, sigma2 = np.zeros((0, size)), np.zeros((0, len(scores.inputs)), bool), None
        if draws is not None:
            raw, included, sigma2 = draws.raw, draws.trace.included[:, scores.inputs], float(draws.sigma2.mean())
            response = response - self._mean_h(draws, anchors, straightened=True)
        _, squares, pull = Adjuster(problem.columns, scales, root).adjust(response)
        sigma2 = sigma2 or (squares / problem.degrees_of_freedom + 1e-12 if problem.family.has_variance else 1.0)
        score = np.concatenate([values @ pull.astype(np.float32) for values in scores.values])
        priors = pseudo_priors(scores, adjusted / sigma2, score / sigma2, self.rivals)
        return Guide(typical_weights(scores, priors, raw, included, rng), tuple(priors), plain, adjusted)

    def curves(self, draws: Swept, anchors: np.ndarray, reference: np.ndarray, typical_r: float) -> list[Curve]:
        """Along each exposure. An index that is seldom included has weights that follow noise, so its mean is used."""
        problem, rows, scales = self.problem, self.problem.rows, draws.trace.scales.typical()
        mostly = np.flatnonzero(draws.trace.included[:, self.scores.inputs].mean(0) > 0.5)
        z = self.scores.fill(np.array(rows.z.T, order="C"), reference, mostly)[: problem.kernel.exposures]
        beta = draws.beta[evenly(DRAWS, len(draws.beta))].mean(0)
        residual = rows.times(np.append(-beta, 1)) - self._mean_h(draws, anchors, straightened=False)
        sigma2 = None if problem.family.has_variance else 1.0
        return Search(z.T, rows.noise.clusters).curves(rows.noise.at(scales), residual, sigma2, typical_r)

    def _mean_h(self, draws: Swept, anchors: np.ndarray | None, straightened: bool) -> np.ndarray:
        """(n,). If `straightened`, without its mean slope along each index."""
        assert anchors is not None
        problem, scores, chosen = self.problem, self.scores, evenly(DRAWS, len(draws.raw))
        z, total, inputs = np.array(problem.rows.z.T, order="C"), np.zeros(problem.shape.rows), scores.inputs
        for k in chosen:
            own = jax.tree.map(lambda values, k=k: values[k], draws)
            function = Function(problem.kernel, anchors, own.trace.scales.r, own.coefficients)
            h, slopes = function.at(scores.fill(z, scores.layout.unit(own.raw)), inputs if straightened else inputs[:0])
            total += h - np.average(slopes, 1, problem.rows.weights) @ z[inputs] if straightened else h
        return total / len(chosen)

    def _of_scores(self) -> tuple[Grams, np.ndarray]:
        """The Gram matrices of [the scores, the columns]; and that of the scores if no rows shared anything."""
        columns, values = self.problem.columns, self.scores.values
        if self._grams is None or self._grams[0] is not columns:
            plain = np.zeros((self.scores.size,) * 2)

            def block(rows: slice) -> np.ndarray:
                own = np.vstack([each[:, rows] for each in values])
                weighted = own * columns.root_weights[rows].astype(np.float32)
                plain[:] += weighted @ weighted.T
                return np.ascontiguousarray(own.T, float)

            self._grams = columns, columns.grams(block, len(plain)), plain
        return self._grams[1:]
