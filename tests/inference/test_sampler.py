"""The sampler: stopping and resuming anywhere, running on, and the shortest of runs."""

import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.inference import constants, sampler
from fbkmr_jax.inference.chains import Chains
from fbkmr_jax.inference.schedule import Adequacy, repeats
from fbkmr_jax.runtime.checkpoint import Keeper
from tests.fitting import SHORT, assert_identical, quiet_fit


def stopped_at_every_state(monkeypatch, data, **options):
    """The fit, interrupted whenever any sampler has moved on from the state that it resumed; and those states."""
    keep, states = Keeper.keep, []

    def keep_and_stop(keeper, state):
        moved_on = keeper.unwritten is not None or vars(keeper).get("began")
        keeper.began = True
        keep(keeper, state)
        if moved_on and keeper.store.folder is not None:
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
    assert any(state.rounds for state in states)
    assert any(0 < state.run.done < state.run.wanted for state in states)
    assert any(0 < state.run.completed < 140 for state in states)
    assert_identical(resumed, quiet_fit(data, **options))


@pytest.mark.parametrize(("family", "thin", "draws"), [("gaussian", 2, 605), ("binomial", 8, 420)])
def test_a_run_that_goes_on_keeps_evenly_spaced_draws_with_their_own_h(monkeypatch, family, thin, draws):
    """It is extended before and after beta and h are drawn, and thinned from an odd length and from an even one."""
    run, collect, made, stamps, runs = Chains.run, sampler.collect, [], set(), []
    shortfalls = {(500, False): 1.209, (605, True): 1.5, (454, False): 1.32, (600, True): 1.399}

    def adequacy(trace, membership, effects, imputations):
        return Adequacy(1.0, 1000.0, 0.0, shortfalls.get((trace.included.shape[1], effects is not None), 1.0))

    def stamped(chains, states, rng, span, thin, adapting):
        """Note the iteration of each kept lambda."""
        states, kept, done = yield from run(chains, states, rng, span, thin, adapting)
        made.append(done)
        last = sum(made) - (span.start + done) % thin
        stamps.update((tuple(values), last - back * thin) for back, values in enumerate(kept.scales.lambda_.T[::-1]))
        return states, kept, done

    monkeypatch.setattr(constants, "MOST_DRAWS", 700)
    monkeypatch.setattr(sampler, "adequacy", adequacy)
    monkeypatch.setattr(Chains, "run", stamped)
    monkeypatch.setattr(sampler, "collect", lambda state, *rest: runs.append(state.run) or collect(state, *rest))
    fit = quiet_fit(fb.simulate(96, family=family), family=family, warmup=60, thin=2, chains=2)
    found, lambdas, (last,) = fit.diagnostics(), fit.contents.record.draws.lambda_.T, runs
    assert (found["thin"], len(lambdas), found["iterations"]) == (thin, draws, sum(made))
    places = found["iterations"] - thin * np.arange(draws)[::-1]
    assert set(zip(map(tuple, lambdas), places, strict=True)) <= stamps
    np.testing.assert_allclose(last.drawn.log_likelihood, last.trace.log_likelihood, atol=1e-6)
    assert len(np.unique(last.drawn.wave_row)) == lambdas.size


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


def test_repeats_count_each_draws_own_spell():
    assert repeats(np.array([[1.0, 2, 3, 4]])) == 1
    assert repeats(np.array([[1.0, 1, 1, 2], [2, 2, 5, 1]])) == (3 * 3 + 1 + 2 * 2 + 1 + 1) / 8
