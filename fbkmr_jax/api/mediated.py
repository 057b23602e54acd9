"""The object that `mediate` returns."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from fbkmr_jax.analyses import mediation
from fbkmr_jax.api.fitted import Fit
from fbkmr_jax.formats import fits
from fbkmr_jax.report import mediation_text
from fbkmr_jax.report.digest import QUARTILES

if TYPE_CHECKING:
    from fbkmr_jax.plots.canvas import Figure


class Mediation:
    """How much of the exposures' effect passes through a mediator.

    Attributes
    ----------
    outcome_fit : Fit
        The outcome on the exposures and the mediator, which is its last exposure.
    mediator_fit : Fit
        The mediator on the exposures.
    """

    def __init__(self, outcome_fit: Fit, mediator_fit: Fit) -> None:
        self.outcome_fit, self.mediator_fit = outcome_fit, mediator_fit
        self._pair = mediation.paired(outcome_fit.contents, mediator_fit.contents)

    def effects(
        self, change: Sequence[float] = QUARTILES, exposures: Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The effects of moving all exposures between the quantiles `change`; or only `exposures`, the rest at medians.

        The rows are `direct` (the mediator stays as it would be before the change), `indirect` (only the mediator
        changes), `total` (their sum) and `controlled_direct` (the mediator is held at its median).
        """
        return mediation.effect_table(self._pair, change, exposures, level)

    def effect_draws(self, change: Sequence[float] = QUARTILES, exposures: Sequence[str] | None = None) -> pd.DataFrame:
        """Joint draws of `effects`, a column for each."""
        return mediation.draw_table(self._pair, change, exposures)

    @property
    def plot(self) -> "MediationPlotter":
        """The figure `mediation.plot.effects()`."""
        return MediationPlotter(self)

    def report(
        self, path: str | os.PathLike[str], labels: Mapping[str, str] | None = None, change: Sequence[float] = QUARTILES
    ) -> None:
        """Write one self-contained HTML page: the effects, what makes them causal, and the checks of both fits."""
        from fbkmr_jax.report.mediation_page import write_report

        write_report(self.outcome_fit, self.mediator_fit, self.effects(change), change, path, labels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write both fits to one netCDF file, which `load` opens."""
        fits.write(self.outcome_fit.contents, path, mediator=self.mediator_fit.contents)

    def __repr__(self) -> str:
        lines = mediation_text.overview(self.outcome_fit.contents, self.mediator_fit.contents)
        return "\n".join([*lines, "", "Next: .effects(), .plot.effects(), .report('report.html')"])


class MediationPlotter:
    def __init__(self, owner: Mediation) -> None:
        self._owner = owner

    def effects(
        self,
        change: Sequence[float] = QUARTILES,
        exposures: Sequence[str] | None = None,
        level: float = 0.95,
        *,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """The direct, indirect, total and controlled direct effects."""
        from fbkmr_jax.plots.mediation import effects  # matplotlib is slow to import
        from fbkmr_jax.plots.naming import Names

        names = Names(self._owner.outcome_fit.contents, labels)
        return effects(names, self._owner.effects(change, exposures, level), change, exposures, level)


def load(path: str | os.PathLike[str]) -> Fit | Mediation:
    """Open a fit or a mediation written by its `save`. The original data is not needed."""
    fit, *mediator = (Fit(contents) for contents in fits.read(path))
    return Mediation(fit, *mediator) if mediator else fit
