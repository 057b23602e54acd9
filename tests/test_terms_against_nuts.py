"""Random slopes, smooths and frailties agree with NUTS on `bkmr_model`, which shares only the model's definition."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS

import fbkmr_jax as fb
from fbkmr_jax.model import elimination
from tests.helpers import assert_same_posterior

ROWS, LEVELS = 72, 12
CASES = {
    "slope": ("(1 + t | g)", {}),
    "smooth": ("s(t, k=6) + (1 | g)", {}),
    "frailty": ("(1 | g)", {"family": "cox"}),
    "slope of counts": ("(1 + t || g)", {"family": "poisson"}),
}


def simulated(family="gaussian"):
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["z1", "x", "t"]).assign(g=np.arange(ROWS) % LEVELS)
    own = rng.normal(size=(2, LEVELS))[:, data["g"]]
    eta = 0.5 * data["z1"] + 0.3 * data["x"] + 0.6 * own[0] + 0.4 * own[1] * data["t"] + 0.5 * np.cos(2 * data["t"])
    outcomes = {"gaussian": eta + 0.5 * rng.normal(size=ROWS), "poisson": rng.poisson(np.exp(eta + 1))}
    return data.assign(y=outcomes.get(family, 1 * (rng.random(ROWS) < 0.8)), time=rng.exponential(np.exp(-eta)))


def nuts(data, terms, options):
    with jax.enable_x64(True):
        mcmc = MCMC(NUTS(fb.bkmr_model, target_accept_prob=0.9), num_warmup=400, num_samples=1600, progress_bar=False)
        more = {"time": data["time"].to_numpy()} if options.get("family") == "cox" else {}
        arrays = (data[name].to_numpy() for name in ("y", ["z1"], ["x"]))
        mcmc.run(jax.random.key(0), *arrays, selection=False, terms=terms, data=data, **options, **more)
        return {name: np.asarray(values) for name, values in mcmc.get_samples(group_by_chain=True).items()}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The hazards do not look proportional")
@pytest.mark.parametrize("case", CASES)
def test_a_term_agrees_with_nuts_as_columns_and_eliminated(case, monkeypatch):
    terms, options = CASES[case]
    data = simulated(**options)
    expected = nuts(data, terms, options)
    more = {"time": "time"} if options.get("family") == "cox" else {"intercept": False}
    for few, solver in (((99, 99), "dense"), ((0, 0), "compressed")):
        monkeypatch.setattr(elimination, "FEW_COEFFICIENTS", few)
        fit = fb.fit(
            data, "y", ["z1"], f"x + {terms}", selection=False, standardize=False, solver=solver, chains=2,
            progress=False, **options, **more,
        )  # fmt: skip
        record, grouping = fit.contents.record, fit.contents.record.draws.terms[-1]
        found = dict(zip(record.parameters, np.moveaxis(record.draws.columns(), -1, 0), strict=True))
        assert_same_posterior(record.draws.beta[..., 0], expected["beta"][..., 0], "beta")
        compared = [row for row in found if row.name in ("sd", "cor")]
        assert len(compared) == {"slope": 3, "frailty": 1}.get(case, 2)
        for row in compared:
            assert_same_posterior(found[row], expected[row.title], row.title)
        h = fit.h_draws(data[:2]).reshape(*record.draws.sigma2.shape, 2)
        assert_same_posterior(h @ [1, -1], expected["h"][..., :2] @ [1, -1], "h")
        if grouping.coefficients is not None:
            assert_same_posterior(grouping.coefficients[..., :2], expected["u[g]"][..., :2], "effects")
