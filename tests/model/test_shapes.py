"""Every kernel's shape against its definition, and its waves against the shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fbkmr_jax.model.features import draw_features, prior_path
from fbkmr_jax.model.shapes import SHAPES

from fbkmr_jax.model.kernels import Kernel
from tests.helpers import assert_agrees, mean_and_error

DEFINITIONS = {
    "gaussian": lambda gap, r: np.exp(-r * gap**2),
    "matern": lambda gap, r: (1 + np.sqrt(2 * r) * abs(gap)) * np.exp(-np.sqrt(2 * r) * abs(gap)),
}
every_shape = pytest.mark.parametrize("shape", SHAPES)


def defined(shape, a, b, r):
    return DEFINITIONS[shape](a[..., :, None, :] - b[..., None, :, :], r[..., None, None, :]).prod(-1)


@every_shape
@pytest.mark.parametrize("seed", range(12))
def test_numpy_follows_the_definition_at_any_sizes(shape, seed):
    rng = np.random.default_rng(seed)
    rows, columns, exposures = rng.choice([0, 1, 7, 300]), rng.choice([1, 5, 200]), rng.integers(1, 6)
    batch = [(), (3,)][seed % 2]
    r = rng.exponential(size=(*batch, exposures)) * (rng.random((*batch, exposures)) < 0.6)
    a, b = rng.normal(size=(rows, exposures)), rng.normal(size=(*batch[: seed % 4 // 2], columns, exposures))
    np.testing.assert_allclose(Kernel(shape).between(a, b, r), defined(shape, a, b, r), atol=1e-12)
    one = rng.normal(size=(1, exposures))
    np.testing.assert_allclose(Kernel(shape).to_one(a.T, one[0], r), defined(shape, a, one, r)[..., 0], atol=1e-12)


@every_shape
def test_jax_follows_it_with_one_exponential_and_a_sound_gradient(shape):
    z, r, kernel = np.random.default_rng(0).normal(size=(6, 3)), np.array([0.4, 0.1, 2.0]), Kernel(shape)
    with jax.enable_x64(True):
        compiled = jax.jit(kernel.between).lower(z, z, r).compile()
        np.testing.assert_allclose(compiled(z, z, r), defined(shape, z, z, r), atol=1e-12)
        np.testing.assert_allclose(jax.jit(kernel.to_one)(z.T, z[0], r), defined(shape, z, z, r)[0], atol=1e-12)
        slope = np.array(jax.jit(jax.grad(lambda r: kernel.between(z, z, r).sum()))(r))
    assert compiled.as_text().count(" exponential(") == 1
    steps = 1e-6 * np.eye(3)
    expected = (defined(shape, z, z, r + steps) - defined(shape, z, z, r - steps)).sum((1, 2)) / 2e-6
    np.testing.assert_allclose(slope, expected, rtol=1e-6)


@every_shape
def test_far_profiles_are_uncorrelated_in_float32(shape):
    z = jnp.array([[0.0] * 12, [4096.0] * 12], jnp.float32)
    np.testing.assert_array_equal(jax.jit(Kernel(shape).between)(z, z, jnp.ones(12, jnp.float32)), np.eye(2))


@every_shape
def test_paths_have_the_kernels_covariance(shape):
    z, r = np.random.default_rng(1).normal(size=(5, 3)), np.array([0.5, 0.0, 0.1])
    paths = prior_path(draw_features(3, 8000, 3, Kernel(shape)), z, r[None])
    assert_agrees(*mean_and_error((paths[:, :, None] * paths[:, None])[None]), defined(shape, z, z, r))


def test_matern_paths_give_full_intervals_beyond_close_anchors():
    """There only the fast waves are left, which plain t frequencies would give to few paths."""
    anchors, beyond = np.linspace(-2, 2, 20)[:, None] * np.eye(4)[0], np.array([[3.0], [4.0]]) * np.eye(4)[0]
    r, features = np.array([0.01, 0, 0, 0]), draw_features(0, 4000, 4, Kernel("matern"))
    across = defined("matern", anchors, beyond, r)
    weights = np.linalg.solve(defined("matern", anchors, anchors, r), across)
    left = prior_path(features, beyond, r[None]) - prior_path(features, anchors, r[None]) @ weights
    widths = np.quantile(abs(left), 0.95, axis=0) / np.sqrt(1 - (weights * across).sum(0))
    np.testing.assert_allclose(widths, 1.96, rtol=0.1)


@pytest.mark.parametrize(
    ("shape", "expected"), [("gaussian", [1.653461, -0.629816]), ("matern", [0.542336, -0.983123])]
)
def test_the_paths_that_saved_fits_rely_on_never_change(shape, expected):
    path = prior_path(draw_features(7, 600, 2, Kernel(shape)), np.array([[0.3, -1.0]]), np.array([[0.5, 2.0]]))
    np.testing.assert_allclose(path[[0, 599], 0], expected, atol=1e-5)
