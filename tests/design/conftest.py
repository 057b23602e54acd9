import numpy as np
import pandas as pd
import pytest

from tests.designs import design_from


@pytest.fixture(scope="session")
def study():
    """A small clean study. Tests must not change it."""
    rng, n = np.random.default_rng(0), 120
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "lead": rng.lognormal(size=n),
            "zinc": rng.lognormal(size=n),
            "age": rng.uniform(20, 60, n),
            "race": np.resize(["white", "Black", "other"], n),
            "smoker": rng.random(n) < 0.4,
            "date": pd.date_range("2001-01-01", periods=n, freq="11D"),
        }
    )


@pytest.fixture(scope="session")
def build(study):
    """Build the study's design, with some options or the whole table replaced."""

    def design(data=study, **options):
        return design_from(data, **{"outcome": "y", "exposures": ["lead", "zinc"], **options})

    return design
