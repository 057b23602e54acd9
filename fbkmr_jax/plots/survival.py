"""The figures that only a time to an event has."""

import pandas as pd

from fbkmr_jax.plots import canvas, forests
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.captions import outcome_name
from fbkmr_jax.plots.naming import Names, drawable


@styled
def curves(names: Names, table: pd.DataFrame, level: float, title: str) -> Figure:
    """A curve in its band for each profile, in a panel for each stratum. `title` heads the legend."""
    coding = names.contents.coding
    if coding.strata is not None and len(table):
        by = ":".join(factor.label for factor in coding.strata.factors)
        blocks = [(wrapped(drawable(f"{by} = {name}"), 24), own) for name, own in table.groupby("stratum", sort=False)]
        page, panels = canvas.small_multiples([[name, ""] for name, _ in blocks], 2.1, 1.3, sharey=True)
    else:
        blocks, (page, panels) = [("", table)], canvas.panels(1, 1, canvas.COLUMN, 3.7)
    order, lines = {profile: k for k, profile in enumerate(table["profile"].unique())}, {}
    for panel, (name, block) in zip(panels, blocks, strict=True):
        for profile, curve in block.groupby("profile", sort=False):
            k = order[profile]
            curve, colour = curve.sort_values("time"), canvas.series(k)["color"]
            panel.fill_between(curve["time"], curve["lower"], curve["upper"], color=colour, alpha=0.15, linewidth=0)
            look = canvas.series(k) if len(curve) < 10 else {"color": colour}
            dashes = canvas.DASHES[k % len(canvas.DASHES)]
            (lines[profile],) = panel.plot(curve["time"], curve["estimate"], ls=dashes, **look)
        panel.set(title=name, xlabel=wrapped(names(coding.time), 55 if len(panels) == 1 else 24))
    page.legend_above(lines.values(), [wrapped(drawable(str(profile)), 28) for profile in lines], title)
    event = drawable(outcome_name(names.contents, names(coding.outcome)))
    for panel in panels[:: panels[0].get_gridspec().ncols]:  # type: ignore[union-attr]
        panel.set_ylabel("Share free of the event\n" + wrapped(f"({event})", 34 if len(panels) == 1 else 24))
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
