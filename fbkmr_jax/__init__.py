"""Fast Bayesian kernel machine regression in JAX and NumPyro."""

import sys
from typing import TYPE_CHECKING, Any

from fbkmr_jax.errors import DataError, FitWarning
from fbkmr_jax.moved import EarlierNames
from fbkmr_jax.system.importing import import_quickly
from fbkmr_jax.version import __version__

if TYPE_CHECKING:
    from fbkmr_jax.api import fit, fit_arrays, mediate
    from fbkmr_jax.api.fitted import Fit
    from fbkmr_jax.api.mediated import Mediation, load
    from fbkmr_jax.combine.median import median_posterior
    from fbkmr_jax.model.priors import InverseUniform, Priors
    from fbkmr_jax.reading.tables import read_table
    from fbkmr_jax.simulation import simulate
    from fbkmr_jax.with_numpyro.kernel import BKMRKernel
    from fbkmr_jax.with_numpyro.model import bkmr_model

__all__ = [
    "BKMRKernel",
    "DataError",
    "Fit",
    "FitWarning",
    "InverseUniform",
    "Mediation",
    "Priors",
    "__version__",
    "bkmr_model",
    "fit",
    "fit_arrays",
    "load",
    "median_posterior",
    "mediate",
    "read_table",
    "simulate",
]

sys.meta_path.append(EarlierNames())

# Imported on first use, so that `fbkmr --help` does not wait for JAX.
_HOMES = {
    "BKMRKernel": "with_numpyro.kernel",
    "Fit": "api.fitted",
    "InverseUniform": "model.priors",
    "Priors": "model.priors",
    "bkmr_model": "with_numpyro.model",
    "fit": "api",
    "fit_arrays": "api",
    "load": "api.mediated",
    "mediate": "api",
    "Mediation": "api.mediated",
    "median_posterior": "combine.median",
    "read_table": "reading.tables",
    "simulate": "simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        hint = ". Use fit(data, outcome, exposures, covariates) or fit_arrays(y, Z, X)" if name == "kmbayes" else ""
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}{hint}")
    return getattr(import_quickly(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
