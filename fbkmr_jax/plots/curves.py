"""Figures of the outcome against the level of the exposures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.plots import canvas
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.captions import percentile
from fbkmr_jax.plots.layout import Layout
from fbkmr_jax.plots.naming import Names

RUG_MARKS = 300


@styled
def overall_effect(
    names: Names, table: pd.DataFrame, reference: float, moved: Sequence[str] | None, level: float, scale: str | None
) -> Figure:
    """The effect of the whole mixture, or of the exposures `moved`, at each quantile."""
    page, (panel,) = canvas.panels(1, 1, canvas.COLUMN, 3.3)
    canvas.no_effect(panel, scale)
    blocks, keys = names.levels(table), {}
    for code, label, block in blocks:
        at, look = 100 * block["quantile"] + 3.6 * ((code + 0.5) / len(blocks) - 0.5), canvas.series(code)
        panel.vlines(at, block["lower"], block["upper"], color=look["color"], linewidth=1.1)
        keys[label] = panel.plot(at, block["estimate"], linestyle="none", **look)[0]
        if "unmoved" in block:
            stuck = block["unmoved"] != ""
            panel.plot(at[stuck], block["estimate"][stuck], linestyle="none", markerfacecolor="white", **look)
    canvas.level_legend(page, keys, names(names.contents.coding.modifier.name))
    which = "all exposures" if moved is None else ", ".join(map(names, moved))
    panel.set(xlabel=wrapped(f"Percentile of {which}", 55), ylabel=wrapped(names.effect(scale), 38))
    against = f"Against all exposures at their {percentile(reference)} percentile."
    if "unmoved" in table:
        still = [
            name for name in moved or names.contents.coding.exposures if _ever_unmoved(table, name, names, reference)
        ]
        against += f" Open or missing points: ties keep some exposures still ({', '.join(map(names, still))})."
    canvas.footnote(page, f"{against} Bars: {100 * level:g}% credible intervals.")
    return page


@styled
def univariate_response(names: Names, table: pd.DataFrame, scale: str | None, note: str) -> Figure:
    """A panel for each exposure, all on one vertical scale."""
    curves = table.groupby("exposure", sort=False)
    height, margin = 1.9 if curves.ngroups <= 9 else 1.5, 0.6 + 0.5 * bool(names.level_title(table))
    words = [[axis_name(names, exposure)] for exposure, _ in curves]
    (page, axes), keys = canvas.small_multiples(words, height, margin, sharey=True), {}
    for panel, (exposure, curve) in zip(axes, curves, strict=True):
        canvas.no_effect(panel, scale)
        for code, label, block in names.levels(curve):
            look = {"color": canvas.series(code)["color"], "ls": canvas.DASHES[code % len(canvas.DASHES)]}
            keys[label] = band(panel, block["value"], block, bool(names.two_values(exposure)), 0.2, **look)
        _exposure_axis(panel, names, exposure, curve["value"])
    canvas.level_legend(page, keys, names(names.contents.coding.modifier.name))
    effect_title(page, names, scale)
    canvas.footnote(page, note)
    return page


@styled
def slices(names: Names, table: pd.DataFrame, scale: str | None, note: str) -> Figure:
    """A panel for each pair: the first exposure's curve at some quantiles of the second."""
    pairs = by_pair(table)
    words = [
        (wrapped(f"By {names(second)}, {names.level_title(pair)}".removesuffix(", "), 28), axis_name(names, first))
        for (first, second, *_), pair in pairs
    ]
    page, axes = canvas.small_multiples(words, 2.0, margin=1.2, sharey=True)
    page.set_layout_engine(Layout(hspace=0.08))  # so that a title is not read with the panel above
    keys: dict[str, Line2D] = {}
    for panel, (title, _), ((first, *_), pair) in zip(axes, words, pairs, strict=True):
        canvas.no_effect(panel, scale)
        for k, (quantile, curve) in enumerate(pair.groupby("quantile2")):
            colour, dashes = canvas.series(k)["color"], canvas.DASHES[k % len(canvas.DASHES)]
            apart = bool(names.two_values(first))
            keys[percentile(quantile)] = band(panel, curve["value1"], curve, apart, 0.1, color=colour, ls=dashes)
        panel.set_title(title, loc="left", fontweight="bold", pad=3)
        _exposure_axis(panel, names, first, pair["value1"])
    page.legend_above(keys.values(), keys, "Percentile of the second exposure", 5)
    effect_title(page, names, scale)
    canvas.footnote(page, note)
    return page


def axis_name(names: Names, exposure: object) -> str:
    """An exposure's name on the axis of a small panel."""
    return wrapped(names(exposure), 24)


def by_pair(table: pd.DataFrame) -> Any:
    """A bivariate response in groups: one for each pair, at each level of any modifier."""
    pair = table.groupby(["exposure1", "exposure2"], sort=False).ngroup()
    keys = [key for key in ("exposure1", "exposure2", "level") if key in table]
    return table.iloc[np.argsort(pair.to_numpy(), kind="stable")].groupby(keys, sort=False)


def band(panel: Axes, at: pd.Series, curve: pd.DataFrame, apart: bool, alpha: float, **look: Any) -> Line2D:
    """A line in its band, or points with bars if nothing lies between them."""
    if apart:
        panel.vlines(at, curve["lower"], curve["upper"], color=look["color"], linewidth=1.1)
        return panel.plot(at, curve["estimate"], "o", color=look["color"])[0]
    panel.fill_between(at, curve["lower"], curve["upper"], color=look["color"], alpha=alpha, linewidth=0)
    return panel.plot(at, curve["estimate"], **look)[0]


def _exposure_axis(panel: Axes, names: Names, exposure: str, values: pd.Series) -> None:
    """The exposure in its own units, with a rug of its observed values."""
    if names.logged(exposure):
        canvas.log_axis(panel.xaxis)
    panel.set_xlabel(axis_name(names, exposure))
    if two := names.two_values(exposure):
        canvas.named_ticks(panel.xaxis, two)
        panel.margins(x=0.4, y=0.08)
        return
    contents = names.contents
    rug(panel, contents.whole.rows.exposures[:, contents.coding.exposures.index(exposure)], values)


def rug(panel: Axes, observed: np.ndarray, values: pd.Series) -> None:
    """Marks at the observed values that lie within the span of those drawn."""
    marks = np.sort(observed)[evenly(RUG_MARKS, len(observed))]
    marks = marks[(marks >= values.min()) & (marks <= values.max())]
    panel.plot(
        marks, np.full(len(marks), 0.02), "|", transform=panel.get_xaxis_transform(), scaley=False,
        color=canvas.INK, alpha=0.35, markersize=5, markeredgewidth=0.5, label="rug",
    )  # fmt: skip
    panel.margins(x=0.02, y=0.08)


def _ever_unmoved(table: pd.DataFrame, exposure: str, names: Names, reference: float) -> bool:
    base = names.contents.quantiles(reference)[names.contents.coding.exposures.index(exposure)]
    return bool(((table[f"value[{exposure}]"] == base) & (table["quantile"] != reference)).any())


def effect_title(page: Figure, names: Names, scale: str | None) -> None:
    title = wrapped(names.effect(scale), int(page.get_figheight() * 11))
    if page.axes[0].get_gridspec().nrows == 1:  # type: ignore[union-attr]
        page.axes[0].set_ylabel(title)
    else:
        page.supylabel(title)
