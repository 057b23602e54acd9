"""Curves that a smooth basis cannot hold are found and fitted, or named."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fbkmr_jax import InverseUniform, Priors
from fbkmr_jax.inference.constants import ALARMING
from fbkmr_jax.inference.curves import Search
from fbkmr_jax.model.model import Scales
from tests.fitting import quiet_fit, warned
from tests.helpers import assert_agrees, noise_of

LENGTHS = {"chains": 2, "warmup": 800, "draws": 300}


def look(z, residual, subject=None, lambda_subject=0.0):
    noise = noise_of(np.ones(len(z)), subject).at(Scales(None, None, noise=np.sqrt([[lambda_subject]])))
    return Search(z, subject).curves(noise, residual, None, 0.02)


def hidden(case, rows=288):
    rng = np.random.default_rng(0)
    u, noise = rng.standard_normal((rows, 5)), 0.5 * rng.standard_normal(rows)
    data = pd.DataFrame(u, columns=["z1", "z2", "z3", "z4", "z5"])
    if case == "ripple":
        return data.assign(y=0.5 * u[:, 0] + 0.7 * np.cos(5 * u[:, 1]) + noise)
    bump = np.exp(-(((u[:, 1] + 0.3) / 0.7) ** 2))
    return data.assign(z2=np.exp(1.2 * u[:, 1]), y=0.5 * u[:, 0] + bump + 0.5 * u[:, 4] + noise)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(2, 10), st.integers(0, 3), st.floats(-3, 3), st.integers(0, 99))
def test_a_ripple_is_found_in_its_exposure_whatever_the_units(frequency, exposure, log_unit, seed):
    rng, unit = np.random.default_rng(seed), 10.0**log_unit
    z = rng.standard_normal((1000, 4))
    curve = look(unit * z, unit * (0.6 * np.cos(frequency * z[:, exposure]) + rng.standard_normal(1000)))[0]
    assert curve.exposure == exposure
    assert curve.evidence > ALARMING
    assert 1 / 30 < curve.r * unit**2 / (frequency**2 / 2) < 5


@pytest.mark.parametrize("kind", ["normal", "heavy tails", "growing variance", "ties", "subjects", "visits"])
def test_noise_is_left_alone(kind):
    tried = alarms = 0
    for seed in range(60):
        rng, subject = np.random.default_rng(seed), None
        z, noise = rng.standard_normal((600, 3)), rng.standard_normal(600)
        if kind == "heavy tails":
            noise = rng.standard_t(2.5, 600)
        elif kind == "growing variance":
            noise *= np.exp(z[:, 0] / 2)
        elif kind == "ties":
            z = np.maximum(z, 0.5).round(1)
        elif kind == "subjects":
            subject = np.arange(600) // 6
            z, noise = z[subject], noise + 2 * rng.standard_normal(100)[subject]
        elif kind == "visits":  # each with its own exposures, and few to a bin
            subject = np.arange(320) // 8
            z, noise = z[:320], noise[:320] + 2 * rng.standard_normal(40)[subject]
        curves = look(z, noise - noise.mean(), subject, 4.0)
        tried, alarms = tried + bool(curves), alarms + any(curve.evidence > ALARMING for curve in curves)
    assert alarms == 0
    assert tried <= 3


@pytest.mark.long
@pytest.mark.parametrize("case", ["ripple", "skewed"])
def test_a_default_fit_agrees_with_the_dense_solver(case):
    data = hidden(case)
    profiles = pd.DataFrame([data.median()] * 4).assign(z2=data["z2"].quantile([0.1, 0.3, 0.75, 0.5]).to_numpy())
    fits = [quiet_fit(data, **LENGTHS), quiet_fit(data, solver="dense", thin=5, seed=1, **LENGTHS)]
    ours, dense = (fit.contrast(profiles[:3], profiles[3:]) for fit in fits)
    assert fits[0].pips()["pip"]["z2"] > 0.99
    assert (dense["estimate"].abs() / dense["sd"]).max() > 4
    assert_agrees(ours["estimate"], ours["mcse"], dense["estimate"], dense["mcse"], case, sd=dense["sd"])
    assert not warned(fits[0], "hold a curve")


@pytest.mark.long
def test_a_curve_that_the_priors_forbid_is_named():
    fit = quiet_fit(hidden("ripple"), priors=Priors(r=InverseUniform(10, 100)), **LENGTHS)
    (message,) = warned(fit, "hold a curve")
    assert "'z2'" in message
    assert "z1" not in message
