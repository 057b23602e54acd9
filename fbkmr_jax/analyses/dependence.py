"""The check for dependence that the model left out: rows that share something, and whose residuals are alike."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from keyword import iskeyword
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.analyses.clustering import Clustering
from fbkmr_jax.analyses.left_out import LEVELS, SMOOTH, Candidate, Groupings, OtherForms, groupings, in_bins, of_levels
from fbkmr_jax.analyses.slope_scores import Pass, SlopeScores, one_pass
from fbkmr_jax.design.expressions import column_expression
from fbkmr_jax.design.frames import Prepared, column_names
from fbkmr_jax.design.outcome import Offset
from fbkmr_jax.design.terms import Smooth
from fbkmr_jax.design.terms.writing import split_terms
from fbkmr_jax.errors import DataError
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.runtime.workers import one_blas_thread
from fbkmr_jax.text.messages import option, phrase
from fbkmr_jax.text.names import quote

RATIO = 1.2  # of the sds, from which a grouping matters
FALSE_ALARM = (0.001, 0.01)  # the p of one column, and of all together
MOST_COLUMNS = 16  # are judged on all the rows. From a wider table they are picked on a sample
SCREENED_ROWS, SCREENING_P = 16_000, 0.05
MOST_NAMED = 5
ORDER, IDENTICAL = "(the rows' order)", "(identical exposures)"


class Dependence(NamedTuple):
    name: str  # a column's, ORDER or IDENTICAL
    ratio: float
    terms: tuple[str, ...]  # each with {0} for the column
    written: str | None = None  # the column as a formula has it, if one can


def find_dependence(contents: Contents, table: Prepared, positions: np.ndarray | None) -> list[Dependence]:
    """What matters, the most first. `table` is the first imputation's, and has the fitted rows at `positions`."""
    assert positions is not None
    with one_blas_thread(), np.errstate(all="ignore"):
        part = contents.by_imputation()[0]
        return dependence_in(part, one_pass(part), table, positions)


def dependence_in(contents: Contents, passed: Pass, table: Prepared, positions: np.ndarray) -> list[Dependence]:
    """As `find_dependence`, given the residuals."""
    everyone, (scores, psu) = np.arange(len(passed.rows)), _within_design(contents, passed)
    candidates = dict(_columns(contents, table, positions[passed.rows]))
    level = min(FALSE_ALARM[0], FALSE_ALARM[1] / (len(candidates) + 2))
    whole, other_forms = Clustering(scores, psu), OtherForms(contents, passed.rows, passed.h)
    if len(candidates) > MOST_COLUMNS:
        candidates = _screened(candidates, scores, psu, other_forms, level)
    candidates[IDENTICAL] = lambda rows: Groupings(of_levels(passed.profile[rows]))
    candidates[ORDER] = lambda rows: Groupings({SMOOTH: in_bins(rows)}, rows)
    labels, others, is_sorted = list[Dependence](), list[Dependence](), False
    for name, candidate in candidates.items():
        if name == ORDER and is_sorted:  # by a column that is named already
            continue
        column = candidate(everyone)
        ratios = _needed_terms(whole, column, level)
        if ratios and (name == IDENTICAL or not other_forms.hold(name, candidate)):
            is_label = name != IDENTICAL and (column.numbers is None or not np.any(column.numbers[:1000] % 1 > 0))
            (labels if is_label else others).append(Dependence(name, max(ratios.values()), tuple(ratios)))
            is_sorted |= any(np.count_nonzero(np.diff(codes)) <= codes.max() for codes in column.codes.values())
    # Equal ratios come from the same groups. A tract's number names them better than its longitude does.
    distinct = {round(each.ratio, 8): each for each in reversed(labels + others)}
    names = column_names(table.frame)
    return [
        each._replace(ratio=round(each.ratio, 2), written=_written(each, names))
        for _, each in sorted(distinct.items(), reverse=True)
    ]


def dependence_warning(found: Sequence[Dependence], contents: Contents) -> list[str]:
    if not found:
        return []
    named = found[:MOST_NAMED]
    alike = ", ".join(f"{_words(each)} ({each.ratio:.2f})" for each in named)
    if len(found) > len(named):
        where = phrase('diagnostics()["dependence"]', shell="diagnostics.csv", r="fit$diagnostics()$dependence")
        alike += f", and {len(found) - len(named)} more in {where}"
    terms = " + ".join(term.format(each.written) for each in named if each.written for term in each.terms)
    remedies = [f"add {terms} to {option('covariates')}"] * bool(terms)
    remedies += [_with_new_column(each) for each in named if not each.written]
    groups = next((each.name for each in named if each.terms == (LEVELS,) and each.written), None)
    robust = f"{option(psu=...)} with a column of the groups" if groups is None else option(psu=groups)
    if "psu" in contents.record.diagnostics.get("design", {}):
        robust += ", if they hold whole PSUs"
    elif not contents.has_baseline:
        robust += ", if they hold whole strata"
    elif any(term.in_subsets for term in contents.coding.terms):
        robust += f" in place of {option('subject')}"
    otherwise = "" if contents.coding.indices else f" Or, for cluster-robust intervals, pass {robust}."
    return [
        f"The rows may not be independent. Both their residuals and their exposures are alike by {alike}. In brackets "
        "is the factor by which allowing for that widens the sd of an exposure's slope. Leave out any of these that is "
        "an effect of the exposures or of the outcome. If any is not, the intervals are too narrow, and an inert "
        f"exposure can get a high PIP: {'; '.join(remedies)}.{otherwise}"
    ]


def formula_name(name: str) -> str:
    """A column as a formula has it."""
    if name.isascii() and name.isidentifier() and not iskeyword(name):
        return name
    return f"`{name}`" if name.isprintable() and "`" not in name else column_expression(name)


def _within_design(contents: Contents, passed: Pass) -> tuple[SlopeScores, np.ndarray | None]:
    """The scores without the differences between a survey's strata, and the rows' PSUs if any holds several."""
    if (survey := contents.record.survey) is None:
        return passed.scores, None
    psu, residual, weights = survey.psu[passed.rows], passed.scores.residual, survey.weights[passed.rows]
    stratum = survey.stratum[psu]
    residual = residual - weights * (np.bincount(stratum, residual) / np.bincount(stratum, weights))[stratum]
    return passed.scores._replace(residual=residual), psu if survey.psus < len(psu) else None


def _columns(contents: Contents, table: Prepared, positions: np.ndarray) -> Iterator[tuple[str, Candidate]]:
    """Those that the model does not hold. One that has only a smooth may still need an effect for each level."""
    coding, design = contents.coding, contents.record.diagnostics.get("design", {})
    smoothed = {name for term in coding.terms if isinstance(term, Smooth) for name in term.reads}
    held = {coding.outcome, coding.time, coding.entry, *coding.kernel_columns, *table.required}
    held |= {name for index in coding.indices for name in index.columns}
    held |= {name for role, name in design.items() if role != "lonely_psu"}
    held |= {name for term in coding.terms if not isinstance(term, Smooth) for name in term.reads}
    held |= {*(coding.strata.reads if coding.strata else ())}
    held |= {*coding.covariate_columns} - smoothed | {*(Offset(*coding.offset).columns if coding.offset else ())}

    def at(column: pd.Series, only_levels: bool, rows: np.ndarray) -> Groupings:
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        found = groupings(values[positions[rows]])
        return Groupings({term: own for term, own in found.codes.items() if term == LEVELS}) if only_levels else found

    for name, column in table.frame.items():
        if str(name) not in held:
            yield str(name), partial(at, column, str(name) in smoothed)


def _screened(
    candidates: dict[str, Candidate], scores: SlopeScores, psu: np.ndarray | None, other_forms: OtherForms, level: float
) -> dict[str, Candidate]:
    """The likeliest. A row's chance of being sampled is its own, or neighbours would never be seen together."""
    count = len(scores.residual)
    wanted = max(SCREENED_ROWS, count * MOST_COLUMNS // len(candidates))
    rows = np.flatnonzero(np.random.default_rng(0).random(count) < wanted / count)
    sample = Clustering(SlopeScores(*(part[rows] for part in scores)), None if psu is None else psu[rows])
    level = level if len(rows) == count else SCREENING_P
    ratios = {name: max(_ratios(sample, own(rows), level).values(), default=1) for name, own in candidates.items()}
    in_order = sorted((name for name in ratios if ratios[name] > 1), key=lambda name: -ratios[name])
    chosen = set(islice((name for name in in_order if not other_forms.hold(name, candidates[name])), MOST_COLUMNS))
    return {name: own for name, own in candidates.items() if name in chosen}


def _ratios(clustering: Clustering, column: Groupings, level: float) -> dict[str, float]:
    """Of the groupings whose residuals differ."""
    return {term: clustering.ratio(codes) for term, codes in column.codes.items() if clustering.p_value(codes) < level}


def _needed_terms(clustering: Clustering, column: Groupings, level: float) -> dict[str, float]:
    """With their ratios. Where both levels and bins matter, a smooth is for levels that are like their neighbours."""
    ratios = {term: ratio for term, ratio in _ratios(clustering, column, level).items() if ratio > RATIO}
    if LEVELS not in ratios:
        return ratios
    levels, ratio = column.codes[LEVELS], ratios.pop(LEVELS)
    smooths = {term: ratios[term] for term in ratios if clustering.is_smooth(levels, column.codes[term])}
    return smooths or {LEVELS: ratio}


def _written(found: Dependence, available: list[str]) -> str | None:
    if found.name not in available:
        return None
    name = formula_name(found.name)
    try:
        terms = [split_terms(term.format(name), available)[1] for term in found.terms]
    except (DataError, ValueError):
        return None
    return name if all([term.reads for term in own] == [[found.name]] for own in terms) else None


def _words(found: Dependence) -> str:
    return found.name[1:-1] if found.name in (ORDER, IDENTICAL) else quote(found.name)


def _with_new_column(found: Dependence) -> str:
    making, name = {
        ORDER: ("number the rows in a column 'position'", "position"),
        IDENTICAL: ("number the sets of identical exposures in a column 'group'", "group"),
    }.get(found.name, (f"rename {quote(found.name)} to 'shared'", "shared"))
    return f"{making}, and add {' + '.join(term.format(name) for term in found.terms)} to {option('covariates')}"
