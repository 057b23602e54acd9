"""What priors="flexible" stands for, in every family."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import fbkmr_jax as fb
from fbkmr_jax.cli.priors import read_priors
from fbkmr_jax.design.terms.subject import Subject
from fbkmr_jax.families import family_named
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.presets import information
from fbkmr_jax.model.prior_text import read_prior
from fbkmr_jax.model.priors import describe
from fbkmr_jax.model.specification import specify

ROWS, RNG = 2000, np.random.default_rng(0)
EVENTS, COUNTS = 1.0 * (np.arange(ROWS) < 200), 1.0 * RNG.negative_binomial(1, 0.2, ROWS)  # mean 4, dispersion 1
FLEXIBLE = {"lambda_": "LogUniform(low=0.05, high=1000)", "r": "LogNormal(loc=-2.30259, scale=1.2)"}


def described(priors, **options):
    return specify(COUNTS, ["a", "b"], family=family_named("gaussian"), priors=priors, **options).priors


def test_flexible_changes_only_lambda_and_r():
    assert described("bkmr") == described(None)
    assert described("flexible", terms=[Subject.of("id")]) == described(None, terms=[Subject.of("id")]) | FLEXIBLE
    assert FLEXIBLE.items() <= described("flexible", kernel="isotropic").items()


def test_parts_of_a_preset_can_be_changed():
    expected = described("flexible") | {"r": "Gamma(concentration=2, rate=3)"}
    assert described(fb.Priors(preset="flexible", r=dist.Gamma(2.0, 3.0))) == expected
    assert described(read_priors(["flexible;r=Gamma(2,3)"])) == expected
    assert described(read_priors(["r=Gamma(2,3)", "preset=flexible"])) == expected


@pytest.mark.parametrize(
    "make", [lambda: described("flexibel"), lambda: fb.Priors(preset="loose"), lambda: read_priors(["loose"])]
)
def test_an_unknown_preset_is_refused_with_the_choices(make):
    with pytest.raises(fb.DataError, match="flexible"):
        make()


def test_every_default_can_be_read_back_from_its_text():
    for name, text in [*described("flexible").items(), *described("bkmr").items()]:
        assert describe(read_prior(name, text), wrapped=False) == text


@pytest.mark.parametrize(
    ("family", "link", "y", "expected", "tolerance"),
    [
        ("gaussian", None, COUNTS, ROWS, 0),
        ("binomial", "logit", EVENTS, ROWS * 0.1 * 0.9, 0.01),
        ("binomial", "probit", EVENTS, ROWS * stats.norm.pdf(stats.norm.ppf(0.1)) ** 2 / 0.09, 0.01),
        ("poisson", None, COUNTS, COUNTS.sum(), 1e-9),
        ("negative_binomial", None, COUNTS, ROWS * 4 / (1 + 4), 0.2),
        ("cox", None, EVENTS, 200, 1e-9),
    ],
)
def test_the_information_is_fishers_and_follows_the_weights(family, link, y, expected, tolerance):
    time, offset = np.random.default_rng(1).random(ROWS), np.full(ROWS, 3.0 * (family == "poisson"))
    found = information(family_named(family, link), Observed(y, np.full(ROWS, 0.5), offset, time))
    assert found == pytest.approx(expected / 2, rel=tolerance)


def test_the_numpyro_model_has_these_priors_even_under_a_trace():
    y, z = EVENTS[190:210], np.linspace(-1, 1, 20)  # a logit model's information is 5
    options = {"priors": "flexible", "kernel": "matern", "selection": False, "family": "binomial", "link": "logit"}

    @jax.jit
    def density(lambda_, r):
        values = {"lambda": lambda_, "slab": r[None], "h_raw": np.zeros(20)}
        return log_density(fb.bkmr_model, (y, z), options, values)[0]

    def expected(lambda_, r):
        return stats.loguniform.logpdf(lambda_, 20, 1000) + stats.lognorm.logpdf(r, 1.2, scale=0.1)

    assert density(25.0, 0.3) - density(900.0, 2.0) == pytest.approx(expected(25, 0.3) - expected(900, 2), abs=1e-3)
