"""A scenario's figure."""

import numpy as np
import pandas as pd

from fbkmr_jax.plots import canvas, captions, forests
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.naming import Names, drawable


@styled
def figure(names: Names, table: pd.DataFrame, level: float) -> Figure:
    """The mean outcome before and after, their difference, and any cases avoided, with a row for each group."""
    asked, difference = table.attrs["scenario"], table.loc[["difference"]]
    groups = [wrapped(drawable(group), forests.NAME_WIDTH) for group in difference.get("level", ["All rows"])]
    counts = "cases" in table.index and bool(table.loc[["cases"], "estimate"].notna().any())
    pitch = max(0.36, canvas.LINE * max(len(group.splitlines()) for group in groups) + 0.05)
    page, axes = canvas.panels(2 + counts, 2 + counts, canvas.PAGE, max(pitch * len(groups), 0.8) + 1.6)
    at, keys = np.arange(len(groups)), {}
    for k, name in enumerate(("before", "after")):
        keys[name.title()] = forests.intervals(axes[0], at + 0.36 * (k - 0.5), table.loc[[name]], canvas.series(k))
    mean = captions.mean_name(names.contents, asked["time"], names(names.contents.coding.outcome))
    axes[0].set_xlabel(wrapped(drawable(mean), 32))
    titles = {"difference": "Difference, after less before", "cases": "Cases avoided"}
    for panel, (name, title) in zip(axes[1:], titles.items(), strict=False):
        forests.intervals(panel, at, table.loc[[name]], {"color": canvas.INK, "marker": "D"})
        forests.effect_axis(panel, table.loc[[name]], None)
        panel.set_xlabel(title)
    for k, panel in enumerate(axes):
        forests.lay_rows(panel, [""] * len(groups) if k else groups)
        panel.locator_params(axis="x", nbins=3)
        panel.xaxis.set_major_formatter(_tick)
    axes[0].set_ylabel(wrapped(names(asked["by"] or ""), 14))
    page.legend_above(keys.values(), keys)
    outside = np.average(difference["outside"], weights=difference["rows"])
    beyond = f" {100 * outside:.2g}% of the rows are moved outside the data." if outside else ""
    canvas.footnote(page, f"{drawable(asked['change'])}. Bars: {100 * level:g}% credible intervals.{beyond}")
    return page


def _tick(value: float, _: float) -> str:
    text = f"{value / 1e6:,.10g} million" if abs(value) >= 1e6 else f"{round(value, 12):z,.10g}"
    return text.replace("-", "\N{MINUS SIGN}")
