"""A mediation's HTML report."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from fbkmr_jax.plots import captions
from fbkmr_jax.plots.mediation import effects
from fbkmr_jax.plots.naming import Labels, Names
from fbkmr_jax.report import facts, mediation_text, wording
from fbkmr_jax.report.blocks import LEVEL, Builder
from fbkmr_jax.report.digest import Digest
from fbkmr_jax.report.rendering import render
from fbkmr_jax.results.tables import Tables
from fbkmr_jax.system.files import atomic_path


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
            moved=captions.moved(change),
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
