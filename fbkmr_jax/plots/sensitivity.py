"""`Fit.sensitivity` as a figure."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fbkmr_jax.plots import canvas, forests
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.captions import from_to
from fbkmr_jax.plots.naming import Names, drawable

ALL = "All exposures"


@styled
def figure(names: Names, table: pd.DataFrame, change: Sequence[float], level: float, scale: str | None) -> Figure:
    """The effects, and beside them any PIPs, with a marker for each model."""
    models, is_pip = table["model"].unique(), table["quantity"] == "pip"
    effects, pips = table[~is_pip], table[is_pip]
    rows = list(dict.fromkeys(_rows(effects)))
    exposures = [name for name, _ in rows]
    rows.sort(key=lambda row: exposures.index(row[0]))
    # An exposure has one PIP for all levels, on its first row. The modifier's gets a row of its own.
    rows += [(name, None) for name in pips["exposure"].unique() if name not in exposures]
    labels = [wrapped(names.at_level(ALL if name is None else name, at), forests.NAME_WIDTH) for name, at in rows]
    pitch = max(0.1 + 0.1 * len(models), 0.14 * max(label.count("\n") for label in labels) + 0.19)
    count, height = 1 + bool(len(pips)), max(pitch * len(rows), 0.9) + 1.5
    width = canvas.PAGE if len(pips) else canvas.COLUMN
    page, panels = canvas.panels(count, count, width, height, sharey=True, width_ratios=[2, 1][:count])
    keys = {}
    for k, model in enumerate(models):
        shift, own = 0.8 * ((k + 0.5) / len(models) - 0.5), effects[effects["model"] == model]
        at = np.array([rows.index(row) for row in _rows(own)]) + shift
        keys[wrapped(drawable(model), 24)] = forests.intervals(panels[0], at, own, canvas.series(k))
        if len(own := pips[pips["model"] == model]):
            at = np.array([[row[0] for row in rows].index(name) for name in own["exposure"]]) + shift
            panels[1].plot(own["estimate"], at, linestyle="none", clip_on=False, **canvas.series(k))
    for panel in panels:
        forests.lay_rows(panel, labels)
    forests.effect_axis(panels[0], effects, scale)
    panels[0].set_xlabel(wrapped(names.effect(scale), 42))
    for panel in panels[1:]:
        panel.axvline(0.5, color=canvas.GREY, linewidth=0.7, linestyle=":", zorder=1)
        panel.set(xlim=(0, 1), xticks=[0, 0.5, 1], xlabel="Posterior inclusion probability")
    page.legend_above(keys.values(), keys, "Model")
    canvas.footnote(
        page,
        f"All exposures, or one with the others at their medians, {from_to(names.contents, change)}. "
        f"Bars: {100 * level:g}% credible intervals.",
    )
    return page


def _rows(effects: pd.DataFrame) -> list[tuple[str | None, str | None]]:
    """Each effect's exposure (None for all) and level."""
    return [
        (None if row["quantity"] == "overall" else row["exposure"], row.get("level")) for _, row in effects.iterrows()
    ]
