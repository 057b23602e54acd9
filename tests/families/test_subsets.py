"""Outcomes that are not Gaussian, split into subsets."""

from functools import cache

import numpy as np
import pytest

import fbkmr_jax as fb
from tests.fitting import quiet_fit

pytestmark = pytest.mark.long
KINDS = {"cox": {"family": "cox", "time": "time"}, "counts": {"family": "negative_binomial", "offset": "offset"}}
SUBSETS = 3


@cache
def fitted(kind, combine):
    data = fb.simulate(150 * SUBSETS, 2, **KINDS[kind])
    options = {"subsets": SUBSETS, "combine": combine, "chains": 1, "warmup": 200, "draws": 300, "thin": 3}
    fit = quiet_fit(data, **KINDS[kind], **options)
    effects, summary = fit.overall_effect([0.25, 0.75]), fit.summary().filter(regex="beta|dispersion", axis=0)
    return fit, *(np.append(effects[column], summary[column]) for column in ("estimate", "sd"))


@pytest.mark.parametrize("kind", KINDS)
def test_the_median_is_near_the_pooled_posterior(kind):
    (pooled, estimate, sd), (_, median, median_sd) = fitted(kind, "pooled"), fitted(kind, "median")
    assert not pooled.diagnostics()["dropped_subsets"]
    # The median weighs the subsets unequally and approximates, so this is no Monte Carlo tolerance.
    assert (np.abs(median - estimate) < 1.5 * sd).all()
    assert (np.abs(np.log(median_sd / sd)) < np.log(1.5)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_mixture_has_about_one_subsets_width(kind):
    (_, estimate, sd), (_, mixture, mixture_sd) = fitted(kind, "pooled"), fitted(kind, "mixture")
    assert (np.abs(mixture - estimate) < mixture_sd).all()
    assert (np.abs(np.log(mixture_sd / sd / np.sqrt(SUBSETS))) < np.log(2)).all()
