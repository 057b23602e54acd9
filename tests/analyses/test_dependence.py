"""The check for dependence that was left out. Most tests give it the residuals of least squares, and need no fit."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import fbkmr_jax as fb
from fbkmr_jax.analyses.clustering import Clustering
from fbkmr_jax.analyses.dependence import IDENTICAL, ORDER, Dependence, dependence_in, dependence_warning
from fbkmr_jax.analyses.slope_scores import Pass, SlopeScores, slope_scores
from fbkmr_jax.analyses.stiff_smooths import effective_degrees
from fbkmr_jax.cli.spreadsheets import diagnostics_table
from fbkmr_jax.design.build import build_design
from fbkmr_jax.design.frames import Prepared
from fbkmr_jax.design.terms.writing import split_terms
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.options.keywords import defaults_of
from fbkmr_jax.options.records import Options, gather
from fbkmr_jax.results.contents import Contents, FittedRows
from fbkmr_jax.text.messages import spell
from tests.designs import design_from
from tests.fitting import SHORT, quiet_fit, warned

Z = ["z1", "z2"]


def study(n=2000, seed=0, sites=50, shared=1.0):
    """z1 acts. z2 does not, and follows the site, as `shared` of the outcome does."""
    rng = np.random.default_rng(seed)
    site = rng.integers(sites, size=n)
    z1, x, noise = rng.normal(size=(3, n))
    z2 = rng.normal(size=sites)[site] + rng.normal(size=n)
    y = z1 + x + shared * rng.normal(size=sites)[site] + noise
    return pd.DataFrame({"y": y, "z1": z1, "z2": z2, "x": x, "site": site})


def checked(data, **options):
    """What is found after least squares, by name, and the warning."""
    asked = defaults_of(fb.fit) | {"outcome": "y", "exposures": Z, "covariates": "x"} | options
    design = build_design(data, gather(Options, asked).design)
    rows = FittedRows(**{name: getattr(design, name, None) for name in FittedRows._fields})
    record = SimpleNamespace(survey=design.survey, diagnostics=design.sampling)
    contents, z = Contents(design.coding, record, rows, design.index), design.kernel_inputs()
    scores = slope_scores(design.outcome, contents.weights, z, design.covariates)
    passed = Pass(np.arange(len(z)), scores, z[:, 0], np.unique(z, axis=0, return_inverse=True)[1].ravel())
    found = dependence_in(contents, passed, Prepared(data, []), design.positions)
    return {each.name: each for each in found}, spell("".join(dependence_warning(found, contents)))


def suggested(text):
    return re.search(r"add (.*?) to covariates", text)[1]


def test_the_ratio_is_that_of_the_sandwiches():
    data = study()
    columns = np.column_stack([data[Z], data.x, np.ones(len(data))])
    influence = np.linalg.pinv(columns).T * (data.y - columns @ np.linalg.lstsq(columns, data.y)[0]).to_numpy()[:, None]
    robust = (pd.DataFrame(influence).groupby(data.site).sum() ** 2).sum()
    found, text = checked(data)
    assert list(found) == ["site"]
    assert found["site"].ratio == pytest.approx(np.sqrt(robust[1] / (influence[:, 1] ** 2).sum()), abs=0.005)
    assert suggested(text) == "(1 | site)"
    assert 'psu="site"' in text


@pytest.mark.parametrize("size", [2, 50])
@pytest.mark.parametrize("kind", ["normal", "unequal", "rare events"])
def test_p_values_of_independent_rows_are_not_too_small(kind, size):
    rng, codes = np.random.default_rng(1), 1 + np.arange(1000) // size
    draw = {
        "normal": lambda: rng.normal(size=1000),
        "unequal": lambda: rng.normal(size=1000) * np.exp(np.sin(codes)),
        "rare events": lambda: (rng.random(1000) < 0.02) - 0.02,
    }[kind]
    p = np.array([Clustering(SlopeScores(draw(), np.ones((1000, 1)))).p_value(codes) for _ in range(1000)])
    assert (p < 0.01).sum() <= stats.binom.isf(0.001, 1000, 0.01)
    assert kind != "normal" or (p < 0.1).sum() >= stats.binom.ppf(0.001, 1000, 0.1)


def test_an_eliminated_grouping_gives_generalised_least_squares():
    rng, n = np.random.default_rng(2), 60
    shared = Grouping(rng.integers(12, size=n), rng.normal(size=(n, 2)), 12)
    y, weights, z, x = rng.normal(size=n), rng.uniform(0.5, 2, n), rng.normal(size=(n, 2)), rng.normal(size=(n, 1))
    precision = np.linalg.inv(np.diag(1 / weights) + shared.dense() @ shared.dense().T)
    columns = np.column_stack([z, x, np.ones(n)])
    covariance = np.linalg.inv(columns.T @ precision @ columns)
    left = y - columns @ covariance @ columns.T @ precision @ y
    scores = slope_scores(y, weights, z, x, shared)
    assert (scores.residual**2 / weights).sum() == pytest.approx(left @ precision @ left)
    np.testing.assert_allclose(scores.exposures.T * weights @ scores.exposures, covariance[:2, :2])


@pytest.mark.parametrize("seed", range(5))
def test_columns_that_leave_the_slopes_alone_are_quiet(seed):
    data, rng = study(seed=seed, shared=0), np.random.default_rng(100 + seed)
    data = data.join(pd.DataFrame(rng.normal(size=(len(data), 100))).round(1))
    data["y"] += data[0]  # a cause of the outcome that the exposures do not follow
    assert checked(data) == ({}, "")


def test_other_forms_of_the_outcome_and_exposures_are_quiet():
    data = study(shared=0)
    data["y"] += data.z1**2  # which least squares leaves in the residuals
    forms = {"copy": -data.y, "rounded": data.y.round(1), "category": pd.qcut(data.y, 25), "unlogged": np.exp(data.z1)}
    forms |= {"text": forms["category"].astype(str), "gaps": data.y.where(data.x > 0)}
    assert not checked(data.assign(**forms).sort_values("y"))[0]


def test_a_follow_up_time_is_quiet_but_a_confounder_is_not():
    data, rng = study(6000, shared=0), np.random.default_rng(3)
    wait, end = rng.exponential(np.exp(-data.z1)), rng.uniform(0.5, 2, len(data))
    data["y"], time = 1 * (wait < end), np.minimum(wait, end)
    assert not checked(data.assign(months=time), family="binomial")[0]
    assert "income" in checked(data.assign(income=time), family="binomial")[0]


def test_the_rows_order_and_identical_exposures_are_found():
    data = study()
    found, text = checked(data.sort_values("site").drop(columns="site"))
    assert list(found) == [ORDER]
    assert "s(position)" in text
    data[Z] = data.groupby("site")[Z].transform("mean")
    assert list(checked(data)[0]) == ["site"]
    assert list(checked(data.drop(columns="site"))[0]) == [IDENTICAL]


@pytest.mark.parametrize("form", [pd.Series, lambda days: days.astype(str), lambda days: days.date])
def test_a_date_gets_a_smooth_that_can_be_fitted(form):
    data, days = study(1460, shared=0), pd.date_range("2001-01-01", periods=1460)
    wave = np.cos(2 * np.pi * np.arange(1460) / 365)
    data = data.assign(y=data.y + 2 * wave, z1=data.z1 + wave, **{"born on": form(days)})
    found, text = checked(data)
    assert list(found) == ["born on"]
    assert "s(`born on`.dt.dayofyear, bs='cc')" in suggested(text)
    assert "born on" not in checked(data, covariates=f"x + {suggested(text)}")[0]


@pytest.mark.parametrize("name", ["a b", "a|b", "a/b:c", "a`b", "{0}", "class", "\u925b", "a\nb", "x) + s(y", 7])
def test_the_term_reads_the_column_whatever_its_name(name):
    found, text = checked(study().rename(columns={"site": name}))
    assert list(found) == [str(name)]
    assert text.isprintable()
    column = "shared" if "rename" in text else str(name)
    assert [term.reads for term in split_terms(suggested(text), [column, "x", "y"])[1]] == [[column]]


def test_a_wide_table_with_gaps_odd_cells_and_repeated_labels():
    data, rng = study(20_000, sites=200, shared=0.3), np.random.default_rng(4)
    data = data.join(pd.DataFrame(rng.normal(size=(len(data), 40))))
    data["site"] = data.site.map("s{}".format).where(rng.random(len(data)) < 0.9)
    data["x"] = data.x.where(rng.random(len(data)) < 0.9)
    odd = {"lists": [[1]] * len(data), "empty": np.nan, "vast": np.inf, "span": pd.to_timedelta(data[0], "D")}
    odd |= {"nullable": data[1].round(1).astype("Float64").where(data[2] > 0), "complex": data[3] * 1j}
    assert list(checked(data.assign(**odd).set_axis([0] * len(data)), missing="drop")[0]) == ["site"]


def test_what_the_psus_cover_is_quiet_and_what_crosses_them_is_not():
    data = (
        study().eval("copy = site").assign(street=lambda own: own.site * 3 + own.index % 3, other=np.arange(2000) % 97)
    )
    assert not checked(data, psu="site")[0]
    assert "site" in checked(data, psu="other")[0]


def test_effective_degrees_are_the_trace_of_the_smoother():
    rng, information = np.random.default_rng(5), np.geomspace(0.01, 100, 12)
    draws = 3 + rng.normal(size=(4000, 12)) / np.sqrt(information + 1 / 2)
    error = np.sqrt(2 / 4000) * np.linalg.norm(1 / (1 + 2 * information))
    assert abs(effective_degrees(draws, np.full(4000, 2.0)) - (information / (information + 1 / 2)).sum()) < 4 * error


def test_a_fit_warns_and_keeps_what_it_found(tmp_path):
    data = study(300, sites=30)
    with pytest.warns(fb.FitWarning) as raised:
        fit = fb.fit(data, "y", Z, ["x"], **SHORT)
    assert any("add (1 | site) to covariates" in str(each.message) for each in raised)
    fit.save(tmp_path / "fit.nc")
    found = fb.load(tmp_path / "fit.nc").diagnostics()
    assert found["dependence"] == fit.diagnostics()["dependence"]
    assert diagnostics_table(found).set_index("name").value["dependence.site"] > 1.2


def test_sound_fits_have_an_empty_entry(fit, binary_fit):
    assert fit.diagnostics()["dependence"] == binary_fit.diagnostics()["dependence"] == {}
    assert "dependence" in set(diagnostics_table(fit.diagnostics()).name)


@pytest.mark.long
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_term_covers_its_own_grouping_and_no_other(family):
    data, rng = study(1500, sites=400, shared=1.5), np.random.default_rng(6)
    week = rng.integers(25, size=len(data))
    data = data.assign(week=week, copy=data.site, y=data.y + 1.5 * np.sin(week**2), z1=data.z1 + np.cos(week**3))
    if family == "binomial":
        data["y"] = 1 * (rng.random(len(data)) < expit(data.y))
    fit = quiet_fit(data, "x + (1 | site)", family=family, **SHORT)
    assert fit.contents.record.draws.terms[0].coefficients is None
    assert list(fit.diagnostics()["dependence"]) == ["week"]


@pytest.mark.long
def test_only_the_smooth_that_needs_more_columns_is_named():
    data, rng = study(400, shared=0), np.random.default_rng(7)
    data["a b"], data["age"] = rng.random((2, 400))
    data["y"] += 8 * np.abs(data["a b"] - 0.4) ** 0.5 + 5 * np.sin(11 * data["a b"]) + data.age**2
    (text,) = warned(quiet_fit(data, "x + s(`a b`, k=5) + s(age)", **SHORT), "too stiff")
    assert "Write s(`a b`, k=10)" in text


def test_lags_are_not_sent_to_an_option_that_they_refuse():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=["y", "a", "b"])
    for options in ({"exposures": ["a"]}, {"exposures": ["ab"], "lags": {"ab": ["a", "b"]}}):
        coding = design_from(data, outcome="y", **options).coding
        contents = Contents(coding, SimpleNamespace(diagnostics={}), None, data.index)
        said = spell(dependence_warning([Dependence("site", 2.0, ("(1 | {0})",), "site")], contents)[0])
        assert "add (1 | site)" in said
        assert ("psu" in said) == ("lags" not in options)
