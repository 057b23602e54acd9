"""What a run learns from its residuals: the curves that it has missed, and a survey's scores."""

from functools import cached_property

import numpy as np

from fbkmr_jax.errors import DataError
from fbkmr_jax.inference.chains import Setup
from fbkmr_jax.inference.curves import Curve, Search
from fbkmr_jax.inference.ladder import climb
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.state import State
from fbkmr_jax.inference.survey import Scores
from fbkmr_jax.messages import option
from fbkmr_jax.solvers.basis import Cloud

# The mean of so many draws stands for the posterior's.
SEARCHED_DRAWS, SCORED_DRAWS = 6, 24


class Residuals:
    def __init__(self, problem: Problem, typical_r: float) -> None:
        self.problem, self.typical_r = problem, typical_r
        self._scores: tuple[Cloud, Scores] | None = None

    def curves(self, residual: np.ndarray, lambda_subject: float) -> list[Curve]:
        sigma2 = None if self.problem.family.has_variance else 1.0
        return self._search.curves(self.problem.rows, residual, lambda_subject, sigma2, self.typical_r)

    def curves_at_cloud(self, setup: Setup, state: State) -> list[Curve]:
        residual = _at_cloud(setup, state, SEARCHED_DRAWS)
        return [] if residual is None else self.curves(residual, state.lambda_subject)

    def design_scores(self, setup: Setup, state: State) -> Scores | None:
        if self.problem.data.clusters is None:
            return None
        if self._scores is None or self._scores[0] is not state.cloud:
            if (residual := _at_cloud(setup, state, SCORED_DRAWS)) is None:
                raise unfactorised()
            self._scores = state.cloud, Scores(self.problem, setup.drawer, residual, setup.bench)
        return self._scores[1]

    @cached_property
    def _search(self) -> Search:
        rows, clusters = self.problem.rows, self.problem.data.clusters
        return Search(self.problem.model.kernel.exposures(rows.z), rows.subject if clusters is None else clusters.psu)


def unfactorised() -> DataError:
    return DataError(
        "The covariance could not be factorised at some draws, as happens when the outcome has no noise or "
        f"the exposures are on a vast scale. Check the outcome, and keep {option(standardize=True)}."
    )


def _at_cloud(setup: Setup, state: State, draws: int) -> np.ndarray | None:
    """The residual of the mean over some of the cloud's draws, or None if none can be factorised."""
    basis, target = setup.plan.basis, setup.target
    if setup.drawer.solver != "compressed" and basis is not None:
        target = setup.problem.compressed_target(setup.planner.compression(basis), len(basis.anchors))
    rung = climb(target, state.cloud.spread(draws), state.lambda_subject, setup.bench)
    if not (usable := np.isfinite(rung.log_likelihood)).any():
        return None
    return setup.residual(rung.beta[usable].mean(0), rung.values[usable].mean(0), compressed=True)
