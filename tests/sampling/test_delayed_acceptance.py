"""A chain returns the known posteriors, however poor its surrogate likelihood is."""

import json
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from fbkmr_jax.model.kernels import GaussianKernel
from fbkmr_jax.sampling import chain
from fbkmr_jax.sampling.adaptation import initial_tuning
from fbkmr_jax.sampling.chain import Targets
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers.basis import Mixture, grow_basis
from fbkmr_jax.solvers.compressed import compressed_plan
from tests.helpers import REFERENCE, assert_agrees, dense_target, every_row, mean_and_error, problem_of
from tests.sampling.running import run_segment, sample

RANK, BAD_RANK = 48, 10
OPTIONS = {
    "groups": {"groups": {"first": ["z1", "z2"], "second": ["z3", "z4", "z5"]}},
    "no_selection": {"selection": False},
}
OTHERS = ("selection", "no_selection", "groups", "random_intercept")


@cache
def targets_of(name, surrogate):
    """The bad surrogate has a fifth of the anchors, and takes the first exposure for a quarter as wide as it is."""
    data = pd.read_csv(REFERENCE / f"{name}.csv")
    z, x, subject = data.filter(regex="^z").to_numpy(), data.filter(regex="^x").to_numpy(), data.get("subject")
    subject = None if subject is None else pd.factorize(subject)[0].astype(np.int32)
    y, options = data["y"].to_numpy(), OPTIONS.get(name, {})
    seen = z * np.r_[0.25, np.ones(z.shape[1] - 1)] if surrogate == "bad" else z
    exact, cheap = (problem_of(y, own, x, subject, **options) for own in (z, seen))
    mixture = Mixture(np.full((1, z.shape[1]), 0.05), np.ones(1), GaussianKernel(z.shape[1]))
    basis, _ = next(grow_basis(every_row(seen), mixture, [BAD_RANK if surrogate == "bad" else RANK]))
    return Targets(cheap.surrogate(compressed_plan(RANK, basis)), dense_target(exact))


def posterior(name, surrogate, run=run_segment):
    targets = targets_of(name, surrogate)
    model = targets.surrogate.model
    ones = np.ones(model.coordinates)
    state = start_chain(np.random.default_rng(0), model, initial_tuning(0 * ones, 0 * ones, ones, len(model.group)))
    slow = surrogate == "bad" and name in ("selection", "groups")  # so that the PIPs' errors are still small
    state, _ = sample(targets, state, 3000 if slow else 300, 6, adapting=True, run=run)
    state, trace = sample(targets, state._replace(tests=0 * state.tests), 18_000 if slow else 6000, 6, run=run)
    return trace, state.tests[1] / state.tests[0]


def assert_is_known(trace, name):
    known = json.loads((REFERENCE / f"{name}.json").read_text())
    if name != "no_selection":
        expected, (pips, errors) = pd.DataFrame(known["pip"]).T, mean_and_error(trace.included)
        assert_agrees(pips, errors, expected["mean"], expected["mcse"], "pip")
        assert errors.max() < 0.03
    if name == "weak":
        assert_agrees(*mean_and_error(~trace.included.any(-1)), known["p_no_exposure"], 1e-4, "empty model")
        return
    for draws, part in [(trace.scales.lambda_, "kernel"), (trace.scales.terms, "subject")]:
        if value := known["lambda"].get(part):
            assert_agrees(*mean_and_error(draws), value["mean"], value["mcse"], f"lambda of the {part}")
    for r, value in zip(np.moveaxis(trace.scales.r, -1, 0), known["r"].values(), strict=True):
        if value["median"]:
            assert_agrees(*mean_and_error(r < value["median"]), 0.5, 0.5 * value["mcse"] / value["sd"], "median of r")


@pytest.mark.parametrize("name", ["weak", *(pytest.param(name, marks=pytest.mark.long) for name in OTHERS)])
def test_the_known_posterior_comes_back_under_a_good_surrogate_and_a_bad_one(name):
    (good, good_acceptance), (bad, bad_acceptance) = posterior(name, "good"), posterior(name, "bad")
    assert 1 - bad_acceptance > 3 * (1 - good_acceptance)
    assert_is_known(good, name)
    assert_is_known(bad, name)


def test_a_chain_whose_test_accepts_everything_is_found_out():
    def run(targets, state, segment, adapting):
        # Only a direct move needs the test to turn it down.
        return run_segment(targets, state, segment._replace(threshold=segment.threshold * segment.direct), adapting)

    with pytest.raises(AssertionError, match=r"pip: .* against"):
        assert_is_known(posterior("weak", "bad", run)[0], "weak")


def test_a_chain_whose_test_does_not_divide_by_the_surrogate_likelihood_is_found_out(monkeypatch):
    def uncorrected(target, walk, randoms, stays, direct, adapting, step=chain.surrogate_step):
        walk = step(target, walk, randoms, stays, direct, adapting)
        return walk._replace(owed=jnp.where(direct, walk.owed, 0))

    monkeypatch.setattr(chain, "surrogate_step", uncorrected)
    with pytest.raises(AssertionError, match=r"pip: .* against"):
        assert_is_known(posterior("weak", "good", jax.jit(lambda *given: chain.advance(*given)))[0], "weak")
