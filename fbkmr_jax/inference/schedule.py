"""How long chains run, and when they have run long enough."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.inference.planner import Tolerance
from fbkmr_jax.posterior.convergence import RARELY_INCLUDED, ess, extreme, r_hat, summarise_inclusion
from fbkmr_jax.sampling.chain import Trace

TARGET_R_HAT = 1.02
TARGET_ESS = 400
TARGET_PIP_MCSE = 0.0125
TARGET_CONDITIONAL_MCSE = 0.015  # in groups with a PIP of 0.25 or more
MAX_GROWTH = 64  # times the first length
MAX_WORK_SECONDS = 900  # of one core, by the solver's cost estimate
IMPUTATION_DRAWS = 150  # a chain, at the least
IMPUTATION_ESS = 120  # enough to judge an imputation's own convergence
MOST_DRAWS = 1500  # a chain; beyond these, the thinning grows


class Schedule(NamedTuple):
    chains: int
    warmup: int
    draws: int
    thin: int | None  # None for the plan's own period
    extends: bool  # runs on until the draws are adequate
    tolerance: Tolerance | None  # None where a sketch and a stand-in will do
    imputations: int = 1  # how many posteriors like this one make the answer

    def shared(self, imputations: int, informed: bool) -> "Schedule":
        """For one of several imputations, whose Monte Carlo errors average out."""
        if imputations == 1:
            return self
        draws = max(IMPUTATION_DRAWS, self.chains * self.draws // (2 * imputations))
        return self._replace(
            chains=2, warmup=self.warmup // (3 if informed else 1), draws=draws, imputations=imputations
        )


class Lengths(NamedTuple):
    """The user's choices, which hold for every stage."""

    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    thin: int | None = None

    def over(self, default: Schedule) -> Schedule:
        given = {name: value for name, value in self._asdict().items() if value is not None}
        return default._replace(**given, extends=default.extends and self.draws is None)


def default_schedule(stage: str, exposures: int) -> Schedule:
    """The schedule of a stage.

    The stages are "final"; "subset", whose draws make the answer; "screen", whose draws only weigh the subsets
    for pooling; and "pilot", for the first few of those, which the rest start from.
    """
    breadth = -(-exposures // 8)  # every exposure must be visited often
    if stage == "final":
        return Schedule(4, 1500 * min(breadth, 4), 500, None, True, Tolerance(0.04, 0.1, 0.05))
    if stage == "subset":
        return Schedule(1, 1000, 400, 6 * breadth, False, Tolerance(0.15, 0.15, 0.1))
    return Schedule(1, breadth * (500 if stage == "pilot" else 60), 100, breadth, False, None)


def shortfall(trace: Trace, membership: np.ndarray, others: np.ndarray | None = None, imputations: int = 1) -> float:
    """About how many times longer traces (chains, draws, ...) must be to meet every target; at most 1 if they do."""
    scales = trace.scales
    # The ESS of an r that is almost always zero is noise; the PIP's Monte Carlo error judges that exposure.
    often = trace.eta.mean((0, 1)) >= RARELY_INCLUDED
    watched = [scales.r[..., often], scales.lambda_, scales.lambda_subject, trace.log_likelihood]
    columns = np.dstack(watched if others is None else [*watched, others])
    inclusion = summarise_inclusion(trace.eta, membership)
    ratios = [
        (extreme(r_hat(columns), largest=True) - 1) / (TARGET_R_HAT - 1) / min(imputations, 2),
        max(TARGET_ESS / imputations, IMPUTATION_ESS) / extreme(ess(columns), largest=False),
        (max(inclusion.mcse.max(), inclusion.group_mcse.max()) / TARGET_PIP_MCSE) ** 2 / imputations,
        (inclusion.conditional_mcse[inclusion.group_pip >= 0.25].max(initial=0) / TARGET_CONDITIONAL_MCSE) ** 2
        / imputations,
    ]
    return float(np.nanmax(ratios))
