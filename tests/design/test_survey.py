"""Reading a survey's design."""

import numpy as np
import pytest

from fbkmr_jax.design.split import split_rows
from fbkmr_jax.errors import DataError
from tests.designs import design_from
from tests.reference.survey import survey

DESIGN = {"weights": "weight", "strata": "stratum", "psu": "psu"}
DATA = survey(10, 5)


def read(data, **options):
    return design_from(data, outcome="y", exposures=["z1", "z2"], covariates=["x"], **options)


def changed(column, rows, value):
    return DATA.assign(**{column: DATA[column].astype(object if isinstance(value, str) else float).mask(rows, value)})


def test_weights_alone_make_each_row_a_psu_and_are_never_split():
    design = read(survey(50), weights="weight")
    assert (design.survey.strata, design.survey.psus, design.survey.degrees_of_freedom) == (1, 3000, 2999)
    assert design.survey.weights.mean() == pytest.approx(1)
    assert len(split_rows(design, "auto", 0)) == len(split_rows(design, 1, 0)) == 1


@pytest.mark.parametrize("how", ["subpopulation", "zero weight", "gap"])
def test_an_emptied_psu_still_counts(how):
    out = (DATA.index < 5) | (DATA["stratum"] == 9)
    data, options = changed("y", out, np.nan), {"missing": "drop"} if how == "gap" else {}
    if how == "subpopulation":
        data, options = data.assign(adult=~out, weight=DATA["weight"].mask(out)), {"subpopulation": "adult"}
    if how == "zero weight":
        data["weight"] *= ~out
    design = read(data, **DESIGN, **options)
    assert list(design.index) == list(range(5, 90))
    assert (len(design.survey.stratum), design.survey.psus, design.survey.degrees_of_freedom) == (18, 17, 8)
    counts = design.sampling["outside_subpopulation"], design.sampling["zero_weight_rows"], design.dropped_rows
    assert counts == tuple(15 * (how == kind) for kind in ("subpopulation", "zero weight", "gap"))


def test_a_subpopulation_alone_only_chooses_rows():
    design = read(DATA.assign(adult=np.where(DATA["x"] > 0, "Yes", "no")), subpopulation="adult")
    assert design.survey is None
    assert list(design.index) == list(DATA.index[DATA["x"] > 0])


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (changed("weight", DATA.index == 3, -2), {}, "negative weight in 1 row, such as -2 in data row 4"),
        (changed("weight", DATA.index == 3, np.nan), {"missing": "drop"}, "'weight'.* 1 row that would be fitted"),
        (changed("weight", DATA.index == 3, np.inf), {}, "missing or infinite in 1 row"),
        (changed("weight", DATA.index == 3, "heavy"), {}, "'weight' must hold numbers"),
        (changed("psu", DATA.index < 2, np.nan), {"missing": "drop"}, "'psu'.* 2 rows that would be fitted"),
        (changed("stratum", DATA.index < 2, np.nan), {}, "'stratum'.* 2 rows that would be fitted"),
        (DATA.assign(weight=0), {}, "zero in every row"),
        (DATA[5:], {}, "only one PSU in the stratum '0'.*subpopulation=.*lonely_psu=.adjust"),
        (DATA.assign(psu=1), {"strata": None}, "'psu' has only one PSU"),
        (DATA.assign(a=DATA["psu"] == 1), {"subpopulation": "a"}, "no degrees of freedom"),
        (DATA.assign(a=DATA["psu"]), {"subpopulation": "a"}, "must hold true/false"),
        (DATA.assign(a=False), {"subpopulation": "a"}, "true in no row"),
        (DATA.assign(a=[None] + [True] * 99), {"subpopulation": "a"}, "missing .* 'a' in 1 row"),
        (DATA, {"strata": None, "lonely_psu": "adjust"}, "applies only with strata"),
        (DATA, {"psu": "stratum"}, "both as the strata and as the PSU"),
    ],
)
def test_faults_are_named(data, options, words):
    with pytest.raises(DataError, match=words):
        read(data, **DESIGN | options)


def test_cautions():
    assert not read(DATA, **DESIGN).cautions
    assert read(DATA[5:], **DESIGN, lonely_psu="adjust").survey.degrees_of_freedom == 9
    assert "only 3 degrees of freedom" in read(DATA[:30], **DESIGN).cautions[0]
    (heavy,) = read(changed("weight", DATA.index == 7, 1e6), **DESIGN).cautions
    assert "half of it is in 1 of 100" in heavy
    assert "data row 8" in heavy
