"""A modifier's factor of the kernel, and its prior."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from fbkmr_jax.families import family_named
from fbkmr_jax.model.kernels import KERNELS, ModifierKernel
from fbkmr_jax.model.kernels.prior_paths import draw_waves, prior_path
from fbkmr_jax.model.kernels.product import product_of
from fbkmr_jax.model.specification import specify
from tests.helpers import assert_agrees

RNG = np.random.default_rng(0)
Z = np.column_stack([RNG.standard_normal((7, 2)), [0, 1, 2, 3, 0, 1, 3]])
R = np.array([[0.3, 0.1, 0.9], [0.2, 0.0, 0.0]])


@pytest.mark.parametrize("shape", ["ard", "matern"])
def test_any_two_levels_correlate_by_rho(shape):
    kernel, differ = product_of(KERNELS[shape](2), ModifierKernel(1, 4)), Z[:, 2:] != Z[:, 2]
    expected = KERNELS[shape](2).between(Z[:, :2], Z[:, :2], R[:, :2]) * np.exp(-R[:, 2, None, None]) ** differ
    assert_allclose(kernel.between(Z, Z, R), expected)
    assert_allclose(kernel.to_one(Z.T, Z[3], R), expected[:, 3])
    assert_allclose(jax.jit(kernel.between)(Z, Z, R[0]), expected[0], rtol=1e-4)
    paths = prior_path(kernel, draw_waves(1, 4000, kernel), Z, np.tile(R[0], (4000, 1)))
    products = paths[:, :, None] * paths[:, None]
    assert_agrees(products.mean(0), products.std(0) / np.sqrt(4000), expected[0])


@pytest.mark.parametrize("selection", [True, False])
def test_its_prior_is_apart_from_the_exposures(selection):
    options = {"family": family_named("gaussian"), "selection": selection}
    plain = specify(Z[:, 0], ["a", "b"], **options).model
    model = specify(Z[:, 0], ["a", "b"], factors={"sex": ModifierKernel(1, 4)}, **options).model
    eta, theta = np.array([True, not selection]), np.array([0.1, 0.2, 0.3, 0.4])
    for included in (True, False):
        assert_allclose(model.log_prior_inclusion(np.append(eta, included)), plain.log_prior_inclusion(eta))
    values, _ = model.constrain(theta)
    assert_allclose(values, [*plain.constrain(theta[:3])[0], -np.log(ndtr(-0.4))], rtol=1e-5)
