"""What the Metropolis-Hastings steps target, and the Gibbs draws, against the NumPyro model's joint density."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

import fbkmr_jax as fb
from fbkmr_jax.inference.problem import Approximation
from fbkmr_jax.model.model import Position, Scales
from fbkmr_jax.model.specification import robust_scale
from fbkmr_jax.sampling.exact import POWER
from fbkmr_jax.sampling.likelihood import draw_sigma2, drawing, log_likelihood, log_posterior, posterior_shape
from tests.helpers import assert_agrees, dense_target, kernel, noise_covariance, problem_of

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
    target, integrate = dense_target(problem_of(Y, Z, X, **options)), integrator(options)
    rng, slabs = np.random.default_rng(2), target.model.relevances[0].size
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


def test_an_approximations_likelihood_is_the_normal_density_of_its_response():
    problem = problem_of(1.0 * (Y > 0), Z, X, SUBJECT, "binomial", priors=fb.Priors(beta_sd=2.0))
    rng, gaps = np.random.default_rng(3), []
    weights, (extra, response) = rng.exponential(size=ROWS), rng.normal(size=(2, ROWS))
    problem.use(
        Approximation(
            response, weights, weights, np.c_[extra, response], np.ones(1), np.eye(1), np.array([0.7 ** (1 / POWER)])
        )
    )
    for _ in range(4):
        scales = Scales(rng.exponential(size=4), rng.exponential(3))
        v = noise_covariance(ROWS, SUBJECT, 0.7, weights) + scales.lambda_ * kernel(Z, Z, scales.r)
        expected = stats.multivariate_normal(cov=v + 4 * X @ X.T + np.outer(extra, extra)).logpdf(response)
        gaps.append(log_likelihood(dense_target(problem), scales) - expected)
    assert np.ptp(gaps) < 1e-9


def test_gibbs_draws_follow_the_conjugate_posterior():
    problem, scale = problem_of(Y, Z, X, **CASES["subject"][0]), robust_scale(Y)
    scales = problem.model.with_terms(Scales(np.array([0.5, 0, 0.1, 0.2]), 3.0), np.array([0.7]))

    def draw(target, normals, gamma):
        factor = target.factorise(scales)
        sigma2 = draw_sigma2(target, factor, gamma)
        return sigma2, drawing(target, scales, factor, sigma2)(normals, None)

    target, rng = dense_target(problem), np.random.default_rng(0)
    noise = rng.normal(size=(20_000, target.normals)), rng.gamma(posterior_shape(target), size=20_000)
    sigma2, effects = jax.tree.map(np.asarray, jax.jit(jax.vmap(draw, (None, 0, 0)))(target, *noise))
    sigma = scale * np.sqrt(sigma2)[:, None]
    drawn = np.c_[scale * problem.restore(effects.beta)[1], sigma * effects.surface.values[:, :ROWS]]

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
