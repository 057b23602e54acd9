"""The geometric median of posteriors."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import fbkmr_jax as fb
from fbkmr_jax.combine.median import TILE, block_means, weiszfeld


def posteriors(count, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(rng.normal(size=3), 1, size=(60, 3)) for _ in range(count)]


def brute_force(atoms):
    return np.array([[-cdist(a, b).mean() for b in atoms] for a in atoms])


def distances(gram, weights):
    gaps = weights - np.eye(len(gram))
    return np.sqrt(np.einsum("ki,ij,kj->k", gaps, gram, gaps))


@pytest.mark.parametrize("lengths", [(1, 7, 30), (150, 90, 1, 200, 33), (2 * TILE + 5, 3, TILE)])
def test_block_means_equal_brute_force_for_unequal_lengths(lengths):
    rng = np.random.default_rng(0)
    atoms = [rng.normal(k, 1 + k, size=(length, 3)) for k, length in enumerate(lengths)]
    with jax.enable_x64(True):
        np.testing.assert_allclose(block_means(atoms), brute_force(atoms), atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_weights_are_those_of_a_general_optimiser(seed):
    atoms = posteriors(6, seed)
    atoms[0] += 5 * seed
    gram = brute_force(atoms)

    def weights(free):
        return np.append(free, 1 - free.sum())

    best = minimize(lambda free: distances(gram, weights(free)).sum(), np.full(5, 1 / 6), tol=1e-9, jac="3-point")
    median = fb.median_posterior(atoms, standardize=False)
    np.testing.assert_allclose(median.raw_weights, weights(best.x), atol=1e-5)
    np.testing.assert_allclose(median.distances, distances(gram, weights(best.x)), atol=1e-5)
    kept = weights(best.x) * (weights(best.x) >= 1 / 12)
    np.testing.assert_allclose(median.weights, kept / kept.sum(), atol=1e-5)


def test_a_median_that_falls_on_a_point_is_found():
    points = np.array([-3.0, -1, 0.5, 2, 9, 0.5])
    with jax.enable_x64(True):
        weights, gaps = map(np.asarray, weiszfeld(np.outer(points, points)))
    assert weights @ points == pytest.approx(0.5, abs=1e-5)
    np.testing.assert_allclose(gaps, np.abs(points - 0.5), atol=1e-5)


@pytest.mark.parametrize("shift", [100, 1e9])
def test_a_wild_minority_has_no_weight(shift):
    atoms = posteriors(6)
    weights = fb.median_posterior([atoms[0] + shift, atoms[1] * shift, *atoms[2:]]).weights
    assert not weights[:2].any()
    assert weights.sum() == pytest.approx(1)


def test_identical_subsets_share_the_weight():
    median = fb.median_posterior(posteriors(1) * 6)
    np.testing.assert_allclose(median.weights, 1 / 6)
    np.testing.assert_allclose(median.distances, 0, atol=1e-6)


@pytest.mark.parametrize("count", [1, 2])
def test_one_or_two_subsets_cannot_be_outvoted(count):
    atoms = [subset + 50 * k for k, subset in enumerate(posteriors(count))]
    np.testing.assert_allclose(fb.median_posterior(atoms).weights, 1 / count)


def test_the_weights_do_not_depend_on_units_origins_or_order():
    atoms = posteriors(6)
    changed = [subset[::-1] * [1e-9, -3, 1e12] + [0, 2e6, 1e14] for subset in atoms[::-1]]
    np.testing.assert_allclose(
        fb.median_posterior(changed).weights[::-1], fb.median_posterior(atoms).weights, atol=1e-6
    )


@pytest.mark.parametrize("constant", [0.0, 0.1])
def test_a_constant_dimension_changes_nothing(constant):
    atoms = [subset[: 60 - 7 * k] for k, subset in enumerate(posteriors(6))]
    padded = [np.c_[subset, np.full(len(subset), constant)] for subset in atoms]
    np.testing.assert_allclose(fb.median_posterior(padded).weights, fb.median_posterior(atoms).weights, atol=1e-6)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ([], "empty"),
        (None, "list of"),
        ([["a"]], "list of"),
        ([1.0, 2.0, 3.0], "list of"),
        (dict(enumerate(posteriors(3))), "list of"),
        ([np.zeros((5, 2)), np.zeros((5, 3))], "Subset 1 has the shape"),
        ([np.zeros((5, 2)), np.zeros((0, 2))], "Subset 1 has the shape"),
        ([np.zeros((4, 5, 2))], "Subset 0 has the shape"),
        ([np.zeros((5, 2)), np.full((5, 2), np.nan)], "subset 1 hold NaN"),
    ],
)
def test_bad_draws_are_refused(draws, message):
    with pytest.raises(fb.DataError, match=message):
        fb.median_posterior(draws)
