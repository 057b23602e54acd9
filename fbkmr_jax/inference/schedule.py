"""How long chains run, and when they have run long enough."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.inference import constants as tuned
from fbkmr_jax.inference.planner import Tolerance
from fbkmr_jax.posterior.convergence import RARELY_INCLUDED, ess, extreme, r_hat, summarise_inclusion
from fbkmr_jax.sampling.chain import Trace


class Schedule(NamedTuple):
    chains: int
    warmup: int
    draws: int
    thin: int | None  # None for the plan's own period
    extends: bool  # runs on until the draws are adequate
    tolerance: Tolerance | None  # None where a provisional plan and an approximation will do
    imputations: int = 1  # how many posteriors like this one make the answer
    cuts_rounds: bool = True  # of warm-up, where they are dear

    def shared(self, imputations: int, informed: bool) -> "Schedule":
        """For one of several imputations, whose Monte Carlo errors average out."""
        if imputations == 1:
            return self
        draws = max(tuned.IMPUTATION_DRAWS, self.chains * self.draws // (2 * imputations))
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
        return default._replace(
            **given, extends=default.extends and self.draws is None, cuts_rounds=self.warmup is None
        )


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


class Adequacy(NamedTuple):
    r_hat: float
    ess: float
    pip_mcse: float
    shortfall: float  # about how many times longer the run must be to meet every target; at most 1 if it does

    def describe(self, judged: bool) -> str:
        """The verdict comes first, since a narrow terminal cuts the line. Chains of a fixed length get none."""
        measures = f"R-hat {self.r_hat:.3f}, ESS {self.ess:.0f}, PIP error {self.pip_mcse:.3f}"
        verdict = "converged" if self.shortfall <= 1 else f"needs about {max(self.shortfall, 1.1):.1f} times the draws"
        return f"{verdict} ({measures})" if judged else measures


def adequacy(trace: Trace, membership: np.ndarray, others: np.ndarray | None = None, imputations: int = 1) -> Adequacy:
    """Of traces (chains, draws, ...), and of any other draws that go with them."""
    scales, often = trace.scales, np.ones(trace.scales.r.shape[-1], bool)
    # The ESS of an r that is almost always zero is noise; the PIP's Monte Carlo error judges that exposure.
    often[: len(membership)] = trace.included.mean((0, 1)) >= RARELY_INCLUDED
    watched = [scales.r[..., often], scales.lambda_, scales.terms, trace.log_likelihood, others]
    columns = np.dstack([values for values in watched if values is not None])
    inclusion = summarise_inclusion(trace.included, membership)
    worst_r_hat, least_ess = extreme(r_hat(columns), largest=True), extreme(ess(columns), largest=False)
    pip_mcse = max(inclusion.mcse.max(), inclusion.group_mcse.max())
    conditional_mcse = inclusion.conditional_mcse[inclusion.group_pip >= tuned.NOTABLE_GROUP].max(initial=0)
    ratios = [
        (worst_r_hat - 1) / (tuned.TARGET_R_HAT - 1) / min(imputations, 2),
        max(tuned.TARGET_ESS / imputations, tuned.IMPUTATION_ESS) / least_ess,
        (pip_mcse / tuned.TARGET_PIP_MCSE) ** 2 / imputations,
        (conditional_mcse / tuned.TARGET_CONDITIONAL_MCSE) ** 2 / imputations,
    ]
    return Adequacy(worst_r_hat, least_ess, pip_mcse, float(np.nanmax(ratios)))


def repeats(values: np.ndarray) -> float:
    """How long the spell of equal values is that a draw (chains, draws) belongs to, on average."""
    lengths = np.diff(np.flatnonzero(np.append(np.diff(values, prepend=np.nan) != 0, True)))
    return float(lengths @ lengths / values.size)
