"""h and the mean outcome, at new rows and at the fitted ones."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from fbkmr_jax.design.coding import Profiles
from fbkmr_jax.design.frames import Data, as_frame, column_names
from fbkmr_jax.design.indices import with_histories
from fbkmr_jax.families.family import Noise
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.results.contents import Contents, Positions
from fbkmr_jax.results.estimates import COLUMNS, estimate_table, in_blocks, summarise, tails
from fbkmr_jax.results.level_effects import integrated, level_effects, rows_behind
from fbkmr_jax.results.notes import noted, warn
from fbkmr_jax.results.predictor import Blocks, Inputs, before_terms, h_blocks, mean_adjustment
from fbkmr_jax.results.terms import TermsAt, grouping_at
from fbkmr_jax.text.names import counted, find_name, listing, quote

# The fewest draws to which very many rows may thin a fit with terms. A residual needs only their mean.
PREDICTION_DRAWS, RESIDUAL_DRAWS = 256, 32
RESIDUAL_ROWS = 100  # such a fit's residuals are accurate enough for a mean of so many

# From draws (draws, rows) of the predictor, and of the variance of the terms that are averaged over, to (k, rows).
Summary = Callable[[np.ndarray, np.ndarray], np.ndarray]


def h(contents: Contents, profiles: Profiles, level: float) -> pd.DataFrame:
    exposures = contents.coding.exposure_matrix(profiles)
    table = estimate_table(_whole_h(contents, exposures), len(exposures), level)
    return noted(indexed_like(profiles, table), contents.levels_note())


def h_draws(contents: Contents, profiles: Profiles) -> np.ndarray:
    exposures = contents.coding.exposure_matrix(profiles)
    return in_blocks(_whole_h(contents, exposures), len(exposures))


def with_full_histories(contents: Contents, data: Data) -> Data:
    """New data with the lags that its own series gives, less the rows that lack some."""
    if not any(index.order for index in contents.coding.indices):
        return data
    frame, lacking = with_histories(as_frame(data), contents.coding.indices)
    if lacking.any() and not lacking.all():
        warn([f"{lacking.sum():,} of the new data's {len(frame):,} rows lack some of their lags, and are left out."])
    return data if lacking.all() else frame[~lacking]


def predict(contents: Contents, data: Data, level: float) -> pd.DataFrame:
    frame, family = as_frame(data), contents.family
    tails(level)
    if not family.has_times:  # whose prediction is a ratio in any case
        contents.require_baseline("A prediction")
    inputs = Inputs.new(contents, frame)
    few = affordable(contents, inputs, PREDICTION_DRAWS)
    origin = 0 if family.has_level else _average_row(few)[:, None]  # without a level, the prediction is a ratio

    def summary(eta: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return summarise(family.mean(eta - origin, spread), level, median=not family.has_level)

    table = indexed_like(data, pd.DataFrame(over_rows(few, inputs, summary).T, columns=COLUMNS))
    if (count := few.record.draws.sigma2.size) < contents.record.draws.sigma2.size:
        note = (
            f"The levels' effects rest on so many fitted rows that {count:,} draws were used. They add a Monte Carlo "
            f"error of up to {count**-0.5:.2f} sds to each estimate. Predict for fewer levels at a time to use more."
        )
        noted(table, [note], quietly=True)
    return noted(table, [*new_levels(contents, frame, inputs), *contents.levels_note()])


def mean_parts(contents: Contents, positions: Positions = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """The posterior means of h, and of x'beta with the terms that have coefficients, at some fitted rows."""
    profiles = contents.profiles(positions)
    h = in_blocks(h_blocks(contents, profiles, mean_only=True), len(profiles))[0]
    return h, mean_adjustment(contents, positions)


def residuals(contents: Contents, positions: Positions = slice(None), given_levels: bool = True) -> pd.DataFrame:
    """The fitted rows at these positions, averaged over any imputations.

    Without `given_levels`, a grouping that was integrated out is averaged over, and its rows' residuals are correlated.
    """
    if contents.record.imputations > 1:
        tables = [residuals(part, positions, given_levels) for part in contents.by_imputation()]
        return pd.DataFrame(np.mean(tables, axis=0), tables[0].index, tables[0].columns)
    outcome, family, observed, more = contents.rows.outcome[positions], contents.family, contents.observed, {}
    if not family.has_level:
        eta = np.add(*mean_parts(contents))
        fitted = family.expected(eta + observed.offset, observed)[positions]
        more["predictor"] = eta[positions] - np.average(eta, weights=observed.weight)
    elif family.has_variance and not (given_levels and integrated(contents) is not None):
        fitted = np.add(*mean_parts(contents, positions))
    else:
        inputs, finest = Inputs.fitted(contents, positions), np.inf
        if any(term.has_effects for term in contents.coding.terms):
            contents = affordable(contents, inputs, RESIDUAL_DRAWS).affordable(len(outcome), RESIDUAL_DRAWS)
            finest = RESIDUAL_ROWS
        fitted = over_rows(contents, inputs, lambda *draws: family.mean(*draws).mean(0), given_levels, finest)
    return pd.DataFrame({"fitted": fitted, "residual": outcome - fitted, **more}, contents.row_labels[positions])


def predictor_draws(contents: Contents, positions: np.ndarray, given_levels: bool = True) -> np.ndarray:
    """Draws (draws, rows) of the linear predictor at some fitted rows, without the terms that are averaged over."""
    return over_rows(contents, Inputs.fitted(contents, positions), lambda eta, _: eta, given_levels)


def replicate(contents: Contents, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Posterior predictive draws (draws, rows) of the outcome at some fitted rows: in their levels, of new subjects."""
    eta = predictor_draws(contents, positions) + TermsAt.without_effects(contents, positions).draw_others(rng)
    return contents.family.draw(eta, Noise.of(contents.record.draws.flat()), rng)


def indexed_like(source: Profiles, table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(source.index) if isinstance(source, pd.DataFrame) and len(source) == len(table) else table


def _whole_h(contents: Contents, profiles: np.ndarray) -> Blocks:
    """A level's constant may lie in the kernel's part or in its dummy's coefficient, so h is their sum."""
    blocks, shifts = h_blocks(contents, profiles), contents.level_shifts()
    return lambda block: blocks(block) + shifts[:, contents.coding.modifier.codes_in(profiles[block])]


def affordable(contents: Contents, inputs: Inputs, fewest: int) -> Contents:
    """With as many draws as the fitted rows behind these rows' effects allow."""
    if (term := integrated(contents)) is None:
        return contents
    levels = grouping_at(contents, term, inputs.term_values[term]).codes
    return contents.affordable(len(rows_behind(contents, term, levels)), fewest)


def over_rows(
    contents: Contents, inputs: Inputs, summary: Summary, given_levels: bool = True, finest: float = np.inf
) -> np.ndarray:
    fixed, terms = before_terms(contents, inputs, finest), TermsAt.at(contents, inputs.term_values)

    def over(rows: np.ndarray, terms: TermsAt) -> np.ndarray:
        def of_block(block: slice) -> np.ndarray:
            return summary(fixed(rows[block]) + terms.known(block), terms.variance(block))

        return in_blocks(of_block, len(rows))

    if not given_levels or (term := integrated(contents)) is None:
        return over(np.arange(len(inputs.offset)), terms)
    # The rows are taken level by level, so that each level's effects are drawn once and few are held at a time.
    codes = grouping_at(contents, term, inputs.term_values[term]).codes
    order, levels = np.argsort(codes, kind="stable"), np.unique(codes[codes >= 0])
    ends = np.append(np.searchsorted(codes[order], levels), len(codes))
    parts = [over(order[: ends[0]], terms.take(order[: ends[0]]))] if ends[0] else []
    for batch, effects in level_effects(contents, term, levels) if len(levels) else ():
        rows = order[ends[batch.start] : ends[batch.stop]]
        parts.append(over(rows, terms.take(rows).given(term, levels[batch], effects)))
    return np.concatenate(parts, axis=-1)[..., np.argsort(order)]


def _average_row(contents: Contents) -> np.ndarray:
    """(draws,): x'beta with the terms, averaged over the fitted rows."""
    whole = contents.whole
    x = np.average(whole.rows.covariates, 0, whole.weights)
    return whole.record.draws.flat().beta @ x + TermsAt.fitted(whole).average(whole.weights)


def new_levels(contents: Contents, frame: pd.DataFrame, inputs: Inputs) -> Iterator[str]:
    """A note for each grouping whose effect some rows go without."""
    how = "averages over the levels" if contents.family.has_level else "is for a level with no effect of its own"
    for term, values in zip(contents.coding.terms, inputs.term_values, strict=True):
        if not term.has_effects or not isinstance(term.columns(values[:1]), Grouping):
            continue
        if absent := [name for name in term.reads if find_name(name, column_names(frame)) is None]:
            fault = f"The new data has no column {listing(absent)}, so each row is taken to be of a new level"
        elif count := int((term.columns(values).codes < 0).sum()):
            fault = f"{count:,} of {counted(len(values), 'row')} {'is' if count == 1 else 'are'} of a new level"
        else:
            continue
        yield (
            f"{fault} of {quote(term.label)}. Its prediction {how}, and its interval leaves out how they differ. A row "
            "of a fitted level gets that level's own effect."
        )
