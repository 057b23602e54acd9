"""A count whose variance is its mean."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy
from scipy.special import log_softmax, logsumexp

from fbkmr_jax.errors import DataError
from fbkmr_jax.families.family import Family, Fitted, Kind, Noise, Simulated, Source
from fbkmr_jax.families.scales import log_of, ratio
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import quote

OVERDISPERSED = (1.15, 3.0)  # the variance over the mean, and the standard errors by which that exceeds 1
ROUGH = 2.0  # above this `Fitted.roughness`, h may be fitting noise
UNLOGGED_OFFSET = 10.0  # the log likelihood that logging the offset must gain to be suggested
LARGEST_MEAN = 1e18  # that NumPy can draw from
SIMULATED_MEAN = 3.0
SIMULATED_DISPERSION = 0.5


class Poisson(Family):
    name, noun, title, link_words, mean_words = "poisson", "counts", "Poisson", "log rate", "mean count"
    scales = (log_of("rate"), ratio("rate"))
    options = ("offset", "subject")
    is_count = True
    overdispersion_remedy = f"Fit the negative binomial, with {option(family='negative_binomial')}."

    def row_log_likelihood(self, eta: jax.Array, y: jax.Array, parameters: jax.Array) -> jax.Array:
        return y * eta - jnp.exp(eta)

    def level(self, observed: Observed) -> float:
        return float(np.log(max(observed.weight @ observed.y, 1e-3)) - logsumexp(observed.offset, b=observed.weight))

    def origin(self, observed: Observed) -> float:
        return self.level(observed)  # so that the offset's unit does not matter

    def check(self, observed: Observed, source: Source) -> list[str]:
        y, offset = observed.y, observed.offset
        source.refuse(y < 0, "outcome", y, "negative", "Correct it, or make it blank if it codes a missing value.")
        remedy = f"Give counts, not rates, with the time at risk in {option(offset='log(years)')}."
        source.refuse(y % 1 != 0, "outcome", y, "not a whole number", remedy)
        if not y.any():
            raise DataError(f"The outcome {quote(source.names['outcome'])} has no events: every count is 0.")
        if offset.min() <= 0 or "log" in (name := source.names["offset"]).lower():
            return []
        if y @ (log_softmax(np.log(offset)) - log_softmax(offset)) < UNLOGGED_OFFSET * max(1, y.var() / y.mean()):
            return []
        return [
            f"The offset {quote(name)} is taken to be on the log scale, but the counts follow its logarithm more "
            f"closely. If it is a time at risk or a population, pass {option(offset=f'log({name})')}."
        ]

    def kinds(self, y: np.ndarray) -> list[Kind]:
        return [Kind("positive count", y > 0, "only zeros")]

    def mean(self, eta: np.ndarray, spread: Any) -> np.ndarray:
        return np.exp(eta + spread / 2)

    def variance(self, mean: np.ndarray, noise: Noise, spread: Any) -> np.ndarray:
        return mean + mean**2 * np.expm1(spread)

    def draw(self, eta: np.ndarray, noise: Noise, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(np.minimum(eta, np.log(LARGEST_MEAN))))

    def distribution(self, eta: Any, noise: Noise) -> Any:
        return dist.Poisson(jnp.exp(eta))

    def doubts(self, name: str, fitted: Callable[[], Fitted]) -> list[str]:
        """Extra variance shows in the residuals, unless h has turned rough enough to follow each count."""
        etas, y, level, h, z, roughness = fitted()
        if factor := _excess(etas, y, level):
            fault = f"are overdispersed: their variance is {factor:.3g} times what a Poisson model allows"
        elif roughness > ROUGH and _excess(etas - h + h[:, _nearest(z)], y, level):
            fault = "look overdispersed: the Poisson model meets them only by an h that jumps from row to row"
        else:
            return []
        return [
            f"The counts in {quote(name)} {fault}, so its intervals and PIPs may be badly wrong. "
            f"{self.overdispersion_remedy}"
        ]

    def simulate(
        self, eta: np.ndarray, normal: np.ndarray, settings: Mapping[str, Any], rng: np.random.Generator
    ) -> Simulated:
        offset = np.log(rng.uniform(0.5, 2, len(eta))) if "offset" in settings else np.zeros(len(eta))
        intercept = np.log(SIMULATED_MEAN * len(eta)) - logsumexp(eta + offset)
        noise = Noise(parameters=(settings.get("dispersion", SIMULATED_DISPERSION),))
        columns = {"y": self.draw(eta + offset + intercept, noise, rng)}
        return Simulated(intercept, columns | ({settings["offset"]: offset} if "offset" in settings else {}))

    def describe(self, observed: Observed, outcome: str) -> str:
        mean, zeros = observed.y.mean(), (observed.y == 0).mean()
        return f"{self.title} model. {outcome} has a mean of {mean:.3g}, and is 0 in {zeros:.1%} of the rows."


def _excess(etas: np.ndarray, y: np.ndarray, level: np.ndarray | None) -> float | None:
    """The variance over the mean, if it is clearly above 1. A posterior draw's residuals are the truth's size."""
    factor, evidence = np.mean([_dispersion(np.exp(eta), y, level) for eta in etas], axis=0)
    return factor if factor > OVERDISPERSED[0] and evidence > OVERDISPERSED[1] else None


def _nearest(z: np.ndarray) -> np.ndarray:
    """Each row's nearest neighbour. Of rows that coincide it may be the row itself, which has the same h."""
    return scipy.spatial.KDTree(z).query(z, [2], eps=1)[1][:, 0]


def _dispersion(mean: np.ndarray, y: np.ndarray, level: np.ndarray | None) -> tuple[float, float]:
    """The squared residuals over their expectation, and that excess in standard errors."""
    free = np.ones(len(y))
    if level is not None:  # given a level's total, its counts are multinomial whatever its intercept
        share = mean / np.bincount(level, mean)[level]
        mean, free = share * np.bincount(level, y)[level], 1 - share
    squares, expected = ((y - mean) ** 2).sum(), mean @ free
    if not expected > 0:
        return 1.0, 0.0
    return squares / expected, (squares - y @ free) / np.sqrt(2 * mean**2 @ free)
