"""The moves leave the prior invariant, and chains run alike however they are cut up or batched."""

from dataclasses import replace
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import betaln

import fbkmr_jax as fb
from fbkmr_jax.model.specification import specify
from fbkmr_jax.sampling.adaptation import initial_tuning
from fbkmr_jax.sampling.chain import SLOTS, SUBJECT_PERIOD, advance
from fbkmr_jax.sampling.likelihood import Target, log_likelihood
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers.basis import Mixture, Sample, grow_basis
from fbkmr_jax.solvers.dense import DenseSolver
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.solvers.planning import Plan
from fbkmr_jax.stages.problem import Problem
from tests.helpers import assert_agrees, assert_same_posterior, mean_and_error, workbench

NAMES = ["a", "b", "c", "d", "e"]
ROWS = 4
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
GROUPS = {"groups": {"triple": ["a", "b", "d"]}}
KEPT = {"groups": {"pair": ["a", "c"]}, "selection": ["a", "b", "c", "e"]}
GAMMA = {"lambda_": dist.Gamma(2.0, 0.5), "r": dist.Gamma(0.5, 2.0), "inclusion": dist.Beta(2.0, 3.0)}
UNIFORM = {"r": dist.Uniform(0.5, 3.0), "lambda_subject": dist.LogNormal(1.0, 0.5)}
# The options, the groups that they mean, and the quantiles of r.
CASES = {
    "default": ({}, ["a", "b", "c", "d", "e"], 1 / (100 * (1 - LEVELS))),
    "groups": (GROUPS, ["abd", "c", "e"], 1 / (100 * (1 - LEVELS))),
    "kept": (KEPT, ["ac", "b", "e"], 1 / (100 * (1 - LEVELS))),
    "gamma": (GROUPS | {"priors": fb.Priors(**GAMMA)}, ["abd", "c", "e"], stats.gamma(0.5, scale=0.5).ppf(LEVELS)),
    "uniform": (KEPT | {"priors": fb.Priors(**UNIFORM), "has_subject": True}, ["ac", "b", "e"], 0.5 + 2.5 * LEVELS),
    "isotropic": ({"kernel": "isotropic"}, [], stats.gamma(1 / 5).ppf(LEVELS) ** (2 / 5)),
}
run = jax.jit(advance)


def make_target(options, seed=None):
    """Without a seed every row is masked, so that the likelihood is constant."""
    rows = Rows(np.zeros((ROWS, 5)), np.zeros((ROWS, 1)), np.zeros(ROWS), None)
    if seed is not None:
        rng = np.random.default_rng(seed)
        rows = Rows(rng.normal(size=(ROWS, 5)), rng.normal(size=(ROWS, 1)), np.ones(ROWS), None)
    model = specify(np.zeros(ROWS), NAMES, **options).model
    return Target(model, DenseSolver(rows), np.zeros(0), rows.mask.sum())


def make_state(model, seed=0):
    """A start whose proposals differ from exposure to exposure, so that no term of a ratio cancels by symmetry."""
    rng, size = np.random.default_rng(seed), model.coordinates
    tuning = initial_tuning(rng.normal(size=size), rng.normal(size=size), rng.uniform(1, 2, size), len(NAMES))
    root = np.eye(size) + 0.3 * rng.normal(size=(size, size))
    tuning = tuning._replace(covariance=root @ root.T, inclusion=np.array([0.5, 0.02, 0.2, 0.9, 0.99]))
    return start_chain(rng, model, tuning, None)


def sample(target, state, pieces, thin):
    traces = []
    for _ in range(pieces):
        state, trace = run(target, state, SLOTS * thin, thin, 0, False)
        traces.append(trace)
    return state, jax.tree.map(lambda *values: np.concatenate(values)[None], *traces)


def inclusion_prior(groups, a, b):
    """Every possible eta, with its probability."""
    for members in product(*[["", *group] for group in groups]):
        included = [group for group, member in zip(groups, members, strict=True) if member]
        weight = np.exp(betaln(a + len(included), b + len(groups) - len(included)) - betaln(a, b))
        eta = [name in members or name not in "".join(groups) for name in NAMES]
        yield eta, weight / np.prod([len(group) for group in included])


@pytest.mark.parametrize("case", CASES)
def test_without_a_likelihood_the_chain_returns_the_prior(case):
    options, groups, r_quantiles = CASES[case]
    target = make_target(options)
    state, _ = sample(target, make_state(target.model), 1, 10)
    state, trace = sample(target, state, 60, 20)
    assert np.all(state.tally[:, 1] > 500), "every move takes part"

    etas, probabilities = map(
        np.array, zip(*inclusion_prior(groups, *((2, 3) if case == "gamma" else (1, 1))), strict=True)
    )
    visits = (trace.eta[..., None, :] == etas).all(-1)
    assert visits.any(-1).all()
    assert_agrees(*mean_and_error(visits), probabilities, what="eta")
    sizes = np.arange(6)
    expected = probabilities @ (etas.sum(1)[:, None] == sizes)
    assert_agrees(*mean_and_error(trace.eta.sum(-1)[..., None] == sizes), expected, what="model size")

    lambda_prior = stats.gamma(2, scale=2) if case == "gamma" else stats.expon(scale=10)
    below = (trace.scales.lambda_[..., None] < lambda_prior.ppf(LEVELS)) - LEVELS
    assert_agrees(*mean_and_error(below), 0, what="lambda")
    assert_agrees(*mean_and_error(below * ~trace.eta.any(-1)[..., None]), 0, what="lambda of the empty model")
    assert np.array_equal(trace.scales.r > 0, trace.eta)
    below = (trace.scales.r[..., None] < r_quantiles) - LEVELS
    assert_agrees(*mean_and_error(below * trace.eta[..., None]), 0, what="r")
    if case == "uniform":
        below = trace.scales.lambda_subject[..., None] < stats.lognorm(0.5, scale=np.e).ppf(LEVELS)
        assert_agrees(*mean_and_error(below), LEVELS, what="lambda_subject")


def test_a_prior_with_mass_where_floats_underflow_does_not_trap_the_chain():
    target = make_target(GROUPS | {"priors": fb.Priors(**GAMMA | {"lambda_": dist.Gamma(0.001, 0.001)})})
    state, _ = run(target, make_state(target.model), 20_000, 20_000, 0, True)
    later, trace = sample(target, state, 1, 20)
    assert np.all((later.tally - state.tally)[:, 1] > 0)
    assert trace.scales.lambda_.min() < 1e-200 < 1e-50 < trace.scales.lambda_.max()


def test_a_vmapped_batch_equals_its_chains_run_singly():
    targets = [make_target(options, seed) for seed, options in enumerate([{}, GROUPS, KEPT])]
    states = [make_state(target.model, seed) for seed, target in enumerate(targets)]
    stack = partial(jax.tree.map, lambda *values: np.stack(values))
    batch = jax.jit(jax.vmap(advance, (0, 0, None, None, None, None)))(stack(*targets), stack(*states), 200, 2, 0, True)
    singly = stack(*(run(target, state, 200, 2, 0, True) for target, state in zip(targets, states, strict=True)))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9), batch, singly)


def subject_targets():
    """One posterior with a random intercept: dense, and compressed without loss, so that lambda_subject is held."""
    rng = np.random.default_rng(0)
    z, subject = rng.normal(size=(8, 5))[np.arange(32) % 8], rng.permutation(np.repeat(np.arange(12), [1, 3, 4] * 4))
    y = np.sin(z[:, 0]) + rng.normal(size=12)[subject] + 0.5 * rng.normal(size=32)
    model = specify(y, NAMES, has_subject=True).model
    problem = Problem(Rows(z, np.c_[np.ones(32), y], np.ones(32), subject), model)
    basis, _ = next(grow_basis(Sample(z, np.ones(32)), Mixture(np.ones((1, 5)), np.ones(1)), [8]))
    return problem.dense_target(), problem.target(Plan("compressed", 8, basis, 8), workbench())


def test_holding_lambda_subject_leaves_the_posterior_as_it_is():
    found = []
    for target in subject_targets():
        state, _ = run(target, make_state(target.model), 1000, 1000, 0, True)
        _, trace = sample(target, state, 30, 6)
        found.append(np.dstack([np.log(trace.scales.lambda_subject), np.log(trace.scales.lambda_), trace.eta]))
    assert_same_posterior(*found)
    last = jax.tree.map(lambda values: values[0, -1], trace)
    assert last.log_likelihood == pytest.approx(float(jax.jit(log_likelihood)(target, last.scales)), abs=1e-8)
    moved = np.flatnonzero(np.diff(run(target, state, SLOTS, 1, 0, False)[1].scales.lambda_subject))
    assert len(set(moved % SUBJECT_PERIOD)) == 1


@pytest.mark.parametrize("subjects", [False, True])
def test_a_run_cut_into_pieces_keeps_the_same_draws(subjects):
    target = subject_targets()[1] if subjects else make_target({}, seed=0)
    start = make_state(target.model)
    _, every = run(target, start, 60, 1, 0, True)
    middle, first = run(target, start, 23, 5, 0, True)
    _, second = run(target, middle, 37, 5, 23 % 5, True)
    pieces = np.append(first.scales.lambda_[:4], second.scales.lambda_[:8])
    np.testing.assert_allclose(pieces, every.scales.lambda_[4:60:5], rtol=1e-9)


def test_proposals_adapt_only_in_warm_up():
    target = make_target({}, seed=0)
    start = make_state(target.model)
    jax.tree.map(np.testing.assert_array_equal, run(target, start, 100, 1, 0, False)[0].tuning, start.tuning)
    assert not np.allclose(run(target, start, 100, 1, 0, True)[0].tuning.mean, start.tuning.mean)


def test_a_failed_factorisation_is_rejected_and_counted():
    # This exposure's square overflows, so V holds NaN whenever it is included.
    target = make_target({}, seed=0)
    rows = target.solver.rows
    target = replace(target, solver=DenseSolver(replace(rows, z=rows.z * [1, 1, 1e200, 1, 1])))
    start = make_state(target.model)
    start = start._replace(position=start.position._replace(eta=np.arange(5) == 0))
    state, trace = sample(target, start, 1, 20)
    tried, accepted, failed = np.asarray(state.tally).T
    assert not trace.eta[..., 2].any()
    assert jnp.isfinite(trace.log_likelihood).all()
    assert tried.sum() == SLOTS * 20
    assert (failed > 0).tolist() == [False, False, True, True], "only a flip or a swap can include it"
    assert np.all((accepted > 0) & (accepted + failed <= tried))
