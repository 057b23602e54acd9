"""The figures that only a time to an event has."""

import pandas as pd

from fbkmr_jax.plots import canvas, forests
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.captions import outcome_name
from fbkmr_jax.plots.naming import Names, drawable


@styled
def curves(names: Names, table: pd.DataFrame, level: float, title: str) -> Figure:
    """A curve in its band for each profile. `title` heads the legend."""
    coding = names.contents.coding
    page, (panel,) = canvas.panels(1, 1, canvas.COLUMN, 3.7)
    lines, labels = [], []
    for k, (profile, curve) in enumerate(table.groupby("profile", sort=False)):
        curve, colour = curve.sort_values("time"), canvas.series(k)["color"]
        panel.fill_between(curve["time"], curve["lower"], curve["upper"], color=colour, alpha=0.15, linewidth=0)
        look = canvas.series(k) if len(curve) < 10 else {"color": colour}
        lines += panel.plot(curve["time"], curve["estimate"], ls=canvas.DASHES[k % len(canvas.DASHES)], **look)
        labels.append(wrapped(drawable(str(profile)), 28))
    page.legend_above(lines, labels, title)
    event = drawable(outcome_name(names.contents, names(coding.outcome)))
    panel.set(xlabel=wrapped(names(coding.time), 55), ylabel="Share free of the event\n" + wrapped(f"({event})", 34))
    start = "" if coding.entry is None else ", among those free of the event at the earliest entry"
    canvas.footnote(page, f"Averaged over the observed covariates{start}. Bands: {100 * level:g}% credible intervals.")
    return page


@styled
def trends(names: Names, table: pd.DataFrame) -> Figure:
    """`Fit.proportional_hazards`. The terms' units differ, so each is shown over its sd."""
    page, panel = forests.row_panel([names.parameter(term) for term in table.index], 0.22, stripes=False)
    panel.axvspan(-1.96, 1.96, color=canvas.FAINT)
    canvas.no_effect(panel, None, vertical=True)
    panel.plot(table["trend"] / table["sd"], range(len(table)), "o", color=canvas.BLUE)
    panel.set_xlabel("Trend over time, in standard errors")
    canvas.footnote(page, "If the hazards are proportional, about 95% lie in the grey band.")
    return page
