"""Every kernel against its definition, and its prior paths against the kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fbkmr_jax.model.kernels import GaussianKernel, MaternKernel, ModifierKernel
from fbkmr_jax.model.kernels.prior_paths import draw_waves, prior_path
from fbkmr_jax.model.kernels.product import product_of
from tests.helpers import assert_agrees, mean_and_error

DEFINITIONS = {
    "gaussian": lambda gap, r: np.exp(-r * gap**2),
    "matern": lambda gap, r: (1 + np.sqrt(2 * r) * abs(gap)) * np.exp(-np.sqrt(2 * r) * abs(gap)),
}
SHAPES = {"gaussian": GaussianKernel, "matern": MaternKernel}
every_shape = pytest.mark.parametrize("shape", SHAPES)


def defined(shape, a, b, r):
    return DEFINITIONS[shape](a[..., :, None, :] - b[..., None, :, :], r[..., None, None, :]).prod(-1)


def paths_of(kernel, seed, draws, z, r):
    return prior_path(kernel, draw_waves(seed, draws, kernel), z, r[None])


@every_shape
@pytest.mark.parametrize("seed", range(12))
def test_numpy_follows_the_definition_at_any_sizes(shape, seed):
    rng = np.random.default_rng(seed)
    rows, columns, exposures = rng.choice([0, 1, 7, 300]), rng.choice([1, 5, 200]), rng.integers(1, 6)
    batch = [(), (3,)][seed % 2]
    r = rng.exponential(size=(*batch, exposures)) * (rng.random((*batch, exposures)) < 0.6)
    a, b = rng.normal(size=(rows, exposures)), rng.normal(size=(*batch[: seed % 4 // 2], columns, exposures))
    np.testing.assert_allclose(SHAPES[shape](exposures).between(a, b, r), defined(shape, a, b, r), atol=1e-12)
    one = rng.normal(size=(1, exposures))
    np.testing.assert_allclose(
        SHAPES[shape](exposures).to_one(a.T, one[0], r), defined(shape, a, one, r)[..., 0], atol=1e-12
    )


@every_shape
def test_jax_follows_it_with_one_exponential_and_a_sound_gradient(shape):
    z, r, kernel = np.random.default_rng(0).normal(size=(6, 3)), np.array([0.4, 0.1, 2.0]), SHAPES[shape](3)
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
    np.testing.assert_array_equal(jax.jit(SHAPES[shape](12).between)(z, z, jnp.ones(12, jnp.float32)), np.eye(2))


@every_shape
def test_paths_have_the_kernels_covariance(shape):
    z, r = np.random.default_rng(1).normal(size=(5, 3)), np.array([0.5, 0.0, 0.1])
    paths = paths_of(SHAPES[shape](3), 3, 8000, z, r)
    assert_agrees(*mean_and_error((paths[:, :, None] * paths[:, None])[None]), defined(shape, z, z, r))


@pytest.mark.parametrize("seed", range(6))
def test_a_product_and_its_paths_have_the_product_of_its_factors_covariances(seed):
    rng = np.random.default_rng(seed)
    factors, inputs, r, expected = [], [], [], 1.0
    for shape in [rng.choice(list(SHAPES)), *rng.permutation([*SHAPES, "modifier"])[: 1 + seed % 3]]:
        size = 1 if shape == "modifier" else int(rng.integers(1, 3))
        r.append(rng.uniform(0.05, 0.4, size))
        if shape == "modifier":
            factors.append(ModifierKernel(1, 3))
            inputs.append(np.arange(5.0)[:, None] % 3)
            expected = expected * np.exp(-r[-1]) ** (inputs[-1] != inputs[-1].T)
        else:
            factors.append(SHAPES[shape](size))
            inputs.append(rng.normal(size=(5, size)))
            expected = expected * defined(shape, inputs[-1], inputs[-1], r[-1])
    kernel, z, r = product_of(*factors), np.hstack(inputs), np.concatenate(r)
    np.testing.assert_allclose(kernel.between(z, z, r), expected)
    np.testing.assert_allclose(kernel.to_one(z.T, z[2], r), expected[2])
    paths = paths_of(kernel, seed, 8000, z, r)
    assert_agrees(*mean_and_error(paths[None]), 0)
    assert_agrees(*mean_and_error((paths[:, :, None] * paths[:, None])[None]), expected)


def test_matern_paths_give_full_intervals_beyond_close_anchors():
    """There only the fast waves are left, which plain t frequencies would give to few paths."""
    anchors, beyond = np.linspace(-2, 2, 20)[:, None] * np.eye(4)[0], np.array([[3.0], [4.0]]) * np.eye(4)[0]
    r, kernel = np.array([0.01, 0, 0, 0]), MaternKernel(4)
    across = defined("matern", anchors, beyond, r)
    weights = np.linalg.solve(defined("matern", anchors, anchors, r), across)
    left = paths_of(kernel, 0, 4000, beyond, r) - paths_of(kernel, 0, 4000, anchors, r) @ weights
    widths = np.quantile(abs(left), 0.95, axis=0) / np.sqrt(1 - (weights * across).sum(0))
    np.testing.assert_allclose(widths, 1.96, rtol=0.1)


@pytest.mark.parametrize(
    ("shape", "expected"), [("gaussian", [1.653461, -0.629816]), ("matern", [0.542336, -0.983123])]
)
def test_the_paths_that_saved_fits_rely_on_never_change(shape, expected):
    path = paths_of(SHAPES[shape](2), 7, 600, np.array([[0.3, -1.0]]), np.array([0.5, 2.0]))
    np.testing.assert_allclose(path[[0, 599], 0], expected, atol=1e-5)
