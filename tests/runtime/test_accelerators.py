"""The accelerator path, on CPU devices: it gives the CPU's posterior, and its traffic does not grow with the work."""

import os
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from itertools import product
from unittest.mock import patch

import jax
import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.inference.chains import Chains
from fbkmr_jax.inference.planner import Planner
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.sampler import Sampler
from fbkmr_jax.pipeline import subsets
from fbkmr_jax.runtime import engine
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.runtime.lockstep import cached_property
from fbkmr_jax.sampling.segments import STEPS
from tests.fitting import SHORT, assert_same_fit, guard, quiet_fit
from tests.helpers import assert_same_posterior, one_core

OPTIONS = {"subsets": 4, "solver": "compressed", "warmup": 300, "draws": 400, "thin": 16, "max_rank": 48}
ON_FOUR_DEVICES = f"""
import sys, jax, fbkmr_jax as fb
from tests.fitting import quiet_fit
quiet_fit(fb.simulate(1000), device=jax.devices("cpu"), precision="float32", **{OPTIONS}).save(sys.argv[1])
"""


@pytest.fixture
def same_random_numbers(monkeypatch):
    """The batched path is sent NumPy's, so that its draws can be compared one by one."""
    monkeypatch.setattr(Chains, "_draws_its_own", lambda *_, **__: False)


@pytest.mark.long
def test_four_devices_in_float32_give_the_float64_posterior(tmp_path):
    environment = os.environ | {"XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"}
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    subprocess.run([sys.executable, "-c", ON_FOUR_DEVICES, tmp_path / "fit.nc"], env=environment, cwd=root, check=True)
    data, sharded = fb.simulate(1000), fb.load(tmp_path / "fit.nc")
    ran = sharded.diagnostics()["ran_on"]
    assert [ran["subsets"][key] for key in ("devices", "batched", "precision")] == [4, True, "float32"]
    assert ran["subsets"]["redone_in_float64"] == 0
    assert ran["final"]["precision"] == "float64"
    plain = quiet_fit(data, seed=0, **OPTIONS)
    assert_same_fit(sharded, plain, data[:4])
    first, second = (fit.contents.record.subsets.draws for fit in (sharded, plain))
    for subset in range(4):
        for name in ("beta", "sigma2"):
            assert_same_posterior(getattr(first, name)[subset], getattr(second, name)[subset], name)
        assert_same_posterior(np.log(first.lambda_[subset]), np.log(second.lambda_[subset]), "lambda")


def test_batches_that_are_cut_to_fit_memory_equal_chains_run_singly(monkeypatch, same_random_numbers):
    monkeypatch.setattr(engine, "free_memory", lambda _: 2_000_000)
    data, options = fb.simulate(288), {"subsets": 9, "combine": "median", **SHORT}
    batched, single = quiet_fit(data, device=jax.devices("cpu")[:1], **options), quiet_fit(data, **options)
    np.testing.assert_allclose(batched.h(data[:3]), single.h(data[:3]), rtol=1e-4)


def test_a_vmapped_fit_with_a_surrogate_has_the_draws_of_chains_run_singly(monkeypatch, same_random_numbers):
    # The ranks are small, since batches of large factorisations can deadlock XLA's thread pool on a CPU.
    settle = Planner.settle
    monkeypatch.setattr(Planner, "settle", lambda *given: settle(*given)._replace(surrogate_rank=32, period=4))
    data, options = fb.simulate(576), {"solver": "compressed", "max_rank": 48, **SHORT, "thin": 4, "draws": 10}
    batched, single = quiet_fit(data, device=jax.devices("cpu")[:1], **options), quiet_fit(data, **options)
    found = batched.diagnostics()
    assert found["ran_on"]["final"]["batched"]
    assert 0 < found["small_rank"] < found["rank"]
    assert found["test_acceptance"] > 0.3
    np.testing.assert_allclose(batched.h(data[:3]), single.h(data[:3]), rtol=1e-4)


@contextmanager
def traffic():
    """For each program, its calls and the arrays that are sent and received; and all that was sent."""
    counts, sent, running, run_batch = Counter(), [], [None], engine._run_batch

    def batch(calls, *others):
        running[0] = calls[0].function.__name__
        counts[running[0], "calls"] += 1
        return run_batch(calls, *others)

    def counted(kind, transfer, arrays):
        def call(tree, *others):
            counts[running[0], kind] += len(jax.tree.leaves(tree))
            arrays.extend(jax.tree.leaves(tree))
            return transfer(tree, *others)

        return call

    put, get = counted("sent", jax.device_put, sent), counted("received", jax.device_get, [])
    with patch.object(engine, "_run_batch", batch), patch.multiple(jax, device_put=put, device_get=get), guard():
        yield counts, sent


def test_calls_and_transfers_grow_neither_with_the_iterations_nor_with_the_subsets_in_a_batch(monkeypatch):
    # A subset's own choice of rank is another program, and its choice to start again is more work.
    settle = Planner.settle
    monkeypatch.setattr(Planner, "settle", lambda *given: settle(*given)._replace(rank=16))
    monkeypatch.setattr("fbkmr_jax.inference.constants.MAX_RESTARTS", 0)
    options = {"solver": "compressed", "max_rank": 16, "chains": 1, "warmup": 40, "draws": 40, "thin": 1}
    with patch.object(subsets, "sample_batch", wraps=subsets.sample_batch) as batches:
        quiet_fit(fb.simulate(256), device=jax.devices("cpu")[:1], subsets=4, combine="median", **options)
    job, start, data, store = batches.call_args_list[0].args

    def of_batch(data, draws=40):
        with traffic() as found:
            subsets.sample_batch(job._replace(lengths=job.lengths._replace(draws=draws)), start, data, store)
        return found

    (counts, sent), longer = of_batch(data), of_batch(data, draws=120)[0]
    for key in product(["advance", "draw_conditionally"], ["calls", "sent", "received"]):
        assert longer[key] == counts[key] > 0
    assert not [array for array in sent if STEPS in np.shape(array)], "the steps' random numbers are not sent"
    for own in data.values():
        for column in (own.rows.z[:, 0], Problem(own, job.model, one_core()).rows.columns[:, -1]):
            assert sum(np.isin(column, array).all() for array in sent) == 1, "the rows are sent once"

    # Copies of a subset make the same decisions, so the counts must be equal. Three and four share their programs.
    monkeypatch.setattr(subsets, "Sampler", lambda *given: Sampler(*given[:-1], (0,)))
    three, four = (of_batch(dict.fromkeys(range(count), data[0]))[0] for count in (3, 4))
    assert {"pass_grams", "pivot_sample", "means_at_each", "interpolation_losses"} <= {name for name, _ in four}
    assert three == four


def test_waiting_procedures_share_their_calls_and_all_end_when_one_fails():
    placement, batches, ended = place(jax.devices("cpu")[:1], "float64"), [], []

    class Waiting:
        def __init__(self, number):
            self.number = number

        @cached_property
        def value(self):
            return engine.run_calls([self.number], placement, None)[0]

        def procedure(self):
            try:
                (twice,) = yield [self.value]
                return 1 / engine.run_calls([twice], placement, None)[0] + engine.run_calls([0], placement, None)[0]
            finally:
                ended.append(self.number)

    def run(calls):
        batches.append(calls)
        return [2 * call for call in calls]

    assert engine.drive([Waiting(k).procedure() for k in (1, 2)], run, in_step=True) == [1 / 8, 1 / 16]
    assert batches == [[1, 2], [2, 4], [4, 8], [0, 0]]
    with pytest.raises(ZeroDivisionError):
        engine.drive([Waiting(k).procedure() for k in (3, 0, 4)], run, in_step=True)
    assert sorted(ended) == [0, 1, 2, 3, 4]


def test_a_chain_that_loses_accuracy_in_float32_is_redone():
    data = fb.simulate(96, noise_sd=1e-3)
    priors = fb.Priors(lambda_=fb.Priors.gamma(1e6, 1e6), precision=fb.Priors.gamma(1e6, 1e7))
    ran = quiet_fit(data, precision="float32", priors=priors, **SHORT).diagnostics()["ran_on"]["final"]
    assert (ran["precision"], ran["redone_in_float64"]) == ("float64", 1)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_an_absent_device_is_refused():
    with pytest.raises(fb.DataError, match="no gpu"):
        quiet_fit(fb.simulate(96), device="gpu")
