"""Two tiny fits, shared by the tests of the figures and the report."""

import warnings

import numpy as np
import pytest

import fbkmr_jax as fb

SHORT = {"warmup": 50, "draws": 40, "thin": 1, "chains": 2, "progress": False, "solver": "dense"}


def _fit(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FitWarning)
        return fb.fit(*args, **SHORT, **options)


@pytest.fixture(scope="session")
def awkward():
    """Names that TeX, HTML, a legend or a template would each take for something else."""
    return ["$a_{$", "<script>x</script>", "_lead", "{{ 7 * 7 }}", "\u925b & co"]


@pytest.fixture(scope="session")
def fit(awkward):
    """Five awkwardly named exposures: `_lead` logged, and the last two in a group. One row has a gap."""
    data = fb.simulate(101, exposures=5).rename(columns={f"z{j + 1}": name for j, name in enumerate(awkward)})
    data["_lead"] = 50 * np.exp(data["_lead"])
    data.loc[3, "x"] = np.nan
    return _fit(data, "y", awkward, ["x"], log=["_lead"], groups={"_<b>": awkward[3:]}, missing="drop")


@pytest.fixture(scope="session")
def binary_fit():
    """One exposure and no covariate, as a mixture of two subsets."""
    data = fb.simulate(100, family="binomial")
    data["ill"] = np.where(data["y"] == 1, "case", "control")
    return _fit(data, "ill", ["z1"], family="binomial", event="case", subsets=2, combine="mixture")
