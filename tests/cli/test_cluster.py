"""The messages about a scheduler, which R's users read too."""

import sys

import pytest

from fbkmr_jax.cli.cluster import connected
from fbkmr_jax.errors import DataError
from fbkmr_jax.text.messages import speaking


@pytest.mark.parametrize(("language", "name"), [("shell", "--executor"), ("r", "executor")])
@pytest.mark.parametrize(("address", "problem"), [(" ", "is empty"), ("scheduler", "needs Dask")])
def test_the_option_is_spelt_in_the_users_language(monkeypatch, language, name, address, problem):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with speaking(language), pytest.raises(DataError, match=f"^{name} {problem}"), connected(address):
        pass
