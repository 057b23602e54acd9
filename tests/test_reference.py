"""`fit` reproduces posteriors known from R's bkmr and from direct integration, with every solver."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from tests.helpers import PIP_RESOLUTION, REFERENCE, assert_agrees, assert_same_posterior, mean_and_error, sd_and_error

# The chains are short, and every tolerance follows from their Monte Carlo error.
pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")

CHAINS = 2
TABLE_DRAWS = 500  # behind the reference's tables of effects
OPTIONS = {
    "selection": {},
    "no_selection": {"selection": False},
    "weak": {"draws": 2000, "thin": 15},
    "groups": {"groups": {"first": ["z1", "z2"], "second": ["z3", "z4", "z5"]}},
    "probit": {"family": "binomial", "warmup": 200, "draws": 1500, "thin": 1},
    "random_intercept": {"subject": "subject"},
}
# Every further pair costs a compilation. The last test covers each feature under each solver.
CASES = [(name, "dense") for name in OPTIONS if name != "weak"]
CASES += [("groups", "low_rank"), ("probit", "compressed"), ("random_intercept", "compressed")]
every_case = pytest.mark.parametrize(("name", "solver"), CASES)


def fit_plainly(data, **options):
    exposures, covariates = (list(data.filter(regex=f"^{letter}")) for letter in "zx")
    settings = {"standardize": False, "intercept": False, "chains": CHAINS, "warmup": 400, "draws": 800, "thin": 5}
    fit = fb.fit(data, "y", exposures, covariates, progress=False, **settings | options)
    assert fit.diagnostics()["solver"] == options["solver"]
    return fit


@cache
def fitted(name, solver):
    """The fit, the exposures and the known posterior."""
    data = pd.read_csv(REFERENCE / f"{name}.csv")
    known = json.loads((REFERENCE / f"{name}.json").read_text())
    return fit_plainly(data, solver=solver, **OPTIONS[name]), data.filter(regex="^z"), known


def draws_of(fit, site):
    return fit.to_arviz(predictive_rows=0).posterior[site].values


def h_draws(fit, profiles):
    """(chains, draws, profiles)"""
    return fit.h_draws(profiles).reshape(CHAINS, -1, len(profiles))


def single_effect_draws(fit, z, others):
    held = z.quantile([others] * z.shape[1]).reset_index(drop=True)
    low, high = (held.mask(np.eye(len(held), dtype=bool), z.quantile(q), axis=1) for q in (0.25, 0.75))
    return h_draws(fit, high) - h_draws(fit, low)


def assert_reproduces(table, draws, mean, sd, effective_draws, what):
    """A table's estimates and sds are those of a reference that rests on this many independent draws."""
    (_, mean_error), (own_sd, sd_error) = mean_and_error(draws), sd_and_error(draws)
    sd_error_of_one_draw = ((draws - draws.mean((0, 1))) ** 2).std((0, 1)) / (2 * own_sd + 1e-300)
    root = np.sqrt(effective_draws)
    assert_agrees(np.asarray(table["estimate"]), mean_error, np.asarray(mean), np.asarray(sd) / root, what, sd=sd)
    assert_agrees(
        np.asarray(table["sd"]), sd_error, np.asarray(sd), sd_error_of_one_draw / root, f"sd of {what}", sd=sd
    )


def assert_reproduces_table(table, draws, rows, what):
    known = pd.DataFrame(rows).rename(columns={"se": "sd"})
    assert_reproduces(table, draws, known["est"], known["sd"], TABLE_DRAWS, what)


@pytest.mark.parametrize(("name", "solver"), [case for case in CASES if case[0] != "no_selection"])
def test_pips_match_bkmr(name, solver):
    fit, _, known = fitted(name, solver)
    pips, expected = fit.pips(), pd.DataFrame(known["pip"]).T
    assert_agrees(pips["pip"], pips["mcse"], expected["mean"], expected["mcse"], "pip", resolution=PIP_RESOLUTION)


@pytest.mark.long
def test_pips_under_a_weak_signal_match_direct_integration():
    fit, _, known = fitted("weak", "dense")
    pips, expected = fit.pips(), pd.DataFrame(known["pip"]).T
    assert_agrees(pips["pip"], pips["mcse"], expected["mean"], expected["mcse"], "pip", resolution=PIP_RESOLUTION)
    assert_agrees(*mean_and_error(~draws_of(fit, "eta").any(-1)), known["p_no_exposure"], 1e-4, "empty model")
    assert pips["mcse"].max() < 0.01


@pytest.mark.parametrize("solver", ["dense", "low_rank"])
def test_group_and_conditional_pips_match_bkmr(solver):
    fit, _, known = fitted("groups", solver)
    pips, eta, expected = fit.pips(), draws_of(fit, "eta"), pd.DataFrame(known["group_pips"])
    in_group = eta @ (expected["group"].values[:, None] == expected["group"].values)
    assert in_group.max() == 1
    # The reference gives no errors for these. They are those of a proportion, at its members' effective draws.
    member = known["pip"]["z3"]
    effective_draws, group_pip = (member["sd"] / member["mcse"]) ** 2, expected["groupPIP"].values
    for column, share, deviations, count in [
        ("group_pip", group_pip, in_group, effective_draws),
        ("conditional_pip", expected["condPIP"].values, (eta - pips["conditional_pip"].values * in_group) / group_pip,
         effective_draws * group_pip),
    ]:  # fmt: skip
        error = mean_and_error(deviations)[1]
        assert_agrees(
            pips[column].values, error, share, np.sqrt(share * (1 - share) / count), column, resolution=PIP_RESOLUTION
        )


@every_case
def test_parameters_match_bkmr(name, solver):
    fit, _, known = fitted(name, solver)
    summary, beta = fit.summary(), draws_of(fit, "beta")
    parameters = {f"beta[{x}]": (beta[..., j], value) for j, (x, value) in enumerate(known["beta"].items())}
    sites = {"lambda": known["lambda"]["kernel"], "lambda_subject": known["lambda"].get("subject")}
    sites["sigma2"] = None if name == "probit" else known["sigma2"]
    parameters |= {site: (draws_of(fit, site), value) for site, value in sites.items() if value}
    for label, (draws, value) in parameters.items():
        effective_draws = (value["sd"] / value["mcse"]) ** 2
        assert_reproduces(summary.loc[label], draws, value["mean"], value["sd"], effective_draws, label)
    for r, value in zip(np.moveaxis(draws_of(fit, "r"), -1, 0), known["r"].values(), strict=True):
        if value["median"]:
            assert_agrees(
                *mean_and_error(r < value["median"]), 0.5, 0.5 * value["mcse"] / value["sd"], "median of r", sd=0.5
            )


@every_case
def test_overall_and_single_exposure_effects_match_bkmr(name, solver):
    fit, z, known = fitted(name, solver)
    quantiles = [row["quantile"] for row in known["overall"]]
    draws = h_draws(fit, z.quantile(quantiles)) - h_draws(fit, z.quantile([0.5]))
    assert_reproduces_table(fit.overall_effect(quantiles), draws, known["overall"], "overall")
    table = fit.single_exposure_effects(others=0.5)
    assert_reproduces_table(table, single_effect_draws(fit, z, 0.5), known["single"], "single")


@every_case
def test_interactions_and_univariate_curves_match_bkmr(name, solver):
    fit, z, known = fitted(name, solver)
    draws = single_effect_draws(fit, z, 0.75) - single_effect_draws(fit, z, 0.25)
    assert_reproduces_table(fit.interaction_effects(), draws, known["interaction"], "interaction")

    profiles = pd.DataFrame([{**z.median(), row["variable"]: row["z"]} for row in known["univariate"]])
    h = fit.h(profiles)
    assert_reproduces_table(h, h_draws(fit, profiles), known["univariate"], "univariate")
    # bkmr gives h itself, and our curves are relative to the median profile.
    centred = h["estimate"] - fit.h(z.quantile([0.5]))["estimate"].item()
    np.testing.assert_allclose(fit.univariate_response(points=7)["estimate"], centred, atol=1e-4)


@cache
def fitted_with_every_feature(solver):
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(36), [1, 2, 3, 4] * 9)
    data = pd.DataFrame(rng.normal(size=(len(subject), 4)), columns=["x1", "z1", "z2", "z3"])
    data["z2"] = 0.8 * data["z1"] + 0.6 * data["z2"]
    latent = 0.5 * data["x1"] + data["z1"] + rng.normal(size=36)[subject] + rng.normal(size=len(data))
    data = data.assign(y=1 * (latent > 0), subject=subject).sample(frac=1, random_state=0)
    options = OPTIONS["probit"] | OPTIONS["random_intercept"] | {"groups": {"pair": ["z1", "z2"]}}
    # Each solver has a seed of its own, so that the errors are independent.
    fit = fit_plainly(data, solver=solver, seed=len(solver), **options | {"draws": 3200})
    draws = {site: draws_of(fit, site) for site in ("beta", "lambda", "lambda_subject", "eta")}
    return draws | {"h": h_draws(fit, data.head(8))}


@pytest.mark.parametrize("solver", ["compressed", "low_rank"])
@pytest.mark.long
def test_solvers_agree_on_a_binary_outcome_with_groups_and_subjects(solver):
    draws, expected = fitted_with_every_feature(solver), fitted_with_every_feature("dense")
    assert_agrees(*mean_and_error(draws["eta"]), *mean_and_error(expected["eta"]), "pip", resolution=PIP_RESOLUTION)
    for site in draws.keys() - {"eta"}:
        assert_same_posterior(draws[site], expected[site], site)
