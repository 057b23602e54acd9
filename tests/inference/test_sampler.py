"""The sampler's course: stopping and resuming anywhere, running on, and the shortest of runs."""

import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.inference import sampler
from fbkmr_jax.runtime.checkpoint import Keeper
from tests.fitting import SHORT, assert_identical, quiet_fit


def stopped_at_every_state(monkeypatch, data, **options):
    """The fit, interrupted whenever any sampler has moved on from the state that it resumed; and those states."""
    keep, states = Keeper.keep, []

    def keep_and_stop(keeper, state):
        moved_on = keeper.unwritten is not None or vars(keeper).get("began")
        keeper.began = True
        keep(keeper, state)
        if moved_on:
            keeper.flush()
            states.append(state)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Keeper, "keep", keep_and_stop)
        while True:
            try:
                return quiet_fit(data, **options), states
            except KeyboardInterrupt:
                assert len(states) < 200


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (576, {"solver": "compressed"}),
        (96, {"family": "binomial"}),
        (192, {"subsets": 2, "combine": "median", "family": "binomial"}),
    ],
    ids=["compressed", "binary", "binary subsets"],
)
def test_a_run_stopped_at_every_state_ends_with_the_draws_of_an_unbroken_one(tmp_path, monkeypatch, rows, options):
    data, options = fb.simulate(rows, family=options.get("family", "gaussian")), SHORT | {"draws": 140} | options
    resumed, states = stopped_at_every_state(monkeypatch, data, checkpoint=tmp_path, **options)
    assert any(state["rounds"] for state in states)
    assert any(0 < state["done"] < state["wanted"] for state in states)
    assert any(state["drawn"] is not None and state["drawn"].sigma2.shape[1] < 140 for state in states)
    assert_identical(resumed, quiet_fit(data, **options))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_run_that_goes_on_keeps_evenly_spaced_draws_with_their_own_h(monkeypatch, family):
    """It is extended before and after its draws are completed, and thinned from odd and even lengths."""
    asked, spacings, run_on = [], [], sampler.Sampler._run_on
    shortfalls = iter([1.21, 1, 1.5, 1.31, 1, 1.4, 1, 1])

    def stamped(self):
        """Note the iteration of each kept lambda."""
        before = 0 if self.state.trace is None else self.state.trace.included.shape[1]
        yield from run_on(self)
        if not self.state.rounds:
            last = self.state.iterations - self.state.done % self.state.thin
            fresh = self.trace.scales.lambda_[:, before:].T.tolist()
            spacings.extend((tuple(values), last - back * self.state.thin) for back, values in enumerate(fresh[::-1]))

    monkeypatch.setattr(sampler, "MOST_DRAWS", 700)
    monkeypatch.setattr(sampler, "shortfall", lambda trace, *_: asked.append(trace) or next(shortfalls))
    monkeypatch.setattr(sampler.Sampler, "_run_on", stamped)
    collect, states = sampler.Sampler._collect, []
    monkeypatch.setattr(sampler.Sampler, "_collect", lambda self, c: states.append(self.state) or collect(self, c))
    fit = quiet_fit(fb.simulate(96, family=family), family=family, warmup=60, thin=2, chains=2)
    found, (state,) = fit.diagnostics(), states
    assert found["thin"] == (2 if family == "gaussian" else 8)
    lambdas = fit.contents.record.draws.lambda_.T
    places = found["iterations"] - found["thin"] * np.arange(len(lambdas))[::-1]
    assert set(zip(map(tuple, lambdas.tolist()), places.tolist(), strict=True)) <= set(spacings)
    np.testing.assert_allclose(state.drawn.log_likelihood, state.trace.log_likelihood, atol=1e-6)
    assert len(np.unique(state.drawn.feature_row)) == lambdas.size


@pytest.mark.parametrize("warmup", [0, 1, 61])
@pytest.mark.parametrize(
    ("rows", "options"), [(96, {}), (96, {"family": "binomial"}), (576, {"solver": "compressed"})], ids=str
)
def test_the_lengths_that_are_asked_for_are_run(rows, options, warmup):
    data = fb.simulate(rows, family=options.get("family", "gaussian"))
    fit = quiet_fit(data, warmup=warmup, draws=1, thin=3, chains=2, **options)
    found = fit.diagnostics()
    assert (found["draws"], found["thin"]) == (2, 3)
    assert found["iterations"] >= warmup + 3 if found["restarts"] else found["iterations"] == warmup + 3
    assert np.isfinite(fit.h_draws(data[:3])).all()
    assert not found["converged"]
