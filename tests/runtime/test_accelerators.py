"""The accelerator path: it lowers for CUDA and TPU, and on CPU devices it gives the float64 posterior."""

import os
import subprocess
import sys
from functools import cache

import jax
import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.combine.median import weiszfeld
from fbkmr_jax.inference.approximation import fit_approximation
from fbkmr_jax.inference.chains import Chains
from fbkmr_jax.inference.planner import Planner
from fbkmr_jax.model.kernels import GaussianKernel
from fbkmr_jax.runtime import engine
from fbkmr_jax.runtime.ordering import ordered
from fbkmr_jax.sampling.adaptation import initial_tuning
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers import SOLVERS
from fbkmr_jax.solvers.basis import Mixture, grow_basis
from fbkmr_jax.solvers.planning import Plan
from fbkmr_jax.solvers.streaming import PaddedMixture, chunk_kernel
from tests.fitting import SHORT, assert_same_fit, quiet_fit
from tests.helpers import assert_same_posterior, every_row, problem_of

OPTIONS = {"subsets": 4, "solver": "compressed", "warmup": 300, "draws": 400, "thin": 16, "max_rank": 48}
ON_FOUR_DEVICES = f"""
import sys, jax, fbkmr_jax as fb
from tests.fitting import quiet_fit
quiet_fit(fb.simulate(1000), device=jax.devices("cpu"), precision="float32", **{OPTIONS}).save(sys.argv[1])
"""


# Each chain's solver, and the rank of its surrogate: 0 without one.
CHAINS = {
    "no surrogate": ("compressed", 0),
    "dense": ("dense", 8),
    "compressed": ("compressed", 8),
    "low_rank": ("low_rank", 8),
    "subjects": ("compressed", 8),
    "probit with subjects": ("compressed", 8),
}


@cache
def programs(name):
    rng = np.random.default_rng(0)
    z, y = rng.normal(size=(64, 3)), rng.integers(2, size=64) * 1.0
    if name == "weiszfeld":
        return weiszfeld, (np.eye(5),)
    if name == "streaming":
        return jax.jit(chunk_kernel), (PaddedMixture(np.ones((4, 3)), np.ones(4), 2, 1.0, GaussianKernel(3)), z, z[:16])
    basis, _ = next(grow_basis(every_row(z), Mixture(np.full((1, 3), 0.1), np.ones(1), GaussianKernel(3)), [16]))
    binary, subject = "probit" in name, np.arange(64) // 2 if "subjects" in name else None
    problem = problem_of(y, z, np.ones(64), subject, "binomial" if binary else "gaussian")
    if binary:
        problem.use(fit_approximation(problem, basis))
    (solver, surrogate_rank), ones = CHAINS[name], np.ones(problem.model.coordinates)
    rank = len(z) if solver == "dense" else 16
    plan = Plan(SOLVERS[solver], rank, basis, rank, surrogate_rank, period=5, weighing="chain" if binary else "none")
    states = [start_chain(rng, problem.model, initial_tuning(ones, ones, ones, 3)) for _ in range(4)]
    calls = next(Chains(plan, problem).run(states, rng, range(10), 5, True))
    call, batch = calls[0], jax.tree.map(lambda *leaves: np.stack(leaves), *(call.own for call in calls))
    assert (call.own[0].accurate is not None) == (surrogate_rank > 0)
    return engine.jitted(call.function, len(call.own), len(call.shared), True), ordered((*batch, *call.shared))


@pytest.mark.parametrize(("platform", "double"), [("cuda", True), ("tpu", False)])
@pytest.mark.parametrize("name", [*CHAINS, "streaming", "weiszfeld"])
def test_programs_lower_without_callbacks(name, platform, double):
    function, arguments = programs(name)
    arguments = jax.tree.map(lambda leaf: engine._canonical(leaf, np.float64 if double else np.float32), arguments)
    with jax.enable_x64(double), jax.default_matmul_precision("highest"):
        text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
    assert "callback" not in "".join(line for line in text.splitlines() if "custom_call" in line)
    assert ("xf64>" in text or "<f64>" in text) == double
    assert "HIGHEST" in text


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


def test_batches_that_are_cut_to_fit_memory_equal_chains_run_singly(monkeypatch):
    monkeypatch.setattr(engine, "free_memory", lambda _: 2_000_000)
    data, options = fb.simulate(288), {"subsets": 9, "combine": "median", **SHORT}
    batched, single = quiet_fit(data, device=jax.devices("cpu")[:1], **options), quiet_fit(data, **options)
    np.testing.assert_allclose(batched.h(data[:3]), single.h(data[:3]), rtol=1e-4)


def test_a_vmapped_fit_with_a_surrogate_has_the_draws_of_chains_run_singly(monkeypatch):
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


def test_a_chain_that_loses_accuracy_in_float32_is_redone():
    data = fb.simulate(96, noise_sd=1e-3)
    priors = fb.Priors(lambda_=fb.Priors.gamma(1e6, 1e6), precision=fb.Priors.gamma(1e6, 1e7))
    ran = quiet_fit(data, precision="float32", priors=priors, **SHORT).diagnostics()["ran_on"]["final"]
    assert (ran["precision"], ran["redone_in_float64"]) == ("float64", 1)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_an_absent_device_is_refused():
    with pytest.raises(fb.DataError, match="no gpu"):
        quiet_fit(fb.simulate(96), device="gpu")
