"""A grouping that is eliminated, and its Gram matrices, against the covariance written out in full."""

from functools import reduce

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.numerics.arrays import pad, small_inverse_root
from fbkmr_jax.solvers.grams import Grams, GramsByLevel, GramsBySize
from fbkmr_jax.solvers.noise import GroupedNoise

WIDTH = 4
every_noise = pytest.mark.parametrize(("d", "seed"), [(d, seed) for d in (1, 2, 3) for seed in range(4)])


def random_root(rng, d):
    return np.tril(rng.normal(size=(d, d)), -1) + np.diag(rng.lognormal(-0.5, 1, d))


def random_noise(d, seed):
    """Some levels have one row, one has collinear loadings, and with slopes alone one has none. Half are weighted."""
    rng = np.random.default_rng((d, seed))
    codes = rng.permutation(np.repeat(np.arange(12), [5, 3, 1, 1, 2, *rng.integers(1, 9, 7)]))
    loadings = rng.normal(size=(len(codes), d))
    if seed < 2:
        loadings[:, 0] = 1
    else:
        loadings[codes == 1] = 0
    loadings[codes == 0] = loadings[codes == 0][0]
    weights = rng.lognormal(0, 1, len(codes)) if seed % 2 else np.ones(len(codes))
    noise = GroupedNoise.of(weights, Grouping(codes, loadings, 12)).replace(root=random_root(rng, d))
    return noise, rng.normal(size=(len(codes), WIDTH)), rng


def written_out(noise):
    """The grouping's columns, its effects' prior covariance, and N."""
    columns = (np.eye(noise.levels)[noise.codes, :, None] * noise.loadings[:, None]).reshape(len(noise.codes), -1)
    prior = np.kron(np.eye(noise.levels), noise.root @ noise.root.T)
    return columns, prior, np.diag(1 / noise.weights) + columns @ prior @ columns.T


def gram_and_log_det(noise, values):
    """The determinant leaves out the weights', which is constant."""
    covariance = written_out(noise)[2]
    log_det = np.linalg.slogdet(covariance)[1] + np.log(noise.weights).sum()
    return values.T @ np.linalg.solve(covariance, values), log_det


def grams_in_blocks(noise, values, moves, length=10):
    empty, each = noise.no_grams(values.shape[1], moves), []
    for index in noise.blocks(length):
        within, levels = noise.take(index).split(values[index])
        each.append(noise.grams(empty.replace(within=within), levels))
    return reduce(type(empty).plus, each)


def assert_right_at(grams, noise, values, root, error=1e-8):
    found = grams.at(Scales(None, None, noise=root))
    gram, log_det = gram_and_log_det(noise.replace(root=root), values)
    sd = np.sqrt(gram.diagonal())
    assert_allclose(found[0] / sd / sd[:, None], gram / sd / sd[:, None], atol=error, rtol=0)
    assert found[1] == pytest.approx(log_det, abs=error * noise.levels)


@pytest.mark.parametrize("d", [1, 2, 3, 5])
@pytest.mark.parametrize("batch", [(), (7,), (2, 3)], ids=str)
def test_small_inverse_roots_are_lapacks(d, batch):
    rng = np.random.default_rng(d)
    factors = rng.normal(size=(*batch, d, d + 2)) * rng.lognormal(0, 2, (*batch, d, 1))
    symmetric = factors @ factors.swapaxes(-1, -2)
    for found in (small_inverse_root(symmetric), jax.jit(small_inverse_root)(symmetric)):
        assert not np.triu(found, 1).any()
        assert_allclose(found, np.tril(np.linalg.inv(np.linalg.cholesky(symmetric))), rtol=1e-8)


def test_a_small_matrix_that_is_not_positive_definite_has_no_root():
    assert np.isnan(jax.jit(small_inverse_root)(np.array([[1.0, 2.0], [2.0, 1.0]]))[1, 1])


@every_noise
def test_the_noise_multiplies_and_solves_as_its_covariance_does(d, seed):
    noise, values, _ = random_noise(d, seed)
    covariance, (gram, log_det) = written_out(noise)[2], gram_and_log_det(noise, values)
    assert_allclose(noise.covariance(), covariance, atol=1e-10)
    assert_allclose(noise.times(values), covariance @ values, atol=1e-10)
    assert_allclose(noise.solve(values), np.linalg.solve(covariance, values), atol=1e-9)
    assert_allclose(noise.gram(values), gram, atol=1e-9)
    assert noise.log_det() == pytest.approx(log_det)
    spread = np.column_stack([noise.draw(normals) for normals in np.eye(len(values) + noise.effect_count)])
    assert_allclose(spread @ spread.T, covariance, atol=1e-10)


@every_noise
def test_the_effects_have_their_conditional_mean_and_covariance(d, seed):
    noise, values, _ = random_noise(d, seed)
    (columns, prior, covariance), count = written_out(noise), noise.effect_count
    gain = np.linalg.solve(covariance, columns @ prior).T
    expected = prior - gain @ columns @ prior
    assert_allclose(noise.effects(values).reshape(count, -1), gain @ values, atol=1e-9)
    assert_allclose(noise.at_rows(noise.effects(values)), columns @ gain @ values, atol=1e-9)
    draws = np.column_stack([noise.effects(values[:, :1], normals).ravel() for normals in np.eye(count)])
    spread = draws - gain @ values[:, :1]
    assert_allclose(spread @ spread.T, expected, atol=1e-9)
    assert_allclose(noise.effect_variance(), np.diag(columns @ expected @ columns.T), atol=1e-9)


@pytest.mark.parametrize("few_levels", [False, True])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_padding_and_compiling_change_nothing(d, few_levels):
    noise, values, rng = random_noise(d, 3)
    root = random_root(rng, d)

    @jax.jit
    def compiled(noise, values, root):
        noise = noise.at(Scales(None, None, noise=root))
        return values.T @ noise.solve(values), noise.log_det()

    found = compiled(noise.padded(96, few_levels), pad(values, 96), root)
    jax.tree.map(assert_allclose, found, gram_and_log_det(noise.replace(root=root), values))


@every_noise
def test_grams_add_over_blocks_and_are_right_at_any_covariance(d, seed):
    noise, values, rng = random_noise(d, seed)
    held, moving = (grams_in_blocks(noise, values, moves) for moves in (False, True))
    assert (type(held), type(moving)) == (Grams, GramsBySize if d == 1 else GramsByLevel)
    change, gram = rng.normal(size=(WIDTH, 3)), gram_and_log_det(noise, values)[0]
    assert_allclose(held.at(Scales(None, None))[0], gram, atol=1e-9)
    assert_allclose(held.map(lambda columns: columns @ change).within, change.T @ gram @ change, atol=1e-9)
    for size in (0, 1e-3, 1, 10):
        root = size * random_root(rng, d)
        assert_right_at(moving, noise, values, root)
        assert_right_at(moving.map(lambda columns: columns @ change), noise, values @ change, root)
    scales = Scales(None, None, noise=root)
    jax.tree.map(assert_allclose, jax.jit(type(moving).at)(moving, scales), moving.at(scales))


SIZES = {
    "equal": lambda rng: np.full(150, 3.0),
    "a few": lambda rng: rng.choice([1.0, 2, 7], 150),
    "within a factor of two": lambda rng: rng.uniform(1, 2, 150),
    "over four decades": lambda rng: 10 ** rng.uniform(-1, 3, 150),
    "equal but for rounding": lambda rng: 3 + 4e-16 * rng.integers(-3, 4, 150),
    "a few but for rounding": lambda rng: rng.choice([1.0, 30, 700], 150) * (1 + 2e-16 * rng.integers(3, size=150)),
    "two that are close": lambda rng: rng.choice([1.0, 1 + 5e-10, 1 + 3e-9, 50], 150),
    "all close": lambda rng: 3 + 1e-8 * rng.random(150),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("sizes", SIZES)
def test_few_matrices_serve_levels_of_any_sizes(sizes, seed):
    rng, codes = np.random.default_rng(seed), np.arange(300) // 2
    weights = np.repeat(SIZES[sizes](rng) / 2, 2)
    noise = GroupedNoise.of(weights, Grouping(codes, np.ones((300, 1)), 150))
    values = np.c_[np.ones(300), rng.normal(size=150)[codes], codes == weights.argmax() // 2, rng.normal(size=300)]
    grams = grams_in_blocks(noise, values, moves=True, length=100)
    assert grams.parts <= min(40, len(np.unique(weights)))
    for root in (1e-3, 0.1, 1, 10):
        assert_right_at(grams, noise, values, np.array([[root]]), error=1e-7)
