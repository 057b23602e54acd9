"""Figures that show a value by colour."""

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from fbkmr_jax.families.scales import is_ratio
from fbkmr_jax.plots import canvas
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.choosing import sampled_rows
from fbkmr_jax.plots.curves import axis_name, by_pair
from fbkmr_jax.plots.naming import Names

MASKED = "#C8C8C8"
CORRELATED_ROWS = 50_000
WRAPPED_EXPOSURES = 8  # beyond it, a row is too low for several lines
ANNOTATED_EXPOSURES = 20
NAMED_EXPOSURES = 80


def colour_scale(table: pd.DataFrame, scale: str | None) -> colors.Normalize:
    """A scale that spans a table's estimates and two typical sds, with no effect at its centre."""
    values = table["estimate"].dropna().to_numpy()
    values = np.log(values[values > 0]) if is_ratio(scale) else values
    sds = table["sd"] / table["estimate"] if is_ratio(scale) else table["sd"]
    values = np.append(values, 2 * sds.dropna().median())
    reach = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
    return colors.LogNorm(np.exp(-reach), np.exp(reach)) if is_ratio(scale) else colors.Normalize(-reach, reach)


@styled
def surfaces(
    names: Names, table: pd.DataFrame, scale: str | None, note: str, norm: colors.Normalize | None = None
) -> Figure:
    """A panel for each pair, all on one colour scale."""
    pairs = by_pair(table)
    norm = norm or colour_scale(table, scale)
    words = [(wrapped(names.level_title(pair), 24), axis_name(names, first)) for (first, *_), pair in pairs]
    page, axes = canvas.small_multiples(words, 2.05)
    contours = ticker.MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(*norm.inverse(np.array([0.0, 1.0])))
    for panel, (title, _), ((first, second, *_), pair) in zip(axes, words, pairs, strict=True):
        grid = pair.drop_duplicates(["value1", "value2"]).pivot(index="value2", columns="value1", values="estimate")
        x, y, z = grid.columns.to_numpy(), grid.index.to_numpy(), np.ma.masked_invalid(grid.to_numpy())
        edges = _edges(x, names.logged(first)), _edges(y, names.logged(second))
        panel.set_facecolor(MASKED)
        panel.set_title(title, loc="left", fontweight="bold", pad=3)
        panel.pcolormesh(*edges, z, cmap=canvas.DIVERGING, norm=norm, rasterized=True)
        if min(z.shape) > 2 and z.count() and (crossed := [c for c in contours if z.min() < c < z.max()]):
            panel.contour(x, y, z, crossed, colors=canvas.INK, linewidths=0.4, alpha=0.6)
        for axis, exposure in ((panel.xaxis, first), (panel.yaxis, second)):
            if names.logged(exposure):
                canvas.log_axis(axis)
            if two := names.two_values(exposure):
                canvas.named_ticks(axis, two)
            axis.set_label_text(axis_name(names, exposure))
    bar = page.colorbar(ScalarMappable(norm, canvas.DIVERGING), ax=axes, aspect=8 * page.get_figheight(), pad=0.03)
    bar.set_label(wrapped(names.effect(scale), int(page.get_figheight() * 11)))
    bar.ax.tick_params(labelsize=8)
    if is_ratio(scale):
        canvas.plain_log_ticks(bar.ax.yaxis)
    canvas.footnote(page, note)
    return page


@styled
def correlations(names: Names, method: str) -> Figure:
    """The correlation of each pair of exposures, as the kernel sees them."""
    contents = names.contents
    rows = sampled_rows(contents, CORRELATED_ROWS)
    matrix = pd.DataFrame(contents.coding.kernel_inputs(contents.rows.exposures[rows])).corr(method).to_numpy()
    count, (labels, side) = len(matrix), matrix_labels([names(name) for name in contents.coding.exposures])
    page, (panel,) = canvas.panels(1, 1, side + 1.1, side + 0.5)
    lower = np.ma.masked_where(np.triu(np.ones_like(matrix), 1) > 0, matrix)
    image = panel.imshow(lower, cmap=canvas.DIVERGING, vmin=-1, vmax=1, interpolation="nearest")
    step = name_cells(panel, labels, labels)
    for i, j in np.transpose(np.tril_indices(count if count <= ANNOTATED_EXPOSURES else 0, -1)).tolist():
        ink = "white" if abs(matrix[i, j]) > 0.6 else "black"
        text = f"{matrix[i, j]:z.2f}".replace("-", "\N{MINUS SIGN}")
        panel.text(j, i, text, ha="center", va="center", color=ink, fontsize=8 if count <= 6 else 6.5, in_layout=False)
    bar = page.colorbar(image, shrink=0.6, ticks=[-1, -0.5, 0, 0.5, 1], label=f"{method.title()} correlation")
    bar.ax.tick_params(labelsize=8)
    notes = []
    if method == "pearson" and any(contents.coding.logged):
        notes.append("Logged exposures enter as their logarithms.")
    if len(rows) < len(contents.rows.outcome):
        notes.append(f"From a random sample of {len(rows):,} rows.")
    if step > 1:
        notes.append(f"One exposure in {step} is named.")
    canvas.footnote(page, " ".join(notes))
    return page


def matrix_labels(labels: list[str]) -> tuple[list[str], float]:
    """The labels of a matrix of exposures, and the inches of its side with them."""
    if (count := len(labels)) <= WRAPPED_EXPOSURES:
        labels = [wrapped(label, 26) for label in labels]
    longest = max(len(line) for label in labels for line in label.split("\n"))
    return labels, min(max(0.3 * count, 2.4), max(5.4, 0.12 * count), 10) + 0.065 * longest


def name_cells(panel: Axes, columns: list[str], rows: list[str]) -> int:
    """Label a square matrix. Returns the step between the rows that are named."""
    count = len(rows)
    step, size = -(-count // NAMED_EXPOSURES), 8 if count <= 36 else 6
    panel.set_xticks(range(0, count, step), columns[::step], rotation=45, ha="right", rotation_mode="anchor")
    panel.set_yticks(range(0, count, step), rows[::step])
    panel.tick_params(length=0, labelsize=size)
    panel.spines[:].set_visible(False)
    return step


def _edges(centres: np.ndarray, logged: bool) -> np.ndarray:
    """The boundaries of evenly spaced cells."""
    even = np.log(centres) if logged else centres
    half = (even[1] - even[0]) / 2 if len(even) > 1 else 0.5
    edges = np.append(even - half, even[-1] + half)
    return np.exp(edges) if logged else edges
