"""Each family reproduces a posterior that is known from importance sampling, with no chain and no stand-in."""

import json

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from fbkmr_jax.analyses.refitting import design_of
from fbkmr_jax.inference import constants, planner, sampler
from fbkmr_jax.inference.schedule import Adequacy
from fbkmr_jax.model import elimination
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.selection import ALWAYS, Selection
from tests.fitting import h_by_chain, quiet_fit, warned
from tests.helpers import PIP_RESOLUTION, REFERENCE, assert_agrees, mean_and_error, problem_of, sd_and_error

OPTIONS = {
    "logit": {"family": "binomial", "link": "logit"},
    "poisson": {"family": "poisson", "offset": "log(years)"},
    "negative_binomial": {"family": "negative_binomial", "offset": "log(years)"},
    "cox": {"family": "cox", "time": "time"},
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "weighing"),
    [*((name, "chain") for name in OPTIONS), ("negative_binomial", "afterwards"), ("cox", "afterwards")],
)
def test_the_known_posterior_is_met(name, weighing, monkeypatch):
    monkeypatch.setattr(planner, "fits_in_chain", lambda *_: weighing == "chain")
    data = pd.read_csv(REFERENCE / f"{name}.csv")
    solver = "compressed" if weighing == "afterwards" else "auto"
    fit = quiet_fit(data, solver=solver, standardize=False, chains=2, warmup=600, draws=600, **OPTIONS[name])
    assert fit.diagnostics()["stand_in"] == weighing
    assert not warned(fit, "overdispersed")
    assert_meets(fit, data, name)


@pytest.mark.long
@pytest.mark.parametrize("eliminated", [False, True])
@pytest.mark.parametrize(
    ("name", "terms", "family"),
    [("crossed", "(1 | a) + (1 | b)", "gaussian"), ("grouped_counts", "(1 | a)", "poisson")],
)
def test_the_known_posterior_with_random_intercepts_is_met(name, terms, family, eliminated, monkeypatch):
    monkeypatch.setattr(elimination, "FEW_COEFFICIENTS", (0, 0) if eliminated else (999, 999))
    data, run = pd.read_csv(REFERENCE / f"{name}.csv"), {"chains": 2, "warmup": 600, "draws": 1000, "progress": False}
    fit = fb.fit(data, "y", ["z1", "z2"], f"x1 + {terms}", family=family, standardize=False, **run)
    assert (design_of(fit.contents).elimination.term is not None) == eliminated
    assert_meets(fit, data, name)


@pytest.mark.long
@pytest.mark.parametrize(("name", "family"), [("matched", "logit"), ("stratified_cox", "cox")])
def test_the_known_posterior_with_strata_is_met(name, family, monkeypatch):
    monkeypatch.setattr(planner, "fits_in_chain", lambda *_: name == "matched")
    data, run = pd.read_csv(REFERENCE / f"{name}.csv"), {"chains": 2, "warmup": 600, "draws": 1000}
    solver = "auto" if name == "matched" else "compressed"
    fit = quiet_fit(data, "x1 + strata(a)", solver=solver, standardize=False, **run, **OPTIONS[family])
    assert_meets(fit, data, name)


def test_a_loosened_approximation_keeps_h_without_a_basis():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(96, 2))
    problem = problem_of(1.0 * rng.poisson(np.exp(1 + z[:, 0])), z, np.ones(96), family="poisson", selection=False)
    rules = planner.Rules(Selection((ALWAYS, ALWAYS), None), None, 512, float32=False)
    own = planner.Planner(problem, rules, planner.Tolerance(0.04, 0.1, 0.05), (0,))
    needs = own.needs(Scales(np.full((8, 2), 0.1), np.full(8, 4.0)), 0.1)
    plan, before = own.settle(needs), problem.approximation
    own.loosened(plan, needs)
    assert plan.basis is None
    np.testing.assert_allclose(problem.approximation.predictor, before.predictor, atol=0.1)
    assert (problem.approximation.weights < before.weights).all()


@pytest.mark.long
def test_the_known_posterior_is_met_after_stuck_chains_are_freed(monkeypatch):
    """Any chains count as stuck here, so these go on under a loosened approximation, with guided steps."""
    for name, value in {"STUCK_DRAWS": 0, "HOPELESS_DRAWS": 0, "SOUND_WEIGHTS": 2}.items():
        monkeypatch.setattr(constants, name, value)
    shortfalls = [2.0]
    monkeypatch.setattr(sampler, "adequacy", lambda *_: Adequacy(1, 999, 0, shortfalls.pop() if shortfalls else 1))
    collect, guides, data = sampler.collect, [], pd.read_csv(REFERENCE / "cox.csv")
    monkeypatch.setattr(
        sampler, "collect", lambda *given: guides.append(given[1].targets.surrogate.guide) or collect(*given)
    )
    fit = quiet_fit(data, standardize=False, chains=2, warmup=600, thin=12, solver="compressed", **OPTIONS["cox"])
    assert guides[0] is not None
    assert_meets(fit, data, "cox")


def assert_meets(fit, data, name):
    known = json.loads((REFERENCE / f"{name}.json").read_text())
    pips, expected = fit.pips(), pd.DataFrame(known["pip"]).T
    assert_agrees(pips["pip"], pips["mcse"], expected["mean"], expected["mcse"], "pip", resolution=PIP_RESOLUTION)
    assert pips["mcse"].max() < 0.04

    z, posterior = data.filter(regex="^z"), fit.to_arviz(predictive_rows=0).posterior
    compared = {"beta": (posterior["beta"].values[..., 0], known["beta"]["x1"])}
    if "dispersion" in known:
        compared["dispersion"] = (posterior["dispersion"].values, known["dispersion"])
    for row in known["overall"]:
        effect = h_by_chain(fit, z.quantile([row["quantile"], 0.5])) @ [1, -1]
        compared[f"overall at {row['quantile']}"] = (effect, {"mean": row["est"], "sd": row["sd"]})
    for what, (draws, value) in compared.items():
        error = value["sd"] / np.sqrt(known["effective_samples"])
        assert_agrees(*mean_and_error(draws), value["mean"], error, what, sd=value["sd"])
        assert_agrees(*sd_and_error(draws), value["sd"], error, f"sd of {what}", sd=value["sd"])
