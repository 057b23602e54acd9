"""What the command line makes of a fit, and of a mediation: text, CSV files and a page."""

import textwrap
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path

import pandas as pd

from fbkmr_jax.api.fitted import Fit
from fbkmr_jax.api.mediated import Mediation
from fbkmr_jax.cli.folder import MEDIATION_TABLES, digest_table, write_tables
from fbkmr_jax.cli.printing import WIDTH, results_text
from fbkmr_jax.plots import captions
from fbkmr_jax.report import mediation_text
from fbkmr_jax.report.digest import Digest


class FitOutput:
    def __init__(self, fit: Fit, change: Sequence[float]) -> None:
        self.digest = Digest(fit, change)

    def text(self) -> str:
        return results_text(self.digest)

    def write_tables(self, folder: Path) -> bool:
        return write_tables(("diagnostics", *self.digest.names), partial(digest_table, self.digest), folder)

    def write_report(self, path: Path) -> None:
        from fbkmr_jax.report.page import write_report  # matplotlib is slow to import, and bad input need not wait

        write_report(self.digest, path)


class MediationOutput:
    def __init__(self, mediation: Mediation, change: Sequence[float]) -> None:
        self.mediation, self.change = mediation, change

    @cached_property
    def effects(self) -> pd.DataFrame:
        return self.mediation.effects(self.change)

    def text(self) -> str:
        outcome, fill = self.mediation.outcome_fit.contents, partial(textwrap.fill, width=WIDTH)
        heading = "\n".join(map(fill, mediation_text.overview(outcome, self.mediation.mediator_fit.contents)))
        title = fill(f"{captions.effect_name(outcome, None)}. {captions.moved(self.change)}")
        return f"{heading}\n\n{title}\n{mediation_text.grid(self.effects).as_text()}\n\n{fill(mediation_text.CAUSAL)}"

    def write_tables(self, folder: Path) -> bool:
        def table(name: str) -> pd.DataFrame:
            role, _, method = name.partition("_")
            return getattr(getattr(self.mediation, f"{role}_fit"), method)() if method else self.effects

        return write_tables(MEDIATION_TABLES, table, folder)

    def write_report(self, path: Path) -> None:
        self.mediation.report(path, change=self.change)


Output = FitOutput | MediationOutput


def output_of(result: Fit | Mediation, change: Sequence[float]) -> Output:
    return FitOutput(result, change) if isinstance(result, Fit) else MediationOutput(result, change)
