"""Signs that the model does not suit the data, from a finished fit's rows and residuals."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from fbkmr_jax.families.family import Noise
from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.model.strata import free_weight, within
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.results import prediction, survival
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.terms import TermsAt
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import listing, quote

DRAWS = 64  # their mean stands for the posterior's
FALSE_MEMBER = 0.005  # the chance of naming any member of any group, if one member of each is enough
EXCESS_ZEROS = (0.02, 2.5)  # as a share of the rows, and in standard errors
ZERO_ROWS, ZERO_SIMULATIONS = 10_000, 256
SUSPECT_TREND = 10  # times the p that fails: from here, all the draws are asked


def misfit(contents: Contents) -> list[str]:
    """The warnings, each with its remedy."""
    return [*crowded_groups(contents), *excess_zeros(contents), *failed_hazards(contents)]


def crowded_groups(contents: Contents) -> Iterator[str]:
    """A group admits one member, so the effects of any others stay in the residuals."""
    record, names = contents.record, contents.coding.exposures
    group, pip = np.array(record.group[: len(names)]), record.inclusion.pip[: len(names)]
    members = [np.flatnonzero(group == number) for number in np.unique(group[group != ALWAYS])]
    leaders = {int(own[pip[own].argmax()]): own for own in members if pip[own].sum() > 0.5}
    if not (others := [int(j) for leader, own in leaders.items() for j in own if j != leader]):
        return
    included = [*leaders, *np.flatnonzero(group == ALWAYS)]
    held = _still_held(_few_draws(contents.by_imputation()[0]), included, others)
    for leader, own in leaders.items():
        if left := [names[j] for j in own if j in held]:
            assert record.group_labels is not None
            yield (
                f"A group admits one member at a time, but several of {quote(record.group_labels[leader])} seem to "
                f"act: beside {quote(names[leader])}, the residuals still hold {listing(left)}. A low PIP there is no "
                f"evidence against an effect, and the effects may be wrong. Take these out of {option('groups')}, so "
                "that each is selected on its own."
            )


def excess_zeros(contents: Contents) -> Iterator[str]:
    """A design's spread does not rest on the family's distribution, so a survey is not judged. Nor are strata."""
    if not contents.family.is_count or contents.record.survey is not None or not contents.has_baseline:
        return
    part, rng = _few_draws(contents.by_imputation()[0]), np.random.default_rng(0)
    rows = np.flatnonzero(part.weights)
    rows = rows[evenly(ZERO_ROWS, len(rows))]
    eta, draws = prediction.predictor_draws(part, rows, given_levels=False), part.record.draws.flat()
    spread = np.sqrt(TermsAt.without_coefficients(part, rows).variance())
    counts = (
        part.family.draw(eta + spread * rng.standard_normal(eta.shape), Noise.of(draws), rng)
        for _ in range(-(-ZERO_SIMULATIONS // len(eta)))
    )
    chance, zero = np.mean([(each == 0).mean(0) for each in counts], axis=0), part.rows.outcome[rows] == 0
    evidence = _standardised(zero - chance, chance @ (1 - chance), _clusters(part, rows))
    if zero.mean() - chance.mean() > EXCESS_ZEROS[0] and evidence > EXCESS_ZEROS[1]:
        first = "" if part.family.parameters else f"Try {option(family='negative_binomial')} first. "
        yield (
            f"The counts in {quote(part.coding.outcome)} have too many zeros: {zero.mean():.0%} of the rows, where the "
            f"fitted model gives {chance.mean():.0%}. Its intervals and PIPs may be wrong. {first}If some rows could "
            "never have an event, leave them out. Or fit whether the count is above zero, with "
            f"{option(family='binomial')}."
        )


def failed_hazards(contents: Contents) -> list[str]:
    if not contents.family.has_times:
        return []
    rough = survival.proportional_hazards(_few_draws(contents))
    if not (rough["p_value"] < SUSPECT_TREND * survival.FAILING_P / len(rough)).any():
        return []
    return survival.hazards_note(survival.proportional_hazards(contents))


def _still_held(contents: Contents, included: list[int], candidates: list[int]) -> list[int]:
    """The candidates whose slope or bend the residuals hold, by forward selection on score tests.

    Each one found is adjusted for in turn, so that an inert exposure is not named for its correlation with it.
    """
    rows, family = np.flatnonzero(contents.weights), contents.family
    table = prediction.residuals(contents, rows, given_levels=False)
    draws = contents.record.draws.flat().map(lambda v: v.mean(0)[None])
    variance = np.ones(len(rows))
    if not family.has_variance:
        spread = TermsAt.without_coefficients(contents, rows).of_mean().variance()
        variance = np.ravel(family.variance(table["fitted"].to_numpy(), Noise.of(draws), spread)) + 1e-12
    # On this scale the rows have equal variance, but for their weights.
    weights, clusters = contents.weights[rows], _clusters(contents, rows)
    root = np.sqrt(weights * variance)[:, None]
    residual = weights * table["residual"].to_numpy() / root[:, 0]
    z = contents.coding.kernel_inputs(contents.rows.exposures[rows])
    z = (z - z.mean(0)) / np.maximum(z.std(0), 1e-300)
    strata = None if contents.rows.strata is None else contents.rows.strata[rows]

    def scaled(*columns: np.ndarray) -> np.ndarray:
        return root * within(np.column_stack(columns), weights * variance, strata)

    known = scaled(np.ones(len(z)), contents.rows.covariates[rows], z[:, included], z[:, included] ** 2)
    known /= np.maximum(np.linalg.norm(known, axis=0), 1e-300)
    terms, held = scaled(z[:, candidates], z[:, candidates] ** 2), list[int]()
    size, needed = (terms**2).sum(0), -ndtri(FALSE_MEMBER / 2 / terms.shape[1])
    while True:
        inverse = np.linalg.pinv(known, 1e-8)
        terms, residual = terms - known @ (inverse @ terms), residual - known @ (inverse @ residual)
        noise = residual @ residual / free_weight(weights, strata) if family.has_variance else 1.0
        evidence = [
            abs(_standardised(term * residual, noise * weights @ term**2, clusters))
            if term @ term > 1e-9 * whole
            else 0
            for term, whole in zip(terms.T, size, strict=True)
        ]
        if not evidence[best := int(np.argmax(evidence))] > needed:
            return held
        held.append(candidates[best % len(candidates)])
        known = terms[:, [best]]


def _standardised(scores: np.ndarray, variance: float, clusters: np.ndarray | None) -> float:
    """The scores' total over its sd: the model's or the clusters' own, whichever is larger."""
    totals = scores if clusters is None else np.bincount(clusters, scores)
    observed = totals @ totals - totals.sum() ** 2 / len(totals)
    return float(totals.sum() / np.sqrt(max(variance, observed, 1e-300)))


def _clusters(contents: Contents, rows: np.ndarray) -> np.ndarray | None:
    codes = TermsAt.without_coefficients(contents).clusters() if contents.has_baseline else contents.rows.strata
    codes = codes if contents.record.survey is None else contents.record.survey.psu
    return None if codes is None else np.unique(codes[rows], return_inverse=True)[1]


def _few_draws(contents: Contents) -> Contents:
    return contents.with_draws(max(DRAWS, 8 * len(contents.record.draws.sigma2)))
