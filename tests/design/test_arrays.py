"""The names and the pairing of the columns of `fit_arrays`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import fbkmr_jax as fb
from fbkmr_jax.design.arrays import array_table
from tests.designs import design_from

DATA = pd.DataFrame(
    np.random.default_rng(0).normal(size=(30, 8)), columns=[*["y", "z1", "z2", "z3", "x1", "lead", "zinc", "age"]]
)
DATA["race"] = np.resize(["a", "b"], 30)


def design(z, x=None, y=DATA["y"], keep_names=False):
    table = array_table(y, z, x, {}, keep_names)
    return design_from(table.prepared, outcome=table.outcome, exposures=table.exposures, covariates=table.covariates)


@pytest.mark.parametrize(
    ("z", "x", "keep_names", "expected"),
    [
        (["z3", "z1"], ["age"], False, ("z3", "z1", "age")),
        (["z3"], ["x1"], False, ("z3", "x1")),
        (["x1", "lead"], ["z1"], False, ("x1", "lead", "z1")),
        (["z1", "z2"], ["age"], False, ("z1", "z2", "x1")),
        (["lead", "zinc"], ["race"], False, ("z1", "z2", "x1[b]")),
        (["lead", "zinc"], ["race"], True, ("lead", "zinc", "race[b]")),
    ],
)
def test_names(z, x, keep_names, expected):
    coding = design(DATA[z], DATA[x], keep_names=keep_names).coding
    assert coding.exposures + coding.covariates == expected
    # As the first release named them in its checkpoints.
    numbered = ("y", ("z1", "z2")[: len(z)], ("x1[b]" if x == ["race"] else "x1",))
    assert coding.names_in_checkpoints == numbered
    assert_array_equal(coding.exposure_matrix(DATA[z[::-1]]), DATA[z])


@pytest.mark.parametrize("keep_names", [False, True])
def test_profiles_may_use_either_name_or_none(keep_names):
    z = DATA[["lead", "zinc"]]
    coding = design(z, DATA[["age"]], keep_names=keep_names).coding
    for profiles in (z, z.set_axis(["z1", "z2"], axis=1), z.to_numpy()):
        assert_array_equal(coding.exposure_matrix(profiles), z)
    for name in ("age", "x1"):
        assert_array_equal(coding.covariate_matrix({name: [3.0]}), [[3]])
    assert coding.exposure_position("zinc") == coding.exposure_position("z2") == 1
    with pytest.warns(fb.FitWarning, match="one column to this fit"):
        coding.exposure_matrix(DATA)


def test_the_same_index_in_two_orders_is_a_caution():
    (caution,) = design(DATA[["lead"]][::-1]).cautions
    assert "y and Z have the same index in different orders" in caution
    assert not design(DATA[["lead"]].set_axis(DATA.index + 100)).cautions


def test_bkmrs_arguments_point_to_fit_arrays():
    with pytest.raises(fb.DataError, match=r"no option 'y'.*fit_arrays\(y, Z, X\)"):
        fb.fit(y=DATA["y"], Z=DATA[["lead"]])
    with pytest.raises(fb.DataError, match="fit_arrays"):
        fb.fit(DATA["y"].to_numpy(), DATA[["lead"]], DATA[["age"]])
