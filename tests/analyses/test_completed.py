"""Finding the imputations in what a user gives, and making them for values under a limit. Nothing is sampled."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import fbkmr_jax as fb
from fbkmr_jax.analyses.censored import fit_censored
from fbkmr_jax.analyses.completed import common_designs, merged_messages, read_completed
from fbkmr_jax.analyses.detection import _cumulative_hazard, impute_below_limits
from tests.designs import design_from

design_of = partial(design_from, outcome="y", exposures=["z1", "z2"], covariates=["x"], log=True)


def table(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    u, v, x, noise = rng.standard_normal((4, rows))
    return pd.DataFrame({"z1": np.exp(u), "z2": np.exp(0.6 * u + 0.8 * v), "x": x, "y": u + x + noise})


def long_form(name=".imp", first=0):
    parts = [table().assign(x=lambda part, k=k: part.x + k, **{name: k, ".id": range(1, 61)}) for k in range(first, 4)]
    return pd.concat(parts, ignore_index=True)


def imputed(data, below_limit, count=None, design=design_of, **reading):
    return impute_below_limits(read_completed(data, reading.get("imputation")), below_limit, count, design, 0)


@pytest.mark.parametrize(("name", "first"), [(".imp", 0), ("_Imputation_", 1), ("_mi_m", 0)])
def test_long_form_leaves_out_the_original_and_matches_rows_by_id(name, first):
    data = long_form(name, first)
    data.loc[data[name] == 0, "x"] = np.nan
    designs = common_designs(read_completed(data.sample(frac=1, random_state=0), name), design_of)
    assert list(designs) == ["1", "2", "3"]
    assert_allclose(designs["3"].covariates - designs["1"].covariates, 2)
    assert "too narrow" in read_completed(data, None).cautions[0]


def test_every_imputation_is_coded_as_the_stacked_rows_are():
    parts = [table(seed=seed) for seed in range(3)]
    design = partial(design_of, covariates="bs(x, df=4)")
    designs = common_designs(read_completed([parts[0], parts[1].iloc[:, ::-1], parts[2]], None), design)
    stacked = design(pd.concat(parts, ignore_index=True))
    assert all(own.coding == stacked.coding for own in designs.values())
    assert_array_equal(designs["2"].covariates, stacked.coding.covariate_matrix(parts[1]))


@pytest.mark.parametrize(
    ("data", "imputation", "words"),
    [
        ([table(), table()[:-1]], None, "Imputation 2 has 59 rows"),
        ([table(), table().drop(columns="x")], None, "Imputations 1 and 2 differ in the columns 'x'"),
        ([table(), table().assign(x=lambda part: part.x.mask(part.index == 3))], None, "1 and 2 leave different rows"),
        ([table(), table().assign(z1=-1.0)], None, "In imputation 2: .*'z1'"),
        ([table().assign(x=["a", "b"] * 30), table().assign(x=["a", "b", "c"] * 20)], None, r"1 lacks a level.*x\[c\]"),
        (long_form().query("`.imp` == 0 or `.id` < 30"), ".imp", "mi convert flong"),
        (long_form().assign(**{".id": range(240)}), ".imp", "1 and 2 differ in their rows"),
        ([table(), table()], ".imp", "list of tables"),
        (long_form(), 5, "imputations"),
    ],
)
def test_imputations_that_differ_are_refused_by_name(data, imputation, words):
    with pytest.raises(fb.DataError, match=words):
        common_designs(read_completed(data, imputation), partial(design_of, missing="drop"))


def test_messages_are_said_once():
    messages = {"1": ["all", "'z1' is 3.5"], "2": ["all", "'z1' is 4.25", "'z2' is 1"], "3": ["all"]}
    expected = ["all", "In imputation 1 (and likewise in 2): 'z1' is 3.5", "In imputation 2: 'z2' is 1"]
    assert merged_messages(messages) == expected


def test_the_censored_regression_finds_the_maximum_of_the_likelihood():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(500), rng.standard_normal((500, 2))])
    y = x @ [0.2, 0.7, -0.4] + 0.6 * rng.standard_normal(500)
    below, y = y < 0, np.maximum(y, 0)

    def loss(point):
        normal = stats.norm(x @ point[:3], np.exp(point[3]))
        return -np.where(below, normal.logcdf(y), normal.logpdf(y)).sum()

    best, mode = optimize.minimize(loss, np.zeros(4)).x, fit_censored(x, y, below).mode
    assert_allclose([*mode[:3] / mode[3], -np.log(mode[3])], best, atol=1e-3)


def test_imputed_values_give_a_regression_that_covers_the_truth():
    """By Rubin's rules, with two censored exposures. The limit over sqrt(2) is far out."""
    scores = []
    for seed in range(25):
        data = table(400, seed)
        tables = imputed(data, {"z1": 0.8, "z2": 0.6}, 5).tables.values()
        slopes, variances = [], []
        for frame in (each.frame for each in tables):
            assert_array_equal(frame.z1 < 0.8, data.z1 < 0.8)
            assert_array_equal(frame.z1[data.z1 >= 0.8], data.z1[data.z1 >= 0.8])
            x = np.column_stack([np.log(frame.z1), np.log(frame.z2), frame.x, np.ones(400)])
            beta, squares = np.linalg.lstsq(x, frame.y)[:2]
            slopes.append(beta[0])
            variances.append(squares[0] / 396 * np.linalg.inv(x.T @ x)[0, 0])
        scores.append((np.mean(slopes) - 1) / np.sqrt(np.mean(variances) + 1.2 * np.var(slopes, ddof=1)))
    assert abs(np.mean(scores)) < 3.5 / np.sqrt(25)
    assert abs(np.std(scores, ddof=1) - 1) < 3.5 / np.sqrt(48)


def test_flags_limits_and_gaps():
    data = table().assign(z1=lambda part: (part.z1 + 1).astype(object), flag="no", limit=[0.5, 0.9] * 30)
    data.loc[:4, "z1"], data.loc[:4, "flag"] = ["<LOD", None, 0.2, 3.0, None], ["yes", "yes", None, None, None]
    completed = imputed(data, {"Z1": ("flag", "limit")}, design=partial(design_of, missing="drop"))
    values = np.array([each.frame.z1[:5] for each in completed.tables.values()])
    assert completed.below_limit == {"z1": 3 / 59}
    assert len(np.unique(values[:, :3])) == 30
    assert (values[:, :3] < [0.5, 0.9, 0.5]).all()
    assert_array_equal(values[:, 3:], [[3, np.nan]] * 10)
    assert data.z1[0] == "<LOD"


def test_one_draw_in_each_of_the_users_imputations_and_a_warning_above_a_half():
    completed = imputed(long_form(), {"z1": 1.5}, imputation=".imp")
    assert list(completed.tables) == ["1", "2", "3"]
    assert "% of 'z1' is under its detection limit" in completed.cautions[0]
    assert not imputed(table(), {"z1": 0.5}).cautions


def test_a_subject_measured_once_gets_one_value():
    data = pd.concat([table().assign(id=range(60), y=lambda part, k=k: part.y + k * part.x) for k in range(2)])
    for each in imputed(data, {"z1": 0.8}, 2, partial(design_of, subject="id")).tables.values():
        assert_array_equal(each.frame.z1[:60], each.frame.z1[60:])


@pytest.mark.parametrize(
    ("below_limit", "count", "words"),
    [
        ({"x": 0.1}, None, "only to exposures"),
        ({"z1": (0.5, "flag")}, None, "a flag column and then the limit"),
        ({"z1": ("flag", 0)}, None, "positive"),
        ({"z1": ("detected", 0.8)}, None, "must be 1 or true under the limit"),
        ({"z1": ("y", 0.8)}, None, "The flag 'y' has the values"),
        ({"z1": 6.0}, None, "above its limit"),
        ({"z1": 0.8}, 1, "2 or more"),
        (None, 5, "how many to make for below_limit"),
    ],
)
def test_bad_limits_are_refused(below_limit, count, words):
    data = table().assign(flag=lambda part: part.z1 < 0.8, detected=lambda part: part.z1 >= 0.8)
    with pytest.raises(fb.DataError, match=words):
        imputed(data, below_limit, count)


def test_the_cumulative_hazard_is_nelson_and_aalens():
    event, time, entry = np.array([1, 0, 1, 1.0]), np.array([1, 2, 3, 4.0]), np.array([0, 0, 0, 2.0])
    assert_allclose(_cumulative_hazard(event, time, entry), [1 / 3, 1 / 3, 1 / 3 + 1 / 2, 1 / 2 + 1])
