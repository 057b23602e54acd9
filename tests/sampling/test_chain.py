"""The moves leave the prior invariant, and chains run alike alone and batched."""

from functools import partial
from itertools import product

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import betaln

import fbkmr_jax as fb
from fbkmr_jax.design.terms.subject import Subject
from fbkmr_jax.families import family_named
from fbkmr_jax.model.elimination import Elimination
from fbkmr_jax.model.kernels import GaussianKernel
from fbkmr_jax.model.specification import specify
from fbkmr_jax.sampling.adaptation import initial_tuning
from fbkmr_jax.sampling.chain import Targets, advance
from fbkmr_jax.sampling.likelihood import Target, log_likelihood
from fbkmr_jax.sampling.moves import moves_for
from fbkmr_jax.sampling.warm_start import start_chain
from fbkmr_jax.solvers.basis import Mixture, grow_basis
from fbkmr_jax.solvers.compressed import compressed_plan
from fbkmr_jax.solvers.dense import DenseSolver
from fbkmr_jax.solvers.noise import RowNoise
from fbkmr_jax.solvers.rows import Rows
from tests.helpers import assert_agrees, assert_same_posterior, dense_target, every_row, mean_and_error, problem_of
from tests.sampling.running import run_segment, sample, segment_for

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
    "uniform": (
        KEPT | {"priors": fb.Priors(**UNIFORM), "terms": [Subject.of("id")], "elimination": Elimination(0, False)},
        ["ac", "b", "e"],
        0.5 + 2.5 * LEVELS,
    ),
    "isotropic": ({"kernel": "isotropic"}, [], stats.gamma(1 / 5).ppf(LEVELS) ** (2 / 5)),
}


def make_target(options, seed=None):
    """Without a seed every row is masked, so that the likelihood is constant."""
    rows = Rows(np.zeros((ROWS, 5)), np.zeros((ROWS, 1)), RowNoise(np.zeros(ROWS)))
    if seed is not None:
        rng = np.random.default_rng(seed)
        rows = Rows(rng.normal(size=(ROWS, 5)), rng.normal(size=(ROWS, 1)), RowNoise(np.ones(ROWS)))
    model = specify(np.zeros(ROWS), NAMES, family=family_named("gaussian"), **options).model
    return Target(model, DenseSolver(model.kernel, rows), np.zeros(0), rows.noise.mask.sum())


def make_state(model, seed=0):
    """A start whose proposals differ from exposure to exposure, so that no term of a ratio cancels by symmetry."""
    rng, size = np.random.default_rng(seed), model.coordinates
    tuning = initial_tuning(rng.normal(size=size), rng.normal(size=size), rng.uniform(1, 2, size), len(NAMES))
    root = np.eye(size) + 0.3 * rng.normal(size=(size, size))
    tuning = tuning._replace(covariance=root @ root.T, inclusion=np.array([0.5, 0.02, 0.2, 0.9, 0.99]))
    return start_chain(rng, model, tuning)


def inclusion_prior(groups, a, b):
    """Every possible eta, with its probability."""
    for members in product(*[["", *group] for group in groups]):
        included = [group for group, member in zip(groups, members, strict=True) if member]
        weight = np.exp(betaln(a + len(included), b + len(groups) - len(included)) - betaln(a, b))
        eta = [name in members or name not in "".join(groups) for name in NAMES]
        yield eta, weight / np.prod([len(group) for group in included])


@pytest.mark.parametrize(("case", "misled"), [*product(CASES, [False]), ("groups", True), ("kept", True)])
def test_without_a_likelihood_the_chain_returns_the_prior(case, misled):
    """A misled chain takes its surrogate steps under data, which only the test knows to ignore."""
    options, groups, r_quantiles = CASES[case]
    target = make_target(options)
    targets = Targets(make_target(options, seed=0), target) if misled else Targets(target)
    state, _ = sample(targets, make_state(target.model), 100, 10)
    state, trace = sample(targets, state, 7680, 20)
    assert np.all(state.tally[:, 1] > 500), "every move takes part"

    etas, probabilities = map(
        np.array, zip(*inclusion_prior(groups, *((2, 3) if case == "gamma" else (1, 1))), strict=True)
    )
    visits = (trace.included[..., None, :] == etas).all(-1)
    assert visits.any(-1).all()
    assert_agrees(*mean_and_error(visits), probabilities, what="eta")
    sizes = np.arange(6)
    expected = probabilities @ (etas.sum(1)[:, None] == sizes)
    assert_agrees(*mean_and_error(trace.included.sum(-1)[..., None] == sizes), expected, what="model size")

    lambda_prior = stats.gamma(2, scale=2) if case == "gamma" else stats.expon(scale=10)
    below = (trace.scales.lambda_[..., None] < lambda_prior.ppf(LEVELS)) - LEVELS
    assert_agrees(*mean_and_error(below), 0, what="lambda")
    assert_agrees(*mean_and_error(below * ~trace.included.any(-1)[..., None]), 0, what="lambda of the empty model")
    assert np.array_equal(trace.scales.r > 0, trace.included)
    below = (trace.scales.r[..., None] < r_quantiles) - LEVELS
    assert_agrees(*mean_and_error(below * trace.included[..., None]), 0, what="r")
    if case == "uniform":
        below = trace.scales.terms < stats.lognorm(0.5, scale=np.e).ppf(LEVELS)
        assert_agrees(*mean_and_error(below), LEVELS, what="lambda_subject")


def test_a_prior_with_mass_where_floats_underflow_does_not_trap_the_chain():
    target = make_target(GROUPS | {"priors": fb.Priors(**GAMMA | {"lambda_": dist.Gamma(0.001, 0.001)})})
    state, _ = sample(Targets(target), make_state(target.model), 1000, 20, adapting=True)
    later, trace = sample(Targets(target), state, 128, 20)
    assert np.all((later.tally - state.tally)[:, 1] > 0)
    assert trace.scales.lambda_.min() < 1e-200 < 1e-50 < trace.scales.lambda_.max()


@pytest.mark.parametrize("tested", [False, True])
def test_a_vmapped_batch_equals_its_chains_run_singly(tested):
    chains = []
    for seed, options in enumerate([{}, GROUPS, KEPT]):
        targets = Targets(make_target(options, seed), make_target(options, seed + 3) if tested else None)
        segment, _ = segment_for(targets, seed, thin=3 + seed, period=4)  # of different lengths
        chains.append((targets, make_state(targets.surrogate.model, seed), segment._replace(cycles=40 + seed)))
    stack = partial(jax.tree.map, lambda *values: np.stack(values))
    batch = jax.jit(jax.vmap(advance, (0, 0, 0, None)))(*stack(*chains), True)
    singly = stack(*(run_segment(*own, True) for own in chains))
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9), batch, singly)


def test_compression_without_loss_leaves_the_posterior_of_lambda_subject_as_it_is():
    rng = np.random.default_rng(0)
    z, subject = rng.normal(size=(8, 5))[np.arange(32) % 8], rng.permutation(np.repeat(np.arange(12), [1, 3, 4] * 4))
    y = np.sin(z[:, 0]) + rng.normal(size=12)[subject] + 0.5 * rng.normal(size=32)
    problem, found = problem_of(y, z, np.ones(32), subject), []
    basis, _ = next(grow_basis(every_row(z), Mixture(np.ones((1, 5)), np.ones(1), GaussianKernel(5)), [8]))
    compressed = problem.target(compressed_plan(8, basis))
    for seed, target in enumerate([dense_target(problem), compressed]):
        state, _ = sample(Targets(target), make_state(target.model), 100, 10, seed, adapting=True)
        _, trace = sample(Targets(target), state, 3840, 6, seed)
        found.append(np.dstack([np.log(trace.scales.terms), np.log(trace.scales.lambda_), trace.included]))
    assert_same_posterior(*found)
    last = jax.tree.map(lambda values: values[0, -1], trace)
    assert last.log_likelihood == pytest.approx(log_likelihood(target, last.scales), abs=1e-8)


def test_proposals_adapt_only_in_warm_up():
    targets = Targets(make_target({}, seed=0))
    start = make_state(targets.surrogate.model)
    jax.tree.map(np.testing.assert_array_equal, sample(targets, start, 100, 1)[0].tuning, start.tuning)
    assert not np.allclose(sample(targets, start, 100, 1, adapting=True)[0].tuning.mean, start.tuning.mean)


def with_a_failing_exposure():
    """The third exposure is so wide that V cannot be computed whenever it is included."""
    target = make_target({}, seed=0)
    rows, start = target.solver.rows, make_state(target.model)
    failing = target.replace(solver=target.solver.replace(rows=rows._replace(z=rows.z * [1, 1, 1e100, 1, 1])))
    return target, failing, start._replace(position=start.position._replace(included=np.arange(5) == 0))


def test_a_failed_factorisation_is_rejected_and_counted():
    _, failing, start = with_a_failing_exposure()
    state, trace = sample(Targets(failing), start, 128, 20)
    tried, accepted, failed = state.tally.T
    assert not trace.included[..., 2].any()
    assert np.isfinite(trace.log_likelihood).all()
    assert tried.sum() == trace.log_likelihood.size * 20
    assert [move.name for move, count in zip(moves_for(failing.model), failed, strict=True) if count] == [
        "flip",
        "swap",
    ]
    assert np.all((accepted > 0) & (accepted + failed <= tried))


def test_a_factorisation_that_fails_only_in_the_test_is_rejected_and_counted():
    sound, failing, start = with_a_failing_exposure()
    state, trace = sample(Targets(sound, failing), start, 128, 20)
    assert not trace.included[..., 2].any()
    assert np.isfinite(trace.log_likelihood).all()
    assert state.tally[:, 2].sum() > 0.1 * state.tally[:, 0].sum(), (
        "half of the prior is lost, which must get a warning"
    )


def test_direct_moves_reach_states_that_the_surrogate_likelihood_hides():
    sound, failing, start = with_a_failing_exposure()
    hidden, plain = (
        sample(targets, start, 20_000, 4)[1].included for targets in (Targets(failing, sound), Targets(sound))
    )
    assert_agrees(*mean_and_error(hidden), *mean_and_error(plain), "pip")
    assert hidden[..., 2].mean() > 0.2
