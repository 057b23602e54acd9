"""Natural direct and indirect effects, from a fit of the mediator and one of the outcome (Devick et al. 2022).

With a* the exposures before and a after, direct = Y(a, M(a*)) - Y(a*, M(a*)) and indirect = Y(a, M(a)) - Y(a, M(a*)).
The covariates' part of Y cancels from both, so Y is h of the outcome's fit, averaged over the mediator's distribution.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from fbkmr_jax.analyses.mixing import thinned
from fbkmr_jax.errors import FitWarning
from fbkmr_jax.results.contents import Contents, Quantiles
from fbkmr_jax.results.effects import DECILES, QUARTILES, within
from fbkmr_jax.results.estimates import effect_columns, in_blocks, summarise_effect
from fbkmr_jax.results.modifier import for_each_level
from fbkmr_jax.results.notes import noted, outside_note
from fbkmr_jax.results.predictor import adjustment, mean_adjustment
from fbkmr_jax.results.profiles import ends, positions, tie_note
from fbkmr_jax.results.support import Support
from fbkmr_jax.results.terms import TermsAt
from fbkmr_jax.text.messages import spell

EFFECTS = ("direct", "indirect", "total", "controlled_direct")
AVERAGED_ROWS = 2000
POINTS_AN_SD = 10  # of the mediator, on the grid over which it is integrated
MOST_POINTS = 2000
TAIL = 5.0  # sds of the noise


class Pair(NamedTuple):
    """The two fits, with as many draws each. The mediator is the last of the outcome's exposures."""

    outcome: Contents
    mediator: Contents


def paired(outcome: Contents, mediator: Contents) -> Pair:
    """The fits are independent given the data, so any draws of one imputation may be paired."""
    length = min(fit.record.draws.sigma2.shape[1] for fit in (outcome, mediator))
    return Pair(*(fit._replace(record=thinned(fit.record, length)) for fit in (outcome, mediator)))


def effect_table(pair: Pair, change: Quantiles, exposures: Sequence[str] | None, level: float) -> pd.DataFrame:
    profiles, notes = moved_profiles(pair.mediator, change, exposures)
    record = pair.outcome.record

    def block(outcome: Contents) -> pd.DataFrame:
        columns = summarise_effect(effect_draws(outcome, pair.mediator, profiles), level, record, median=False)
        if notes and (profiles[0] == profiles[1]).all():  # a zero would pass for a finding
            columns[:] = np.nan
        return pd.DataFrame(columns.T, pd.Index(EFFECTS, name="effect"), effect_columns(record))

    table = for_each_level(pair.outcome, block)
    for note in notes:
        warnings.warn(FitWarning(note), stacklevel=3)
    table.attrs["notes"] = [spell(note) for note in notes]
    support = Support(pair.mediator)
    located = pd.concat([support.locate(seen.at_level(profiles)) for seen in pair.mediator.by_level()])
    usual = within(DECILES if exposures is None else QUARTILES, change)
    return noted(table, outside_note(located, which="Choose quantiles nearer the median."), quietly=usual)


def draw_table(pair: Pair, change: Quantiles, exposures: Sequence[str] | None) -> pd.DataFrame:
    profiles = moved_profiles(pair.mediator, change, exposures)[0]
    return for_each_level(
        pair.outcome, lambda outcome: pd.DataFrame(effect_draws(outcome, pair.mediator, profiles), columns=EFFECTS)
    )


def moved_profiles(
    mediator: Contents, change: Quantiles, exposures: Sequence[str] | None
) -> tuple[np.ndarray, list[str]]:
    """The exposures before and after, (2, exposures), and a note if ties keep some still."""
    values, tied = ends(mediator, "change", change)
    moved = np.isin(np.arange(len(tied)), positions(mediator, exposures))
    notes = tie_note(mediator, "change", change, tied & moved, "those exposures do not move")
    return np.where(moved, values, mediator.quantiles([0.5])), notes


def effect_draws(outcome: Contents, mediator: Contents, profiles: np.ndarray) -> np.ndarray:
    """The EFFECTS, (draws, 4), of moving between two profiles of the exposures."""
    mediator = mediator._replace(level=outcome.level)
    draws = mediator.record.draws.flat()
    sd = np.sqrt(draws.sigma2 + TermsAt.without_coefficients(mediator).mean_variance())  # of a new person's mediator
    offsets, weights = _covariate_parts(mediator)
    centres = mediator.surface_at(profiles).T
    low = (centres + offsets.min(1) - TAIL * sd).min()
    high = (centres + offsets.max(1) + TAIL * sd).max()
    points = min(MOST_POINTS, int(POINTS_AN_SD * (high - low) / mediator.rows.outcome.std()) + 2)
    grid = np.linspace(low, high, next_fast_len(points, real=True))
    before, after = (_masses(grid, centre[:, None] + offsets, weights, sd) for centre in centres)

    def h(profile: np.ndarray, values: np.ndarray) -> np.ndarray:
        rows = np.column_stack([np.tile(profile, (len(values), 1)), values])
        return in_blocks(lambda block: outcome.surface_at(rows[block]), len(rows))

    values = np.append(grid, outcome.quantiles(0.5)[-1])
    unexposed, exposed = (h(profile, values) for profile in profiles)
    direct = ((exposed - unexposed)[:, :-1] * before).sum(1)
    indirect = (exposed[:, :-1] * (after - before)).sum(1)
    return np.column_stack([direct, indirect, direct + indirect, (exposed - unexposed)[:, -1]])


def _covariate_parts(mediator: Contents) -> tuple[np.ndarray, np.ndarray]:
    """x'beta with the terms, (draws, rows), at each draw's own imputation's rows, and their shares of the whole."""
    offsets, shares = [], []
    for part in mediator.by_imputation():
        weights = part.averaging_weights()
        # Equal steps through the rows' weight, in the order of x'beta: with few rows, each counts by its weight.
        order = np.argsort(mean_adjustment(part), kind="stable")
        if len(order) > AVERAGED_ROWS:
            steps = (np.arange(AVERAGED_ROWS) + 0.5) / AVERAGED_ROWS * weights.sum()
            order, weights = order[np.searchsorted(np.cumsum(weights[order]), steps)], np.ones(len(order))
        offsets.append(adjustment(part, order)(slice(None)))
        shares.append(np.broadcast_to(weights[order] / weights[order].sum(), offsets[-1].shape))
    return np.vstack(offsets), np.vstack(shares)


def _masses(grid: np.ndarray, means: np.ndarray, weights: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Each draw's mixture of normals, with means and weights (draws, rows), as masses (draws, points) on a grid."""
    step, size = grid[1] - grid[0], len(grid)
    cell, rest = np.divmod((means - grid[0]) / step, 1)
    cell = np.minimum(cell.astype(int), size - 2) + size * np.arange(len(means))[:, None]
    total = size * len(means)
    binned = np.bincount(cell.ravel(), (weights * (1 - rest)).ravel(), total)
    binned += np.bincount(cell.ravel() + 1, (weights * rest).ravel(), total)
    # Sharing a mean between two points has already added some of the variance.
    variance = np.maximum(sd**2 - step**2 * (weights * rest * (1 - rest)).sum(1), 0)
    smoothing = np.exp(-2 * np.pi**2 * variance[:, None] * rfftfreq(size, step) ** 2)
    return irfft(rfft(binned.reshape(-1, size)) * smoothing, size)
