"""Figures for judging a fit: its chains, its subsets and its residuals."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from fbkmr_jax.errors import DataError
from fbkmr_jax.families.family import Noise
from fbkmr_jax.plots import canvas
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.captions import outcome_name
from fbkmr_jax.plots.choosing import leading_exposures
from fbkmr_jax.plots.naming import Names, drawable
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.terms import TermsAt
from fbkmr_jax.text.names import counted, listing, match_names, quote

TRACED_EXPOSURES = 4
NAMED_SUBSETS = 24
NAMED_DROPPED = 8
MOST_BINS = 20


@styled
def trace(names: Names, parameters: Sequence[str] | None, subset: int | str | None) -> Figure:
    """Each chain's draws of some parameters."""
    contents = names.contents
    draws, notes = _chains(contents, subset)
    draws = draws.map(lambda values: values[: len(values) // contents.record.imputations])
    series = _by_parameter(contents, draws)
    if parameters is None:
        exposures = contents.coding.exposures
        leading = [f"r[{exposures[j]}]" for j in leading_exposures(contents, TRACED_EXPOSURES)]
        shown = [name for name in series if not name.startswith(("r[", "beta[")) or name in leading]
        if len(leading) < len(exposures):
            notes.append(f"r is shown for the {len(leading)} exposures with the highest PIPs.")
    else:
        shown = [list(series)[k] for k in match_names(parameters, list(series), "parameter")]
    columns = min(2, len(shown))
    page, axes = canvas.panels(len(shown), columns, 5.4, 1.2 * math.ceil(len(shown) / columns) + 1)
    for panel, name in zip(axes, shown, strict=True):
        _trace_panel(panel, series[name], logarithmic=name.startswith(("r[", "lambda")))
        panel.set_title(wrapped(names.parameter(name), 34), loc="left")
    for panel in axes[-columns:]:
        panel.set_xlabel("Kept draw")
    if contents.record.imputations > 1:
        notes.append("These are the chains of the first imputation.")
    if 1 < (chains := len(draws.sigma2)) <= len(canvas.COLOURS):
        keys = [line for line in axes[0].lines if line.get_label() == "chain"]
        page.legend_above(keys, [f"Chain {k + 1}" for k in range(chains)], columns=4)
    if any(name.startswith("r[") and not series[name].all() for name in shown):
        notes.append("Marks along the bottom are draws that exclude the exposure.")
    canvas.footnote(page, " ".join(notes))
    return page


@styled
def subsets(table: pd.DataFrame) -> Figure:
    """Each subset's weight in the answer, and its distance from the median posterior."""
    count, dropped = len(table), table["dropped"].to_numpy()
    page, (top, bottom) = canvas.panels(2, 1, canvas.COLUMN if count <= 60 else canvas.PAGE, 4, sharex=True)
    at, size = np.arange(count), 4 if count <= 60 else 2
    for panel, column in ((top, "weight"), (bottom, "distance")):
        values = table[column].to_numpy()
        (kept,) = panel.plot(at[~dropped], values[~dropped], "o", color=canvas.BLUE, markersize=size, clip_on=False)
        (left,) = panel.plot(at[dropped], values[dropped], "x", color=canvas.VERMILION, markersize=5, clip_on=False)
        left.set_in_layout(False)  # an empty line that is not clipped would be given room at the origin
        panel.set_ylim(0, 1.15 * values[np.isfinite(values)].max(initial=0) or 1)
    equal = top.axhline(1 / count, color=canvas.GREY, linewidth=0.7, linestyle="--", zorder=1)
    named = at[:: 1 if count <= NAMED_SUBSETS else math.ceil(count / 10)]
    labels = [wrapped(drawable(str(label)), 20) for label in table.index[named]]
    crowded = sum(len(label) + 1 for label in labels) > 11 * page.get_figwidth()
    bottom.set_xticks(named, labels, rotation=90 * crowded)
    top.set_ylabel("Weight in the answer")
    bottom.set(xlabel="Subset", ylabel="Distance from\nthe median", xlim=(-0.5 - count / 100, count * 1.01 - 0.5))
    keys = {"Kept": kept, **({"Dropped": left} if dropped.any() else {}), "Equal weight": equal}
    page.legend_above(keys.values(), keys)
    page.align_ylabels()
    if dropped.any():
        canvas.footnote(
            page, f"Dropped {dropped.sum():,} of {count:,}: {listing(table.index[dropped], NAMED_DROPPED)}."
        )
    elif count == 1:
        canvas.footnote(page, "This fit was not split.")
    return page


@styled
def residuals(names: Names, table: pd.DataFrame) -> Figure:
    """Residuals against fitted values and against normal quantiles; binned, unless the outcome is continuous."""
    contents, (fitted, residual) = names.contents, table[["fitted", "residual"]].to_numpy().T
    outcome, total = names(contents.coding.outcome), len(contents.rows.outcome)
    # Expected events grow with the time survived, so bins of those would be bins of the outcome.
    family = contents.family
    order = np.argsort(table["predictor" if family.has_times else "fitted"].to_numpy())
    bins = np.array_split(order, int(np.clip(np.sqrt(len(fitted)) // 2, 1, MOST_BINS)))
    bins.sort(key=lambda rows: fitted[rows].mean())
    centres, means = (np.array([values[rows].mean() for rows in bins]) for values in (fitted, residual))
    page, (left, right) = canvas.panels(2, 2, 5.4, 3)
    canvas.no_effect(left, None)
    if not family.has_variance:
        draws = contents.record.draws.flat().map(lambda values: values.mean(0, keepdims=True))
        variance = np.ravel(
            family.variance(fitted, Noise.of(draws), TermsAt.without_effects(contents).mean_variance().mean())
        )
        margin = np.array([2 * np.sqrt(variance[rows].sum()) / len(rows) for rows in bins])
        left.fill_between(centres, -margin, margin, color="#DDDDDD", linewidth=0)
        left.plot(centres, means, "o", color=canvas.BLUE)
        right.axline((centres[0], centres[0]), slope=1, color=canvas.GREY, linewidth=0.7)
        right.plot(centres, centres + means, "o", color=canvas.BLUE)
        title = wrapped(f"Fitted {family.mean_words} of {drawable(outcome_name(contents, outcome))}", 32)
        left.set(xlabel=title, ylabel="Mean residual")
        right.set(xlabel=title, ylabel=f"Observed {family.mean_words}")
        note = f"{counted(len(bins), 'bin')} of equal size. If the model is right, about 95% lie in the grey band."
    else:
        dots = {"color": canvas.BLUE, "linestyle": "none", "marker": "o", "mew": 0, "ms": 2.5, "rasterized": True}
        left.plot(fitted, residual, alpha=0.35, **dots)  # type: ignore[arg-type]
        left.plot(centres, means, color=canvas.VERMILION)
        right.axline((0, residual.mean()), slope=residual.std(), color=canvas.GREY, linewidth=0.7)
        right.plot(ndtri((np.arange(len(residual)) + 0.5) / len(residual)), np.sort(residual), **dots)  # type: ignore[arg-type]
        left.set(xlabel=wrapped(f"Fitted {outcome}", 32), ylabel="Residual")
        right.set(xlabel="Normal quantile", ylabel="Residual")
        note = "The line on the left joins the means of bins of equal size."
    if len(table) < total:
        note += f" A random sample of {len(table):,} of {total:,} rows."
    canvas.footnote(page, note)
    return page


def _chains(contents: Contents, subset: int | str | None) -> tuple[Draws, list[str]]:
    """The draws to trace, and a note on whose they are."""
    record, subsets = contents.record, contents.record.subsets
    if subset is not None:
        labels = [str(label) for label in subsets.labels]
        if str(subset) not in labels:
            raise DataError(f"There is no subset {quote(subset)}. The subsets are {listing(labels)}.")
        position, why = labels.index(str(subset)), ""
    elif record.diagnostics["combine"] in ("median", "mixture"):
        position, why = int(subsets.weight.argmax()), ", which has the most weight: a combination has no chains"
    else:
        return record.draws, []
    note = f"Subset {drawable(str(subsets.labels[position]))}{why}."
    return subsets.draws.map(lambda values: values[position]), [note]


def _by_parameter(contents: Contents, draws: Draws) -> dict[str, np.ndarray]:
    """(chains, draws) under each of the names that `Fit.summary` uses."""
    rows, hidden = contents.record.parameters, () if contents.family.has_variance else ("sigma2",)
    return {
        row.title: own
        for row, own in zip(rows, np.moveaxis(draws.columns(), -1, 0), strict=True)
        if row.title not in hidden
    }


def _trace_panel(panel: Axes, chains: np.ndarray, logarithmic: bool) -> None:
    at = np.arange(1, chains.shape[1] + 1)
    drawn = np.where(chains > 0, chains, np.nan) if logarithmic else chains
    for k, values in enumerate(drawn):
        colour = canvas.series(k)["color"]
        # A draw between two gaps has no line to it.
        alone = np.isfinite(values) & (np.convolve(np.isfinite(values), [1, 0, 1])[1:-1] == 0)
        panel.plot(at, values, color=colour, linewidth=0.6, alpha=0.8, rasterized=True, label="chain")
        panel.plot(at[alone], values[alone], ".", color=colour, markersize=1.5, rasterized=True)
        if logarithmic and len(out := at[np.isnan(values)]):
            panel.plot(
                out, np.full(len(out), 0.02 + 0.12 * k / len(drawn)), "|", transform=panel.get_xaxis_transform(),
                scaley=False, color=colour, markersize=2, markeredgewidth=0.5, rasterized=True,
            )  # fmt: skip
            panel.set_ymargin(0.25)
    panel.set_xlim(0, len(at) + 1)
    if not np.isfinite(drawn).any():
        panel.set_yticks([])
        panel.text(
            0.5, 0.5, "never included" if logarithmic else "not estimated", transform=panel.transAxes, ha="center"
        )
    elif logarithmic:
        canvas.log_axis(panel.yaxis)
