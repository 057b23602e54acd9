"""The smooths' columns and the prior of a slope's correlation, against direct computation."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import CubicSpline, RBFInterpolator

from fbkmr_jax.design.terms.writing import split_terms
from fbkmr_jax.model.priors import Priors


def learnt(formula, **columns):
    (term,) = split_terms(formula, list(columns))[1]
    return term.learn({name: pd.Series(values, name=name) for name, values in columns.items()})


def basis(term, *coordinates):
    return term.columns(np.column_stack([np.ravel(own) for own in coordinates])).dense()


def assert_spans(columns, curve, tolerance):
    assert_allclose(columns @ np.linalg.lstsq(columns, curve)[0], curve, atol=tolerance)


def assert_white(penalty, tolerance):
    """The coefficients' sum of squares is a multiple of the curve's roughness."""
    assert_allclose(penalty / np.diag(penalty).mean(), np.eye(len(penalty)), atol=tolerance)


@pytest.fixture(scope="module")
def skewed():
    return np.random.default_rng(0).gamma(3, size=500).round(2) + 2000


@pytest.mark.parametrize(
    ("settings", "width"), [("k=10", 8), ("k=10, bs='cr'", 8), ("k=9, bs='cc'", 8), ("bs='tp'", 18)]
)
def test_a_curve_s_penalty_is_its_squared_curvature(skewed, settings, width):
    term, values = learnt(f"s(x, {settings})", x=skewed)
    curvature = np.diff(basis(term, np.linspace(skewed.min(), skewed.max(), 4001)), 2, axis=0)
    assert_white(curvature.T @ curvature, 0.01)
    columns = term.columns(values).dense()
    assert columns.shape == (500, width)
    assert (columns**2).sum(1).mean() == pytest.approx(1)
    assert_allclose(columns.mean(0), 0, atol=1e-8)
    if not term.is_cyclic:
        assert_allclose(stats.zscore(skewed) @ columns, 0, atol=1e-6)


def test_a_surface_s_penalty_is_its_bending_energy():
    east, north = np.random.default_rng(0).random((2, 150)) * [[1], [0.6]]
    term, _ = learnt("s(east, north, k=10)", east=east, north=north)
    # The energy is over the whole plane, so the grid's steps grow outwards.
    line, step = 0.4 + 0.4 * np.sinh(np.linspace(-4, 4, 161)), 1e-3
    a, b = np.meshgrid(line, line)
    at = {(i, j): basis(term, a + i * step, b + j * step) for i in (-1, 0, 1) for j in (-1, 0, 1)}
    mixed = (at[1, 1] - at[1, -1] - at[-1, 1] + at[-1, -1]) / 4
    second = [at[1, 0] - 2 * at[0, 0] + at[-1, 0], at[0, 1] - 2 * at[0, 0] + at[0, -1], mixed, mixed]
    areas = np.outer(np.gradient(line), np.gradient(line)).reshape(-1, 1)
    assert_white(sum(own.T @ (areas * own) for own in second), 0.02)


@pytest.mark.parametrize(("settings", "knots"), [("k=6, bs='cr'", 6), ("k=31", 31)])
def test_a_curve_spans_the_natural_cubic_splines(settings, knots):
    rng = np.random.default_rng(0)
    x, grid = np.cumsum(rng.uniform(0.5, 2, 31)), np.linspace(0, 1, 300)
    term, grid = learnt(f"s(x, {settings})", x=x)[0], x[0] + np.ptp(x) * grid
    curve = CubicSpline(np.quantile(x, np.linspace(0, 1, knots)), rng.normal(size=knots), bc_type="natural")
    assert_spans(np.c_[np.ones(300), grid, basis(term, grid)], curve(grid), 1e-6)


def test_a_surface_spans_the_thin_plate_splines():
    rng = np.random.default_rng(0)
    places, new = rng.random((25, 2)), rng.random((300, 2))
    term, _ = learnt("s(east, north)", east=places[:, 0], north=places[:, 1])
    surface = RBFInterpolator(places, rng.normal(size=25), kernel="thin_plate_spline")
    # The knots are moved by 1e-5, to part tied eigenvalues.
    assert_spans(np.c_[np.ones(300), new, basis(term, *new.T)], surface(new), 2e-3)


def test_a_cycle_joins_its_ends_and_spans_every_monthly_pattern():
    months = np.arange(1.0, 13)
    term, _ = learnt("s(month, bs='cc')", month=months)
    assert_allclose(basis(term, months + 12.3), basis(term, months + 0.3), atol=1e-12)
    assert_spans(np.c_[np.ones(12), basis(term, months)], np.random.default_rng(0).normal(size=12), 1e-9)


@pytest.mark.parametrize("size", [2, 4])
def test_correlations_have_the_lkj_prior(size):
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(1, size)]
    columns = {name: 3 * rng.normal(size=50) for name in names}
    term, _ = learnt(f"(1 + {' + '.join(names)} | g)", g=np.arange(50) % 5, **columns)
    covariance, keys = term.covariance(Priors()), jax.random.split(jax.random.key(0), size + 1)
    each = zip(covariance.blocks, keys, strict=False)
    values = np.hstack([block.prior.sample(key, (20_000, block.size)) for block, key in each])
    roots, shown = covariance.root(values), covariance.shown(values)
    first, second = np.triu_indices(size, 1)
    ours = roots @ roots.swapaxes(1, 2) / (values[:, :size, None] * values[:, None, :size])
    assert_allclose(ours[:, first, second], shown[:, size:], atol=1e-5)
    assert_allclose(shown[:, 1:size], values[:, 1:size] / [own.std() for own in columns.values()], rtol=1e-4)

    def least_p(concentration):
        theirs = np.asarray(dist.LKJ(size, concentration).sample(keys[-1], (20_000,)))
        features = (np.c_[own[:, first, second], np.linalg.det(own)] for own in (ours, theirs))
        return stats.ks_2samp(*features).pvalue.min()

    assert least_p(2.5) < 1e-4 < least_p(2.0)
