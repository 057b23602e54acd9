"""The priors that a user can set."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import fbkmr_jax as fb
from fbkmr_jax.design.terms.subject import Subject
from fbkmr_jax.families import family_named
from fbkmr_jax.model.priors import describe
from fbkmr_jax.model.specification import robust_scale, specify

Y, NAMES = np.array([1.0, 2, 4, 8, 500]), ["a", "b"]


def specified(family="gaussian", **options):
    return specify(Y, NAMES, family=family_named(family), **options)


@pytest.mark.parametrize(("low", "high"), [(0, 100), (0.5, 4)])
def test_inverse_uniform_is_the_reciprocal_of_a_uniform(low, high):
    prior, reciprocal = fb.InverseUniform(low, high), stats.uniform(low, high - low)
    assert stats.kstest(1 / np.asarray(prior.sample(jax.random.key(0), (5000,))), reciprocal.cdf).pvalue > 1e-4
    levels = np.array([0.1, 0.5, 0.9])
    values = 1 / reciprocal.isf(levels)
    np.testing.assert_allclose(prior.icdf(levels), values, rtol=1e-6)
    np.testing.assert_allclose(prior.cdf(values), levels, rtol=1e-5)
    grid = np.linspace(values[0], values[2], 2001)
    assert integrate.simpson(np.exp(prior.log_prob(grid)), x=grid) == pytest.approx(0.8, rel=1e-4)
    assert prior.cdf(np.array([-1, 0, 0.5 / high, np.inf])).tolist() == [0, 0, 0, 1]
    assert not prior.support(0.5 / high)
    assert prior.support(1e6) == (low == 0)


def test_inverse_uniform_survives_pickling_and_jit():
    prior = pickle.loads(pickle.dumps(fb.InverseUniform(0.5, 4)))
    assert jax.jit(lambda prior: prior.log_prob(1.0))(prior) == pytest.approx(-np.log(3.5))


@pytest.mark.parametrize("bounds", [(-1, 1), (2, 2), (3, 1), (0, np.inf), (np.nan, 1), ("0", 1), (0, None)])
def test_inverse_uniform_refuses_impossible_bounds(bounds):
    with pytest.raises(fb.DataError, match="0 <= low < high"):
        fb.InverseUniform(*bounds)


def test_a_gamma_can_be_given_by_its_mean_and_sd():
    prior = fb.Priors.gamma(mean=5, sd=2)
    assert (prior.mean, prior.variance) == pytest.approx((5, 4))
    for arguments in [(0, 1), (1, -1), (np.inf, 1), ("1", 1)]:
        with pytest.raises(fb.DataError, match="positive mean and sd"):
            fb.Priors.gamma(*arguments)


@pytest.mark.parametrize(
    ("name", "prior", "message"),
    [
        ("lambda_", lambda: 10, "must be a numpyro.distributions.Distribution"),
        ("lambda_", lambda: stats.gamma(1), "must be a numpyro.distributions.Distribution"),
        ("lambda_", dist.Normal, "continuous and positive"),
        ("lambda_", lambda: dist.ImproperUniform(dist.constraints.positive, (), ()), "proper"),
        ("lambda_subject", lambda: dist.Poisson(3.0), "continuous and positive"),
        ("r", lambda: dist.Uniform(-1.0, 1.0), "continuous and positive"),
        ("r", lambda: dist.Uniform(2.0, 1.0, validate_args=False), "impossible|continuous and positive"),
        ("r", lambda: dist.Uniform(0.0, np.inf, validate_args=False), "impossible high"),
        ("lambda_", lambda: dist.Gamma(np.ones(2), 1.0), "of one number"),
        ("r", lambda: dist.Gamma(np.ones((2, 2)), 1.0), "of one number"),
        ("r", lambda: dist.Gamma(-1.0, 1.0, validate_args=False), "impossible concentration"),
        ("precision", dist.LogNormal, "Gamma"),
        ("inclusion", dist.Uniform, "Beta"),
        ("isotropic", dist.HalfNormal, "Gamma"),
        *[("beta_sd", lambda sd=sd: sd, "positive number") for sd in (0, -1, np.inf, np.nan, True, "5")],
    ],
)
def test_an_impossible_prior_is_refused_by_name(name, prior, message):
    with pytest.raises(fb.DataError, match=f"{name}=.*({message})"):
        fb.Priors(**{name: prior()})


@pytest.mark.parametrize(
    ("priors", "options"),
    [
        ({"lambda_subject": dist.Gamma(1.0, 1.0)}, {}),
        ({"precision": dist.Gamma(1.0, 1.0)}, {"family": "binomial"}),
        ({"r": dist.Gamma(1.0, 1.0)}, {"kernel": "isotropic"}),
        ({"isotropic": dist.Gamma(1.0, 1.0)}, {}),
        ({"inclusion": dist.Beta(1.0, 1.0)}, {"selection": False}),
        ({"beta_sd": 2}, {}),
    ],
)
def test_a_prior_that_the_model_would_ignore_is_refused(priors, options):
    with pytest.raises(fb.DataError, match="applies only with"):
        specified(priors=fb.Priors(**priors), **options)


def test_the_default_priors_are_those_of_bkmr():
    assert specified(terms=[Subject.of("id")]).priors == {
        "lambda_": "Gamma(concentration=1, rate=0.1)",
        "lambda_subject": "Gamma(concentration=1, rate=0.1)",
        "precision": f"Gamma(concentration=0.001, rate={0.001 * (3 * 1.4826) ** 2:.6g})",
        "r": "InverseUniform(low=0, high=100)",
        "inclusion": "Beta(concentration1=1, concentration0=1)",
    }


def test_the_outcomes_scale_survives_ties():
    assert robust_scale(np.array([0.0, 0, 0, 0, 2, 4, 90])) == pytest.approx(4 * 1.4826)
    assert robust_scale(np.full(4, 7.0)) == 1


def test_priors_built_on_others_are_described_in_full():
    """A checkpoint tells priors apart by their descriptions."""
    priors = [dist.TruncatedNormal(loc, 1.0, low=0.0) for loc in (1.0, 2.0)]
    priors += [dist.FoldedDistribution(dist.StudentT(df)) for df in (3.0, 4.0)]
    priors += [dist.TransformedDistribution(dist.Gamma(2.0), dist.transforms.PowerTransform(p)) for p in (2.0, 3.0)]
    descriptions = [specified(priors=fb.Priors(r=prior)).priors["r"] for prior in priors]
    assert len(set(descriptions)) == len(priors)
    assert "Normal(loc=1, scale=1)" in descriptions[0]
    assert describe(dist.LogNormal(0.0, 2.0)) == "LogNormal(loc=0, scale=2)"
