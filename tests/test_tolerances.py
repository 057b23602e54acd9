"""A comparison in units of Monte Carlo error must not get easier as the chains get worse."""

import numpy as np
import pytest

from tests.helpers import assert_agrees, assert_same_posterior

NORMALS = np.random.default_rng(0).normal(size=(2, 4, 500))


def test_draws_that_mix_agree_only_if_their_posterior_is_the_same():
    assert_same_posterior(*NORMALS)
    for other in (NORMALS[1] + 0.3, NORMALS[1] * 1.2):
        with pytest.raises(AssertionError, match="against"):
            assert_same_posterior(NORMALS[0], other)


def test_draws_that_do_not_mix_agree_with_nothing():
    with pytest.raises(AssertionError, match="too large to tell"):
        assert_same_posterior(*NORMALS.cumsum(-1))


@pytest.mark.parametrize("scale", ["sd", "resolution"])
@pytest.mark.parametrize("errors", [(0.5, 0.0), (0.0, 0.5), (np.nan, 0.0)])
def test_a_stated_error_must_be_small_against_a_stated_scale(scale, errors):
    assert_agrees(0.1, 0.1, 0.0, 0.1, **{scale: 1.0})
    with pytest.raises(AssertionError, match="too large to tell"):
        assert_agrees(0.1, errors[0], 0.0, errors[1], **{scale: 1.0})
