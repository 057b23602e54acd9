"""`fbkmr scenario`."""

import textwrap
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

from fbkmr_jax.api.fitted import Fit
from fbkmr_jax.api.mediated import load
from fbkmr_jax.cli.folder import FIT, SCENARIO, check_neighbour, reserved
from fbkmr_jax.cli.ownership import claimed
from fbkmr_jax.cli.printing import WIDTH
from fbkmr_jax.cli.spreadsheets import write_csv
from fbkmr_jax.cli.terminal import say, show
from fbkmr_jax.errors import DataError
from fbkmr_jax.report import scenarios
from fbkmr_jax.system.files import atomic_path


def scenario(
    file: Path, change: Sequence[str], data: Path | None, by: str | None, time: float | None, out: Path | None
) -> None:
    file = file / FIT if file.is_dir() else file
    if not isinstance(fit := load(file), Fit):
        raise DataError(f"{file} holds a mediation. For a scenario, fit the outcome without the mediator.")
    if out is not None:
        check_neighbour(out, file)
    with nullcontext() if out is None else reserved(out, [data] if data else []):
        table = fit.scenario(change, data, by, time)
        grid = scenarios.grid(table)
        opening, *closing = (
            textwrap.fill(text, WIDTH, break_on_hyphens=False)
            for text in (scenarios.summary(fit.contents, table), *grid.notes, scenarios.CAUSAL)
        )
        show("\n\n".join([opening, grid.as_text(), *closing]))
        if out is not None:
            _write(fit, table, *(out / name for name in SCENARIO))


def _write(fit: Fit, table: pd.DataFrame, sheet: Path, picture: Path) -> None:
    from fbkmr_jax.plots.naming import Names
    from fbkmr_jax.plots.scenarios import figure  # matplotlib is slow to import

    asked = {name: value for name, value in table.attrs["scenario"].items() if value is not None}
    with claimed(sheet):
        write_csv(table.assign(**asked), sheet)
    with claimed(picture), atomic_path(picture) as temporary:
        figure(Names(fit.contents), table, 0.95).savefig(temporary, format="png")
    say(f"Wrote {sheet} and {picture}.")
