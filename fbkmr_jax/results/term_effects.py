"""The table of each random effect and smooth."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError
from fbkmr_jax.model.terms import Grouping, TermColumns
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.estimates import COLUMNS, in_blocks, summarise, tails
from fbkmr_jax.results.level_effects import level_effects
from fbkmr_jax.results.notes import noted
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import fold, listing, quote

FEWEST_DRAWS = 64  # of everything else, given which a large grouping's effects are drawn
FEWEST_EFFECTS = 256  # of each level, over those draws
HELD_DRAWS = 400  # the fewest of a grouping whose effects the fit holds


def axis_column(name: str) -> str:
    """The table's column for a smooth's variable."""
    return f"value[{name}]" if name in ("term", "level", *COLUMNS) else name


def term_effects(contents: Contents, name: str | None, level: float) -> pd.DataFrame:
    tails(level)
    terms = {k: term for k, term in enumerate(contents.coding.terms) if term.has_effects}
    if not terms:
        raise DataError(
            "This fit has no random effect or smooth in its formula. Write one there, as in "
            f"{option(covariates='age + (1 | tract) + s(week)')}. The intercepts of {option('subject')} are not kept."
        )
    titles = {k: list(dict.fromkeys([term.label, *term.titles])) for k, term in terms.items()}
    if not (chosen := [k for k in terms if name is None or fold(str(name)) in map(fold, titles[k])]):
        known = listing(title for own in titles.values() for title in own)
        raise DataError(f"This fit has no term {quote(name)}. It has {known}.")
    parts, notes = [], list[str]()
    for k in chosen:
        part, note = _of_term(contents, k, level)
        is_whole = name is None or fold(str(name)) == fold(terms[k].label)
        parts.append(
            part if is_whole else part[part["term"].isin([t for t in titles[k] if fold(t) == fold(str(name))])]
        )
        notes += note
    table = pd.concat(parts, ignore_index=True)
    return noted(table[[*table.columns.drop(COLUMNS), *COLUMNS]], notes, quietly=True)


def _of_term(contents: Contents, k: int, level: float) -> tuple[pd.DataFrame, list[str]]:
    term, values = contents.coding.terms[k], contents.whole.rows.term_values[k]
    titles, places, columns = term.tabulate(values)
    is_held = contents.record.draws.terms[k].coefficients is not None
    if is_held:
        few = contents.affordable(len(places), HELD_DRAWS)
        estimates, error = _held(few, k, places, columns, level), 1.0
    else:
        assert isinstance(columns, Grouping)
        few = contents.affordable(len(contents.rows.outcome), FEWEST_DRAWS)
        estimates, error = _drawn(few, k, columns, level)
    table = places.rename(columns=axis_column) if term.axes else places
    table = pd.concat([pd.DataFrame({"term": titles}), table, pd.DataFrame(estimates.T, columns=COLUMNS)], axis=1)
    if (count := few.record.draws.sigma2.size) == contents.record.draws.sigma2.size:
        return table, []
    return table, [
        f"For speed, the effects of {quote(term.label)} rest on {count:,} of the draws. That adds a Monte Carlo error "
        f"of about {error / count**0.5:.2f} sds or less to a typical estimate."
    ]


def _held(contents: Contents, k: int, places: pd.DataFrame, columns: TermColumns, level: float) -> np.ndarray:
    """From the fit's own draws of the coefficients. The unpenalised slopes join in, about the rows' mean."""
    draws, values = contents.record.draws.flat(), contents.whole.rows.term_values[k]
    coefficients, free = draws.terms[k].coefficients, dict(_unpenalised(contents, k))
    assert coefficients is not None
    x = places.iloc[:, list(free)].to_numpy(float) - values[:, list(free)].mean(0)
    slopes = draws.beta[:, list(free.values())]
    return in_blocks(
        lambda block: summarise(columns.take(block).times(coefficients) + slopes @ x[block].T, level), len(places)
    )


def _unpenalised(contents: Contents, k: int) -> Iterator[tuple[int, int]]:
    """The positions of a term's variables, and of their slopes among the covariates.

    Of the terms that share a slope, the one with the fewest variables has it, so that the terms add up.
    """
    coding, owners = contents.coding, dict[str, tuple[int, int]]()
    for position, term in sorted(enumerate(coding.terms), key=lambda pair: len(pair[1].variables)):
        for variable, slope in enumerate(term.unpenalised):
            owners.setdefault(slope.expression, (position, variable))
    labels = {factor.expression: factor.label for factor in coding.factors}
    for expression, (position, variable) in owners.items():
        if position == k:
            yield variable, coding.covariates.index(labels[expression])


def _drawn(contents: Contents, k: int, columns: Grouping, level: float) -> tuple[np.ndarray, float]:
    """Also the typical share of an effect's sd that lies between the draws, which more repeats cannot reduce."""
    repeats = -(-FEWEST_EFFECTS // contents.record.draws.sigma2.size)
    estimates, between = np.empty((len(COLUMNS), len(columns.codes))), np.empty(len(columns.codes))
    order = np.argsort(columns.codes, kind="stable")
    ends = np.searchsorted(columns.codes[order], np.arange(columns.levels + 1))
    for batch, effects in level_effects(contents, k, np.arange(columns.levels), repeats):
        own = columns.take(rows := order[ends[batch.start] : ends[batch.stop]])
        draws = np.einsum("sndr,nd->nsr", effects[:, own.codes - batch.start], own.loadings)
        between[rows] = draws.mean(2).std(1)
        estimates[:, rows] = summarise(draws.reshape(len(rows), -1).T, level, stratified=True)
    return estimates, float(np.median(between / estimates[1]))
