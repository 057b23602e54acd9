"""What a change of the exposures would do to a population's mean outcome, by the g-formula."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design.changes import Change, describe, read_change
from fbkmr_jax.design.frames import Data, as_frame
from fbkmr_jax.results import prediction, survival
from fbkmr_jax.results.averages import Averages, Guides, design_shifts
from fbkmr_jax.results.baselines import Hazards, check_baseline, from_observed, horizon
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.estimates import effect_columns, summarise_effect, tails
from fbkmr_jax.results.level_effects import integrated
from fbkmr_jax.results.notes import noted, outside_note
from fbkmr_jax.results.populations import (
    By,
    Population,
    check_by_fits_one_imputation,
    groups,
    in_subpopulation,
    weights_column,
    weights_in,
)
from fbkmr_jax.results.support import Support
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import find_name, quote

# Work is counted in kernel values, of which a core computes about 4e8 in a second.
EXACT_WORK, SAMPLE_WORK, GUIDE_WORK = 1e9, 6e8, 2.5e8
LINK_WORK = 16  # what a row costs in each draw besides its kernel values
DRAWS = 1000  # where that is too much work; half as many where levels' effects are drawn, which takes every fitted row
GUIDES = (4, 16)
FEWEST_ROWS, CHUNK = 300, 2**16  # in a group's sample; and in memory at once
LARGEST_ERROR = 1 / 3  # of sampling the rows, in the difference's sds: it then widens the interval by 6%
GROWTHS = (1, 3, 9)  # of a sample whose error is larger
LEVELS_ROWS = 20_000  # beyond so many, a grouping that was integrated out is averaged over, where that will do


def scenario(
    contents: Contents, support: Support, change: Change, data: Data | None, by: By, time: float | None, level: float
) -> pd.DataFrame:
    tails(level)
    check_baseline(contents, data is None)
    change, time = read_change(contents.coding, change), horizon(contents, time)
    about_rows: list[str] = []
    if data is None:
        check_by_fits_one_imputation(contents, by)
        populations = [Population.fitted(part, change) for part in contents.by_imputation()]
    else:
        frame, about_rows = in_subpopulation(contents, as_frame(prediction.with_full_histories(contents, data)))
        populations = [Population.of_table(contents, change, frame)] * contents.record.imputations
    levels, members = groups(populations, by, data is None)
    given_levels = data is not None or not _averages_over_levels(contents, by)
    few = _affordable(contents, populations[0], given_levels)
    parts = [
        _Averager(_Outcomes.of(part, population, time, given_levels, data is None), rows, len(populations))
        for part, population, rows in zip(few.by_imputation(), populations, members, strict=True)
    ]
    for growth in GROWTHS:
        found = list(zip(*(part.averages(growth, data is None) for part in parts), strict=True))
        means = [np.hstack([own.means for own in group]) for group in found]
        variances = [np.mean([own.variance for own in group]) for group in found]
        error = max(np.sqrt(v / (np.diff(m, axis=0).var() + 1e-300)) for m, v in zip(means, variances, strict=True))
        if not error > LARGEST_ERROR:
            break

    # Imputations move the same rows nearly alike, so the first speaks for all.
    first, located = populations[0], _located(support, populations[0], data is None)
    outside = np.zeros(len(first.moved), bool)
    outside[located.index] = located["outside"]
    is_counted = data is not None or not _lacks_population(contents)
    blocks = []
    for k, (name, rows) in enumerate(zip(levels, members[0], strict=True)):
        sizes = [own.weights[at[k]].sum() for own, at in zip(populations, members, strict=True)]
        people = np.repeat(sizes, means[k].shape[1] // len(sizes)) if is_counted else np.nan
        covariance = np.mean([own.covariance for own in found[k]], axis=0)
        facts = {"rows": len(rows), "population": np.mean(people)}
        facts |= {"moved": first.moved[rows].mean(), "outside": outside[rows].mean()}
        blocks.append(_summary(few, means[k], covariance, people, level).assign(**facts))
        if by is not None:
            blocks[-1].insert(0, "level", name)
    table = pd.concat(blocks)
    if weights_column(contents) is None:
        del table["population"]
    table.attrs["scenario"] = {"change": describe(change), "by": _name_of(by), "time": time}
    noted(table, [*about_rows, *_cautions(contents, first, located, data is None, error)])
    return noted(table, list(_methods(contents, few, parts, error, given_levels, data is None)), quietly=True)


class _Outcomes(NamedTuple):
    """A population under one data set's draws."""

    contents: Contents
    population: Population
    hazards: Hazards | None
    given_levels: bool

    @classmethod
    def of(
        cls, contents: Contents, population: Population, time: float | None, given_levels: bool, is_fitted: bool
    ) -> "_Outcomes":
        draws, frame = contents.record.draws, None if is_fitted else population.frame
        hazards = None if time is None else Hazards.of(contents, frame, population.weights > 0, time)
        if is_fitted or not contents.has_baseline:  # a coefficient that was not estimated meets zeros, or a baseline
            draws = draws._replace(beta=np.nan_to_num(draws.beta))
        return cls(contents._replace(record=contents.record._replace(draws=draws)), population, hazards, given_levels)

    def with_draws(self, count: int) -> "_Outcomes":
        few = self.contents.with_draws(count)
        length = few.record.draws.sigma2.shape[1]
        return self._replace(contents=few, hazards=self.hazards and self.hazards.thinned(length))

    def at(self, rows: np.ndarray) -> np.ndarray:
        """(2, draws, rows): each row's mean outcome, before and after."""
        contents, population = self.contents, self.population
        values = self._means(rows)
        outcomes = np.stack([values[:, : len(rows)]] * 2)
        # A draw that leaves out all that changes has no effect, whatever the rounding.
        changing = (population.before.profiles[rows] != population.after.profiles[rows]).any(0)
        changing = contents.coding.column_owners[np.flatnonzero(changing)]
        acts = contents.record.surface.inputs_used()[:, changing].any(1) | (not population.changes_only_h)
        outcomes[1][np.ix_(acts, population.moved[rows])] = values[acts, len(rows) :]
        return outcomes

    def _means(self, rows: np.ndarray) -> np.ndarray:
        """(draws, `Population.inputs`)."""
        contents, inputs, moved = self.contents, self.population.inputs(rows), self.population.moved[rows]
        if contents.family.has_level:
            return prediction.over_rows(contents, inputs, contents.family.mean, self.given_levels)
        eta, spread = prediction.over_rows(contents, inputs, lambda *both: np.stack(np.broadcast_arrays(*both)))
        origin = np.append(np.arange(len(rows)), np.flatnonzero(moved))
        if self.hazards is None:
            return from_observed(contents, rows[origin], eta - eta[:, origin])
        return self.hazards.risks(rows[origin], eta, spread)


class _Averager:
    """Averages one data set's outcomes over each group of rows, with its share of the work."""

    def __init__(self, outcomes: _Outcomes, members: Sequence[np.ndarray], imputations: int) -> None:
        contents, population = outcomes.contents, outcomes.population
        self.outcomes, self.members, self.draws = outcomes, members, contents.record.draws.sigma2.size
        self.rows = self.sampled = sum(map(len, members))
        each = imputations * _work(contents, population)
        few = outcomes.with_draws(int(np.clip(GUIDE_WORK / each, *GUIDES)))
        counted = np.concatenate(members)
        guided = np.concatenate([few.at(rows) for rows in np.split(counted, range(CHUNK, self.rows, CHUNK))], axis=-1)
        self.guides = [
            Guides(own, population.moved[rows], population.weights[rows])
            for own, rows in zip(np.split(guided, np.cumsum(list(map(len, members)))[:-1], -1), members, strict=True)
        ]
        # A sample favours the rows that moved, which are computed twice. Very many rows earn it more work.
        twice = 2 * self.rows / (self.rows + population.moved[counted].sum())
        self.size = self.rows * max(SAMPLE_WORK, each * guided.shape[1]) / (each * twice * self.draws) / len(members)
        if each * self.draws <= EXACT_WORK:
            self.size = self.rows

    def averages(self, growth: int, is_fitted: bool) -> list[Averages]:
        samples = [own.sample(growth * max(int(self.size), FEWEST_ROWS)) for own in self.guides]
        taken = [rows[sample.rows] for rows, sample in zip(self.members, samples, strict=True)]
        self.sampled, contents = sum(map(len, taken)), self.outcomes.contents
        if self.outcomes.given_levels and integrated(contents) is not None:  # their effects are drawn only once
            outcomes = iter(np.split(self.outcomes.at(np.concatenate(taken)), np.cumsum(list(map(len, taken))), -1))
        else:
            outcomes = map(self.outcomes.at, taken)
        found = [sample.averages(own) for sample, own in zip(samples, outcomes, strict=False)]
        if contents.record.survey is None or not is_fitted:
            return found
        shifts = design_shifts(self.guides, self.members, islice(survival.design_tilts(contents.record), self.draws))
        return [own.with_design(by, not contents.family.has_variance) for own, by in zip(found, shifts, strict=True)]


def _work(contents: Contents, population: Population) -> float:
    """That of one draw over all the rows."""
    surface, counts = contents.record.surface, population.weights > 0
    return (surface.work() / len(surface.offset) + LINK_WORK) * (counts.sum() + population.moved[counts].sum())


def _affordable(contents: Contents, population: Population, given_levels: bool) -> Contents:
    if _work(contents, population) * contents.record.draws.sigma2.size > EXACT_WORK:
        contents = contents.with_draws(DRAWS // 2 if given_levels and integrated(contents) is not None else DRAWS)
    if contents.family.has_times:
        contents = contents.with_draws(survival.baseline_draws(contents))
    return prediction.affordable(contents, population.before, prediction.PREDICTION_DRAWS) if given_levels else contents


def _averages_over_levels(contents: Contents, by: By) -> bool:
    """Whether the fitted rows' levels can be taken as a draw from their distribution, and are too many to be drawn."""
    if (term := integrated(contents)) is None or len(contents.row_labels) <= LEVELS_ROWS:
        return False
    return by is None or (isinstance(by, str) and find_name(by, contents.coding.terms[term].reads) is None)


def _summary(
    contents: Contents, means: np.ndarray, covariance: np.ndarray, people: np.ndarray | float, level: float
) -> pd.DataFrame:
    """`covariance` is that of the error which sampling the rows adds to the two estimates."""
    (before, after), (first, second) = means, means.mean(1)
    gradients: dict[str, Any] = {"before": [1, 0], "after": [0, 1], "difference": [-1, 1]}
    draws = {"before": before, "after": after, "difference": after - before}
    if not contents.family.has_variance:
        first = first or np.nan  # a group with no cases has no ratio
        draws |= {
            "ratio": after / np.where(before > 0, before, np.nan),
            "cases": np.nan_to_num(people) * (before - after),
        }
        gradients |= {"ratio": [-second / first**2, 1 / first], "cases": np.mean(people) * np.array([1, -1])}
    rows = {
        name: summarise_effect(own[:, None], level, contents.record, median=name == "ratio")[:, 0]
        for name, own in draws.items()
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=effect_columns(contents.record))
    table["mcse"] = np.hypot(table["mcse"], [abs(own @ covariance @ own) ** 0.5 for own in gradients.values()])
    table.loc[table["sd"] < 1e-12 * table["estimate"].abs(), ["sd", "mcse"]] = 0  # an observed mean, but for rounding
    if "ratio" in draws:
        table.loc["cases"] *= np.nan if np.isnan(people).any() else 1
        table.loc["fraction"] = table.loc["ratio"]
        mirrored = 1 - table.loc["ratio", ["estimate", "upper", "lower"]].to_numpy()
        table.loc["fraction", ["estimate", "lower", "upper"]] = mirrored
    return table.rename_axis("quantity")


def _located(support: Support, population: Population, is_fitted: bool) -> pd.DataFrame:
    """`Support.locate` for the rows that moved, as changed, under their positions."""
    rows, after = np.flatnonzero(population.moved & (population.weights > 0)), population.after
    if is_fitted and population.changes_only_h:
        return support.locate(after.profiles[rows]).set_axis(rows)
    values = [own[rows] for own in after.term_values]
    return support.locate(after.profiles[rows], after.covariates[rows], values).set_axis(rows)


def _name_of(by: By) -> str | None:
    return by if by is None or isinstance(by, str) else str("group" if by.name is None else by.name)


def _lacks_population(contents: Contents) -> bool:
    survey = contents.record.survey
    return survey is not None and survey.population is None and weights_column(contents) is not None


def _cautions(
    contents: Contents, population: Population, located: pd.DataFrame, is_fitted: bool, error: float
) -> Iterator[str]:
    yield from outside_note(located, "changed row", "The table's column 'outside' gives their share of all the rows.")
    if not len(located):
        yield "The change leaves every row as it is, so its effect is exactly none. Check its units."
    if error > LARGEST_ERROR:
        yield (
            f"The rows differ so much that a sample of them adds an error of {error:.2f} sds to the difference. Its "
            f"interval holds that error. To be rid of it, give fewer rows at a time as {option(data=...)}."
        )
    if is_fitted and _lacks_population(contents) and not contents.family.has_variance:
        yield (
            "This fit was saved by an earlier release, which did not keep the total of the weights, so the cases are "
            f"not counted. Fit it again, or give its table as {option(data=...)}."
        )
    if not is_fitted:
        yield from prediction.new_levels(contents, population.frame, population.before)
        if (name := weights_column(contents)) and not weights_in(contents, population.frame):
            yield f"The new data has no column {quote(name)}, so its rows are not weighted, and each counts once."


def _methods(
    contents: Contents, few: Contents, parts: Sequence[_Averager], error: float, given_levels: bool, is_fitted: bool
) -> Iterator[str]:
    """How the table departs from the mean of `predict`."""
    used, held = (own.record.draws.sigma2.size for own in (few, contents))
    if parts[0].sampled < parts[0].rows:
        yield (
            f"For speed, {used:,} draws were averaged over {parts[0].sampled:,} of the {parts[0].rows:,} rows, "
            f"weighted to match them all. The difference's interval holds the error of that, {error:.2f} sds."
        )
    elif used < held:
        yield f"For speed, {used:,} of the {held:,} draws were used."
    if not (contents.has_baseline or contents.family.has_times):
        yield "The strata's baselines are conditioned away, so each row starts from its observed outcome."
    if not given_levels and (term := integrated(contents)) is not None:
        yield f"The levels of {quote(contents.coding.terms[term].label)} enter by their normal distribution."
    if not is_fitted and contents.record.survey is not None:
        yield "The new data is taken as the population itself. The intervals leave out any error in sampling it."
