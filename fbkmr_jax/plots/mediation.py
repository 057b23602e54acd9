"""A mediation's figure and report."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.files import atomic_path
from fbkmr_jax.plots import canvas, facts, forests, mediation_text, wording
from fbkmr_jax.plots.canvas import Figure, styled, wrapped
from fbkmr_jax.plots.digest import Digest
from fbkmr_jax.plots.naming import Labels, Names
from fbkmr_jax.plots.pages import render
from fbkmr_jax.plots.report import LEVEL, Builder
from fbkmr_jax.results.tables import Tables


@styled
def effects(
    names: Names, table: pd.DataFrame, change: Sequence[float], exposures: Sequence[str] | None, level: float
) -> Figure:
    """A row for each effect."""
    coding = names.contents.coding
    rows = table.assign(row=[mediation_text.EFFECT_NAMES[name] for name in table.index])
    page, panel = forests.by_level(names, rows, "row", None)
    panel.set_xlabel(wrapped(names.effect(None), 42))
    if exposures is not None:
        exposures = [names(coding.exposures[coding.exposure_position(name)]) for name in np.atleast_1d(exposures)]
    canvas.footnote(
        page,
        f"{mediation_text.moved(change, exposures)}. The mediator is {names(coding.exposures[-1])}. "
        f"Bars: {100 * level:g}% credible intervals.",
    )
    return page


def write_report(
    outcome: Tables,
    mediator: Tables,
    table: pd.DataFrame,
    change: Sequence[float],
    path: str | os.PathLike[str],
    labels: Labels,
) -> None:
    names = Names(outcome.contents, labels)
    own = Names(mediator.contents)
    own.labels = names.labels
    builders = {"outcome": Builder(Digest(outcome), names), "mediator": Builder(Digest(mediator), own)}
    with atomic_path(path) as temporary:
        page = render(
            "mediation.html",
            title=mediation_text.title(outcome.contents),
            mediator=mediator.contents.coding.outcome,
            moved=mediation_text.moved(change),
            intervals=wording.intervals(outcome.contents),
            assumptions=mediation_text.ASSUMPTIONS,
            effects=builders["outcome"].block(
                "Direct and indirect effects",
                lambda: [effects(names, table, change, None, LEVEL)],
                lambda: mediation_text.grid(table),
            ),
            fits=[_about(role, builder) for role, builder in builders.items()],
        )
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")
    for builder in builders.values():
        builder.warn_of_failures()


def _about(role: str, builder: Builder) -> dict[str, Any]:
    contents = builder.digest.contents
    return builder.basic_blocks() | {
        "role": role,
        "found": builder.digest.diagnostics,
        "selects": contents.selects,
        "verdict": wording.verdict(contents),
        "checks": facts.checks(contents),
        "facts": facts.model(contents) | facts.priors(contents) | facts.run(contents) | facts.dropped(contents),
    }
