"""Adjusted survival curves, and the check of proportional hazards."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, stdtr

from fbkmr_jax.design.coding import Profiles
from fbkmr_jax.design.terms.levels import positions_among
from fbkmr_jax.errors import DataError
from fbkmr_jax.families.family import normal_average
from fbkmr_jax.families.risk_sets import below_largest, event_rows, risk_sets, risk_totals, tied_times, while_at_risk
from fbkmr_jax.inference.clusters import Clusters
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.strata import within
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.posterior.interpolation import Evaluator
from fbkmr_jax.posterior.record import Record
from fbkmr_jax.reading.columns import as_text
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.estimates import COLUMNS, in_blocks, summarise, tails
from fbkmr_jax.results.notes import noted
from fbkmr_jax.results.prediction import mean_parts
from fbkmr_jax.results.risk import covariate_bins, tilted_shares
from fbkmr_jax.results.terms import TermsAt
from fbkmr_jax.runtime.workers import one_blas_thread
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import listing, quote

DEFAULT_QUANTILES = {"25th percentile": 0.25, "median": 0.5, "75th percentile": 0.75}
DEFAULT_TIMES = 60
SHOWN_STRATA = 12
DRAWS = (250, 2000)
FAILING_P = 0.05  # over the number of terms
HELD_VALUES = 5e7  # rows times draws, which sets the draws between those two


def default_profiles(contents: Contents) -> tuple[np.ndarray, pd.Index]:
    """All exposures at each quartile, and the names of those profiles."""
    exposures, levels = contents.quantiles(list(DEFAULT_QUANTILES.values())), contents.coding.modifier.levels
    labels = pd.Index([", ".join(filter(None, (label, level))) for level in levels for label in DEFAULT_QUANTILES])
    return np.vstack([seen.at_level(exposures) for seen in contents.by_level()]), labels


def survival(
    contents: Contents, profiles: Profiles | None, times: ArrayLike | None, level: float, strata: object = None
) -> pd.DataFrame:
    _require_times(contents, "Survival curves")
    tails(level)
    if profiles is None:
        exposures, labels = default_profiles(contents)
    else:
        exposures = contents.coding.exposure_matrix(profiles)
        labels = profiles.index.to_flat_index() if isinstance(profiles, pd.DataFrame) else pd.RangeIndex(len(exposures))
    are_given, times, record = times is not None, _times(contents, times), contents.record
    parts, each = contents.by_imputation(), len(record.surface.offset) // record.imputations
    own = evenly(baseline_draws(contents) // len(parts), each)
    chosen = (each * np.arange(len(parts))[:, None] + own).ravel()
    h = record.surface.take(chosen).at(contents.coding.kernel_inputs(contents.coding.widened(exposures)))
    shown, notes = _strata(contents, strata)
    baselines = np.split(np.vstack([log_baseline_draws(part, own, times, shown) for part in parts]), len(shown), axis=1)
    codes = contents.coding.modifier.codes_in(exposures)

    def bins_of(seen: Contents) -> list[tuple[np.ndarray, ...]]:
        shares, means, variances = map(np.array, zip(*covariate_bins(seen), strict=True))
        if record.survey is not None:  # the population's covariates are known only from the sample
            shares = np.tile(tilted_shares(seen, shares, islice(design_tilts(record), len(own))), len(parts))
        return list(zip(shares[..., None], means[:, chosen, None], variances[:, chosen, None], strict=True))

    def curves(stratum: Contents, log_baseline: np.ndarray) -> pd.DataFrame:
        """A stratum has none for a level of the modifier that it lacks."""
        bins = {seen.level: bins_of(seen) for seen in stratum.by_level() if seen.averaging_weights().any()}
        present, values = np.array([code in bins for code in codes], bool), [np.empty((len(COLUMNS), 0))]
        for at, code in zip(h.T[present], codes[present], strict=True):
            each = (share * normal_average(_surviving, log_baseline + at[:, None] + m, v) for share, m, v in bins[code])
            values.append(summarise(np.minimum(sum(each, np.zeros(())), 1), level))
        table = pd.DataFrame(np.hstack(values).T, columns=COLUMNS)
        table.insert(0, "profile", labels[present].repeat(len(times)))
        table.insert(1, "time", np.tile(times, present.sum()))
        last, where = contents.observed.time[stratum.averaging_weights() > 0].max(), ""
        if (term := contents.coding.strata) is not None and stratum.stratum is not None:
            table.insert(0, "stratum", term.levels[stratum.stratum])
            where = f" of the stratum {quote(term.levels[stratum.stratum])}"
        if (late := table["time"] > last).any():
            table.loc[late, COLUMNS] = np.nan
            notes.extend([f"No row{where} is followed beyond {last:g}, so later times have no estimate."] * are_given)
        return table

    blocks = [curves(contents._replace(stratum=code), own) for code, own in zip(shown, baselines, strict=True)]
    return noted(pd.concat(blocks, ignore_index=True), notes, quietly=not are_given)


def baseline_draws(contents: Contents) -> int:
    """How many draws of the baseline hazard are affordable."""
    return int(np.clip(HELD_VALUES // len(contents.row_labels), *DRAWS))


def proportional_hazards(contents: Contents) -> pd.DataFrame:
    _require_times(contents, "Checks of proportional hazards")
    if contents.record.imputations > 1:
        return pooled_trends([proportional_hazards(part) for part in contents.by_imputation()])
    h, linear = mean_parts(contents)
    values = trend_tests(np.column_stack([h, contents.rows.covariates]), h + linear, contents.observed)
    index = pd.Index(["h", *(f"beta[{name}]" for name in contents.coding.covariates)], name="term")
    return pd.DataFrame(values, index, ["trend", "sd", "chi2", "p_value"])


def pooled_trends(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The imputations' tests as one, by Rubin's rules: p is from Student's t with his degrees of freedom, `df`."""
    trends, sds = (np.array([table[name] for table in tables]) for name in ("trend", "sd"))
    between = (1 + 1 / len(tables)) * trends.var(0, ddof=1)
    trend, variance = trends.mean(0), (sds**2).mean(0) + between
    with np.errstate(divide="ignore"):
        freedom = (len(tables) - 1) / (between / variance) ** 2
    chi2 = trend**2 / variance
    p_value = 2 * stdtr(freedom, -np.sqrt(chi2))
    return tables[0].assign(trend=trend, sd=np.sqrt(variance), chi2=chi2, p_value=p_value, df=freedom)


def hazards_note(table: pd.DataFrame) -> list[str]:
    """A note on the terms of `proportional_hazards` that fail after Bonferroni's correction."""
    failing = table.index[table["p_value"] < FAILING_P / len(table)]
    failed = ", ".join("the exposures (h)" if term == "h" else term for term in failing)
    note = f"The hazards do not look proportional for {failed}. Read such a ratio as an average over the follow-up."
    return [note] if failed else []


def trend_tests(terms: np.ndarray, eta: np.ndarray, observed: Observed) -> np.ndarray:
    """Grambsch and Therneau's score tests that the coefficients of terms (n, k) are linear in the time's rank.

    The rank is among all the rows, censored or not, as in R's cox.zph.
    Returns (k, 4): the trend, its sd, chi-squared and p. They are NaN for a term that is constant.
    """
    size, terms = (
        np.abs(terms).max(0),
        within(terms - np.average(terms, 0, observed.weight), observed.weight, observed.strata),
    )
    sd = np.sqrt(np.average(terms**2, 0, observed.weight))
    known = sd > 1e-9 * size
    if not known.any():
        return np.full((len(known), 4), np.nan)
    terms, sets = terms[:, known] / sd[known], risk_sets(observed)
    events, hazards = event_rows(observed, sets), observed.weight * np.exp(below_largest(eta, observed.weight, sets))
    count, totals = len(events), risk_totals(hazards, sets)
    expected = np.column_stack([risk_totals(hazards * term, sets) / totals for term in terms.T])
    rank = pd.Series(tied_times(observed)[0]).where(observed.weight > 0).rank().to_numpy()[events]
    rank = np.pad((rank - rank.mean()) / max(np.ptp(rank), 1), (0, len(totals) - count))

    def score(power: int) -> np.ndarray:
        return observed.weight[events] * rank[:count] ** power @ terms[events] - sets.weight * rank**power @ expected

    def information(power: int) -> np.ndarray:
        weight = sets.weight * rank**power
        return terms.T * (hazards * while_at_risk(weight / totals, sets)) @ terms - expected.T * weight @ expected

    crossed = information(1)
    adjustment = np.linalg.lstsq(information(0), crossed, rcond=1e-10)[0].T
    precision = np.diag(information(2) - adjustment @ crossed)
    precision = np.where(precision > 1e-9, precision, np.nan)
    trend = (score(1) - adjustment @ score(0)) / precision
    values = np.full((len(known), 4), np.nan)
    chi2 = trend**2 * precision
    values[known] = np.column_stack([trend / sd[known], precision**-0.5 / sd[known], chi2, chdtrc(1, chi2)])
    return values


def _require_times(contents: Contents, what: str) -> None:
    if not contents.family.has_times:
        raise DataError(f"{what} need a time to an event. Fit with {option(family='cox')} and {option(time=...)}.")


def _times(contents: Contents, times: ArrayLike | None) -> np.ndarray:
    observed = contents.observed
    if times is None:
        first = 0 if observed.entry is None else observed.entry[observed.weight > 0].min()
        return np.linspace(first, observed.time[observed.weight > 0].max(), DEFAULT_TIMES + 1)
    try:
        array = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if array.ndim != 1 or not array.size or not (array >= 0).all():
        raise DataError(f"times must be numbers, 0 or more, in the units of {contents.coding.time!r}, not {times!r}.")
    return array


def _strata(contents: Contents, asked: object) -> tuple[Sequence[int | None], list[str]]:
    """The codes of the strata to show, and a note if those are not all. A fit without strata has the one, None."""
    term, observed = contents.coding.strata, contents.observed
    if term is None:
        if asked is not None:
            raise DataError("This fit has no strata() in its formula, so it has one baseline hazard. Leave strata out.")
        return [None], []
    fitted = np.flatnonzero(np.bincount(observed.strata, observed.weight))
    if asked is None:
        events = np.bincount(observed.strata, observed.y)[fitted]
        most = np.sort(fitted[np.argsort(-events, kind="stable")[:SHOWN_STRATA]]).tolist()
        note = f"These are the {len(most)} of {len(fitted):,} strata with the most events. Name any others in strata."
        return most, [note] * (len(most) < len(fitted))
    names, levels = [as_text(name) for name in np.ravel(np.array(asked, object))], [term.levels[k] for k in fitted]
    positions = positions_among(names, levels)
    if not names or (positions < 0).any():
        unknown = listing(name for name, position in zip(names, positions, strict=True) if position < 0)
        raise DataError(f"strata must name some of the fitted strata, {listing(levels)}; not {unknown or 'none'}.")
    return list(dict.fromkeys(fitted[positions].tolist())), []


def log_baseline_draws(
    contents: Contents, chosen: np.ndarray, times: np.ndarray, strata: Sequence[int | None] = (None,)
) -> np.ndarray:
    """The log cumulative baseline hazard (chosen draws, times), for each of these strata in turn.

    Each event adds an Exponential over its risk set's total. Their means alone would make the bands too narrow.
    Under a survey's design the spread comes instead from the PSUs' totals of each row's influence.
    """
    observed, rows, record = contents.observed, contents.rows, contents.record
    z, beta = contents.coding.kernel_inputs(contents.profiles()), np.nan_to_num(record.draws.flat().beta[chosen])
    with one_blas_thread():
        evaluator = Evaluator(record.surface.take(chosen), z, summed=True)
    centre, terms = beta @ rows.covariates.mean(0), TermsAt.fitted(contents).of_draws(chosen)

    def centred(block: slice) -> np.ndarray:
        eta = evaluator.at(z[block]) + beta @ rows.covariates[block].T + terms.known(block)
        return (eta - centre[:, None]).astype(np.float32)

    sets, rng = risk_sets(observed), np.random.default_rng(record.diagnostics["seed"])
    events = event_rows(observed, sets)[::-1]
    when, totals = tied_times(observed)[0][events], []
    ends = [(0, len(events)) if k is None else np.searchsorted(observed.strata[events], [k, k + 1]) for k in strata]
    passed = np.hstack([start + np.searchsorted(when[start:end], times, side="right") for start, end in ends])
    starts = np.repeat([start for start, _ in ends], len(times))
    tilts = None if record.survey is None else design_tilts(record)

    def up_to(increments: np.ndarray) -> np.ndarray:
        running = np.append(0, np.cumsum(increments))
        return running[passed] - running[starts]

    for eta in in_blocks(centred, len(z)):
        hazards = observed.weight * np.exp(eta, dtype=float)
        at_risk = risk_totals(hazards, sets)
        means = (sets.weight / at_risk)[: len(events)][::-1]
        if tilts is None:
            totals.append(up_to(means * rng.standard_exponential(len(events))))
        else:
            tilt = next(tilts)
            of_events = observed.weight[events] * tilt[events] / sets.weight[: len(events)][::-1]
            change = means * (of_events - (risk_totals(hazards * tilt, sets) / at_risk)[: len(events)][::-1])
            totals.append(up_to(means) * np.exp(up_to(change) / (up_to(means) + 1e-300)))
    with np.errstate(divide="ignore"):
        return np.log(totals) - centre[:, None]


def design_tilts(record: Record) -> Iterator[np.ndarray]:
    """For each draw, multipliers (n,) that give a total over the rows its design's variance. The same in each call."""
    survey, rng = record.survey, np.random.default_rng(record.diagnostics["seed"])
    assert survey is not None
    clusters = Clusters(survey.psu, survey.stratum, survey.degrees_of_freedom)
    while True:
        yield clusters.t_scales(rng, 1) * clusters.multipliers(rng, 1)[0]


def _surviving(log_hazard: np.ndarray) -> np.ndarray:
    return np.exp(-np.exp(np.minimum(log_hazard, 10)))
