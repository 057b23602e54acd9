"""Shorthand for tests that fit simulated data."""

from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd

from benchmarks.common import quiet_fit
from tests.helpers import PIP_RESOLUTION, Z_LIMIT, assert_can_tell, assert_same_posterior

__all__ = ["SHORT", "assert_identical", "assert_same_fit", "guard", "h_by_chain", "quiet_fit", "tables", "warned"]

SHORT = {"warmup": 60, "draws": 40, "thin": 1, "chains": 2}


@contextmanager
def guard():
    """JAX refuses every transfer that is not asked for by name, in every thread."""
    jax.config.update("jax_transfer_guard", "disallow")
    try:
        with jax.transfer_guard("disallow"):
            yield
    finally:
        jax.config.update("jax_transfer_guard", "allow")


def warned(fit, words):
    return [message for message in fit.diagnostics()["warnings"] if words in message]


def h_by_chain(fit, profiles):
    return fit.h_draws(profiles).reshape(*fit.contents.record.draws.sigma2.shape, -1)


def assert_same_fit(first, second, profiles):
    """Two fits sample the same posterior, to within Monte Carlo error."""
    one, other = (fit.contents.record.draws for fit in (first, second))
    assert_same_posterior(one.beta, other.beta, "beta")
    assert_same_posterior(one.sigma2, other.sigma2, "sigma2")
    assert_same_posterior(h_by_chain(first, profiles), h_by_chain(second, profiles), "h")
    pips, other_pips = first.pips(), second.pips()
    assert_can_tell(np.maximum(pips["mcse"], other_pips["mcse"]), resolution=PIP_RESOLUTION, what="pip")
    assert (abs(pips["pip"] - other_pips["pip"]) <= Z_LIMIT * np.hypot(pips["mcse"], other_pips["mcse"]) + 0.01).all()


def assert_identical(first, second):
    """Two fits hold the very same draws."""
    one, other = first.contents.record, second.contents.record
    jax.tree.map(np.testing.assert_array_equal, (one.draws, one.subsets.draws), (other.draws, other.subsets.draws))
    profiles = first.contents.rows.exposures[:5]
    np.testing.assert_array_equal(first.h_draws(profiles), second.h_draws(profiles))


def tables(fit, data):
    """Every table of a fit."""
    names = [
        "summary",
        "pips",
        "subsets",
        "residuals",
        "overall_effect",
        "single_exposure_effects",
        "interaction_effects",
    ]
    found = {name: getattr(fit, name)() for name in names}
    found |= {"h": fit.h(data[:5]), "predict": fit.predict(data[:5]), "h_draws": pd.DataFrame(fit.h_draws(data[:2]))}
    found |= {"univariate": fit.univariate_response(4), "bivariate": fit.bivariate_response(points=4)}
    if fit.contents.family.name == "binomial":
        found["risk"] = fit.overall_effect([0.25, 0.75], scale="risk_ratio")
    return found
