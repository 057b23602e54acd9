"""A term, a kernel and a solver, each defined here and fitted through `fit`, meet direct integration."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import softmax

import fbkmr_jax as fb
from fbkmr_jax.design.terms import TERMS, Term
from fbkmr_jax.model.kernels import KERNELS, GaussianKernel, Kernel
from fbkmr_jax.model.kernels.prior_paths import prior_path
from fbkmr_jax.model.parameters import Block
from fbkmr_jax.model.terms import Table
from fbkmr_jax.numerics.arrays import namespace
from fbkmr_jax.solvers import SOLVERS
from fbkmr_jax.solvers.rows import Rows
from fbkmr_jax.solvers.solver import Factorisation, Solver, SurfaceDraw
from tests.fitting import h_by_chain
from tests.helpers import assert_agrees, mean_and_error

pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")


class Ridge(Term):
    """`ridge(a, b, ...)`: slopes that are shrunk together, by an sd that is estimated."""

    def columns(self, values):
        return Table(np.arange(len(values)), values)


class RippleKernel(Kernel):
    """The Gaussian kernel, times a cosine along the first exposure whose frequency is estimated."""

    def own_blocks(self):
        return (Block("frequency", dist.Gamma(3.0, 1.0)),)

    def between(self, a, b, r):
        gap = a[..., :, None, 0] - b[..., None, :, 0]
        ripple = namespace(a, b, r).cos(r[..., -1, None, None] * gap)
        return GaussianKernel(self.inputs).between(a, b, r[..., :-1]) * ripple

    def spectrum(self, normals):
        return np.sqrt(2) * normals, 1.0

    def angles(self, frequencies, profiles, r):
        return super().angles(frequencies, profiles, r) + r[..., -1, None, None] * profiles[:, :1]


class EigenSolver(Solver):
    """For independent rows of equal weight, V = I + lambda K has the eigenvectors of K."""

    kernel: Kernel
    rows: Rows

    name, is_exact = "eigen", True

    @classmethod
    def seconds(cls, plan, shape):
        return 1e-9 * plan.rank**3

    @classmethod
    def make(cls, plan, source):
        return cls(source.kernel, source.rows.padded(plan.rank))

    @property
    def normals(self):
        return len(self.rows.z)

    def factorise(self, scales):
        z, mask = self.rows.z, self.rows.noise.mask
        values, vectors = namespace(z, scales.r).linalg.eigh(mask[:, None] * mask * self.kernel.between(z, z, scales.r))
        values, columns = values.clip(1e-9), vectors.T @ self.rows.columns
        variances = 1 + scales.lambda_ * values
        log_det = namespace(values).log(variances).sum()
        return Factorisation(log_det, columns.T / variances @ columns, (values, vectors, columns))

    def drawing(self, scales, factor):
        (values, vectors, columns), mask = factor.parts, self.rows.noise.mask
        shrinkage = scales.lambda_ * values / (1 + scales.lambda_ * values)

        def draw(normals, residual, waves):
            h = vectors @ (shrinkage * (columns @ residual) + shrinkage**0.5 * normals)
            path = 0 if waves is None else scales.lambda_**0.5 * prior_path(self.kernel, waves, self.rows.z, scales.r)
            return SurfaceDraw(mask * (vectors @ (vectors.T @ (h - mask * path) / values)), None, h)

        return draw


ROWS, SAMPLES, SLOPES = 30, 10_000, list("abcde")
SHAPE, RATE = 3.0, 2.0  # of the priors on lambda, r and the precision
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(ROWS, 7)), columns=["z", "x", *SLOPES])
DATA["y"] = np.sin(2 * DATA.z) + DATA.x + 0.4 * (DATA.a - DATA.b) + 0.6 * RNG.normal(size=ROWS)
PROFILES = pd.DataFrame({"z": [0.3, DATA.z.max() + 0.4]})  # among the rows, and beyond them


def fitted(covariates="x", **options):
    prior = dist.Gamma(SHAPE, RATE)
    return fb.fit(
        DATA, "y", ["z"], covariates, priors=fb.Priors(lambda_=prior, r=prior, precision=prior), selection=False,
        standardize=False, intercept=False, warmup=300, draws=400, thin=4, chains=2, progress=False, **options,
    )  # fmt: skip


def integrated(frequency=0.0, sd=0.0):
    """Draws from the priors, weighed by the likelihood: their weights, and the conditional mean of each quantity."""
    lambda_, r = np.random.default_rng(1).gamma(SHAPE, 1 / RATE, (2, SAMPLES, 1, 1))
    frequency, sd = np.reshape(frequency, (-1, 1, 1)), np.reshape(sd, (-1, 1, 1))
    x, y, slopes = (DATA[name].to_numpy() for name in ("x", "y", SLOPES))
    gap = np.subtract.outer(np.r_[DATA.z, PROFILES.z], DATA.z.to_numpy())
    fitted_rows, new_rows = np.split(lambda_ * np.exp(-r * gap**2) * np.cos(frequency * gap), [ROWS], axis=1)
    covariance = np.eye(ROWS) + fitted_rows + sd**2 * (slopes @ slopes.T)
    of_x, of_y, *of_new = np.linalg.solve(covariance, np.dstack([np.tile(np.c_[x, y], (SAMPLES, 1, 1)), new_rows.mT])).T
    beta = x @ of_y / (x @ of_x)
    shape, rate = SHAPE + (ROWS - 1) / 2, RATE + y @ (of_y - beta * of_x) / 2
    weights = softmax(-(np.linalg.slogdet(covariance)[1] + np.log(x @ of_x)) / 2 - shape * np.log(rate))
    sigma2, lambda_ = rate / (shape - 1), lambda_.ravel()
    means = {"lambda": lambda_, "r": r.ravel(), "beta": beta, "sigma2": sigma2}
    for k, solved in enumerate(of_new):
        means[f"h{k}"] = h = y @ solved - beta * (x @ solved)
        variance = lambda_ - (new_rows[:, k] * solved.T).sum(1) + (x @ solved) ** 2 / (x @ of_x)
        means[f"h{k} squared"] = h**2 + sigma2 * variance
    return weights, means


def assert_meets(fit, weights, means, **own_draws):
    posterior, h = fit.to_arviz(predictive_rows=0).posterior, h_by_chain(fit, PROFILES)
    draws = {name: posterior[name].values.squeeze() for name in ("lambda", "r", "beta", "sigma2")} | own_draws
    draws |= {"h0": h[..., 0], "h1": h[..., 1], "h0 squared": h[..., 0] ** 2, "h1 squared": h[..., 1] ** 2}
    for name, values in means.items():
        mean = weights @ values
        error = np.sqrt(weights**2 @ (values - mean) ** 2)
        assert_agrees(*mean_and_error(draws[name]), mean, error, name, sd=draws[name].std())


def reopened(fit, folder):
    fit.save(folder / "fit.nc")
    saved = fb.load(folder / "fit.nc")
    pd.testing.assert_frame_equal(saved.summary(), fit.summary())
    pd.testing.assert_frame_equal(saved.predict(DATA[:3]), fit.predict(DATA[:3]))
    return saved


def test_a_new_term(monkeypatch, tmp_path):
    monkeypatch.setitem(TERMS, "ridge", Ridge)
    fit = reopened(fitted("x + ridge(a, b, c, d, e)"), tmp_path)
    sd = fit.to_arviz(predictive_rows=0).posterior["sd"].sel(sd_term="ridge(a, b, c, d, e)").values
    assert fit.summary().loc["sd[ridge(a, b, c, d, e)]", "estimate"] == pytest.approx(sd.mean())
    # Its prior is in units of sigma, and the summary is in the outcome's.
    ratio = np.random.default_rng(2).exponential(size=SAMPLES)
    weights, means = integrated(sd=ratio)
    assert_meets(fit, weights, means | {"variance": ratio**2 * means["sigma2"]}, variance=sd**2)


@pytest.mark.parametrize("solver", ["dense", "compressed"])
def test_a_new_kernel_with_a_parameter_of_its_own(monkeypatch, tmp_path, solver):
    monkeypatch.setitem(KERNELS, "ripple", RippleKernel)
    fit = reopened(fitted(kernel="ripple", solver=solver), tmp_path)
    draws = fit.to_arviz(predictive_rows=0).posterior["frequency"].values
    assert fit.summary().loc["frequency", "estimate"] == pytest.approx(draws.mean())
    frequency = np.random.default_rng(2).gamma(3.0, size=SAMPLES)
    weights, means = integrated(frequency=frequency)
    assert_meets(fit, weights, means | {"frequency": frequency}, frequency=draws)
    with pytest.raises(AssertionError, match="against"):
        assert_meets(fit, *integrated())

    monkeypatch.delitem(KERNELS, "ripple")
    with pytest.raises(fb.DataError, match="needs the kernel 'ripple'"):
        fb.load(tmp_path / "fit.nc")


def test_a_new_solver(monkeypatch, tmp_path):
    monkeypatch.setitem(SOLVERS, "eigen", EigenSolver)
    fit = reopened(fitted(solver="eigen", checkpoint=tmp_path / "work"), tmp_path)
    assert fit.diagnostics()["solver"] == "eigen"
    assert_meets(fit, *integrated())
