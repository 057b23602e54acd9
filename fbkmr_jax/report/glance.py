"""The short summary of a fit, for `print` and for notebooks. It uses only what is already computed."""

from fbkmr_jax.report import formatting, wording
from fbkmr_jax.report.rendering import render
from fbkmr_jax.results.tables import Tables

SHOWN_EXPOSURES = 20


def as_text(fit: Tables) -> str:
    """The overview, the warnings and the PIPs."""
    grid, caption = _pips(fit)
    warnings = [f"Warning: {message}" for message in fit.diagnostics()["warnings"]]
    return "\n".join([*wording.overview(fit.contents), *warnings, "", caption, grid.as_text(), "", _next_steps(fit)])


def as_html(fit: Tables) -> str:
    """The same, as a fragment of HTML."""
    grid, caption = _pips(fit)
    lines, warnings = wording.overview(fit.contents), fit.diagnostics()["warnings"]
    return render("glance.html", lines=lines, warnings=warnings, grid=grid, caption=caption, next=_next_steps(fit))


def _next_steps(fit: Tables) -> str:
    family = fit.contents.family
    scale = f"scale={family.scales[1].name!r}" if len(family.scales) > 1 else ""
    check = ".proportional_hazards(), " if family.has_times else ""
    kinds = dict.fromkeys("lag" if index.is_lagged else "index" for index in fit.contents.coding.indices)
    check += "".join(f".{kind}_effects(), " for kind in kinds)
    return f"Next: .summary(), .overall_effect({scale}), {check}.plot.univariate_response(), .report('report.html')"


def _pips(fit: Tables) -> tuple[formatting.Grid, str]:
    table, caption = fit.pips(), "Posterior inclusion probabilities"
    if not fit.contents.selects:
        caption = wording.NO_SELECTION
    elif len(table) > SHOWN_EXPOSURES:
        caption += f": the highest {SHOWN_EXPOSURES} of {len(table)}"
        table = table.nlargest(SHOWN_EXPOSURES, "pip")
    return formatting.pips(table[:SHOWN_EXPOSURES]), caption
