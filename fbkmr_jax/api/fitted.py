"""The object that `fit` returns."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from fbkmr_jax.formats import fits
from fbkmr_jax.report import glance
from fbkmr_jax.report.digest import QUARTILES, Digest
from fbkmr_jax.report.scenarios import Scenarios, named_tables
from fbkmr_jax.results.tables import Tables

if TYPE_CHECKING:
    from fbkmr_jax.analyses.sensitivity import Comparisons, Models
    from fbkmr_jax.plots.plotter import Plotter


class Fit(Tables):
    """A fitted BKMR model: its tables, figures and report."""

    @property
    def plot(self) -> "Plotter":
        """The figures, named as the tables are: `fit.plot.pips()`. Also `trace` and `correlations`."""
        from fbkmr_jax.plots.plotter import Plotter  # matplotlib is slow to import

        return Plotter(self)

    def sensitivity(
        self,
        models: "Models" = None,
        change: Sequence[float] = QUARTILES,
        level: float = 0.95,
        scale: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The PIPs and the overall and single effects under this fit's model and under others, fitted to its rows.

        Parameters
        ----------
        models : dict or list, optional
            Names and their `priors`, `kernel`, `selection` or `groups`, such as {"rough": {"kernel": "matern"}}.
            All else stays as in this fit. Default: bkmr's model, and flexible priors with the Matern kernel.
        change : two numbers
            The quantiles between which all exposures move, or one with the others at their medians.
        level, scale
            As in the effect tables.
        **options
            Those of `fit` that say how to run, such as `draws`, `executor`, `checkpoint` and `progress`.

        Returns
        -------
        DataFrame
            A row for each `model`, `quantity` ("pip", "overall" or "single") and `exposure`, this fit's model first.
            `conclusion` is "included" or "excluded" by a PIP of 0.5, and "positive", "negative" or "uncertain" by the
            interval. `differs` says that it is not this fit's conclusion.

        Notes
        -----
        Each other model costs a fit. This object keeps them for its plot and report, but does not save them.
        """
        return self._comparisons.table(models, change, level, scale, options)

    @cached_property
    def _comparisons(self) -> "Comparisons":
        from fbkmr_jax.analyses.sensitivity import Comparisons  # a saved fit's other tables need no sampler

        return Comparisons(self.contents)

    def report(
        self,
        path: str | os.PathLike[str],
        labels: Mapping[str, str] | None = None,
        change: Sequence[float] = QUARTILES,
        sensitivity: "bool | Models" = False,
        scenarios: Scenarios | None = None,
    ) -> None:
        """Write one self-contained HTML page that opens offline.

        Parameters
        ----------
        path : path
            The file to write, whole or not at all.
        labels : dict, optional
            Display names for the figures, such as {"lead": "Blood lead (ug/dL)"}.
        change : two numbers
            The quantiles between which one exposure moves, in its effects and interactions.
        sensitivity : bool, or the `models` of `sensitivity`
            Add a section on which conclusions change with the model.
        scenarios : dict or list, optional
            Titles, each with a `change` or with a dict of the arguments of `scenario`, such as
            {"A cap": {"lead": "minimum(lead, 2)"}, "By sex": {"change": {"lead": "lead / 2"}, "by": "sex"}}.
            One of those alone, or a list of them, needs no titles.

        Warns
        -----
        RuntimeWarning
            If a figure or table fails. The page then says so in its place, and holds all the rest.

        Notes
        -----
        The page shows some individual-level values: each exposure's extremes and a rug of up to 300 of its values,
        the fitted values and residuals of up to 3,000 rows (binned, if binary), and any rows that a warning names.
        """
        from fbkmr_jax.report.page import write_report

        digest = Digest(self, change)
        if scenarios is not None:
            digest.scenarios = named_tables(self, scenarios)
        if sensitivity is not False and sensitivity is not None:
            digest.sensitivity = self.sensitivity(None if sensitivity is True else sensitivity, change)
        write_report(digest, path, labels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit to one netCDF file, which holds the fitted rows' values too."""
        fits.write(self.contents, path)

    def __repr__(self) -> str:
        return glance.as_text(self)

    def _repr_html_(self) -> str:
        return glance.as_html(self)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit written by `Fit.save`. The original data is not needed."""
    return Fit(fits.read(path)[0])
