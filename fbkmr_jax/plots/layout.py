"""Keeping a figure's words inside it, at whatever size it is drawn."""

import textwrap
from typing import Any

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

EDGE = 0.03  # inches kept clear
NARROWEST = 8  # characters a line
PASSES = 3


class Layout(ConstrainedLayoutEngine):
    """matplotlib's makes room for a label's height. This also breaks into more lines one that is too long."""

    def execute(self, fig: Figure) -> Any:
        for text in fig.texts:
            _rewrapped(text, _room(text, fig))
        for _ in range(PASSES):
            grids = super().execute(fig)
            changed = False
            for panel in fig.axes:
                box = panel.get_window_extent()
                for label, centre in ((panel.xaxis.label, box.x0 + box.x1), (panel.yaxis.label, box.y0 + box.y1)):
                    changed |= _rewrapped(label, _room(label, fig, centre / 2))
            if not changed:
                break
        return grids


def wrapped(text: str, width: int) -> str:
    """Text broken into lines, with nothing left out."""
    joined = text.replace(" = ", "\0=\0")  # an outcome stays with its event
    return textwrap.fill(joined, width).replace("\0", " ")


def _room(text: Text, page: Figure, centre: float | None = None) -> float:
    """The pixels that a text has along its own direction, if it is centred there (by default, on the page)."""
    whole = page.bbox.height if text.get_rotation() == 90 else page.bbox.width
    return (whole if centre is None else 2 * min(centre, whole - centre)) - 2 * EDGE * page.dpi


def _rewrapped(text: Text, room: float) -> bool:
    """Whether it had to be broken anew."""

    def length() -> float:
        # The text's own renderer may be an earlier one, of another resolution.
        box = text.get_window_extent(text.figure._get_renderer())  # type: ignore[union-attr]
        return box.height if text.get_rotation() == 90 else box.width

    before = text.get_text()
    words, width = before.replace("-\n", "-").replace("\n", " "), max(map(len, before.split("\n")))
    while width > NARROWEST and (now := length()) > room:
        width = max(NARROWEST, min(width - 1, int(width * room / now)))
        text.set_text(wrapped(words, width))
    return text.get_text() != before
