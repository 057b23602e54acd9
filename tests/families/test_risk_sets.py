"""Cox models whose risk sets are small, empty or blurred by rounding, and groupings that are not conditioned on."""

import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.families.risk_sets import risk_sets
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.results.survival import trend_tests
from tests.designs import design_from
from tests.reference import survey

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")
COX = {"family": "cox", "time": "time", "entry": "entry"}
ROLES = {"outcome": "y", "exposures": ["z1", "z2"], "covariates": ["x"]}
PAIRS = survey.risk_sets(2)


# x's coefficient and standard error from R: svycoxph(Surv(entry, time, y) ~ x + z1 + z2, svydesign(~psu, data = data))
@pytest.mark.long
@pytest.mark.parametrize(
    ("data", "estimate", "error"),
    [(PAIRS, 0.4200, 0.1395), (survey.risk_sets(5), 0.4749, 0.1620), (survey.short_follow_up(), 0.5149, 0.1447)],
    ids=["pairs", "fives", "age"],
)
def test_a_design_has_lin_and_weis_sd_in_small_risk_sets(data, estimate, error):
    run = {"warmup": 100, "draws": 400, "thin": 1, "chains": 2, "progress": False}
    found = fb.fit(data, **ROLES, **COX, psu="psu", selection=False, **run).summary().loc["beta[x]"]
    assert found["sd"] == pytest.approx(error, rel=0.15)
    assert found["estimate"] == pytest.approx(estimate, abs=error / 3)


def test_events_with_nobody_else_at_risk():
    data = survey.short_follow_up(200).assign(time=np.arange(200) + 100.0)
    with pytest.raises(fb.DataError, match=r"No other row is at risk at any event.*'entry'.*'time'"):
        design_from(data.assign(entry=data.time), **ROLES, **COX)
    (caution,) = design_from(data.assign(entry=data.time.where(data.index != 20, 0), y=1), **ROLES, **COX).cautions[:1]
    assert "at 180 of the 200 events" in caution


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_times_that_differ_by_rounding_are_tied(unit):
    rng, ones = np.random.default_rng(0), np.ones(200)
    entry, span = rng.integers(0, 30, (2, 200))
    exact = risk_sets(Observed(ones, ones, 0, 1.0 * (entry + span), 1.0 * entry))
    rounded = risk_sets(Observed(ones, ones, 0, unit * (entry / 10 + span / 10), unit * (entry / 10)))
    for found, expected in zip(rounded, exact, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_the_check_of_proportional_hazards_ties_them_too():
    rng, ones = np.random.default_rng(0), np.ones(200)
    (entry, span), x = rng.integers(1, 30, (2, 200)), rng.normal(size=(200, 1))
    exact, rounded = (Observed(ones, ones, 0, time) for time in ((entry + span) / 10, entry / 10 + span / 10))
    np.testing.assert_allclose(trend_tests(x, x[:, 0], rounded), trend_tests(x, x[:, 0], exact))


def test_an_entry_after_the_time_by_rounding_is_at_it():
    data = survey.short_follow_up(200)
    data.loc[0, ["entry", "time"]] = 30.1 + 0.1, 30.2
    assert data.entry[0] > data.time[0]
    assert len(design_from(data, **ROLES, **COX).outcome) == 200


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({**COX, "strata": "centre"}, "baseline hazard of its own in each level, add strata(centre)"),
        ({"family": "binomial", "strata": "centre"}, "no confounding by 'centre'. For a baseline"),
        ({"family": "binomial", "strata": "psu"}, "conditional logistic regression does, add strata(psu)"),
        ({"family": "binomial", "subject": "psu"}, "add strata(psu)"),
        ({"family": "poisson", "subject": "psu"}, "'psu' look like matched sets"),
    ],
)
def test_groupings_that_are_not_conditioned_on(options, words):
    data = PAIRS.assign(centre=PAIRS.index % 3)[1:-1] if "subject" in options else PAIRS.assign(centre=PAIRS.index % 3)
    assert [words in caution for caution in design_from(data, **ROLES, **options).cautions] == [True]


def test_surveys_and_repeated_measures_are_left_alone():
    data = PAIRS.assign(centre=PAIRS.psu % 3, y=np.random.default_rng(0).permutation(PAIRS.y))
    assert not design_from(data, **ROLES, family="cox", time="time", strata="centre", psu="psu").cautions
    assert not design_from(data, **ROLES, family="binomial", subject="psu").cautions
