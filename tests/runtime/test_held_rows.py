"""What a device computes from the rows that it holds, against the same in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fbkmr_jax.inference import held_rows, passes
from fbkmr_jax.inference.approximation import _Regression
from fbkmr_jax.inference.chains import Chains
from fbkmr_jax.inference.problem import Problem
from fbkmr_jax.inference.resources import Resources
from fbkmr_jax.model.kernels import GaussianKernel
from fbkmr_jax.model.model import Scales
from fbkmr_jax.runtime.devices import place
from fbkmr_jax.sampling.conditional import Conditional
from fbkmr_jax.sampling.pending import Normals, Picks, Uniforms, drawn, new_key
from fbkmr_jax.sampling.segments import PendingSteps
from fbkmr_jax.solvers import SOLVERS
from fbkmr_jax.solvers.basis import Mixture, Sample, grow_basis, interpolation_errors
from fbkmr_jax.solvers.noise import StratifiedNoise
from fbkmr_jax.solvers.planning import Plan
from fbkmr_jax.solvers.rows import Rows
from tests.helpers import assert_agrees, every_row, one_core, problem_of
from tests.solvers.test_terms import Z, problem_with

BATCHED = Resources.in_this_thread(place(jax.devices("cpu")[:1], "float64"))
R = np.array([[1.0, 0.5], [0.0, 0.0], [0.0, 2.0]])


def on_device(problem):
    moved = Problem(problem.data, problem.whole_model, BATCHED)
    moved.use(problem.approximation)
    return moved


@pytest.mark.parametrize(("family", "eliminated"), [("gaussian", None), ("gaussian", 1), ("binomial", 0)])
def test_a_pass_over_several_blocks_with_terms(family, eliminated, monkeypatch):
    monkeypatch.setattr(held_rows, "BLOCK_ROWS", 16)
    host = problem_with(family, eliminated)
    device, scales = on_device(host), host.model.with_terms(Scales(None, None), np.linspace(0.3, 1.5, 5))
    ((basis, _),) = grow_basis(every_row(Z), Mixture(R, np.ones(3), host.kernel), [6])
    assert_allclose(device.grams(basis).at(scales)[0], host.grams(basis).at(scales)[0], atol=1e-9)
    assert device.grams(basis).at(scales)[1] == pytest.approx(host.grams(basis).at(scales)[1])
    if family == "binomial":
        noise = host.rows.noise.at(scales).replace(weights=np.linspace(0.1, 3, len(Z)))
        found, expected = (_Regression(each, basis, scales).fit(Z, noise, host.likelihood) for each in (device, host))
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), found, expected)  # the host's features are float32
    elif eliminated is None:
        features = basis.features(Z)
        assert_allclose(device.features(basis, index=np.arange(40, 3, -1)), features[40:3:-1], atol=1e-12)
        assert_allclose(device.at_rows(basis, np.arange(8.0)), features @ np.arange(6.0), atol=1e-12)
        totals = passes.kernel_totals(basis, Z, Z[:, 0], one_core())
        assert_allclose(device.held.kernel_totals(basis, Z[:, 0]), totals, atol=1e-12)


def test_a_pass_within_strata(monkeypatch):
    monkeypatch.setattr(held_rows, "BLOCK_ROWS", 16)
    rows = Rows(Z, Z**2, StratifiedNoise.of_strata(np.linspace(0.5, 2, len(Z)), np.arange(len(Z)) % 7))
    ((basis, _),) = grow_basis(every_row(Z), Mixture(R, np.ones(3), GaussianKernel(2)), [6])
    found = held_rows.HeldRows(rows, BATCHED).grams(basis, Z[:, :0], rows.noise, moves=False)
    centred = rows.noise.contrasts(np.c_[basis.features(Z), Z**2])
    assert_allclose(found.within, (centred.T * rows.weights) @ centred, atol=1e-6)


@pytest.mark.parametrize("name", ["compressed", "dense"])
def test_the_exact_weights_of_some_draws(name):
    host, rng, count = problem_with("binomial", 0), np.random.default_rng(0), 40
    ((basis, _),) = grow_basis(every_row(Z), Mixture(R, np.ones(3), host.kernel), [6])
    rank = 8 if name == "compressed" else host.shape.padded_rows
    plan = Plan(SOLVERS[name], rank, basis, rank, weighing="afterwards")
    sizes = (len(host.beta_precision), rank, host.exact().normals)
    beta, values, normals = (rng.normal(0, 0.2, (1, count, size)) for size in sizes)
    done = Conditional(None, np.ones((1, count)), None, None, beta, values, None, normals)
    scales = Scales(None, None, None, rng.uniform(0.3, 1, (1, count, 1, 1)))
    found, expected = (Chains(plan, each)._weigh(done, scales) for each in (on_device(host), host))
    assert expected[0].std() > 1
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-4), found, expected)


def test_the_anchors_and_what_they_lose(monkeypatch):
    monkeypatch.setattr(held_rows, "FIRST_PIVOTS", 4)
    rng = np.random.default_rng(0)
    z, rows = np.tile(rng.normal(size=(12, 2)), (5, 1)), rng.permutation(60)[:40]
    device = on_device(problem_of(rng.normal(size=60), z, np.ones(60)))
    sample, mixture = Sample(z[rows], rng.uniform(1, 5, 40), rows), Mixture(R, np.array([1, 2, 0.5]), device.kernel)
    held = sample._replace(device=device.held)
    found, expected = (list(grow_basis(each, mixture, [3, 6, 16])) for each in (held, sample))
    assert [len(basis.anchors) for basis, _ in found] == [3, 6, 12], "it stops once every profile is an anchor"
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), found, expected)
    at, basis = Scales(R + 0.1, np.arange(1.0, 4)), expected[1][0]
    assert_allclose(interpolation_errors(basis, held, at), interpolation_errors(basis, sample, at), rtol=1e-8)


def test_pending_random_numbers_have_their_distributions_and_are_independent():
    rng, count = np.random.default_rng(0), 4000
    pending = [Normals(new_key(rng), (count,)), Uniforms(new_key(rng), (count,))]
    pending += [Picks(new_key(rng), (count,), (0.5, 1, 1, 1)), PendingSteps(new_key(rng), (count, 2))]
    normal, uniform, pick, steps = jax.device_get(jax.jit(drawn)(pending))
    uniforms = np.column_stack([uniform, steps.choose, steps.accept, steps.uniform])
    standard = np.column_stack([normal, steps.normal, (uniforms - 0.5) * 12**0.5, (pick - 7 / 8) / (3 / 64) ** 0.5])
    assert_agrees(standard.mean(0), count**-0.5, 0)
    assert_agrees(standard.T @ standard / count, (2 / count) ** 0.5, np.eye(standard.shape[1]))
