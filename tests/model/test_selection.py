"""The `selection` and `groups` options."""

import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.model.selection import ALWAYS, resolve_selection

NAMES = ["pm25", "ec", "ozone", "lead"]


def resolve(selection="auto", groups=None, isotropic=False):
    return resolve_selection(NAMES, selection, groups, isotropic)


@pytest.mark.parametrize(
    ("options", "group"),
    [
        ({}, (0, 1, 2, 3)),
        ({"selection": np.True_}, (0, 1, 2, 3)),
        ({"selection": False}, (ALWAYS,) * 4),
        ({"selection": []}, (ALWAYS,) * 4),
        ({"isotropic": True}, (ALWAYS,) * 4),
        ({"selection": ["lead", " EC"]}, (ALWAYS, 0, ALWAYS, 1)),
        ({"groups": {"air": ["ozone", "pm25"], "metal": "lead"}}, (0, 1, 0, 2)),
        ({"groups": {"ec": ["ec", "lead"]}, "selection": ["ec", "ozone", "lead"]}, (ALWAYS, 0, 1, 0)),
    ],
)
def test_groups_are_numbered_by_their_first_member(options, group):
    selection = resolve(**options)
    assert selection.group == group
    assert selection.selects == (set(group) != {ALWAYS})


def test_an_exposure_outside_the_groups_stands_alone():
    selection = resolve(["pm25", "ec"], {"traffic": ["pm25", "ec"]})
    assert selection.labels == ("traffic", "traffic", "ozone", "lead")
    assert selection.membership().tolist() == [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection": "ec"}, "a list of exposures"),
        ({"selection": None}, "a list of exposures"),
        ({"selection": 1}, "a list of exposures"),
        ({"selection": ["ozon"]}, "Did you mean 'ozone'"),
        ({"selection": True, "isotropic": True}, "cannot select"),
        ({"groups": {"a": ["ec"]}, "isotropic": True}, "cannot select"),
        ({"groups": [["pm25", "ec"]]}, "must map labels"),
        ({"groups": {"a": []}}, "is empty"),
        ({"groups": {"a": ["zinc"]}}, "'a' names 'zinc'"),
        ({"groups": {"a": ["ec"], "b": ["ec", "lead"]}}, "in the groups 'a' and 'b'"),
        ({"groups": {1: ["ec"], "1": ["lead"]}}, "Two groups"),
        ({"groups": {"lead": ["ec", "pm25"]}}, "Rename the group"),
        ({"groups": {"a": ["ec", "lead"]}, "selection": False}, "always keeps"),
        ({"groups": {"a": ["ec", "lead"]}, "selection": ["ec"]}, "holds lead"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(fb.DataError, match=message):
        resolve(**options)
