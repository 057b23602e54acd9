"""Fits, finished checkpoints and killed ones that releases wrote. Never write these archives again.

Each was killed once its chains had kept their draws, and before h was drawn; the one with an index, halfway.
The tables are those of an unbroken run.
"""

import json

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from tests.helpers import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")
RUN = {"warmup": 60, "draws": 40, "thin": 2, "chains": 2, "progress": False}
OPTIONS = {
    # In the third archive
    "strata": {"covariates": "x + strata(sex)", "family": "cox", "time": "time", "weights": "w"},
    "index": {"exposures": ["z1", "mix"], "indices": {"mix": ["z2", "m"]}, "family": "binomial"},
    # In the second
    "terms": {"covariates": "x + (1 + x | id) + (1 | psu) + s(m, k=6)", "modifier": "sex", "solver": "compressed"},
    "frailty": {"covariates": "x + (1 | id)", "family": "cox", "time": "time", "subsets": 2},
    # In the first
    "subject": {"subject": "id", "solver": "compressed"},
    "probit_subject": {"family": "binomial", "subject": "id"},
    "modifier": {"modifier": "sex", "kernel": "matern"},
    "imputations": {},
    "survey": {"weights": "w", "psu": "psu"},
    "negative_binomial": {"family": "negative_binomial"},
    "logit": {"family": "binomial", "link": "logit", "subsets": 2},
    "cox": {"family": "cox", "time": "time"},
    "mediation": {"mediator": "m"},
}
NAMES = list(OPTIONS)


def data_of(samples, name):
    return pd.read_parquet(samples / "data" / f"{OPTIONS[name].get('family', 'gaussian')}.parquet")


def resumed(samples, name, kind):
    data, call = data_of(samples, name), fb.mediate if name == "mediation" else fb.fit
    if name == "imputations":
        data = [data.assign(x=x) for _, x in pd.read_parquet(samples / "data" / "imputed_x.parquet").items()]
    roles = {"exposures": ["z1", "z2"], "covariates": ["x"]}
    return call(data, "y", checkpoint=samples / name / kind, **RUN, **roles | OPTIONS[name])


def expected_of(samples, name):
    expected = json.loads((samples / name / "expected.json").read_text())
    tables = {key: pd.DataFrame(own["columns"], own["index"], dtype=float) for key, own in expected["tables"].items()}
    return tables, np.array(expected["kept_lambda"])


def assert_same_tables(fit, samples, name):
    rows = data_of(samples, name)[:3]
    found = {"s": fit.summary(), "p": fit.pips(), "o": fit.overall_effect([0.25, 0.75])}
    found |= {"pr": fit.predict(rows), "h": fit.h(rows)}
    expected = expected_of(samples, name)[0]
    found |= {key: getattr(fit, key)() for key in ("terms", "index_effects") if key in expected}
    found |= (
        {"scenario": fit.scenario({"z1": "z1 - 0.5"}, time=rows["time"].median())} if "scenario" in expected else {}
    )
    for key, table in expected.items():
        assert list(map(str, found[key].index)) == list(table.index)
        np.testing.assert_allclose(found[key][table.columns].astype(float), table, 1e-5, 1e-5, err_msg=key)


@pytest.mark.parametrize("name", NAMES[:10])
def test_a_fit_gives_the_tables_that_it_gave(samples, name):
    assert_same_tables(fb.load(samples / name / "fit.nc"), samples, name)


@pytest.mark.parametrize("name", ["strata", "index", "terms", "frailty", "probit_subject", "imputations", "survey"])
def test_a_finished_checkpoint_gives_them_too(samples, name):
    assert_same_tables(resumed(samples, name, "finished"), samples, name)


@pytest.mark.parametrize("name", [*NAMES[:9], *(pytest.param(name, marks=pytest.mark.long) for name in NAMES[9:])])
def test_a_killed_checkpoint_keeps_its_draws(samples, name):
    fit, (tables, kept) = resumed(samples, name, "killed"), expected_of(samples, name)
    fit = fit.outcome_fit if name == "mediation" else fit
    assert fit.diagnostics()["resumed"]["steps"] >= RUN["warmup"] + kept.shape[1] * RUN["thin"]
    np.testing.assert_allclose(fit.contents.record.draws.lambda_[:2, : kept.shape[1]], kept, rtol=1e-9)
    if name in ("imputations", "mediation", "index"):  # the rest of their chains had not been run
        return
    np.testing.assert_allclose(fit.pips()["pip"], tables["p"]["pip"])
    # Given the same kept draws, those of h are independent, and need not be the same for a seed.
    found, known = fit.h(data_of(samples, name)[:3]), tables["h"]
    error = known["sd"].to_numpy() / np.sqrt(kept.size)
    assert_agrees(found["estimate"], error, known["estimate"].to_numpy(), error, "h", sd=known["sd"])
