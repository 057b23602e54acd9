"""The arguments of `bkmr_model`, and the models that it rules out."""

import jax
import numpy as np
import pytest
from numpyro import handlers

import fbkmr_jax as fb

Y, Z = np.array([0.3, 1.0, -2.0, 0.5]), np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Z}, "one column"),
        ({"y": None}, "y must be an array"),
        ({"Z": Z[:, :0]}, "at least one"),
        ({"Z": Z[:3]}, "Z has 3 rows"),
        ({"Z": [["a"]] * 4}, "array of numbers"),
        ({"X": [1, 2, np.nan, 4]}, "X holds NaN"),
        ({"X": np.ma.masked_equal([1, 2, 3, 4], 3)}, "X holds NaN"),
        ({"subject": [1, 1, 2]}, "subject has 3 rows"),
        ({"subject": [1, np.nan, 2, np.nan]}, "none missing"),
        ({"subject": ["a", None, "b", "b"]}, "none missing"),
        ({"family": "binomial"}, "only 0 and 1"),
        ({"family": "gamma"}, "gaussian, binomial"),
        ({"priors": {}}, "Priors"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(fb.DataError, match=message):
        fb.bkmr_model(**{"y": Y, "Z": Z} | arguments)


@jax.jit
def log_prior_of(eta):
    model = handlers.substitute(
        fb.bkmr_model, {"eta": eta, "precision": 1.0, "lambda": 1.0, "slab": np.ones(3), "h_raw": np.zeros(4)}
    )
    trace = handlers.trace(model).get_trace(Y, Z, selection=["z1", "z2"], groups={"pair": ["z1", "z2"]})
    return trace["inclusion"]["fn"].log_factor


@pytest.mark.parametrize(("eta", "probability"), [((0, 0, 1), 0.5), ((0, 1, 1), 0.25), ((1, 1, 1), 0), ((1, 0, 0), 0)])
def test_a_group_holds_one_member_and_a_kept_exposure_stays(eta, probability):
    assert np.exp(log_prior_of(np.array(eta))) == pytest.approx(probability, rel=1e-5)
