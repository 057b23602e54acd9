"""A time to an event, under proportional hazards: the partial likelihood with Efron's rule for ties."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from scipy.special import log_ndtr

from fbkmr_jax.errors import DataError
from fbkmr_jax.families.events import binary_outcome
from fbkmr_jax.families.family import Family, Kind, Noise, Outcome, Simulated, Source
from fbkmr_jax.families.risk_sets import (
    RiskSets,
    below_largest,
    event_rows,
    risk_sets,
    risk_totals,
    tied_times,
    while_at_risk,
)
from fbkmr_jax.families.scales import log_of, ratio
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.text.names import counted, quote

SIMULATED_FOLLOW_UP = (5.0, 10.0)
LATEST_SIMULATED_ENTRY = 5.0


class Cox(Family):
    name, noun, title, link_words = "cox", "a time to an event", "Cox", "log hazard"
    mean_words = "mean count"
    has_level = False
    scales = (log_of("hazard"), ratio("hazard"))
    options = ("event", "time", "entry")
    simulation_options = ("event_rate",)

    def read(self, column: pd.Series, event: object) -> Outcome:
        return Outcome(*binary_outcome(column, event, all_may_be_events=True), [])

    def check(self, observed: Observed, source: Source) -> list[str]:
        y, time, entry = observed.y, observed.time, observed.entry
        source.refuse(~np.isin(y, (0, 1)), "outcome", y, "another value", "It must hold only 0 and 1.")
        if not y.any():
            raise DataError(f"The outcome {quote(source.names['outcome'])} has no events, so there is nothing to fit.")
        remedy = "Correct it, or make it blank if it is a code for a missing value."
        source.refuse(time < 0, "time", time, "negative", remedy)
        if entry is not None:
            source.refuse(entry < 0, "entry", entry, "negative", remedy)
            remedy = "Both are on one clock: give the time at exit, not the length of follow-up."
            late = np.less(*tied_times(observed))  # type: ignore[arg-type]
            source.refuse(late, "entry", entry, f"after the time {quote(source.names['time'])}", remedy)
        return _lone_events(observed, source)

    def kinds(self, y: np.ndarray) -> list[Kind]:
        return [Kind("event", y == 1, "no event")]

    def prepare(self, observed: Observed) -> RiskSets:
        return risk_sets(observed)

    def log_likelihood(self, eta: jax.Array, observed: Observed, prepared: RiskSets, parameters: Any) -> jax.Array:
        eta = below_largest(jnp.asarray(eta), observed.weight, prepared)
        at_risk = risk_totals(observed.weight * jnp.exp(jnp.minimum(eta, 1)), prepared, jnp)
        return (observed.weight * observed.y) @ eta - prepared.weight @ jnp.log(at_risk)

    def information(self, eta: jax.Array, observed: Observed, prepared: RiskSets, parameters: Any) -> jax.Array:
        """Poisson's: the events that the row is expected to have."""
        return observed.weight * observed.y - jax.grad(self.log_likelihood)(eta, observed, prepared, parameters)

    def mean(self, eta: np.ndarray, spread: Any) -> np.ndarray:
        return np.exp(eta)

    def variance(self, mean: np.ndarray, noise: Noise, spread: Any) -> np.ndarray:
        return mean

    def expected_events(self, eta: np.ndarray, observed: Observed, sets: RiskSets) -> np.ndarray:
        """Each row's cumulative hazard over its time at risk. eta is (n,), for all the rows."""
        hazards = np.exp(below_largest(eta, observed.weight, sets))
        return hazards * while_at_risk(sets.weight / risk_totals(observed.weight * hazards, sets), sets)

    def expected(self, eta: np.ndarray, observed: Observed) -> np.ndarray:
        return self.expected_events(eta, observed, risk_sets(observed))

    def row_log_density(self, eta: np.ndarray, observed: Observed, noise: Noise) -> np.ndarray:
        """With each draw's own estimate of the baseline hazard, for which all the fitted rows must be given."""
        sets = risk_sets(observed)
        events, density = event_rows(observed, sets), np.empty(eta.shape)
        for draw, values in zip(density, eta - eta.max(1, keepdims=True), strict=True):
            draw[:] = -self.expected_events(values, observed, sets)
            totals = risk_totals(observed.weight * np.exp(values), sets)[: len(events)]
            draw[events] += values[events] - np.log(totals)
        return density

    def simulate(
        self, eta: np.ndarray, normal: np.ndarray, settings: Mapping[str, Any], rng: np.random.Generator
    ) -> Simulated:
        """The baseline hazard is constant, and is the exponential of the intercept."""
        span, rate = rng.uniform(*SIMULATED_FOLLOW_UP, len(eta)), settings.get("event_rate", 0.5)
        intercept = scipy.optimize.brentq(
            lambda a: -np.expm1(-span * np.exp(np.minimum(eta + a, 40))).mean() - rate, -eta.max() - 40, 40 - eta.min()
        )
        wait = -log_ndtr(normal) / np.exp(eta + intercept)
        entry = rng.uniform(0, LATEST_SIMULATED_ENTRY, len(eta)) if "entry" in settings else np.zeros(len(eta))
        columns = {"y": (wait <= span).astype(np.int64), settings.get("time", "time"): entry + np.minimum(wait, span)}
        return Simulated(intercept, columns | ({settings["entry"]: entry} if "entry" in settings else {}))

    def describe(self, observed: Observed, outcome: str) -> str:
        y, followed = observed.y, observed.time - (0 if observed.entry is None else observed.entry)
        return (
            f"{self.title} model. The event is {outcome}, in {counted(int(y.sum()), 'row')} ({y.mean():.1%}), over a "
            f"median follow-up of {np.median(followed):.4g}."
        )


def _lone_events(observed: Observed, source: Source) -> list[str]:
    """An event says something only against the others who were at risk."""
    sets = risk_sets(observed)
    alone = (sets.stayed - sets.awaited)[sets.weight > 0] < 2
    if alone.mean() <= 0.5:
        return []
    remedy = f"Check the time {quote(source.names['time'])}."
    if observed.entry is not None:
        remedy = (
            f"A row is at risk from its entry {quote(source.names['entry'])} to its time "
            f"{quote(source.names['time'])}: check that these are the start and the end of its follow-up."
        )
    if alone.all():
        raise DataError(f"No other row is at risk at any event, so there is nothing to compare. {remedy}")
    return [f"No other row is at risk at {alone.sum():,} of the {len(alone):,} events, so those say nothing. {remedy}"]
