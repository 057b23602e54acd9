"""BKMRKernel under numpyro.infer.MCMC, against NUTS on the model that it claims to sample."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

import fbkmr_jax as fb
from tests.helpers import assert_same_posterior

ROWS = 14
RNG = np.random.default_rng(0)
Z, X = RNG.normal(size=(ROWS, 2)), RNG.normal(1, 2, size=(ROWS, 1))
SUBJECT = np.array(list("aaaabbbccddefg"))
Y = 30 * (0.5 * X[:, 0] + np.sin(Z[:, 0]) + RNG.normal(size=ROWS))
EVENTS = 1.0 * (np.median(Y) < Y)
# Light tails and a noise that cannot vanish, so that NUTS is a sound reference.
LIGHT = {"lambda_": dist.Gamma(4.0, 2.0), "r": dist.Gamma(3.0, 6.0)}
GAUSSIAN = {"selection": False, "priors": fb.Priors(**LIGHT, precision=dist.Gamma(6.0, 5000.0))}
BINARY = {"selection": False, "priors": fb.Priors(**LIGHT, beta_sd=0.5), "family": "binomial", "subject": SUBJECT}


def run(kernel, y, options, warmup=500, draws=4000, seed=0, **settings):
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False, **settings)
    mcmc.run(jax.random.key(seed), y, Z, X, **options)
    return mcmc


def assert_same_sites(first, second):
    first, second = (mcmc.get_samples(group_by_chain=True) for mcmc in (first, second))
    for site in first.keys() - {"eta"}:
        assert_same_posterior(first[site], second[site], site)


@pytest.fixture(scope="module")
def nuts():
    return run(NUTS(fb.bkmr_model, target_accept_prob=0.9), Y, GAUSSIAN, seed=1)


@pytest.fixture(scope="module")
def sequential():
    return run(fb.BKMRKernel(), Y, GAUSSIAN, num_chains=2, chain_method="sequential")


def test_it_agrees_with_nuts(sequential, nuts):
    shapes = {site: values.shape[2:] for site, values in sequential.get_samples(group_by_chain=True).items()}
    assert shapes == {"beta": (1,), "sigma2": (), "lambda": (), "r": (2,), "eta": (2,), "h": (ROWS,)}
    assert_same_sites(sequential, nuts)


@pytest.mark.long
def test_it_agrees_with_nuts_on_a_binary_outcome_with_subjects():
    ours = run(fb.BKMRKernel(), EVENTS, BINARY, draws=8000)
    assert set(ours.get_samples()) == {"beta", "lambda", "lambda_subject", "r", "eta", "h"}
    assert_same_sites(ours, run(NUTS(fb.bkmr_model, target_accept_prob=0.9), EVENTS, BINARY, seed=1))


def test_vectorized_chains_equal_sequential_ones(sequential):
    vectorized = run(fb.BKMRKernel(), Y, GAUSSIAN, draws=20, num_chains=2, chain_method="vectorized")
    expected = sequential.get_samples(group_by_chain=True)
    for site, values in vectorized.get_samples(group_by_chain=True).items():
        np.testing.assert_allclose(values, expected[site][:, :20], rtol=1e-4, atol=1e-3, err_msg=site)
    assert not np.allclose(*expected["lambda"])


def test_a_pickled_run_resumes_on_the_keys_and_data_that_it_is_given(sequential):
    mcmc = pickle.loads(pickle.dumps(sequential))
    twins = mcmc.post_warmup_state = jax.tree.map(lambda values: values[np.zeros(2, int)], mcmc.last_state)
    mcmc.run(jax.random.key(2), Y + 20 * X[:, 0], Z, X, **GAUSSIAN)
    jax.tree.map(np.testing.assert_array_equal, mcmc.last_state.chain.tuning, twins.chain.tuning)
    draws, expected = (each.get_samples(group_by_chain=True) for each in (mcmc, sequential))
    assert not np.isin(*np.asarray(draws["lambda"]))[100:].any()
    for site, values in (draws | {"beta": draws["beta"] - 20}).items():
        assert_same_posterior(values, expected[site], site)


def test_what_it_cannot_honour_is_refused():
    kernel, key = fb.BKMRKernel(), jax.random.key(0)
    with pytest.raises(fb.DataError, match="only bkmr_model"):
        fb.BKMRKernel(lambda: None)
    with pytest.raises(fb.DataError, match="init_params"):
        kernel.init(key, 1, {"lambda": 1.0}, (Y, Z, X), {})
    with pytest.raises(fb.DataError, match="collinear"):
        kernel.init(key, 1, None, (Y, Z, np.c_[X, 2 * X]), {})
    with pytest.raises(fb.DataError, match="jit_model_args"):
        jax.jit(lambda y: kernel.sample(None, (y, Z, X), {}))(Y)
