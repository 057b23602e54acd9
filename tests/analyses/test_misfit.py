"""A fit warns where its residuals show the wrong model, and not where they do not."""

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from tests.fitting import SHORT, quiet_fit, warned

CROWDED, ZEROS = "admits one member", "too many zeros"
GROUPS = {"metals": ["z1", "z2", "z3", "z4"], "dusts": ["z5", "z6", "z7"]}
RUN = SHORT | {"warmup": 150, "solver": "dense"}


def exposures(rows, count, rng):
    """Correlated at 0.5."""
    z = (rng.normal(size=(rows, count)) + rng.normal(size=(rows, 1))) / np.sqrt(2)
    return pd.DataFrame(z, columns=[f"z{j + 1}" for j in range(count)])


def test_a_group_in_which_three_members_act_names_those_left_out(tmp_path):
    rng = np.random.default_rng(0)
    data = exposures(200, 7, rng)
    fit = quiet_fit(
        data.assign(y=data.eval("1.5 * z1 + 0.7 * (z2 + z3 + z5)") + rng.normal(size=200)), groups=GROUPS, **RUN
    )
    (message,) = warned(fit, CROWDED)
    assert "of 'metals' seem to act: beside 'z1', the residuals still hold 'z2', 'z3'." in message


def test_a_group_with_one_active_member_is_left_alone():
    rng = np.random.default_rng(1)
    data = exposures(200, 7, rng)
    fit = quiet_fit(data.assign(y=data.eval("z1 + z5**2") + rng.normal(size=200)), groups=GROUPS, **RUN)
    assert not warned(fit, CROWDED)


@pytest.mark.long
@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_a_crowded_group_is_seen_in_every_family(family):
    rng = np.random.default_rng(2)
    data = exposures(400, 4, rng)
    eta = data.eval("z1 - 0.6 * z2").to_numpy()
    outcomes = {
        "binomial": {"y": 1 * (1.5 * eta > rng.normal(size=400))},
        "poisson": {"y": rng.poisson(np.exp(eta))},
        "cox": {"y": 1, "time": rng.exponential(np.exp(-eta))},
    }
    options = {"family": family, "groups": {"metals": list(data)}} | ({"time": "time"} if family == "cox" else {})
    fit = quiet_fit(data.assign(**outcomes[family]), **options, **SHORT | {"warmup": 150})
    assert "beside 'z1', the residuals still hold 'z2'." in warned(fit, CROWDED)[0]


@pytest.mark.long
def test_an_early_event_does_not_hide_a_member():
    """R's coxph gives z1 and z2 z-scores of 6.8 and 5.9 here. Pearson's residuals are vast where little is expected."""
    data = fb.simulate(240, 3, family="cox", time="time")
    fit = quiet_fit(data, family="cox", time="time", groups={"pair": ["z1", "z2"]}, **SHORT | {"warmup": 300})
    assert warned(fit, CROWDED)


@pytest.mark.parametrize("added", [0, 0.4])
def test_more_zeros_than_the_negative_binomial_gives(added):
    rng = np.random.default_rng(3)
    data = exposures(400, 1, rng)
    counts = rng.poisson(np.exp(2.5 + 0.2 * data["z1"]) * rng.gamma(*((8, 1 / 8) if added else (0.3, 1 / 0.3)), 400))
    data["y"] = counts * (rng.random(400) >= added)
    assert (data["y"] == 0).mean() > 0.25
    found = warned(quiet_fit(data, family="negative_binomial", **SHORT), ZEROS)
    assert [f"{(data['y'] == 0).mean():.0%} of the rows" in message for message in found] == [True] * bool(added)
