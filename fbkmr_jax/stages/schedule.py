"""How long chains run, and when they have run long enough."""

from typing import NamedTuple

import numpy as np

from fbkmr_jax.posterior.convergence import ess, extreme, r_hat, summarise_inclusion
from fbkmr_jax.sampling.chain import Trace
from fbkmr_jax.solvers.planning import RARELY_INCLUDED, Tolerance

TARGET_R_HAT = 1.02
TARGET_ESS = 400
TARGET_PIP_MCSE = 0.0125
TARGET_CONDITIONAL_MCSE = 0.015  # in groups with a PIP of 0.25 or more
MAX_DOUBLINGS = 6
MAX_WORK_SECONDS = 900  # of one core, by the solver's cost estimate


class Schedule(NamedTuple):
    chains: int
    warmup: int
    draws: int
    thin: int
    extends: bool  # runs on until the draws are adequate
    tolerance: Tolerance


class Lengths(NamedTuple):
    """The user's choices, which hold for every stage."""

    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    thin: int | None = None

    def over(self, default: Schedule) -> Schedule:
        given = {name: value for name, value in self._asdict().items() if value is not None}
        return default._replace(**given, extends=default.extends and self.draws is None)


def default_schedule(stage: str, exposures: int, latent: bool) -> Schedule:
    """The schedule of a stage.

    The stages are "final"; "subset", whose draws make the answer; "screen", whose draws only weigh the subsets
    for pooling; and "pilot", for the first few of those, which the rest start from.
    """
    breadth = -(-exposures // 8)  # every exposure must be visited often
    if stage == "final":
        warmup, thin = (400, 2) if latent else (1000, 5)
        return Schedule(4, warmup * min(breadth, 4), 500, thin * breadth, True, Tolerance(0.01, 0.25))
    if stage == "subset":
        return Schedule(1, 1000, 400, (3 if latent else 6) * breadth, False, Tolerance(0.25, 0.25))
    warmup, thin = (100, 1) if latent else (100, 3)
    return Schedule(
        1, warmup * breadth * (5 if stage == "pilot" else 1), 100, thin * breadth, False, Tolerance(2.0, 2.0)
    )


def is_adequate(trace: Trace, membership: np.ndarray) -> bool:
    """Whether traces (chains, draws, ...) meet every target."""
    scales = trace.scales
    # The ESS of an r that is almost always zero is noise; the PIP's Monte Carlo error judges that exposure.
    often = trace.eta.mean((0, 1)) >= RARELY_INCLUDED
    watched = np.dstack([scales.r[..., often], scales.lambda_, scales.lambda_subject, trace.log_likelihood])
    if extreme(r_hat(watched), largest=True) > TARGET_R_HAT or extreme(ess(watched), largest=False) < TARGET_ESS:
        return False
    inclusion = summarise_inclusion(trace.eta, membership)
    conditional = inclusion.conditional_mcse[inclusion.group_pip >= 0.25]
    pips_known = max(inclusion.mcse.max(), inclusion.group_mcse.max()) <= TARGET_PIP_MCSE
    return bool(pips_known and conditional.max(initial=0) <= TARGET_CONDITIONAL_MCSE)
