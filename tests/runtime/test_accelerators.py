"""The accelerator path: it lowers for CUDA and TPU, and on CPU devices it gives the float64 posterior."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.combine.median import weiszfeld
from fbkmr_jax.model.specification import specify
from fbkmr_jax.runtime import engine
from fbkmr_jax.sampling.adaptation import initial_tuning
from fbkmr_jax.sampling.chain import advance
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers.basis import Mixture, Sample, grow_basis
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.solvers.planning import Plan
from fbkmr_jax.solvers.streaming import add_chunk, pad_basis
from fbkmr_jax.stages.problem import Problem
from tests.fitting import SHORT, assert_same_fit, quiet_fit
from tests.helpers import assert_same_posterior, workbench

OPTIONS = {"subsets": 4, "solver": "compressed", "warmup": 300, "draws": 400, "thin": 4, "max_rank": 48}
ON_FOUR_DEVICES = f"""
import sys, jax, fbkmr_jax as fb
from tests.fitting import quiet_fit
quiet_fit(fb.simulate(1000), device=jax.devices("cpu"), precision="float32", **{OPTIONS}).save(sys.argv[1])
"""


def programs(name):
    rng = np.random.default_rng(0)
    binary = name == "probit"
    y = rng.integers(2, size=64) * 1.0
    subject = np.arange(64) // 2 if binary or name == "subjects" else None
    rows = Rows(rng.normal(size=(64, 3)), np.c_[np.ones(64), y], np.ones(64), subject)
    basis, _ = next(grow_basis(Sample(rows.z, rows.mask), Mixture(np.full((1, 3), 0.1), np.ones(1)), [16]))
    if name == "weiszfeld":
        return weiszfeld, (np.eye(5),)
    if name == "streaming":
        return add_chunk, (np.zeros((1, 18, 18)), pad_basis(basis, 16), rows, rows.mask)
    model = specify(y, list("abc"), family="binomial" if binary else "gaussian", has_subject=subject is not None).model
    problem, ones = Problem(rows, model), np.ones(model.coordinates)
    plan = Plan(name, 16, None, 16) if name in ("dense", "low_rank") else Plan("compressed", 16, basis, 16)
    state = start_chain(rng, model, initial_tuning(ones, ones, ones, 3), problem.initial_latent())
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 4), (problem.target(plan, workbench()), state))
    return engine.jitted(advance, 2, 4, True), (*batch, 10, 1, 0, True)


@pytest.mark.parametrize(("platform", "double"), [("cuda", True), ("tpu", False)])
@pytest.mark.parametrize("name", ["dense", "compressed", "low_rank", "probit", "subjects", "streaming", "weiszfeld"])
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


def test_a_chain_that_loses_accuracy_in_float32_is_redone():
    data = fb.simulate(96, noise_sd=1e-3)
    priors = fb.Priors(lambda_=fb.Priors.gamma(1e6, 1e6), precision=fb.Priors.gamma(1e6, 1e7))
    ran = quiet_fit(data, precision="float32", priors=priors, **SHORT).diagnostics()["ran_on"]["final"]
    assert (ran["precision"], ran["redone_in_float64"]) == ("float64", 1)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_an_absent_device_is_refused():
    with pytest.raises(fb.DataError, match="no gpu"):
        quiet_fit(fb.simulate(96), device="gpu")
