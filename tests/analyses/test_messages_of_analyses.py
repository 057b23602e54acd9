"""What detection limits and mediation say of awkward data."""

import warnings

import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.analyses.completed import read_completed
from fbkmr_jax.api.fitting import imputed
from fbkmr_jax.options.keywords import defaults_of
from fbkmr_jax.options.records import Options, gather
from tests.fitting import SHORT

DATA = fb.simulate(60, exposures=3, seed=2).assign(lead=np.geomspace(0.2, 5, 60), adult=np.arange(60) < 40)


@pytest.mark.parametrize(("floor", "limit", "heaps"), [(0.5, 0.5, 1), (0.5, "limit", 1), (0.35, 0.5, 0), (0, 0.2, 0)])
def test_non_detects_that_equal_the_limit(floor, limit, heaps):
    data = DATA.assign(lead=DATA.lead.clip(floor), limit=0.5)
    asked = {"outcome": "y", "exposures": ["lead", "z2"], "below_limit": {"lead": limit}}
    found = imputed(read_completed(data, None), gather(Options, defaults_of(fb.fit) | asked)).cautions
    assert ["none is imputed, but 17 equal the limit" in caution for caution in found] == [True] * heaps


@pytest.mark.parametrize(("limit", "rows"), [(9, None), (2, "adult")])
def test_every_value_under_its_limit(limit, rows):
    with pytest.raises(fb.DataError, match=f"'lead' is under its detection limit, {limit},"):
        fb.fit(DATA, "y", ["lead"], log=True, below_limit={"lead": limit}, subpopulation=rows)


def test_a_logged_constant_is_named_in_its_own_units():
    with pytest.raises(fb.DataError, match=r"'lead' \(always 0.1\)"):
        fb.fit(DATA.assign(lead=0.1), "y", ["lead"], log=True)


@pytest.mark.parametrize(("column", "role"), [("z3", "mediator"), ("y", "outcome")])
def test_two_values_in_the_fitted_rows_are_no_measurement(column, role):
    data = DATA.assign(**{column: np.where(DATA.adult, DATA.index % 2, 9)})
    with pytest.raises(fb.DataError, match=f"{role} '{column}' has only two values in the rows to be fitted"):
        fb.mediate(data, "y", ["z1", "z2"], mediator="z3", subpopulation="adult", progress=False, **SHORT)


def test_a_mediations_warnings_name_the_fit_and_the_column_with_gaps():
    data = DATA.assign(y=DATA.y.mask(DATA.index < 3))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fb.mediate(data, "y", ["z1", "z2"], ["x"], mediator="z3", missing="drop", progress=False, **SHORT)
    assert found.mediator_fit.diagnostics()["dropped_by_column"] == {"y": 3}
    unconverged = [str(each.message).split(":")[0] for each in caught if "not converged" in str(each.message)]
    assert unconverged == ["In the outcome's fit", "In the mediator's fit"]
