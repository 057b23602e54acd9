"""A mediation's figure."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fbkmr_jax.plots import canvas, captions, forests
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.naming import Names


@styled
def effects(
    names: Names, table: pd.DataFrame, change: Sequence[float], exposures: Sequence[str] | None, level: float
) -> Figure:
    """A row for each effect."""
    coding = names.contents.coding
    rows = table.assign(row=[captions.EFFECT_NAMES[name] for name in table.index])
    page, panel = forests.by_level(names, rows, "row", None)
    panel.set_xlabel(wrapped(names.effect(None), 42))
    if exposures is not None:
        exposures = [names(coding.exposures[coding.exposure_position(name)]) for name in np.atleast_1d(exposures)]
    canvas.footnote(
        page,
        f"{captions.moved(change, exposures)}. The mediator is {names(coding.exposures[-1])}. "
        f"Bars: {100 * level:g}% credible intervals.",
    )
    return page
