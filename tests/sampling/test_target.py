"""What the Metropolis-Hastings steps target, and the Gibbs draws, against the NumPyro model's joint density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

import fbkmr_jax as fb
from fbkmr_jax.model.numpyro_model import check_inputs
from fbkmr_jax.model.specification import Position, Scales
from fbkmr_jax.sampling.latent import _positive_normal
from fbkmr_jax.sampling.likelihood import draw_effects, log_likelihood, log_posterior
from fbkmr_jax.solvers.interface import Rows
from fbkmr_jax.stages.problem import Problem
from tests.helpers import assert_agrees, kernel, mean_and_error, noise_covariance

ROWS = 12
RNG = np.random.default_rng(1)
Z, X = RNG.normal(size=(ROWS, 4)), RNG.normal(1, 2, size=(ROWS, 2))
Y = 7 * (X @ [1.0, -0.5] + np.sin(Z[:, 0]) + RNG.normal(size=ROWS))
SUBJECT = np.array([0, 0, 0, 1, 1, 2, 3, 3, 3, 3, 4, 0])
SOME = [(1, 1, 1, 1), (0, 0, 0, 0), (1, 0, 0, 0), (0, 1, 1, 0), (1, 0, 1, 1)]
CASES = {
    "selection": ({}, SOME),
    "isotropic": ({"kernel": "isotropic"}, [(1, 1, 1, 1)] * 4),
    "subject": ({"subject": SUBJECT, "priors": fb.Priors(precision=dist.Gamma(3.0, 90.0))}, SOME),
    "groups": (
        {"groups": {"pair": ["z1", "z2"]}, "selection": ["z1", "z2", "z3"]},
        [(0, 0, 0, 1), (1, 0, 0, 1), (0, 1, 1, 1), (0, 0, 1, 1)],
    ),
}


def problem_of(y, **options):
    inputs = check_inputs(y, Z, X, **options)
    scale = inputs.specification.outcome_scale
    return Problem(Rows(Z, np.c_[X, y / scale], np.ones(ROWS), inputs.subject), inputs.specification.model), scale


def integrator(options):
    """The model's log density of given sites: the normal ones integrated exactly, and the precision on a grid."""
    normal = {"beta": np.zeros(2), "h_raw": np.zeros(ROWS)}
    if "subject" in options:
        normal["subject_raw"] = np.zeros(SUBJECT.max() + 1)
    origin, unravel = ravel_pytree(normal)
    log_precisions = np.linspace(-12, 3, 121)

    @jax.jit
    def derivatives(sites):
        def joint(values, precision):
            return log_density(fb.bkmr_model, (Y, Z, X), options, sites | unravel(values) | {"precision": precision})[0]

        def at(precision):
            def slope(values):
                value, gradient = jax.value_and_grad(joint)(values, precision)
                return gradient, (value, gradient)

            return jax.jacfwd(slope, has_aux=True)(origin)

        return jax.vmap(at)(np.exp(log_precisions))

    def integrate(sites):
        hessian, (value, gradient) = jax.tree.map(np.asarray, derivatives(sites))
        gain = np.einsum("gi,gi->g", gradient, np.linalg.solve(-hessian, gradient[..., None])[..., 0])
        return logsumexp(value + gain / 2 - np.linalg.slogdet(-hessian)[1] / 2 + log_precisions)

    return integrate


@pytest.mark.parametrize("case", CASES)
def test_the_target_is_the_models_density_with_beta_sigma2_and_h_integrated_out(case):
    options, etas = CASES[case]
    target, integrate = problem_of(Y, **options)[0].dense_target(), integrator(options)
    rng, slabs = np.random.default_rng(2), target.model.slabs
    ours, theirs = [], []
    for eta in np.array(etas):
        theta = rng.normal(-0.5, 1, target.model.coordinates)
        ours.append(jax.jit(log_posterior)(target, Position(theta, eta == 1)))
        values, log_jacobian, used = np.exp(theta), theta.copy(), np.ones(len(theta), bool)
        sites = {"lambda": values[0], "slab": values[1 : 1 + slabs], "lambda_subject": values[-1], "eta": eta}
        unused_slabs = 0.0
        if case != "isotropic":
            # Under the default prior, theta is the normal score of r: 1 / r = 100 Phi(-theta).
            sites["slab"], used[1:5] = 0.01 / stats.norm.sf(theta[1:5]), eta
            log_jacobian[1:5] = np.log(100 * sites["slab"] ** 2 * stats.norm.pdf(theta[1:5]))
            unused_slabs = np.log(0.01 / sites["slab"][eta == 0] ** 2).sum()
        theirs.append(integrate(sites) - unused_slabs + log_jacobian[used].sum())
    assert np.ptp(theirs) > 1
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), atol=1e-5)


def test_the_probit_likelihood_is_the_normal_density_of_the_latent_outcome():
    problem, _ = problem_of(1.0 * (Y > 0), family="binomial", subject=SUBJECT, priors=fb.Priors(beta_sd=2.0))
    rng, gaps = np.random.default_rng(3), []
    evaluate = jax.jit(lambda target, latent, scales: log_likelihood(target.with_outcome(latent), scales))
    for _ in range(4):
        latent, scales = rng.normal(size=32), Scales(rng.exponential(size=4), *rng.exponential(3, size=2))
        v = noise_covariance(ROWS, SUBJECT, scales.lambda_subject) + scales.lambda_ * kernel(Z, Z, scales.r)
        expected = stats.multivariate_normal(cov=v + 4 * X @ X.T).logpdf(latent[:ROWS])
        gaps.append(evaluate(problem.dense_target(), latent, scales) - expected)
    assert np.ptp(gaps) < 1e-9


def test_gibbs_draws_follow_the_conjugate_posterior():
    problem, scale = problem_of(Y, **CASES["subject"][0])
    scales = Scales(np.array([0.5, 0, 0.1, 0.2]), 3.0, 0.7)

    @jax.jit
    def draw(target, keys):
        factor = target.solver.factorise(scales)
        return jax.vmap(lambda key: draw_effects(key, target, scales, factor))(keys)

    effects = jax.tree.map(np.asarray, draw(problem.dense_target(), jax.random.split(jax.random.key(0), 20_000)))
    sigma = scale * np.sqrt(effects.sigma2)[:, None]
    drawn = np.c_[scale * problem.restore_beta(effects.beta), sigma * effects.surface.at_rows[:, :ROWS]]

    # A linear model in (beta, h), with the prior precisions 0 and (lambda K)^-1.
    design, weight = np.c_[X, np.eye(ROWS)], np.linalg.inv(noise_covariance(ROWS, SUBJECT, 0.7))
    precision = design.T @ weight @ design
    precision[2:, 2:] += np.linalg.inv(3.0 * kernel(Z, Z, scales.r))
    mean = np.linalg.solve(precision, design.T @ weight @ Y)
    sigma2 = stats.invgamma(3 + (ROWS - 2) / 2, scale=90 + Y @ weight @ (Y - design @ mean) / 2)
    assert stats.kstest(sigma[:, 0] ** 2, sigma2.cdf).pvalue > 1e-4
    white = (drawn - mean) / sigma @ np.linalg.cholesky(precision)
    assert_agrees(white.mean(0), len(white) ** -0.5, 0)
    identity = np.eye(ROWS + 2)
    assert_agrees(white.T @ white / len(white), np.sqrt((1 + identity) / len(white)), identity)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_latent_outcome_is_a_truncated_normal_far_into_the_tail(dtype):
    means = np.array([-40, -10.5, -9.5, -4, -1, 0, 2, 9])
    draws = np.asarray(jax.jit(_positive_normal)(jax.random.key(0), jnp.tile(means.astype(dtype), (4000, 1))))
    assert np.isfinite(draws).all()
    assert draws.min() > -1e-5
    for mean, column in zip(means, draws.T, strict=True):
        exact = stats.truncnorm(-mean, np.inf, loc=mean)
        assert stats.kstest(column, exact.cdf).pvalue > 1e-4, mean
        assert_agrees(*mean_and_error(column[None]), exact.mean())
