"""Figures of the random effects and smooths."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from fbkmr_jax.plots import canvas, curves, forests, heatmaps
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.naming import Names, drawable
from fbkmr_jax.results.term_effects import axis_column

NAMED_LEVELS, SHOWN_LEVELS = 20, 100
LONGEST_NAME = 22  # characters of a level


@styled
def effects(names: Names, table: pd.DataFrame, level: float) -> Figure:
    """A panel for each term, on a scale of its own."""
    contents, blocks = names.contents, table.groupby("term", sort=False)
    owners = {title: k for k, term in enumerate(contents.coding.terms) for title in term.titles}
    columns, effect = min(2, blocks.ngroups), wrapped(names.effect(None), 34)
    width, height = (canvas.COLUMN, canvas.PAGE)[columns - 1], 3.0 * -(-blocks.ngroups // columns) + 0.45
    page, panels = canvas.panels(blocks.ngroups, columns, width, height)
    notes = []
    for panel, (title, block) in zip(panels, blocks, strict=True):
        term, values = contents.coding.terms[k := owners[str(title)]], contents.rows.term_values[k]
        panel.set_title(wrapped(names(title), 40), loc="left", fontweight="bold", pad=3)
        at = [block[axis_column(name)] for name in term.axes]
        if len(at) == 1:
            canvas.no_effect(panel, None)
            curves.band(panel, at[0], block, False, 0.2, color=canvas.BLUE)
            curves.rug(panel, values[:, 0], at[0])
            panel.set_ylabel(effect)
            notes.append(f"Bands: {100 * level:g}% credible intervals. A smooth averages zero over the fitted rows.")
        elif len(at) == 2:
            _map(page, panel, at, block, effect)
            notes.append("Grey: far from any observation. The colours span at least two typical sds.")
        else:
            _caterpillar(panel, block, f"{effect}, per unit" if ": " in str(title) else effect)
            notes.append(f"Bars: {100 * level:g}% credible intervals.")
        for axis, name in zip((panel.xaxis, panel.yaxis), term.axes if len(at) < 3 else (), strict=False):
            axis.set_label_text(wrapped(names(name), 34))
    canvas.footnote(page, " ".join(dict.fromkeys(notes)))
    return page


def _map(page: Figure, panel: Axes, at: list[pd.Series], block: pd.DataFrame, effect: str) -> None:
    """The table has the cells of an even grid that are near the data."""
    steps = [np.diff(np.unique(values)).min(initial=np.ptp(values) or 1) for values in at]
    cells = [np.rint((values - values.min()) / step).astype(int) for values, step in zip(at, steps, strict=True)]
    x, y = (
        values.min() + step * np.arange(cell.max() + 1) for values, step, cell in zip(at, steps, cells, strict=True)
    )
    z, norm = np.ma.masked_all((len(y), len(x))), heatmaps.colour_scale(block, None)
    z[cells[1], cells[0]] = block["estimate"]
    panel.set_facecolor(heatmaps.MASKED)
    mesh = panel.pcolormesh(x, y, z, cmap=canvas.DIVERGING, norm=norm, shading="nearest", rasterized=True)
    if min(z.shape) > 2:
        panel.contour(x, y, z, 8, colors=canvas.INK, linewidths=0.4, alpha=0.6)
    page.colorbar(mesh, ax=panel, label=effect, pad=0.03).ax.tick_params(labelsize=8)


def _caterpillar(panel: Axes, block: pd.DataFrame, effect: str) -> None:
    """The levels from the highest down. Of many, some at even steps of rank, with the highest and the lowest."""
    count = len(block)
    ranks = np.unique(np.linspace(0, count - 1, min(count, SHOWN_LEVELS)).round().astype(int))
    shown = block.iloc[np.argsort(-block["estimate"].to_numpy(), kind="stable")[ranks]]
    canvas.no_effect(panel, None, vertical=True)
    panel.set_xlabel(effect)
    if count <= NAMED_LEVELS:
        labels = [text if len(text) <= LONGEST_NAME else f"{text[:10]}…{text[-11:]}" for text in shown["level"]]
        forests.lay_rows(panel, list(map(drawable, labels)))
        forests.intervals(panel, ranks, shown, canvas.series(0))
        return
    panel.hlines(ranks + 1, shown["lower"], shown["upper"], color=canvas.SKY, linewidth=0.8)
    panel.plot(shown["estimate"], ranks + 1, "o", color=canvas.BLUE, markersize=1.6)
    some = f"; {len(ranks)} shown" if len(ranks) < count else ""
    panel.set(ylim=(1.02 * count + 1, -0.02 * count), ylabel=f"Rank among {count:,} levels{some}")
    panel.set_yticks([1, *(tick for tick in panel.get_yticks() if count / 10 < tick <= count)])
    panel.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
