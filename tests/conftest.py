"""Fixtures shared by all the tests."""

from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def public_data():
    """A folder of public data sets beside the project. They are not part of it, so their tests skip without it."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are absent")
    return folder
