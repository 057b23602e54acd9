"""Curves and surfaces are evaluated by short cuts, which must give what the definition of a path does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fbkmr_jax.model.kernels import GaussianKernel, MaternKernel, ModifierKernel
from fbkmr_jax.model.kernels.prior_paths import Waves, draw_waves
from fbkmr_jax.model.kernels.product import product_of
from fbkmr_jax.posterior.grids import find_grids
from fbkmr_jax.posterior.surface import Paths

KERNELS = [GaussianKernel(5), MaternKernel(5), product_of(GaussianKernel(4), ModifierKernel(1, 2))]
COMMON = np.array([0.1, -0.2, 0.3, 0.0, 1.0])


def profiles(rng):
    """A curve, one of two values, a surface with holes, a cloud in a plane, the common profile and some others."""
    z = np.tile(COMMON, (260, 1))
    z[:30, 0], z[30:60, 3] = np.linspace(-2, 2, 30), np.arange(30) % 2 + 1
    z[60:200, 1:3] = rng.permutation(np.mgrid[-2:2:12j, -1:1:14j].reshape(2, -1).T)[:140]
    z[200:230, [0, 3]], z[231:] = rng.normal(size=(30, 2)), rng.normal(size=(29, 5))
    z[231:, 4] = rng.integers(2, size=29)
    return z


def test_the_grids_are_found():
    z = profiles(np.random.default_rng(0))
    z = np.vstack([z, np.tile(COMMON, (60, 1))])
    common, grids = find_grids(z)
    assert (common == COMMON).all()
    assert {tuple(inputs): len(rows) for rows, inputs in grids} == {(0,): 30, (3,): 30, (1, 2): 140, (0, 3): 30}


@pytest.mark.parametrize("own_anchors", [False, True])
@pytest.mark.parametrize("kernel", KERNELS, ids=["gaussian", "matern", "modified"])
def test_paths_on_grids_are_those_of_the_definition(kernel, own_anchors):
    rng, count, rank = np.random.default_rng(1), 40, 9
    z, anchors = rng.permutation(profiles(rng)), np.c_[rng.normal(size=(20, 4)), rng.integers(2, size=20)]
    index = rng.integers(20, size=(count, rank)) if own_anchors else np.tile(np.arange(rank), (count, 1))
    r = rng.exponential(0.3, (count, 5)) * (rng.random((count, 5)) < 0.5) * (np.arange(count) > 0)[:, None]
    coefficients, amplitude, rows = rng.normal(size=(count, rank)), rng.random(count), rng.permutation(count)
    held = (anchors, index) if own_anchors else (anchors[:rank], None)
    paths = Paths(kernel, *held, r, coefficients, amplitude, 7, rows, np.arange(count))

    waves = Waves(*(part[rows] for part in draw_waves(7, count, kernel)))
    with jax.enable_x64(True):  # JAX's kernels take no short cut
        values = np.asarray(jax.jit(kernel.between)(jnp.asarray(z), anchors[index], r))
    cosines = np.cos(kernel.angles(waves.frequencies, z, r) + waves.phases[:, None])
    expected = np.einsum("pzu,pu->pz", values, coefficients)
    expected += amplitude[:, None] * np.einsum("pzw,pw->pz", cosines, waves.amplitudes)
    np.testing.assert_allclose(paths.at(z), expected, atol=2e-5)
    plane = (z[:, [0, 3, 4]] == COMMON[[0, 3, 4]]).all(1)
    np.testing.assert_allclose(paths.at(z[plane]), expected[:, plane], atol=2e-5)
