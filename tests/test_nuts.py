"""NUTS on `bkmr_model` shares no sampling code with `fit`, and finds the same posterior."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS

import fbkmr_jax as fb
from tests.fitting import h_by_chain, quiet_fit
from tests.helpers import assert_agrees, assert_same_posterior, mean_and_error

pytestmark = pytest.mark.long
ROWS, SHOWN = 40, 6
PRIOR = dist.Gamma(3.0, 2.0)
MODEL = {"selection": False, "priors": fb.Priors(lambda_=PRIOR, r=dist.Gamma(2.0, 4.0), precision=PRIOR)}
RUN = {"standardize": False, "chains": 2, "warmup": 400, "draws": 1000, "thin": 4}


def people():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=["z1", "z2", "x", "y"])
    return data.assign(y=0.7 * data.y + 0.5 * data.x, sex=np.arange(ROWS) % 2, w=rng.choice([1.0, 5.0], ROWS))


def by_nuts(model, data, x, **options):
    with jax.enable_x64(True):
        sampler = NUTS(model, target_accept_prob=0.9)
        mcmc = MCMC(sampler, num_warmup=400, num_samples=1500, progress_bar=False)
        mcmc.run(jax.random.key(0), data.y.to_numpy(), data[["z1", "z2"]].to_numpy(), x, **MODEL, **options)
        return jax.tree.map(np.asarray, mcmc.get_samples(group_by_chain=True))


def test_nuts_agrees_for_a_modifier():
    """NUTS cannot move the modifier's inclusion, so the data leave no doubt of it."""
    data = people()
    data["y"] += np.where(data.sex, 2.0, -1.0) * np.sin(1.5 * data.z1)
    fit = quiet_fit(data, modifier="sex", **MODEL, **RUN)
    ours = fit.to_arviz(predictive_rows=0).posterior
    assert (ours["rho"] < 1).mean() > 0.999
    included = handlers.condition(fb.bkmr_model, {"eta": np.ones(3, int)})
    nuts = by_nuts(included, data, np.c_[np.ones(ROWS), data.x, data.sex], modifier=data.sex.to_numpy())
    for site in ("sigma2", "lambda", "r"):
        assert_same_posterior(ours[site].values, nuts[site], site)
    assert_same_posterior(ours["beta"].values, nuts["beta"][..., 1:], "beta")
    assert_same_posterior(ours["rho"].values, nuts["rho[modifier]"], "rho")
    # A fit's h takes in the intercept and the level's dummy.
    h = nuts["h"] + nuts["beta"][..., [0]] + nuts["beta"][..., [2]] * data.sex.to_numpy()
    assert_same_posterior(h_by_chain(fit, data[:SHOWN]), h[..., :SHOWN], "h")


def test_nuts_agrees_for_weights():
    """A survey's beta and h take their spread from the design, so only their centre is the weighted posterior's."""
    data = people()
    data["y"] += np.sin(data.z1) + np.where(data.w > 1, 0, 2 * data.x)  # so that the weights matter
    fit = quiet_fit(data, weights="w", intercept=False, **MODEL, **RUN)
    ours = fit.to_arviz(predictive_rows=0).posterior
    weights = (data.w / data.w.sum() * fit.diagnostics()["effective_rows"]).to_numpy()
    nuts = by_nuts(fb.bkmr_model, data, data[["x"]].to_numpy(), weights=weights)
    for site in ("sigma2", "lambda", "r"):
        assert_same_posterior(ours[site].values, nuts[site], site)
    assert_agrees(*mean_and_error(ours["beta"].values), *mean_and_error(nuts["beta"]), "beta")
    assert_agrees(*mean_and_error(h_by_chain(fit, data[:SHOWN])), *mean_and_error(nuts["h"][..., :SHOWN]), "h")
    unweighted = quiet_fit(data, intercept=False, **MODEL, **RUN).contents.record.draws
    with pytest.raises(AssertionError, match="against"):
        assert_agrees(*mean_and_error(unweighted.beta), *mean_and_error(nuts["beta"]))
