"""Gram matrices over a basis, the error of that basis, and what it does to a whole fit."""

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from fbkmr_jax.inference import passes
from fbkmr_jax.model.kernels import GaussianKernel
from fbkmr_jax.model.model import Scales
from fbkmr_jax.solvers.basis import (
    Mixture,
    brief_mix,
    grow_basis,
    interpolation_errors,
    mix,
    overall_error,
    sample_rows,
)
from fbkmr_jax.solvers.compressed import CompressedSolver, compressed_plan
from fbkmr_jax.solvers.dense import DenseSolver
from fbkmr_jax.solvers.grams import Grams
from fbkmr_jax.solvers.noise import RowNoise
from fbkmr_jax.solvers.planning import ACCURATE
from fbkmr_jax.solvers.rows import Rows
from fbkmr_jax.solvers.streaming import block_grams, finish_grams
from tests.helpers import PIP_RESOLUTION, REFERENCE, assert_agrees, every_row, kernel, noise_of, one_core

ROWS = 200
RNG = np.random.default_rng(0)
Z, COLUMNS = RNG.normal(size=(ROWS, 2)), RNG.normal(size=(ROWS, 3))
DATA, EVERY_ROW = Rows(Z, COLUMNS, RowNoise(np.ones(ROWS))), every_row(Z)
KERNEL = GaussianKernel(2)
PILOT = Scales(np.array([[0.1, 0.05], [0.3, 0.0], [0.2, 0.2]]), np.array([3.0, 8.0, 1.0]))
BASIS = next(grow_basis(EVERY_ROW, mix(KERNEL, PILOT, PILOT.take([])), [14]))[0]


def mixture_kernel(a, b):
    return sum(weight * kernel(a, b, r) for r, weight in zip(BASIS.mixture.r, BASIS.mixture.weights, strict=True))


def lost_variance(z, r):
    """Var_r[h(z) - W h(U)] at each row."""
    anchors = BASIS.anchors
    weights = np.linalg.solve(mixture_kernel(anchors, anchors), mixture_kernel(anchors, z)).T
    return 1 + ((weights @ kernel(anchors, anchors, r) - 2 * kernel(z, anchors, r)) * weights).sum(1)


def gram_over(basis, blocks):
    empty = Grams(np.zeros((len(basis.anchors) + blocks[0].columns.shape[1],) * 2))
    each = [block_grams(basis, rows, empty, one_core().compute) for rows in blocks]
    return finish_grams(basis, blocks[0], each).within


def test_the_sketched_model_is_the_plain_model_on_the_subsets_rows():
    subsets, scales = 8, Scales(PILOT.r[0], 3.0)
    index = RNG.permutation(ROWS)[: ROWS // subsets]
    sketch = np.sqrt(subsets) * np.eye(ROWS)[:, index].T
    v, columns = sketch @ (np.eye(ROWS) + 3.0 * kernel(Z, Z, scales.r)) @ sketch.T, sketch @ COLUMNS
    factor = DenseSolver(KERNEL, DATA.take(index)).factorise(scales)
    np.testing.assert_allclose(factor.gram, columns.T @ np.linalg.solve(v, columns), atol=1e-10)
    # The determinants differ by a constant, which no posterior sees.
    assert float(factor.log_det) == pytest.approx(np.linalg.slogdet(v)[1] - len(index) * np.log(subsets))


def test_gram_matrices_add_over_unequal_blocks():
    weights = np.linspace(0.5, 2, ROWS)
    rows = DATA.weighted(weights)
    root = np.linalg.cholesky(mixture_kernel(BASIS.anchors, BASIS.anchors))
    values = np.c_[np.linalg.solve(root, mixture_kernel(BASIS.anchors, Z)).T, COLUMNS]
    blocks = np.split(np.random.default_rng(1).permutation(ROWS), [1, 65, 100])
    total = gram_over(BASIS, [rows.take(index) for index in blocks])
    np.testing.assert_allclose(total, values.T @ (weights[:, None] * values), atol=1e-8)
    np.testing.assert_allclose(total, gram_over(BASIS, [rows]), atol=1e-9)


def test_wide_gram_matrices_are_right_in_every_band():
    z, r = np.random.default_rng(2).normal(size=(500, 3)), np.full(3, 4.0)
    basis, _ = next(grow_basis(every_row(z), Mixture(r[None], np.ones(1), GaussianKernel(3)), [390]))
    values = np.c_[np.linalg.solve(basis.root, kernel(basis.anchors, z, r)).T, z]
    found = gram_over(basis, [Rows(z, z, RowNoise(np.ones(500)))])
    np.testing.assert_allclose(found, values.T @ values, atol=1e-8)


@pytest.mark.parametrize("size", [3, 70, 1500])
def test_levels_that_straddle_the_chunks_of_a_pass_give_the_plain_gram_matrix(size):
    rng = np.random.default_rng(size)
    z, weights, codes = rng.normal(size=(2500, 2)), rng.uniform(0.5, 2, 2500), rng.permutation(2500) // size
    rows = Rows(z, z, noise_of(weights, codes))
    values = np.c_[np.linalg.solve(BASIS.root, mixture_kernel(BASIS.anchors, z)).T, z]
    sums = np.eye(codes.max() + 1)[codes].T @ (weights[:, None] * values)
    expected = (values.T * weights) @ values - sums.T / (1 / 0.7**2 + np.bincount(codes, weights)) @ sums
    found = passes.grams(BASIS, rows, True, one_core()).at(Scales(None, None, None, np.array([[0.7]])))[0]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_compression_error_equals_its_definition():
    expected = np.array([ROWS * lambda_ * lost_variance(Z, r).mean() for r, lambda_, *_ in PILOT.each()])
    assert expected.min() > 0.01
    np.testing.assert_allclose(interpolation_errors(BASIS, EVERY_ROW, PILOT), expected, rtol=1e-6)
    lost = CompressedSolver.lost_variance(compressed_plan(16, BASIS), KERNEL, EVERY_ROW, PILOT, one_core().each)
    assert overall_error(lost[:2]) == pytest.approx(np.sqrt(expected[:2]).mean() ** 2)
    assert overall_error(lost[2:]) == pytest.approx(expected[2])


@pytest.mark.parametrize("count", [3, 100])
def test_the_brief_mixture_that_many_rows_get_serves_the_draws(count):
    rng = np.random.default_rng(count)
    draws = Scales(rng.lognormal(-3, 0.4, (count, 2)), rng.lognormal(1, 0.3, count))
    basis, _ = next(grow_basis(EVERY_ROW, brief_mix(KERNEL, draws, draws.take([])), [32]))
    assert count < 4 or len(basis.mixture.r) == 4
    assert overall_error(interpolation_errors(basis, EVERY_ROW, draws)) < ACCURATE


def test_a_sample_of_skewed_rows_estimates_the_error_without_bias():
    rng = np.random.default_rng(2)
    z = rng.lognormal(0, 0.6, size=(5000, 2)) - 1
    samples = sample_rows(z, [300] * 100, rng)
    errors = np.array([interpolation_errors(BASIS, sample, PILOT.take([0])).item() for sample in samples])
    expected = PILOT.lambda_[0] * lost_variance(z, PILOT.r[0]).sum()
    assert_agrees(errors.mean(), errors.std() / np.sqrt(len(errors)), expected)
    assert errors.std() < 0.2 * expected


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")
def test_a_compressed_fit_of_a_thousand_rows_matches_the_dense_one():
    data = pd.read_csv(REFERENCE / "speed.csv")
    arguments = (data, "y", ["z1", "z2", "z3", "z4"], ["x"])
    # These 400 draws are themselves about 0.05 sd from the dense posterior's mean.
    dense = fb.fit(*arguments, solver="dense", chains=1, warmup=250, draws=400, thin=2, progress=False)
    compressed = fb.fit(*arguments, solver="compressed", chains=2, draws=1000, thin=3, seed=1, progress=False)
    assert compressed.diagnostics()["rank"] < len(data) / 2

    h, exact = (fit.h(data[::4]) for fit in (compressed, dense))
    assert np.sqrt(np.mean(((h["estimate"] - exact["estimate"]) / exact["sd"]) ** 2)) < 0.1
    assert np.mean(h["sd"] / exact["sd"]) == pytest.approx(1, abs=0.1)
    pips, exact = compressed.pips(), dense.pips()
    # A short chain may never visit a rare state, so its error is at least that of independent draws.
    error = np.maximum(exact["mcse"], np.sqrt(pips["pip"] * (1 - pips["pip"]) / 400))
    assert_agrees(pips["pip"], pips["mcse"], exact["pip"], error, "pip", resolution=PIP_RESOLUTION)
