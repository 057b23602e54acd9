"""A continuous outcome."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from fbkmr_jax.families.events import two_valued
from fbkmr_jax.families.family import Family, Noise, Outcome, Simulated
from fbkmr_jax.families.scales import Scale
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.reading.columns import numbers
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import quote


class Gaussian(Family):
    name, link, noun, title, link_words = "gaussian", "identity", "a continuous outcome", "Gaussian", ""
    has_variance = True
    scales = (Scale("link", "Difference in {outcome}", "Difference in the effect on {outcome}"),)
    simulation_options = ("noise_sd", "noise_df")

    def read(self, column: pd.Series, event: object) -> Outcome:
        remedy = f"For a binary outcome, pass {option(family='binomial')}."
        values, cautions = numbers(column, f" {remedy}").copy(), []
        if two_valued(values) and values.min() < values.max():
            cautions.append(
                f"The outcome {quote(column.name)} has only the values {values.min():g} and {values.max():g}, and is "
                f"fitted as a measurement with normal errors. {remedy}"
            )
        return Outcome(values, None, cautions)

    def mean(self, eta: np.ndarray, spread: Any) -> np.ndarray:
        return eta

    def draw(self, eta: np.ndarray, noise: Noise, rng: np.random.Generator) -> np.ndarray:
        return eta + np.sqrt(noise.sigma2) * rng.standard_normal(eta.shape)

    def distribution(self, eta: Any, noise: Noise) -> Any:
        return dist.Normal(eta, noise.sigma2**0.5)

    def simulate(
        self, eta: np.ndarray, normal: np.ndarray, settings: Mapping[str, Any], rng: np.random.Generator
    ) -> Simulated:
        return Simulated(0.0, {"y": eta + settings["noise_sd"] * normal})

    def describe(self, observed: Observed, outcome: str) -> str:
        return ""
