"""Figures of the effects of lags, and of an index's columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker

from fbkmr_jax.design.indices import Index
from fbkmr_jax.plots import canvas, curves, forests
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.captions import exclusion_note, percentile
from fbkmr_jax.plots.naming import Names

FEW_LAGS = 8  # up to so many are drawn as points


@styled
def lags(names: Names, table: pd.DataFrame, change: Sequence[float], level: float, scale: str | None) -> Figure:
    """A panel for each exposure, all on one vertical scale."""
    blocks, indices = table.groupby("exposure", sort=False), {own.name: own for own in names.contents.coding.indices}
    titles = [wrapped(names(exposure), 24) for exposure, _ in blocks]
    margin = 0.9 + 0.5 * bool(names.level_title(table))
    (page, axes), keys = canvas.small_multiples([(title, "Lag") for title in titles], 1.9, margin, sharey=True), {}
    for panel, title, (exposure, block) in zip(axes, titles, blocks, strict=True):
        canvas.no_effect(panel, scale)
        (at, label), levels = lag_axis(indices[str(exposure)]), names.levels(block)
        for code, name, own in levels:
            look = {"color": canvas.series(code)["color"], "ls": canvas.DASHES[code % len(canvas.DASHES)]}
            beside = (len(at) <= FEW_LAGS) * 0.4 * ((code + 0.5) / len(levels) - 0.5)
            keys[name] = curves.band(panel, pd.Series(at + beside), own, len(at) <= FEW_LAGS, 0.2, **look)
        panel.set_title(title, loc="left", fontweight="bold", pad=3)
        panel.set_xlabel(label)
        panel.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    canvas.level_legend(page, keys, names(names.contents.coding.modifier.name))
    curves.effect_title(page, names, scale)
    canvas.footnote(page, _note(names, "One lag", change, level))
    return page


@styled
def named_rows(names: Names, table: pd.DataFrame, change: Sequence[float], level: float, scale: str | None) -> Figure:
    """A row for each window of lags, or each column of an index."""
    column = "lag" if "lag" in table else "column"
    table = table.iloc[np.argsort(table.groupby(["exposure", column], sort=False).ngroup().to_numpy(), kind="stable")]
    labels = [
        names.at_level(f"{names(row['exposure'])}: {names(row[column])}", row.get("level"))
        for _, row in table.iterrows()
    ]
    page, panel = forests.row_panel(labels, 0.22)
    forests.effect_axis(panel, table, scale)
    forests.intervals(panel, np.arange(len(table)), table, canvas.series(0))
    panel.set_xlabel(wrapped(names.effect(scale), 45))
    canvas.footnote(page, _note(names, "One window of lags" if column == "lag" else "One column", change, level))
    return page


def lag_axis(index: Index) -> tuple[np.ndarray, str]:
    """Each lag's place on an axis, which is the number in its name if those run evenly; and the axis's title."""
    if index.order is not None:
        return np.arange(len(index.columns)), "Lag"
    numbers = pd.to_numeric(pd.Series(index.columns).str.extract(r"(\d{1,9})\D*$")[0]).to_numpy()
    if np.isfinite(numbers).all() and len(steps := np.unique(np.diff(numbers))) == 1 and steps[0]:
        return numbers, "Lag, by its column's number"
    return np.arange(len(index.columns)), "Lag, by its position from 0"


def _note(names: Names, what: str, change: Sequence[float], level: float) -> str:
    return (
        f"{what} moves from the {percentile(change[0])} to the {percentile(change[1])} percentile, with all else at "
        f"the median. {100 * level:g}% credible intervals.{exclusion_note(names.contents)}"
    )
