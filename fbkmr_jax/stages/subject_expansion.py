"""The Gaussian stand-in for a probit likelihood with a random intercept. `solvers.quadrature` has the expansion."""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import ndtri

from fbkmr_jax.model.specification import Model
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.solvers.compressed import CompressedSolver
from fbkmr_jax.solvers.expanded import ExpandedSolver
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.solvers.quadrature import LARGEST_VARIANCE, bend, expansion_gram
from fbkmr_jax.solvers.streaming import PaddedBasis, blocks, take_rows
from fbkmr_jax.stages.expansion import MAX_PASSES, SETTLED, ExpandedProblem, ExpansionCheck
from fbkmr_jax.stages.sampler import Sampled
from fbkmr_jax.stages.workbench import BLOCK_ROWS, Workbench

LONGEST_STEP = 0.5  # in t
REACH = 0.25  # the rms distance in t within which the expansion is trusted
SMALLEST_VARIANCE = 0.02  # lambda_subject at the expansion, in units of `noise`
LOOSEST = 0.5  # the variance of a row's X beta, over 1 + lambda_subject, beyond which its likelihood is one-sided
CORNER = 1000.0  # y'y for each row. It is only a constant of the likelihood, but must keep the Gram matrix positive


class SubjectExpandedProblem(ExpandedProblem):
    """A binary outcome with a random intercept, for the compressed solver."""

    def __init__(self, rows: Rows, model: Model) -> None:
        super().__init__(rows, model)
        self.noise = min(1.0, float(self.subjects.sum() / self.weights.sum()))
        self.lambda_subject = max(self.noise / 2, 0.1)
        self.predictor[:] = ndtri(rows.columns[:, -1].mean()) * np.sqrt(1 + self.lambda_subject)
        self.variances, self.centre = np.zeros((2, len(self.predictor))), self.lambda_subject
        # The expansion has absorbed the subjects' sizes.
        self.sizes, self.subjects, self.shape = self.sizes[:0], self.subjects[:0], self.shape._replace(subject_sizes=0)

    def grams(self, basis: PaddedBasis, bench: Workbench) -> np.ndarray:
        def task(index: Any) -> tuple[Any, ...]:
            moments = np.vstack([self.predictor[index], self.variances[:, index]])
            return basis, take_rows(self.rows, index), moments, self.lambda_subject, self.noise

        indices = [index for _, index in blocks(self.rows, BLOCK_ROWS)]
        gram = np.sum([*bench.stream(expansion_gram, indices, task, sum)], axis=0)
        gram[-1, -1] = CORNER * self.shape.rows
        return gram[None]

    def compress(self, basis: PaddedBasis, bench: Workbench) -> CompressedSolver:
        """Newton's method, in the coefficients of [F X] and in t together."""
        for _ in range(MAX_PASSES):
            centre, grams = self.lambda_subject, self.grams(basis, bench)
            root, (cross, response) = self._posterior_root(basis, grams[0, :-2, :-2]), grams[0, -2:]
            ridge = cho_solve((root, True), cross[:-2])
            cross[-2] = max(cross[-2], ridge @ cross[:-2])  # the likelihood must not curve upward along the ridge
            information = cross[-2] - ridge @ cross[:-2] + LONGEST_STEP**-2
            step = np.clip((response[-2] - ridge @ response[:-2]) / information, -LONGEST_STEP, LONGEST_STEP)
            # The very first pass knows nothing of h and beta, and would put their effects down to the subjects.
            moved = (centre + self.noise) * np.exp(step * self.variances.any()) - self.noise
            self.lambda_subject = float(np.clip(moved, SMALLEST_VARIANCE * self.noise, LARGEST_VARIANCE))
            step = np.log((self.lambda_subject + self.noise) / (centre + self.noise))
            moments = self._linear_predictor(basis, root, response[:-2] - step * cross[:-2], bench)
            self.last_move = max(self._move(*moments[:2]), abs(step) * np.sqrt(information))
            self.predictor, self.variances, self.centre = moments[0], moments[1:], centre
            if self.last_move < 3 * SETTLED:  # Newton's error is about the square of its last step
                break
        solver = self.solver_from(basis, grams, bench)
        return ExpandedSolver(**vars(solver), centre=np.float64(centre), noise=np.float64(self.noise))

    def check(self, draws: Draws) -> ExpansionCheck:
        shifts = np.log((draws.lambda_subject + self.noise) / (self.centre + self.noise))
        x, beta = self.rows.columns[:, :-1], draws.flat().beta
        loadings = (x - x.mean(0)) @ np.linalg.qr(beta - beta.mean(0)).R.T
        bounded = np.einsum("ij,ij->i", loadings, loadings).max() / len(beta) < LOOSEST * (1 + self.centre)
        return ExpansionCheck(super().check(draws).settled and bool(bounded), bool(np.mean(shifts**2) < REACH**2))

    def bend(self, sampled: Sampled) -> Sampled:
        """Undo `straighten` in the draws of beta and h."""
        draws = sampled.draws
        factors = bend(draws.lambda_subject, self.centre, self.noise)
        draws = draws._replace(beta=draws.beta * factors[..., None])
        return sampled._replace(draws=draws, terms=sampled.terms.times(factors.ravel()))
