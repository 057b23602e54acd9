"""Every option that changes the posterior changes what a checkpoint must share."""

import json
from contextlib import suppress
from itertools import combinations

import numpy as np
import pytest

import fbkmr_jax as fb
from fbkmr_jax.analyses.imputations import Imputations
from fbkmr_jax.options.choices import KERNELS, PRESETS
from fbkmr_jax.options.keywords import defaults_of
from fbkmr_jax.pipeline.stages import Pipeline

pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")
ROW = np.arange(120)
DATA = fb.simulate(120).assign(
    lead=np.geomspace(0.2, 5, 120), case=ROW % 5 // 3, id=ROW // 3, sex=ROW % 2, w=1.0 + ROW % 7, t=9.0 + ROW % 11,
    most=ROW > 9,
)  # fmt: skip
BASE = {"data": DATA, "outcome": "y", "exposures": ["z1", "z2", "lead"], "covariates": ["x"]}
BINARY, COX = {"outcome": "case", "family": "binomial"}, {"outcome": "case", "family": "cox", "time": "t"}
# For each option: another value, and what both calls need besides.
CHANGES = {
    "data": (DATA.assign(y=DATA.y + 1), {}),
    "outcome": ("z4", {}),
    "exposures": (["z1", "z3", "lead"], {}),
    "covariates": (None, {}),
    "family": ("poisson", BINARY),
    "link": ("logit", BINARY),
    "event": (0, BINARY),
    "offset": ("log(w)", {"outcome": "case", "family": "poisson"}),
    "time": ("w", COX),
    "entry": ("w", COX),
    "subject": ("id", {}),
    "modifier": ("sex", {"covariates": "x + C(sex)"}),
    "lags": ({"z1": ["z4", "z3"]}, {"lags": {"z1": ["z3", "z4"]}}),
    "indices": ({"z1": ["z3", "z4"]}, {}),
    "order": ("back", {"data": DATA.assign(day=ROW, back=-ROW), "lags": {"z1": 2}, "order": "day"}),
    "series": ("sex", {"data": DATA.assign(day=ROW), "lags": {"z1": 2}, "order": "day"}),
    "subsets": (2, {}),
    "log": (["lead"], {}),
    "standardize": (False, {}),
    "intercept": (False, {}),
    "weights": ("w", {"psu": "id"}),
    "strata": ("sex", {"weights": "w"}),
    "psu": ("id", {"weights": "w"}),
    "subpopulation": ("most", {}),
    "imputation": ("copy", {"data": DATA.loc[np.tile(ROW, 2)].assign(copy=np.repeat([1, 2], 120))}),
    "below_limit": ({"lead": 0.5}, {}),
    "imputations": (3, {"below_limit": {"lead": 0.5}}),
    "kernel": ("matern", {}),
    "selection": (["z1"], {}),
    "groups": ({"both": ["z1", "z2"]}, {}),
    "priors": ("flexible", {}),
    "combine": ("median", {"subsets": 2}),
    "robust": (False, {"subsets": 2}),
    "solver": ("dense", {}),
    "precision": ("float32", {}),
    "draws": (77, {"subsets": 2, "combine": "median"}),  # final chains may be ended sooner, and a median has none
    **{name: (77, {}) for name in ("max_rank", "warmup", "thin", "chains", "seed")},
}
# These decide only whether there is an error, or where and how visibly the work is done.
SAME_POSTERIOR = {"missing", "lonely_psu", "progress", "checkpoint", "executor", "device"}


@pytest.fixture
def begin(tmp_path, monkeypatch):
    """Open a checkpoint, and stop before sampling."""

    def stop(*_):
        raise KeyboardInterrupt

    def call(folder="work", **options):
        with suppress(KeyboardInterrupt):
            fb.fit(**BASE | options, checkpoint=tmp_path / folder)
        return json.loads((tmp_path / folder / "checkpoint.json").read_text())

    monkeypatch.setattr(Pipeline, "run", stop)
    monkeypatch.setattr(Imputations, "run", stop)
    return call


@pytest.mark.parametrize("name", sorted(defaults_of(fb.fit).keys() - SAME_POSTERIOR))
def test_each_option_is_part_of_it(begin, name):
    value, both = CHANGES[name]
    assert begin(**both) == begin(**both)
    with pytest.raises(fb.DataError, match="of another fit"):
        begin(**both | {name: value})


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("x", "x + (1 | id)"),
        ("x + (1 | id)", "x + (1 | t)"),
        ("x + (1 + x | id)", "x + (1 + x || id)"),
        ("x + (1 + w | id)", "x + (1 + t | id)"),
        ("x", "s(x)"),
        ("s(x)", "s(x, k=9)"),
        ("s(x)", "s(x, bs='cr')"),
        ("s(t, bs='cc')", "s(t, bs='cc', period=12)"),
    ],
)
def test_the_terms_are_part_of_it(begin, first, second):
    assert begin(covariates=second) == begin(covariates=second)
    with pytest.raises(fb.DataError, match=r"of another fit.*the terms"):
        begin(covariates=first)


def test_no_two_kernels_and_presets_share_it(begin):
    models = [{"kernel": kernel, "priors": priors, "selection": False} for kernel in KERNELS for priors in PRESETS]
    for first, second in combinations([begin(str(k), **model) for k, model in enumerate(models)], 2):
        assert first != second


def test_one_data_set_is_not_the_first_of_several(begin):
    begin(standardize=False)
    with pytest.raises(fb.DataError, match="the imputations"):
        begin(standardize=False, data=[DATA, DATA.assign(x=-DATA.x)])


def test_a_checkpoint_that_lacks_the_later_entries_resumes(begin, tmp_path):
    manifest = begin(priors="flexible", kernel="isotropic")
    for name in ("the isotropic kernel", "the imputations"):
        manifest["fit"].pop(name, None)
    (tmp_path / "work" / "checkpoint.json").write_text(json.dumps(manifest))
    assert begin(priors="flexible", kernel="isotropic") == manifest
