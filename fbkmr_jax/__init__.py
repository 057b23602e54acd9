"""Fast Bayesian kernel machine regression in JAX and NumPyro."""

import gc
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fbkmr_jax.errors import DataError, FitWarning
from fbkmr_jax.moved import EarlierNames
from fbkmr_jax.version import __version__

if TYPE_CHECKING:
    from fbkmr_jax.api import fit, fit_arrays, mediate
    from fbkmr_jax.combine.median import median_posterior
    from fbkmr_jax.fitted import Fit
    from fbkmr_jax.mediated import Mediation, load
    from fbkmr_jax.model.priors import InverseUniform, Priors
    from fbkmr_jax.numpyro_kernel import BKMRKernel
    from fbkmr_jax.numpyro_model import bkmr_model
    from fbkmr_jax.reading.tables import read_table
    from fbkmr_jax.simulation import simulate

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
    "BKMRKernel": "numpyro_kernel",
    "Fit": "fitted",
    "InverseUniform": "model.priors",
    "Priors": "model.priors",
    "bkmr_model": "numpyro_model",
    "fit": "api",
    "fit_arrays": "api",
    "load": "mediated",
    "mediate": "api",
    "Mediation": "mediated",
    "median_posterior": "combine.median",
    "read_table": "reading.tables",
    "simulate": "simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        hint = ". Use fit(data, outcome, exposures, covariates) or fit_arrays(y, Z, X)" if name == "kmbayes" else ""
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}{hint}")
    # These imports make a million objects and no garbage, and collecting meanwhile would add a fifth to their time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    finally:
        if collecting:
            gc.enable()


def __dir__() -> list[str]:
    return list(__all__)
