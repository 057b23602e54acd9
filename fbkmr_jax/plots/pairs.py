"""The heat map of the pairs' interactions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colors

from fbkmr_jax.families.scales import is_ratio
from fbkmr_jax.plots import canvas, heatmaps
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.captions import from_to
from fbkmr_jax.plots.naming import Names


@styled
def heat_map(names: Names, table: pd.DataFrame, change: Sequence[float], level: float, scale: str | None) -> Figure:
    """A triangle of cells for each level of any modifier, with a dot where the interval shows an interaction."""
    named = {*table["exposure1"], *table["exposure2"]}
    shown = pd.Index([name for name in names.contents.coding.exposures if name in named])
    count, blocks, none = len(shown) - 1, names.levels(table), float(is_ratio(scale))
    labels, side = heatmaps.matrix_labels([names(name) for name in shown])
    columns, norm = min(len(blocks), 2), heatmaps.colour_scale(table, scale)
    width, height = side * columns + 1.3, side * -(-len(blocks) // columns) + 0.5
    page, axes = canvas.panels(len(blocks), columns, width, height)
    for panel, (*_, block) in zip(axes, blocks, strict=True):
        earlier, later = np.sort([shown.get_indexer(block[name]) for name in ("exposure1", "exposure2")], axis=0)
        cells, blank = np.full((2, count, count), np.nan)
        cells[later - 1, earlier] = block["estimate"]
        blank[later - 1, earlier] = np.where(block["estimate"].isna(), 1, np.nan)
        panel.imshow(blank, cmap=colors.ListedColormap([heatmaps.MASKED]), interpolation="nearest")
        image = panel.imshow(cells, cmap=canvas.DIVERGING, norm=norm, interpolation="nearest")
        clear = ((block["lower"] > none) | (block["upper"] < none)).to_numpy()
        panel.plot(earlier[clear], later[clear] - 1, "o", color=canvas.INK, markeredgecolor="white", ms=5)
        heatmaps.name_cells(panel, labels[:-1], labels[1:])
        panel.set_title(wrapped(names.level_title(block), 30), loc="left", fontweight="bold", pad=3)
    bar = page.colorbar(image, ax=axes, shrink=0.7, aspect=6 * height)
    bar.set_label(wrapped(names.effect(scale, interaction=True), int(height * 11)))
    bar.ax.tick_params(labelsize=8)
    if is_ratio(scale):
        canvas.plain_log_ticks(bar.ax.yaxis)
    tied = " Grey: quantiles tie." if table["estimate"].isna().any() else ""
    canvas.footnote(
        page,
        f"Each exposure of a pair moves {from_to(names.contents, change)}, with the rest at their medians. Dots: the "
        f"{100 * level:g}% credible interval excludes {none:g}.{tied}",
    )
    return page
