"""The families in which each stratum can have a baseline of its own, which is conditioned away."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.families.binomial import Logit
from fbkmr_jax.families.cox import Cox
from fbkmr_jax.families.family import Family, Noise
from fbkmr_jax.families.gaussian import Gaussian
from fbkmr_jax.families.given_totals import Multinomial, SeveralCases, compact
from fbkmr_jax.families.poisson import Poisson
from fbkmr_jax.families.risk_sets import event_rows, risk_sets
from fbkmr_jax.families.scales import log_of, ratio
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.strata import free_weight, stratum_means
from fbkmr_jax.numerics.arrays import in_float64, totals_by
from fbkmr_jax.text.messages import option


class Stratified(Family):
    """`Observed.strata` holds the rows' strata."""

    has_level, is_stratified = False, True
    silent_words: ClassVar[str]  # what a stratum that says nothing has

    @property
    def has_row_likelihood(self) -> bool:
        return False

    def level(self, observed: Observed) -> float:
        return 0.0


class MatchedSets(NamedTuple):
    single: Multinomial  # those with one case, or else with one control
    sign: Any  # (n,): -1 in the latter
    several: SeveralCases | None


class ConditionalLogit(Stratified, Logit):
    title, silent_words, weighs_whole_strata = "conditional logit", "no case or no control", True
    scales = (log_of("odds"), ratio("odds"))  # type: ignore[assignment]
    mean_words = "share of cases"

    def telling(self, observed: Observed) -> np.ndarray:
        return np.minimum(*_cases_and_controls(observed)) > 0

    def prepare(self, observed: Observed) -> MatchedSets:
        y, weight, (cases, controls) = observed.y, observed.weight, _cases_and_controls(observed)
        fewer, flipped = np.minimum(cases, controls), controls < cases
        single = Multinomial.of(np.where(flipped, 1 - y, y), weight * (fewer == 1), observed.strata)
        several = SeveralCases.of(y, weight * (fewer > 1), observed.strata) if (weight * (fewer > 1)).any() else None
        return MatchedSets(single, 1.0 - 2 * flipped, several)

    def row_cost(self, prepared: MatchedSets) -> int:
        return 1 if prepared.several is None else 4 + 2 * len(prepared.several.nodes)

    def log_likelihood(self, eta: jax.Array, observed: Observed, prepared: MatchedSets, parameters: Any) -> jax.Array:
        single, sign, several = prepared
        return single.log_likelihood(sign * eta) + (0 if several is None else several.log_likelihood(eta))

    def information(self, eta: jax.Array, observed: Observed, prepared: MatchedSets, parameters: Any) -> jax.Array:
        single, sign, several = prepared
        return single.expected(sign * eta) + (0 if several is None else several.information(eta))

    def expected(self, eta: np.ndarray, observed: Observed) -> np.ndarray:
        observed = observed._replace(weight=np.ones(len(eta)))
        with in_float64():
            return np.clip(observed.y - np.asarray(_logit_scores(eta, observed, self.prepare(observed), None)), 0, 1)

    def describe(self, observed: Observed, outcome: str) -> str:
        return f"Conditional {super().describe(observed, outcome).replace('Logit', 'logit', 1)}"


class ConditionalPoisson(Stratified, Poisson):
    title, silent_words = "Conditional Poisson", "only zeros or only one row"
    overdispersion_remedy = (
        f"For intervals and PIPs that allow for that, pass {option(psu=...)} with a column that numbers the strata, or "
        f"larger groups that hold whole strata. With {option('lags')} or {option('indices')}, which refuse that, pass "
        f"{option(family='negative_binomial')}, and replace strata() by categorical covariates or a smooth of time."
    )

    def telling(self, observed: Observed) -> np.ndarray:
        return (_in_stratum(observed, observed.y) > 0) & (_in_stratum(observed, 1.0) > 1)

    def prepare(self, observed: Observed) -> Multinomial:
        return Multinomial.of(observed.y, observed.weight * self.telling(observed), observed.strata)

    def log_likelihood(self, eta: jax.Array, observed: Observed, prepared: Multinomial, parameters: Any) -> jax.Array:
        return prepared.log_likelihood(eta)

    def information(self, eta: jax.Array, observed: Observed, prepared: Multinomial, parameters: Any) -> jax.Array:
        return prepared.expected(eta)

    def expected(self, eta: np.ndarray, observed: Observed) -> np.ndarray:
        weight, strata = observed.weight, observed.strata
        rates = np.exp(eta - stratum_means(eta, weight, strata))
        return rates * stratum_means(observed.y, weight, strata) / stratum_means(rates, weight, strata)


class StratifiedCox(Stratified, Cox):
    title, silent_words = "Stratified Cox", "no event while another row is at risk"

    def telling(self, observed: Observed) -> np.ndarray:
        sets, compared = risk_sets(observed), np.zeros(len(observed.y))
        events = event_rows(observed, sets)
        compared[events] = (sets.stayed - sets.awaited)[: len(events)] > 1
        return _in_stratum(observed, compared) > 0


class StratifiedGaussian(Stratified, Gaussian):
    title, silent_words = "Gaussian, within strata", "only one row"

    def telling(self, observed: Observed) -> np.ndarray:
        return _in_stratum(observed, 1.0) > 1

    def expected(self, eta: np.ndarray, observed: Observed) -> np.ndarray:
        return eta + stratum_means(observed.y - eta, observed.weight, observed.strata)

    def joint_log_density(self, eta: jax.Array, observed: Observed, noise: Noise) -> jax.Array:
        (codes, room), weight, residual = compact(observed.strata), observed.weight, observed.y - eta
        means = totals_by(codes, weight / np.bincount(codes, weight)[codes] * residual, room)
        squares = weight @ (residual - means[codes]) ** 2
        return -(squares / noise.sigma2 + free_weight(weight, codes) * jnp.log(noise.sigma2)) / 2


_logit_scores = jax.jit(jax.grad(ConditionalLogit().log_likelihood))


def _in_stratum(observed: Observed, values: np.ndarray | float) -> np.ndarray:
    """(n,): the total over the rows of each row's stratum that have weight."""
    return np.bincount(observed.strata, values * (observed.weight > 0))[observed.strata]


def _cases_and_controls(observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    return _in_stratum(observed, observed.y), _in_stratum(observed, 1 - observed.y)
