"""Profiles outside the data are told of, and ordinary ones are not."""

import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fbkmr_jax as fb
from fbkmr_jax.results.contents import Contents, FittedRows
from tests.designs import design_from
from tests.fitting import SHORT

RNG = np.random.default_rng(0)
OUTSIDE = "outside the fitted data"
DEFAULTS = ["overall_effect", "single_exposure_effects", "interaction_effects", "univariate_response"]


def correlated(rows, columns=3, rng=RNG):
    """z1 and z2 are correlated at 0.95."""
    z = rng.normal(size=(rows, columns))
    z[:, 1] = 0.95 * z[:, 0] + np.sqrt(1 - 0.95**2) * z[:, 1]
    return pd.DataFrame(z, columns=[f"z{j + 1}" for j in range(columns)])


def unfitted(data, exposures=None, kept=None, outcome=None, **options):
    """A fit with rows and no draws, which is all that the measure needs."""
    exposures = exposures or [name for name in data if name.startswith("z")]
    data = data if outcome else data.assign(y=np.cos(np.arange(len(data))))
    design = design_from(data, outcome=outcome or "y", exposures=exposures, **options)
    rows = FittedRows(design.outcome, design.exposures, design.covariates, design.term_values, design.level, kept)
    return fb.Fit(Contents(design.coding, SimpleNamespace(survey=None), rows, design.index))


DATA = correlated(150).assign(day=np.arange(150.0), g=["a", "b"] * 75, y=1, time=RNG.exponential(size=150))
MIDDLE = {"z1": 0.0, "z2": 0.0, "z3": 0.0, "g": "a", "day": 70}


@pytest.fixture(scope="module")
def cox():
    options = {"family": "cox", "time": "time", "modifier": "g", "solver": "dense", "progress": False}
    with warnings.catch_warnings(action="ignore", category=fb.FitWarning):
        return fb.fit(DATA, "y", ["z1", "z2", "z3"], "ns(day, df=3)", **options, **SHORT)


@pytest.mark.filterwarnings(f"error:.*{OUTSIDE}")
@pytest.mark.parametrize("name", ["h", "h_draws", "predict", "survival", "contrast"])
def test_every_table_of_profiles_names_the_columns(cox, name):
    def table(profile):
        return cox.contrast(MIDDLE, profile) if name == "contrast" else getattr(cox, name)(profile)

    table(DATA[:1] if name == "survival" else DATA)
    with pytest.warns(fb.FitWarning, match="'z3' is beyond its range where 'g' is 'a'") as caught:
        table(MIDDLE | {"z3": 6})
    assert caught[0].filename == __file__
    with pytest.warns(fb.FitWarning, match="combination of 'z1' and 'z2'"):
        table(MIDDLE | {"z1": 1, "z2": -1})


def test_predict_warns_beyond_a_spline(cox):
    with pytest.warns(fb.FitWarning, match=r"1 of 2 rows lies outside.*covariate 'ns\(day, df=3\)' is beyond"):
        table = cox.predict(pd.DataFrame([MIDDLE, MIDDLE | {"day": 200}]))
    assert OUTSIDE in table.attrs["notes"][0]


@pytest.mark.filterwarnings(f"error:.*{OUTSIDE}")
def test_tables_at_quantiles_mark_their_rows_and_warn_beyond_the_defaults(cox):
    for name in [*DEFAULTS, "bivariate_response", "modifier_effects", "survival"]:
        getattr(cox, name)()
    curves = cox.univariate_response(5, exposures=["z1"])
    assert list(curves["outside"][[2, 4]]) == ["", "z1, z2"]
    assert OUTSIDE in curves.attrs["notes"][0]
    assert "outside" not in cox.overall_effect([0.25, 0.75])
    for table in (cox.interaction_effects, cox.modifier_effects, cox.single_exposure_effects):
        with pytest.warns(fb.FitWarning, match="combination of 'z1' and 'z2'"):
            found = table(change=(0.02, 0.98))
        assert set(found["outside"][found["exposure"] == "z1"]) == {"z1, z2"}
    with pytest.warns(fb.FitWarning, match=OUTSIDE):
        cox.overall_effect([0.98], exposures=["z1"])


def test_a_modifier_that_is_mostly_left_out_says_so(cox):
    def with_pip(pip):
        record = cox.contents.record
        inclusion = record.inclusion._replace(pip=np.append(record.inclusion.pip[:-1], pip))
        return fb.Fit(cox.contents._replace(record=record._replace(inclusion=inclusion)))

    with pytest.warns(fb.FitWarning, match="PIP of 0.04, so 96% .* model without modification.*subpopulation="):
        table = with_pip(0.04).modifier_effects(scale="hazard_ratio")
    assert "without modification" in table.attrs["notes"][-1]
    assert "without modification" not in str(with_pip(0.9).modifier_effects().attrs)


@pytest.mark.filterwarnings(f"error:.*{OUTSIDE}")
def test_a_mediation_warns_of_a_change_beyond_the_data():
    mediation = fb.load(Path(__file__).parents[1] / "formats" / "fit_2_mediation.nc")
    mediation.effects()
    with pytest.warns(fb.FitWarning, match=OUTSIDE):
        mediation.effects(change=(0, 1))


def test_a_fit_saved_by_the_first_release_is_judged_too():
    fit = fb.load(Path(__file__).parents[1] / "formats" / "fit_1.nc")
    rows, names = fit.contents.rows.exposures, fit.contents.coding.exposures
    with pytest.warns(fb.FitWarning, match=f"'{names[0]}' is beyond its range"):
        fit.h(rows[0] + 100 * rows.std(0) * (np.arange(len(names)) == 0))


def test_the_distance_is_in_sds_beyond_the_margin():
    values = pd.Series(np.exp(RNG.normal(size=80)))
    asked = np.exp(np.log(values.max()) + np.array([0.4, 2]) * np.log(values).std())
    found = unfitted(pd.DataFrame({"z1": values}), log=True).outside(pd.DataFrame({"z1": asked}, ["near", "far"]))
    assert found["distance"].to_dict() == pytest.approx({"near": 0, "far": 1.5})
    assert list(found["columns"]) == ["", "z1"]


@pytest.mark.parametrize(("rows", "columns"), [(200, 2), (2000, 30), (30_000, 4)])
def test_a_broken_correlation_is_outside_and_new_rows_are_not(rows, columns):
    rng = np.random.default_rng(rows)
    fit, broken = unfitted(correlated(rows, columns, rng)), np.append([1.2, -1.2], np.zeros(columns - 2))
    assert fit.outside(broken)["columns"].item() == "z1, z2"
    assert not fit.outside(np.abs(broken))["outside"].item()
    assert fit.outside(correlated(max(rows, 2000), columns, rng))["outside"].mean() < 0.05


def test_combinations_that_no_correlation_shows():
    angle, kind = RNG.uniform(0, 2 * np.pi, 300), np.arange(300) % 3
    ring = unfitted(pd.DataFrame({"z1": np.cos(angle), "z2": np.sin(angle)}))
    assert list(ring.outside([[0, 0], [0, 1]])["outside"]) == [True, False]
    never_both = unfitted(pd.DataFrame({"z1": 1.0 * (kind == 1), "z2": 1.0 * (kind == 2)}))
    assert list(never_both.outside([[1, 1], [0, 1]])["outside"]) == [True, False]
    shares = unfitted(pd.DataFrame(RNG.dirichlet([5] * 5, 300)).add_prefix("z"))
    assert list(shares.outside([[0.24] * 5, [0.2] * 5])["outside"]) == [True, False]


def test_only_the_kept_rows_of_the_profiles_level_count():
    data = pd.DataFrame({"z1": np.linspace(0, 1, 100), "g": np.repeat(["low", "high"], 50)})
    found = unfitted(data, modifier="g").outside({"z1": 0.9, "g": ["low", "high"]})
    assert list(found["outside"]) == [True, False]
    assert unfitted(data, kept=np.arange(100) < 50).outside([0.9])["outside"].item()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(12, 60), st.integers(2, 25))
def test_a_fitted_row_is_never_outside_and_units_do_not_matter(seed, rows, columns):
    rng = np.random.default_rng(seed)
    data, asked = np.exp(correlated(rows, columns, rng)), np.exp(2 * correlated(9, columns, rng))
    fit = unfitted(data)
    assert not fit.outside(data)["outside"].any()
    rescaled = unfitted(1000 * data + 7).outside(1000 * asked + 7)
    np.testing.assert_allclose(rescaled["distance"], fit.outside(asked)["distance"], atol=1e-6)


@pytest.mark.parametrize(
    ("file", "outcome", "pattern", "log"),
    [
        ("telomere.csv", "telomere", "^(PCB|Dioxin|Furan)", False),
        ("niehs1.csv", "Y", r"^X\d", False),
        ("niehs2.xls", "y", r"^x\d", False),
        ("children_iq.csv", "QI", "Cadmium|Mercury|Arsenic|Lead|Manganese", False),
        ("metals_bp.csv.gz", "sbp", "lead|cadmium|mercury|cotinine", True),
    ],
)
def test_public_data_holds_its_overall_profiles_and_all_but_its_most_correlated_single_ones(
    public_data, file, outcome, pattern, log
):
    data = fb.read_table(public_data / file)
    names = list(data.filter(regex=pattern))
    fit = unfitted(data, names, outcome=outcome, log=log, missing="drop")
    assert not fit.outside(fit.contents.quantiles(np.linspace(0.1, 0.9, 17)))["outside"].any()
    low, high = fit.contents.quantiles([0.25, 0.75])
    alone = fit.outside(np.where(np.eye(len(names)), high, low))["outside"].to_numpy()
    assert ((data[names].corr() - np.eye(len(names))).abs().max()[alone] > 0.85).all()
