"""A binary outcome."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy
from scipy.special import expit, logit, ndtr, ndtri

from fbkmr_jax.families.events import binary_outcome
from fbkmr_jax.families.family import Family, Kind, Noise, Outcome, Simulated, Source
from fbkmr_jax.families.scales import Scale, log_of, ratio
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted

FAR_TAIL = -12.0  # beyond this, the normal's tail underflows in float32, and a series gives its logarithm to 1e-6
STRAIGHT = -36.0  # beyond this, the logistic's logarithm is its argument, to rounding
RISKS = (
    Scale("risk_difference", "Risk difference for {outcome}", "Difference in risk differences for {outcome}", True),
    ratio("risk", averaged=True),
)


class Binomial(Family):
    name, noun, mean_words = "binomial", "a binary outcome", "risk"
    options = ("event", "subject")
    simulation_options = ("event_rate",)

    def read(self, column: pd.Series, event: object) -> Outcome:
        return Outcome(*binary_outcome(column, event), [])

    def check(self, observed: Observed, source: Source) -> list[str]:
        wrong = ~np.isin(observed.y, (0, 1))
        source.refuse(wrong, "outcome", observed.y, "another value", "A binary outcome must hold only 0 and 1.")
        return []

    def kinds(self, y: np.ndarray) -> list[Kind]:
        return [Kind("event", y == 1, "no event"), Kind("non-event", y == 0, "only events")]

    def variance(self, mean: np.ndarray, noise: Noise, spread: Any) -> np.ndarray:
        return mean * (1 - mean)

    def draw(self, eta: np.ndarray, noise: Noise, rng: np.random.Generator) -> np.ndarray:
        return (rng.random(eta.shape) < self.inverse_link(eta)).astype(np.int64)

    def distribution(self, eta: Any, noise: Noise) -> Any:
        event, none = (self.row_log_likelihood(eta, jnp.asarray(y), jnp.zeros(0)) for y in (1, 0))
        return dist.Bernoulli(logits=event - none)

    def simulate(
        self, eta: np.ndarray, normal: np.ndarray, settings: Mapping[str, Any], rng: np.random.Generator
    ) -> Simulated:
        rate = settings.get("event_rate", 0.5)
        intercept = scipy.optimize.brentq(
            lambda a: self.inverse_link(eta + a).mean() - rate, -eta.max() - 40, -eta.min() + 40
        )
        return Simulated(intercept, {"y": (ndtr(-normal) < self.inverse_link(eta + intercept)).astype(np.int64)})

    def describe(self, observed: Observed, outcome: str) -> str:
        events, share = counted(int(observed.y.sum()), "row"), observed.y.mean()
        return f"{self.link.capitalize()} model. The event is {outcome}, in {events} ({share:.1%})."


class Probit(Binomial):
    link, title, link_words, link_aliases = "probit", "binary, probit", "probit", ("probit",)
    toward_strata = option(link="logit")
    scales = (Scale("link", "Probit difference for {outcome}", "Difference in probit effects for {outcome}"), *RISKS)

    def row_log_likelihood(self, eta: jax.Array, y: jax.Array, parameters: jax.Array) -> jax.Array:
        # JAX's own log_ndtr takes several times as long.
        x = (2 * y - 1) * eta
        near, far = jnp.maximum(x, FAR_TAIL), jnp.minimum(x, FAR_TAIL)
        tail = jnp.where(x > FAR_TAIL, jax.lax.erfc(-near / np.sqrt(2)) / 2, -1 / far / np.sqrt(2 * np.pi))
        return jnp.log(tail) + jnp.where(x > FAR_TAIL, 0, -(far**2) / 2 - far**-2 + 2.5 * far**-4)

    def level(self, observed: Observed) -> float:
        return float(ndtri(_risk(observed)))

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return ndtr(eta)

    def mean(self, eta: np.ndarray, spread: Any) -> np.ndarray:
        return ndtr(eta / np.sqrt(1 + spread))


class Logit(Binomial):
    link, title, link_words = "logit", "binary, logit", "log odds"
    scales = (log_of("odds"), ratio("odds"), *RISKS)

    def row_log_likelihood(self, eta: jax.Array, y: jax.Array, parameters: jax.Array) -> jax.Array:
        # JAX's own log_sigmoid takes nearly twice as long.
        x = (2 * y - 1) * eta
        return jnp.where(x > STRAIGHT, -jnp.log(1 + jnp.exp(-jnp.maximum(x, STRAIGHT))), x)

    def level(self, observed: Observed) -> float:
        return float(logit(_risk(observed)))

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return expit(eta)


def _risk(observed: Observed) -> float:
    return (observed.weight @ observed.y + 0.5) / (observed.weight.sum() + 1)
