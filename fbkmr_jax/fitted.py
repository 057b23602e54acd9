"""The object that `fit` returns."""

import os

from fbkmr_jax.results import storage
from fbkmr_jax.results.tables import Tables


class Fit(Tables):
    """A fitted BKMR model: its tables, figures and report."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit to one netCDF file, which holds the fitted rows' values too."""
        storage.write(self.contents, path)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit written by `Fit.save`. The original data is not needed."""
    return Fit(storage.read(path))
