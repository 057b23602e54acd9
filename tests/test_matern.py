"""Fits with the Matern kernel, against NUTS on `bkmr_model` and against each other."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS

import fbkmr_jax as fb
from tests.fitting import assert_same_fit, h_by_chain, quiet_fit
from tests.helpers import assert_same_posterior

NAMES = ["z1", "z2"]
# Between the data, at their edge and beyond them.
PROFILES = pd.DataFrame([[0.05, 0.0], [-0.7, 0.4], [2.2, 0.0], [4.0, 0.0], [-4.0, 4.0]], columns=NAMES)


def corner(rows):
    rng = np.random.default_rng(rows)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=[*NAMES, "x"])
    return data.assign(y=data["z1"].abs() + 0.5 * data["x"] + rng.normal(size=rows))


def matern(a, b, r):
    distance = np.sqrt(2 * r) * abs(a[:, None] - b)
    return ((1 + distance) * np.exp(-distance)).prod(-1)


@pytest.mark.long
def test_it_agrees_with_nuts_between_and_beyond_the_data():
    data, rng = corner(14), np.random.default_rng(0)
    # Light tails and a noise that cannot vanish, so that NUTS is a sound reference.
    priors = fb.Priors(lambda_=dist.Gamma(4.0, 2.0), r=dist.Gamma(3.0, 6.0), precision=dist.Gamma(6.0, 6.0))
    model, z, new = {"kernel": "matern", "selection": False, "priors": priors}, data[NAMES].values, PROFILES.values
    with jax.enable_x64(True):
        mcmc = MCMC(NUTS(fb.bkmr_model, target_accept_prob=0.9), num_warmup=300, num_samples=2000, progress_bar=False)
        mcmc.run(jax.random.key(0), data["y"].values, z, data[["x"]].values, **model)
        nuts = jax.tree.map(np.asarray, mcmc.get_samples())
    h = []
    for r, variance, at_rows in zip(nuts["r"], nuts["lambda"] * nuts["sigma2"], nuts["h"], strict=True):
        weights = np.linalg.solve(matern(z, z, r), across := matern(z, new, r))
        h.append(rng.normal(at_rows @ weights, np.sqrt(variance * (1 - (weights * across).sum(0)))))
    fit = quiet_fit(data, standardize=False, intercept=False, draws=1000, **model)
    draws = fit.contents.record.draws
    assert_same_posterior(h_by_chain(fit, PROFILES), np.array([h]), "h")
    for site, ours in {"r": draws.r, "lambda": draws.lambda_, "sigma2": draws.sigma2, "beta": draws.beta}.items():
        assert_same_posterior(ours, nuts[site][None], site)


def fit_corner(solver):
    return quiet_fit(corner(190), kernel="matern", solver=solver, warmup=300, draws=250, chains=2)


@pytest.fixture(scope="module")
def dense():
    return fit_corner("dense")


@pytest.mark.long
def test_the_compressed_solver_agrees_with_the_dense_one(dense):
    """The calibration test has the low-rank solver."""
    fit = fit_corner("compressed")
    assert fit.diagnostics()["solver"] == "compressed"
    assert_same_fit(fit, dense, PROFILES)


@pytest.mark.long
def test_a_saved_fit_keeps_its_kernel(dense, tmp_path):
    dense.save(tmp_path / "fit.nc")
    loaded = fb.load(tmp_path / "fit.nc")
    assert loaded.diagnostics()["kernel"] == "matern"
    np.testing.assert_array_equal(loaded.h_draws(PROFILES), dense.h_draws(PROFILES))
