"""The figures' common look. pyplot is never used, so the user's backend and open figures are left alone."""

import io
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib import figure, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase

from fbkmr_jax.families.scales import is_ratio
from fbkmr_jax.plots.layout import Layout, wrapped

P = ParamSpec("P")
T = TypeVar("T")

# Okabe and Ito's colours. Series differ in marker or dashes too, so that they also survive grey print.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
COLOURS = (BLUE, VERMILION, GREEN, "#000000", ORANGE, PURPLE, SKY)
MARKERS = ("o", "s", "^", "D", "v", "P")
DASHES = ("-", "--", ":", "-.")
INK, GREY, FAINT = "#222222", "#666666", "#EEEEEE"
DIVERGING = "RdBu_r"
COLUMN, PAGE = 4.5, 7.2  # widths in inches
MISSING_GLYPHS = "Glyph .* missing from|Matplotlib currently does not support"
LINE = 0.14  # of text, in inches
LEGEND_HEIGHT, NOTE_HEIGHT = 0.6, 0.45  # what the figures' own heights allow for

_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a column's name is a dollar sign
    "text.usetex": False,
    "font.size": 8.5,
    "axes.titlesize": 8.5,
    "axes.labelsize": 8.5,
    "figure.labelsize": 8.5,
    "legend.fontsize": 8,
    "legend.title_fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.7,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
}


class Figure(figure.Figure):
    """A matplotlib figure that shows in a notebook without pyplot, and saves as journals ask."""

    def legend_above(self, keys: Iterable[Any], labels: Iterable[str], title: str = "", columns: int = 3) -> None:
        """A legend in as many of these columns as fit. The figure grows if it is a tall one."""
        self._legend_parts = list(keys), list(labels), wrapped(title, 40) or None
        self._place_legend(columns)
        self.make_room(self.legends[0], LEGEND_HEIGHT)

    def make_room(self, artist: Artist, allowed: float) -> None:
        """Grow by the inches that an artist is taller than was allowed for."""
        self.set_figheight(self.get_figheight() + max(0, artist.get_window_extent().height / self.dpi - allowed))

    def draw(self, renderer: RendererBase) -> None:
        legend, columns = getattr(self, "_placed", (None, 1))
        if legend in self.legends and columns > 1 and legend.get_window_extent(renderer).width > self.bbox.width:
            legend.remove()  # the figure has been made narrower
            styled(self._place_legend)(columns - 1)
        super().draw(renderer)

    def _place_legend(self, most: int) -> None:
        keys, labels, title = self._legend_parts
        for columns in range(most, 0, -1):
            legend = self.legend(keys, labels, title=title, loc="outside upper center", ncols=columns)
            if columns == 1 or legend.get_window_extent().width <= self.bbox.width:
                break
            legend.remove()
        self._placed = legend, columns

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        """As matplotlib's, but at 300 dpi by default, and with TrueType fonts in PDF and EPS."""
        with mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **{"dpi": 300, **options})

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=120)
        return image.getvalue()


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    """Apply the style while a figure is built, and restore the user's settings afterwards."""

    @wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with mpl.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", MISSING_GLYPHS)  # text is only measured here, and drawn later
            return draw(*args, **kwargs)

    return wrapper


def panels(count: int, columns: int, width: float, height: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure of this size in inches, with `count` panels filled row by row."""
    page = Figure(figsize=(width, height), layout=Layout())
    axes = list(page.subplots(math.ceil(count / columns), columns, squeeze=False, **sharing).flat)
    for unused in axes[count:]:
        unused.remove()
    for panel in axes[:count]:
        # Ticks are made as the figure is drawn, when the style no longer applies.
        panel.tick_params(labelsize=8, length=3, width=0.7)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3))
    return page, axes[:count]


def small_multiples(
    words: Sequence[Sequence[str]], height: float, margin: float = 0.6, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """Panels of equal size and this height, at most a page wide. `margin` is the height left for notes.

    `words` holds each panel's title and label. Where these take many lines, the panels are taller, and fewer to a row.
    """
    count, lines = len(words), max(sum(len(text.splitlines()) for text in own) for own in words)
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 or lines > 2 else 4
    width, height = {1: 3.4, 2: 5.4}.get(columns, PAGE), height + LINE * max(lines - 2, 0)
    if lines > 3 and count > 1:
        columns, width = 2, PAGE
    return panels(count, columns, width, height * math.ceil(count / columns) + margin, **sharing)


def named_ticks(axis: Axis, ticks: dict[float, str]) -> None:
    """Ticks at these values alone."""
    axis.set_ticks(list(ticks), [wrapped(text, 12) for text in ticks.values()])
    axis.set_ticks([], minor=True)


def log_axis(axis: Axis) -> None:
    """A logarithmic axis labelled with plain numbers."""
    (axis.axes.set_xscale if axis is axis.axes.xaxis else axis.axes.set_yscale)("log")
    plain_log_ticks(axis)


def plain_log_ticks(axis: Axis) -> None:
    """0.1, 1, 10 in place of powers of ten."""
    axis.set_major_locator(_RoundLogLocator())
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def no_effect(panel: Axes, scale: str | None, vertical: bool = False) -> None:
    """Mark no effect, and put ratios on a logarithmic axis."""
    ratio = is_ratio(scale)
    if ratio:
        log_axis(panel.xaxis if vertical else panel.yaxis)
    (panel.axvline if vertical else panel.axhline)(float(ratio), color=GREY, linewidth=0.7, zorder=1)


def level_legend(page: Figure, keys: Mapping[str, Artist], title: str) -> None:
    """Name the levels. One with no name gets no legend."""
    if any(keys):
        page.legend_above(keys.values(), (wrapped(label, 24) for label in keys), title)


def footnote(page: Figure, text: str) -> None:
    """Say under a figure what it shows. The note is `figure.get_supxlabel()`."""
    if text:
        most = int(page.get_figwidth() * 17)
        even = len(text) // math.ceil(len(text) / most) + 10  # no word alone on the last line
        page.make_room(page.supxlabel(wrapped(text, min(most, even)), fontsize=7.5, color=GREY), NOTE_HEIGHT)


def series(position: int) -> dict[str, Any]:
    """The colour and marker of one of several series."""
    return {"color": COLOURS[position % len(COLOURS)], "marker": MARKERS[position % len(MARKERS)]}


class _RoundLogLocator(ticker.Locator):
    """A few round numbers, whether the axis spans ten decades or a tenth of one."""

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((max(vmin, 1e-300), max(vmax, 1e-300)))
        decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for multiples in ((1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7)):
            ticks = np.outer(decades, multiples).ravel()
            if len(ticks := ticks[(ticks >= low) & (ticks <= high)]) >= 3:
                most = 5 if max(len(f"{tick:g}") for tick in ticks) <= 4 else 3
                return ticks[:: math.ceil(len(ticks) / most)]
        return ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        if not (0 < v0 < math.inf and 0 < v1 < math.inf):
            return 0.1, 10.0
        return (v0 / 2, v1 * 2) if v0 == v1 else (min(v0, v1), max(v0, v1))
