"""What every family refuses, computes and simulates, without any sampling."""

import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fbkmr_jax as fb
from fbkmr_jax.design.split import split_rows
from fbkmr_jax.families import FAMILIES, every_family, family_named
from fbkmr_jax.families.family import Fitted, Noise
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.options import choices
from tests.designs import design_from, reread

COUNTS, COX = {"family": "poisson", "offset": "o"}, {"family": "cox", "time": "t", "entry": "e"}
ROWWISE = [family for family in every_family() if not family.has_times and not family.has_variance]
every_rowwise = pytest.mark.parametrize("family", ROWWISE, ids=lambda family: family.title)


def design(data, **options):
    return design_from(data, outcome="y", exposures=["z1", "z2"], **{"covariates": ["x"]} | options)


def first(value):
    return lambda column: column.astype(float).mask(column.index == 0, value)


@pytest.mark.parametrize(
    ("kind", "changes", "options", "message"),
    [
        (COUNTS, {"y": first(-1)}, {}, "'y' is negative in 1 row"),
        (COUNTS, {"y": first(0.5)}, {}, "not a whole number.*offset="),
        (COUNTS, {"y": lambda y: 0 * y}, {}, "no events"),
        (COUNTS, {"o": first(np.inf)}, {}, "infinite: 'o' in 1 row"),
        (COUNTS, {"o": lambda o: first(0)(o.abs())}, {"offset": "log(o)"}, r"'log\(o\)' is undefined or infinite"),
        (COUNTS, {}, {"offset": "log(years)"}, "offset=.*'years'"),
        (COUNTS, {}, {"offset": "center(o)"}, "each row alone"),
        (COUNTS, {}, {"offset": "log(y + 1)"}, "both as the outcome and as part of the offset"),
        (COUNTS, {}, {"offset": np.zeros(60)}, "fit_arrays"),
        (COUNTS, {}, {"link": "logit"}, "does not go with"),
        (COUNTS, {}, {"event": 1}, "applies only to a binary outcome"),
        (COUNTS, {}, {"time": "o"}, "applies only to a time to an event"),
        (COUNTS, {}, {"family": "gaussian"}, "applies only to counts"),
        (COX, {"t": first(-1)}, {}, "'t' is negative"),
        (COX, {"e": first(99)}, {}, "'e' is after the time 't' in 1 row"),
        (COX, {"y": lambda y: 0 * y}, {}, "no events"),
        (COX, {"t": lambda t: pd.to_datetime(t, unit="D")}, {}, "holds dates"),
        (COX, {}, {"time": None}, "needs time="),
        (COX, {}, {"subject": "h_true"}, "subject=.*not to this Cox model"),
        (COX, {}, {"intercept": False}, "no intercept"),
        (COX, {}, {"covariates": ["t"]}, "both as a covariate and as the time"),
    ],
)
def test_bad_input_is_refused_before_sampling(kind, changes, options, message):
    data = fb.simulate(60, 2, **kind)
    data = data.assign(**{name: change(data[name]) for name, change in changes.items()})
    with pytest.raises(fb.DataError, match=message):
        design(data, **kind | options)


def test_every_row_may_have_its_event_and_entry_may_be_a_covariate():
    built = design(fb.simulate(60, 2, **COX).assign(y="died"), event="died", covariates=["e"], **COX)
    assert built.outcome.all()


def test_rows_without_an_offset_are_dropped_and_new_rows_get_theirs():
    data = fb.simulate(60, 2, **COUNTS).assign(years=lambda d: first(np.nan)(np.exp(d["o"])))
    built = design(data, family="poisson", offset="log(years)", missing="drop")
    np.testing.assert_allclose(built.offset, data["o"][1:])
    np.testing.assert_allclose(reread(built.coding).offset_values(data[1:]), built.offset)


def test_an_offset_that_was_not_logged_is_pointed_out():
    data = fb.simulate(300, 2, **COUNTS).assign(years=lambda d: 10 * np.exp(d["o"]), fine=lambda d: 5 + d["o"])
    assert "logarithm" in design(data, family="poisson", offset="years").cautions[0]
    assert not design(data, family="poisson", offset="fine").cautions


@pytest.mark.parametrize(("kind", "words"), [(COUNTS, "only zeros"), (COX, "no event")])
def test_events_are_shared_out_and_a_level_without_any_is_named(kind, words):
    data = fb.simulate(400, 2, **kind).assign(y=lambda d: 1 * (d.index < 20), site=lambda d: d.index >= 390)
    built = design(data, covariates=["site"], **kind)
    assert [built.outcome[rows].sum() for rows in split_rows(built, 4, 0).values()] == [5] * 4
    assert any(f"{words} in the 10 rows" in caution for caution in built.cautions)


@every_rowwise
def test_draws_have_the_stated_mean_and_variance(family):
    rng, noise, count = np.random.default_rng(0), Noise(parameters=(0.4,)), 200_000
    y, mean = family.draw(rng.normal(0.3, 0.5, count), noise, rng), family.mean(np.array(0.3), 0.25)
    squares = (y - mean) ** 2
    assert abs(y.mean() - mean) < 4.5 * y.std() / np.sqrt(count)
    assert abs(squares.mean() - family.variance(mean, noise, 0.25)) < 4.5 * squares.std() / np.sqrt(count)


@pytest.mark.parametrize("sd", [0.02, 0.3, 1, 3])
def test_the_logistic_risk_is_averaged_accurately_even_when_rare(sd):
    family = family_named("binomial", "logit")
    for eta in (-8, -1, 2):
        exact = integrate.quad(lambda u: family.inverse_link(eta + sd * u) * stats.norm.pdf(u), -12, 12)[0]  # noqa: B023
        assert family.mean(np.array(eta), sd**2) == pytest.approx(exact, rel=1e-3)


@every_rowwise
def test_the_likelihoods_are_those_of_scipy(family):
    eta, y = np.array([[-2.0, 0.3, 1.5], [0.5, -1, 0]]), np.array([1.0, 0, 1 if "event" in family.options else 7])
    mean = family.inverse_link(eta)
    known = {"binomial": stats.bernoulli(mean), "poisson": stats.poisson(mean)}
    expected = known.get(family.name, stats.nbinom(2.5, 2.5 / (2.5 + mean))).logpmf(y)
    whole = family.row_log_density(eta, Observed(y, 1, 0), Noise(parameters=(0.4,)))
    np.testing.assert_allclose(whole, expected, atol=1e-5)
    with jax.enable_x64(True):
        sampled = np.asarray(jax.jit(family.row_log_likelihood)(eta, y, np.array([0.4])))
    np.testing.assert_allclose(np.diff(sampled, axis=0), np.diff(expected, axis=0), atol=1e-5)


@pytest.mark.parametrize("subjects", [False, True])
@pytest.mark.parametrize("dispersion", [0, 0.3])
def test_only_overdispersed_counts_are_doubted(dispersion, subjects):
    rng, subject = np.random.default_rng(0), np.arange(900) // 3
    eta = rng.normal(1, 0.5, 900)
    shifted = eta + subjects * rng.normal(size=300)[subject]
    y = family_named("negative_binomial").draw(shifted, Noise(parameters=(dispersion,)), rng)
    doubts = family_named("poisson").doubts(
        "y", lambda: Fitted(eta[None], y, subject if subjects else None, eta[None], eta[:, None], 0.25)
    )
    assert len(doubts) == (dispersion > 0)


@pytest.mark.parametrize("follows_noise", [False, True])
def test_a_rough_h_is_doubted_only_if_it_follows_the_noise(follows_noise):
    rng = np.random.default_rng(0)
    z = rng.normal(0, 3, (500, 1))
    h = 1 + (rng.normal(0, 0.7, 500) if follows_noise else np.cos(z[:, 0]))
    fitted = Fitted(h[None], rng.poisson(np.exp(h)), None, h[None], z, z.var())
    assert len(family_named("poisson").doubts("y", lambda: fitted)) == follows_noise


@pytest.mark.parametrize("kind", [COX, {"family": "binomial", "link": "logit"}])
def test_simulated_events_have_the_rate_asked_for(kind):
    assert fb.simulate(20_000, event_rate=0.1, **kind)["y"].mean() == pytest.approx(0.1, abs=4.5 * 0.3 / 141)


def test_simulated_counts_and_times_follow_h_true():
    counts, times = fb.simulate(20_000, **COUNTS), fb.simulate(20_000, **COX)
    for data, exposure in ((counts, np.exp(counts["o"])), (times, times["t"] - times["e"])):
        expected = (exposure * np.exp(data["h_true"] + data["x"] / 4)).groupby(data["z1"] > 0).sum()
        assert (abs(data["y"].groupby(data["z1"] > 0).sum() - expected) < 4.5 * np.sqrt(expected)).all()


@pytest.mark.parametrize(
    "options", [{"family": "poisson", "dispersion": 1}, {"offset": "o"}, {**COX, "time": "x"}, {**COX, "subjects": 5}]
)
def test_simulate_ignores_no_option(options):
    with pytest.raises(fb.DataError, match=r"applies only|name a column"):
        fb.simulate(20, **options)


def test_the_command_line_offers_every_family_and_link():
    assert tuple(FAMILIES) == choices.FAMILIES
    assert {family.link for family in every_family()} == set(choices.LINKS)


def test_no_code_outside_families_asks_which_family_it_has():
    names = "|".join([*FAMILIES, "probit", "logit"])
    asking = re.compile(
        rf"(family|link)(\.name)? (==|!=|in|not in) \(?\"({names})\"|contents\.binary|isinstance\(.*family,"
    )
    sources = [path for path in Path(fb.__file__).parent.rglob("*") if path.suffix in (".py", ".html")]
    assert len(sources) > 100
    assert not [
        path.name for path in sources if path.parent.name != "families" and asking.search(path.read_text("utf-8"))
    ]
