"""A prior on r whose parameters differ between the exposures."""

import numpy as np
import numpyro.distributions as dist
import pytest

import fbkmr_jax as fb
from fbkmr_jax.model.prior_text import read_prior
from fbkmr_jax.model.priors import describe
from tests.fitting import assert_same_fit, quiet_fit


@pytest.mark.long
def test_it_is_the_common_prior_on_rescaled_exposures():
    """Multiplying an exposure by c is dividing its r by c squared, so the two models are one."""
    data, factors = fb.simulate(80, exposures=3, seed=2), np.array([1.0, 0.2, 3.0])
    rescaled = data.assign(**{f"z{j + 1}": factor * data[f"z{j + 1}"] for j, factor in enumerate(factors)})
    options = {"standardize": False, "chains": 2, "warmup": 600, "draws": 800}
    each = quiet_fit(data, priors=fb.Priors(r=dist.Gamma(2.0, 10 / factors**2)), **options)
    common = quiet_fit(rescaled, priors=fb.Priors(r=dist.Gamma(2.0, 10.0)), seed=1, **options)
    assert_same_fit(each, common, data[:1].assign(z1=0, z2=0, z3=0))


def test_it_is_read_back_from_its_text():
    prior = read_prior("r", describe(fb.InverseUniform(np.array([0, 1]), np.array([5, 2.5]))))
    np.testing.assert_array_equal([prior.low, prior.high], [[0, 1], [5, 2.5]])


def test_it_needs_a_value_for_each_exposure():
    with pytest.raises(fb.DataError, match="one for each exposure"):
        quiet_fit(fb.simulate(50), priors=fb.Priors(r=dist.Gamma(2.0, np.ones(3))))
