"""Subsets are a partition: random, balanced, stratified, and whole in subjects."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fbkmr_jax.design.split import split_rows
from fbkmr_jax.errors import DataError
from fbkmr_jax.simulation import simulate
from tests.designs import design_from


def design_of(data, **options):
    return design_from(data, outcome="y", exposures=["z1"], covariates=["x"], **options)


def sizes(design, subsets):
    assert_array_equal(np.sort(np.concatenate(list(subsets.values()))), np.arange(len(design.outcome)))
    assert all((np.diff(rows) > 0).all() for rows in subsets.values())
    return [len(rows) for rows in subsets.values()]


@pytest.mark.parametrize(
    ("n", "p", "count"),
    [(2000, 1, 1), (2001, 1, 2), (47_326, 7, 47), (685_857, 39, 686), (1_440_000, 1, 1200), (20_000, 399, 10)],
)
def test_auto(n, p, count):
    design = replace(design_of(simulate(20)), outcome=np.zeros(n), covariates=np.broadcast_to(0.0, (n, p)))
    subsets = split_rows(design, "auto", 0)
    assert list(subsets) == list(range(count))
    assert np.ptp(sizes(design, subsets)) <= 1


def test_the_seed_decides_and_sorted_rows_are_mixed():
    design = design_of(simulate(512).sort_values("y"))
    a, b, c = (split_rows(design, 23, seed) for seed in (1, 1, 2))
    assert set(sizes(design, a)) == {22, 23}
    assert_array_equal(a[0], b[0])
    assert not np.array_equal(a[0], c[0])
    assert all(rows[0] < 256 < rows[-1] for rows in a.values())
    assert min(sizes(design, split_rows(design, 51, 0))) == 10


@pytest.mark.parametrize("rare", [0, 1])
def test_a_rare_outcome_reaches_every_subset(rare):
    design = design_of(simulate(5000).assign(y=np.where(np.arange(5000) < 25, rare, 1 - rare)), family="binomial")
    subsets = split_rows(design, 12, 0)
    assert {int((design.outcome[rows] == rare).sum()) for rows in subsets.values()} == {2, 3}
    assert np.ptp(sizes(design, subsets)) <= 1
    assert len(split_rows(design, "auto", 0)) == 2
    with pytest.raises(DataError, match=r"only 25 (non-)?events.*at most 25 subsets"):
        split_rows(design, 26, 0)


@pytest.mark.parametrize("options", [{}, {"family": "binomial", "event_rate": 0.03}])
def test_subjects_stay_together(options):
    data = simulate(8000, rows_per_subject=(1, 6), **options).sample(frac=1, random_state=0)
    design = design_of(data, subject="subject", family=options.get("family", "gaussian"))
    subsets = split_rows(design, 8, 0)
    assert np.ptp(sizes(design, subsets)) <= 1
    assert sum(data.subject.iloc[rows].nunique() for rows in subsets.values()) == data.subject.nunique()
    if options:
        assert np.ptp([design.outcome[rows].sum() for rows in subsets.values()]) <= 1


@pytest.mark.parametrize(
    ("labels", "keys"), [([10.0, 9.0], [9, 10]), (["b", "a"], ["a", "b"]), (["7", "07"], ["07", "7"])]
)
def test_labels_are_the_keys(labels, keys):
    design = design_of(simulate(60).assign(site=np.repeat(labels, [50, 10])), subsets="site")
    subsets = split_rows(design, "site", 0)
    assert list(subsets) == keys
    assert sizes(design, subsets) == [10, 50]


def test_the_labels_may_be_a_covariate_too():
    data = simulate(60, subsets=3)
    design = design_from(data, outcome="y", exposures=["z1"], covariates="C(subset)", subsets="subset")
    assert sizes(design, split_rows(design, "subset", 0)) == [20, 20, 20]


def test_bad_labels():
    data = simulate(60, rows_per_subject=4).assign(site=np.repeat(["a", "b"], [58, 2]))
    with pytest.raises(DataError, match=r"Too small for the covariates: 1 subset \('b'\)"):
        split_rows(design_of(data, subsets="site"), "site", 0)
    with pytest.raises(DataError, match="1 subject with several labels"):
        split_rows(design_of(data, subsets="site", subject="subject"), "site", 0)
    data = data.assign(site=np.repeat(["a", "b"], 30), y=np.arange(60) < 5)
    with pytest.raises(DataError, match=r"no event in 1 subset \('b'\)"):
        split_rows(design_of(data, subsets="site", family="binomial"), "site", 0)


@pytest.mark.parametrize(
    ("subsets", "message"),
    [(0, "not available"), (2.5, "not available"), (True, "not available"), (30, "at most 20"), (10**9, "20,000")],
)
def test_bad_counts(subsets, message):
    with pytest.raises(DataError, match=message):
        split_rows(design_of(simulate(100)), subsets, 0)
