"""Figures with a row for each exposure or parameter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fbkmr_jax.families.scales import is_ratio
from fbkmr_jax.plots import canvas
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.captions import ALWAYS_INCLUDED, exclusion_note, from_to, percentile
from fbkmr_jax.plots.choosing import ranked
from fbkmr_jax.plots.naming import Names

NAME_WIDTH = 26  # characters a line


@styled
def pips(names: Names, table: pd.DataFrame) -> Figure:
    """Bars of the PIPs, highest first. With groups, each group's bar heads its members'."""
    rows: list[tuple[str, float, float, float, bool]] = []
    grouped = "group" in table
    table = ranked(table)
    for label, members in table.groupby("group", sort=False) if grouped else [("", table)]:
        if grouped and list(members.index) != [label]:
            rows.append((names(label), members["group_pip"].iloc[0], np.nan, min(members["prior"].sum(), 1), True))
        rows += [(names(name), row["pip"], row["mcse"], row["prior"], False) for name, row in members.iterrows()]
    labels, pip, mcse, prior, is_group = (np.array(column) for column in zip(*rows, strict=True))
    page, panel = row_panel(labels.tolist(), 0.2, stripes=False)
    at = np.arange(len(rows))
    keys: dict[str, Any] = {}
    if is_group.any():
        keys["Group"] = panel.barh(at[is_group], pip[is_group], 0.7, color="#BBBBBB")
    keys["Exposure"] = panel.barh(at[~is_group], pip[~is_group], 0.7, color=canvas.SKY)
    panel.hlines(at, np.maximum(pip - 2 * mcse, 0), np.minimum(pip + 2 * mcse, 1), color=canvas.INK, linewidth=0.9)
    keys["Prior"] = panel.plot(prior, at, "D", color=canvas.INK, markerfacecolor="white", ms=3.5, clip_on=False)[0]
    for position, tick in enumerate(panel.get_yticklabels()):
        weight = "bold" if is_group[position] else "normal"
        tick.set_fontweight(weight)
        panel.text(1.03, position, f"{pip[position]:.2f}", va="center", fontsize=8, fontweight=weight)
    panel.set(xlim=(0, 1), xticks=[0, 0.25, 0.5, 0.75, 1], xlabel="Posterior inclusion probability")
    page.legend_above(keys.values(), keys)
    canvas.footnote(page, "Whiskers: two Monte Carlo errors either way.")
    return page


@styled
def single_exposure_effects(
    names: Names, table: pd.DataFrame, change: Sequence[float], level: float, scale: str | None
) -> Figure:
    """Each exposure's effect, with a marker for each quantile of the others."""
    table = table.iloc[np.argsort(pd.factorize(table["exposure"])[0], kind="stable")]  # its levels go together
    labels = [names.at_level(row["exposure"], row.get("level")) for _, row in table.iterrows()]
    table = table.assign(row=table.groupby([key for key in ("exposure", "level") if key in table], sort=False).ngroup())
    by_others = table.groupby("others")
    page, panel = row_panel(
        list(dict(zip(table["row"], labels, strict=True)).values()), 0.1 + 0.09 * by_others.ngroups, extra=1.6
    )
    keys = {}
    for k, (others, part) in enumerate(by_others):
        at = part["row"] + 0.8 * ((k + 0.5) / by_others.ngroups - 0.5)
        keys[percentile(others)] = intervals(panel, at, part, canvas.series(k))
    effect_axis(panel, table, scale)
    _mark_blanks(panel, table.groupby("row")["estimate"].count() == 0, "no change: quantiles tie")
    panel.set_xlabel(wrapped(names.effect(scale), 42))
    page.legend_above(keys.values(), keys, "Percentile of the other exposures", 5)
    canvas.footnote(
        page, f"One exposure {from_to(names.contents, change)}. {_bars(level)}{exclusion_note(names.contents)}"
    )
    return page


@styled
def interaction_effects(
    names: Names, table: pd.DataFrame, change: Sequence[float], others: Sequence[float], level: float, scale: str | None
) -> Figure:
    """How each exposure's effect changes with the level of the others."""
    page, panel = by_level(names, table, "exposure", scale)
    panel.set_xlabel(wrapped(names.effect(scale, interaction=True), 42))
    canvas.footnote(
        page,
        f"The effect of one exposure {from_to(names.contents, change)}, with the others at their "
        f"{percentile(others[1])} against their {percentile(others[0])}. "
        f"{_bars(level)}{exclusion_note(names.contents)}",
    )
    return page


@styled
def modifier_effects(
    names: Names, table: pd.DataFrame, change: Sequence[float], level: float, scale: str | None
) -> Figure:
    """Each level's overall and single effects, against the reference level's."""
    modifier, pip = names.contents.coding.modifier, names.contents.record.inclusion.pip[-1]
    unmodified = f" {1 - pip:.0%} of the draws are of the model without modification." if pip < ALWAYS_INCLUDED else ""
    page, panel = by_level(names, table, "exposure", scale)
    panel.set_xlabel(wrapped(names.effect(scale, interaction=True), 42))
    canvas.footnote(
        page,
        f"Against {names.at_level(modifier.name, modifier.levels[0], '{} = {}')}. All exposures (overall), or "
        f"one with the others at their medians, {from_to(names.contents, change)}. {_bars(level)}{unmodified}",
    )
    return page


def by_level(names: Names, table: pd.DataFrame, column: str, scale: str | None) -> tuple[Figure, Axes]:
    """A row for each value of a column, and in it a marker for each level of any modifier."""
    (row, labels), blocks = pd.factorize(table[column]), names.levels(table)
    legend = 0.4 * bool(names.level_title(table))
    page, panel = row_panel([names(label) for label in labels], 0.12 + 0.1 * len(blocks), 1.4 + legend)
    keys = {}
    for k, (code, label, block) in enumerate(blocks):
        at = labels.get_indexer(block[column]) + 0.8 * ((k + 0.5) / len(blocks) - 0.5)
        keys[label] = intervals(panel, at, block, canvas.series(code))
    effect_axis(panel, table, scale)
    _mark_blanks(panel, table.groupby(row)["estimate"].count() == 0, "no change: quantiles tie")
    canvas.level_legend(page, keys, names(names.contents.coding.modifier.name))
    return page, panel


@styled
def summary(names: Names, table: pd.DataFrame, level: float) -> Figure:
    """Some rows of `Fit.summary`, each in its own units."""
    coefficients = all(name.startswith("beta[") for name in table.index)
    labels = [names.covariate(name[5:-1]) if coefficients else names.parameter(name) for name in table.index]
    page, panel = row_panel(labels, 0.22)
    intervals(panel, np.arange(len(table)), table, canvas.series(0))
    canvas.no_effect(panel, None, vertical=True)
    _mark_blanks(panel, table["estimate"].isna(), "not estimated")
    panel.set_xlabel(wrapped(f"{names.effect(None)}, per unit", 42) if coefficients else "Estimate")
    canvas.footnote(page, _bars(level))
    return page


def row_panel(labels: list[str], pitch: float, extra: float = 1.1, stripes: bool = True) -> tuple[Figure, Axes]:
    """One panel with these rows from the top down, each at least `pitch` inches high."""
    labels = [wrapped(label, NAME_WIDTH) for label in labels]
    pitch = max(pitch, canvas.LINE * (1 + max(label.count("\n") for label in labels)) + 0.05)
    page, (panel,) = canvas.panels(1, 1, canvas.COLUMN, max(pitch * len(labels), 0.9) + extra)
    lay_rows(panel, labels, stripes)
    return page, panel


def lay_rows(panel: Axes, labels: list[str], stripes: bool = True) -> None:
    panel.set_yticks(range(len(labels)), labels)
    panel.set_ylim(len(labels) - 0.5, -0.5)
    panel.tick_params(axis="y", length=0, pad=5)
    panel.spines["left"].set_visible(not stripes)
    for row in range(0, len(labels) * stripes, 2):
        panel.axhspan(row - 0.5, row + 0.5, color=canvas.FAINT, linewidth=0, zorder=0)


def intervals(panel: Axes, at: np.ndarray | pd.Series, table: pd.DataFrame, look: dict[str, Any]) -> Line2D:
    # Not errorbar, which refuses a mean outside its interval: a rarely included exposure has one.
    panel.hlines(at, table["lower"], table["upper"], color=look["color"], linewidth=1.1)
    return panel.plot(table["estimate"], at, linestyle="none", **look)[0]


def _mark_blanks(panel: Axes, blank: pd.Series, text: str) -> None:
    for position in np.flatnonzero(blank).tolist():
        panel.text(0.02, position, text, transform=panel.get_yaxis_transform(), va="center", fontsize=8)


def effect_axis(panel: Axes, table: pd.DataFrame, scale: str | None) -> None:
    """Span at least an sd either way, lest intervals that have shrunk to no effect magnify mere noise."""
    canvas.no_effect(panel, scale, vertical=True)
    if np.isfinite(sd := table["sd"].max()):
        ends = (1 / (1 + sd), 1 + sd) if is_ratio(scale) else (-sd, sd)
        panel.update_datalim([(end, 0) for end in ends], updatey=False)
        panel.autoscale_view(scaley=False)


def _bars(level: float) -> str:
    return f"Bars: {100 * level:g}% credible intervals."
