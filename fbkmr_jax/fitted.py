"""The object that `fit` returns."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from fbkmr_jax.plots import glance
from fbkmr_jax.plots.digest import QUARTILES, Digest
from fbkmr_jax.results import storage
from fbkmr_jax.results.tables import Tables

if TYPE_CHECKING:
    from fbkmr_jax.plots.plotter import Plotter


class Fit(Tables):
    """A fitted BKMR model: its tables, figures and report."""

    @property
    def plot(self) -> "Plotter":
        """The figures, named as the tables are: `fit.plot.pips()`. Also `trace` and `correlations`."""
        from fbkmr_jax.plots.plotter import Plotter  # matplotlib is slow to import

        return Plotter(self)

    def report(
        self, path: str | os.PathLike[str], labels: Mapping[str, str] | None = None, change: Sequence[float] = QUARTILES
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

        Warns
        -----
        RuntimeWarning
            If a figure or table fails. The page then says so in its place, and holds all the rest.

        Notes
        -----
        The page shows some individual-level values: each exposure's extremes and a rug of up to 300 of its values,
        the fitted values and residuals of up to 3,000 rows (binned, if binary), and any rows that a warning names.
        """
        from fbkmr_jax.plots.report import write_report

        write_report(Digest(self, change), path, labels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit to one netCDF file, which holds the fitted rows' values too."""
        storage.write(self.contents, path)

    def __repr__(self) -> str:
        return glance.as_text(self)

    def _repr_html_(self) -> str:
        return glance.as_html(self)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit written by `Fit.save`. The original data is not needed."""
    return Fit(storage.read(path)[0])
