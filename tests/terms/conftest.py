import numpy as np
import pandas as pd
import pytest

from tests.designs import design_from


@pytest.fixture(scope="session")
def pupils():
    """240 pupils, in 4 classes in each of 6 schools, and in 10 towns that cross them. Tests must not change it."""
    rng, row = np.random.default_rng(0), np.arange(240)
    measured = {name: rng.normal(size=240) for name in ("y", "z1", "z2", "x", "east", "north")}
    return pd.DataFrame(
        {
            **measured,
            "id": row,
            "school": row // 40,
            "class": np.array([*"abcd"])[row // 10 % 4],
            "town": row % 10 + 1,
            "age": rng.normal(50, 5, 240),
            "month": rng.permutation(row % 12 + 1),
            "arm": rng.choice(["control", "treated"], 240),
            "date": pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.integers(1500, size=240), "D"),
            "count": rng.poisson(3, 240),
            "ill": rng.integers(2, size=240),
            "one": 1.0,
        }
    )


@pytest.fixture(scope="session")
def build(pupils):
    def design(covariates, data=pupils, **options):
        return design_from(data, **{"outcome": "y", "exposures": ["z1", "z2"], "covariates": covariates, **options})

    return design
