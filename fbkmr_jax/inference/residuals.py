"""What a run learns from its residuals: the curves that it has missed, and a survey's scores."""

import numpy as np

from fbkmr_jax.errors import DataError
from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.chains import Chains
from fbkmr_jax.inference.curves import Curve, Search
from fbkmr_jax.inference.evaluating import conditional_means
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.survey import Scores
from fbkmr_jax.model.model import Scales
from fbkmr_jax.runtime.lockstep import cached_property
from fbkmr_jax.text.messages import option


class Residuals:
    def __init__(self, problem: Problem, typical_r: float) -> None:
        self.problem, self.typical_r = problem, typical_r
        self._scores: tuple[Scales, Scores] | None = None

    def curves(self, residual: np.ndarray, pilot: Scales) -> list[Curve]:
        sigma2 = None if self.problem.family.has_variance else 1.0
        return self._search.curves(self.problem.rows.noise.at(pilot.typical()), residual, sigma2, self.typical_r)

    def curves_at(self, chains: Chains, pilot: Scales) -> list[Curve]:
        residual = _of_mean(chains, pilot.spread(tuned.SEARCHED_DRAWS))
        return [] if residual is None else self.curves(residual, pilot)

    def design_scores(self, chains: Chains, pilot: Scales) -> Scores | None:
        if self.problem.data.clusters is None:
            return None
        if self._scores is None or self._scores[0] is not pilot:
            if (residual := _of_mean(chains, pilot.spread(tuned.SCORED_DRAWS))) is None:
                raise unfactorised()
            self._scores = pilot, Scores(self.problem, chains.drawer, residual)
        return self._scores[1]

    @cached_property
    def _search(self) -> Search:
        rows, clusters = self.problem.rows, self.problem.data.clusters
        return Search(
            rows.z[:, : self.problem.kernel.exposures], rows.noise.clusters if clusters is None else clusters.psu
        )


def unfactorised() -> DataError:
    return DataError(
        "The covariance could not be factorised at some draws, as happens when the outcome has no noise or "
        f"the exposures are on a vast scale. Check the outcome, and keep {option(standardize=True)}."
    )


def _of_mean(chains: Chains, draws: Scales) -> np.ndarray | None:
    """The residual of the mean over some draws, or None if none can be factorised."""
    problem, whole, basis, target = chains.problem, chains.plan.basis, chains.drawer.own_basis, chains.target
    if basis is None and whole is not None:
        basis, target = whole, problem.target(problem.plan_at(len(whole.anchors), whole))
    means = conditional_means(target, draws, problem.resources)
    if not (usable := np.isfinite(means.log_likelihood)).any():
        return None
    return chains.residual(means.beta[usable].mean(0), means.values[usable].mean(0), basis)
