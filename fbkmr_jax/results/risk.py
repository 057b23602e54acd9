"""The scales on which effects are reported."""

import numpy as np
from scipy.special import ndtr

from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.messages import option
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.spacing import evenly

SCALES = ("probit", "risk_difference", "risk_ratio")
RATIOS = ("risk_ratio",)
AVERAGED_ROWS = 10_000
BINS = 24


class EffectScale:
    """Turns draws of h at two profiles into draws of an effect."""

    def __init__(self, contents: Contents, scale: str | None) -> None:
        if scale is not None:
            check_choice("scale", scale, SCALES)
            if not contents.binary:
                raise DataError(f"{option(scale=scale)} applies only to a binary outcome. Leave it out.")
        self.scale, self.is_ratio = scale, scale in RATIOS
        self.bins = _covariate_bins(contents) if scale in ("risk_difference", "risk_ratio") else None

    def response(self, h: np.ndarray) -> np.ndarray:
        """h (draws, profiles) itself, or the risk there, averaged over the observed covariates and over subjects."""
        if self.bins is None:
            return h
        return sum(
            (share * ndtr((h + mean[:, None]) / sd[:, None]) for share, mean, sd in self.bins), np.zeros(h.shape)
        )

    def compare(self, response: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return response / reference if self.is_ratio else response - reference


def _covariate_bins(contents: Contents) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Each draw's distribution of x'beta over the kept rows, as a mixture of narrow normals: (share, means, sds).

    The sds take in the probit's own noise and the random intercept.
    """
    x, draws, kept = contents.rows.covariates, contents.record.draws.flat(), contents.rows.kept
    # Among the kept rows, a coefficient that they cannot estimate meets only zeros, or cancels against h's level.
    draws = draws._replace(beta=np.nan_to_num(draws.beta))
    order = np.argsort(x @ draws.beta.mean(0), kind="stable")
    order = order if kept is None else order[kept[order]]
    x = x[order[evenly(AVERAGED_ROWS, len(order))]]
    # Bins are narrow in the tails, which carry most of a rare outcome's risk.
    edges = np.unique([0, *np.round(len(x) * ndtr(np.linspace(-3.7, 3.7, BINS + 1))).astype(int), len(x)])
    moments = []
    for beta in np.array_split(draws.beta, -(-len(draws.beta) // 256)):
        groups = np.split(np.sort(beta @ x.T), edges[1:-1], axis=1)
        moments.append([(group.mean(1), group.var(1)) for group in groups])
    means, variances = np.concatenate(moments, axis=-1).swapaxes(0, 1)
    return list(zip(np.diff(edges) / len(x), means, np.sqrt(1 + draws.lambda_subject + variances), strict=True))
