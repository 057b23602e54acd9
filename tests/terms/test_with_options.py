"""Terms go with the other options of a fit, and with checkpoints, executors and saving."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import fbkmr_jax as fb
from fbkmr_jax.inference.sampler import Sampler
from tests.fitting import assert_identical, assert_same_fit, tables
from tests.helpers import assert_agrees

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")]
ROWS, NOISE = 480, 0.5
FORMULA = "x + (1 | tract) + (1 | clinic) + s(week, k=8)"  # the tracts are eliminated, and the clinics are columns
SPLIT = {"subsets": 3, "robust": False}


def simulated():
    """Each term has more variance than the noise, so a fit that lost one would miss sigma2 by far."""
    rng, row = np.random.default_rng(1), np.arange(ROWS)
    data = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=["z1", "z2", "z3", "x"])
    data = data.assign(tract=row % 40, clinic=rng.integers(8, size=ROWS), week=rng.uniform(0, 7, ROWS))
    data = data.assign(sex=rng.choice(["f", "m"], ROWS), weight=rng.uniform(1, 2, ROWS), cluster=row // 4)
    shared = 0.8 * rng.normal(size=40)[data.tract] + rng.normal(size=8)[data.clinic] + 1.5 * np.cos(data.week)
    return data.assign(y=0.4 * data.z1 + 0.5 * data.x + shared + NOISE * rng.normal(size=ROWS))


DATA = simulated()
# The smooth's variable is imputed in a tenth of the rows, and one tract is known only to the second imputation.
IMPUTED = DATA.assign(week=DATA.week + 0.1 * (DATA.index % 10 == 0), tract=DATA.tract.mask(DATA.index == 0, 99))


def fitted(data=DATA, **options):
    run = {"chains": 2, "warmup": 300, "draws": 400, "progress": False}
    return fb.fit(data, "y", ["z1", "z2", "z3"], FORMULA, **run | options)


@pytest.fixture(scope="module")
def split():
    return fitted(**SPLIT)


@pytest.mark.parametrize(
    "options",
    [
        {"selection": ["z1", "z3"]},
        {"groups": {"both": ["z1", "z2"]}},
        {"modifier": "sex"},
        {"weights": "weight", "psu": "cluster"},
        {"data": [DATA, IMPUTED]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_truth_is_recovered(options):
    fit = fitted(**options)
    truth = pd.Series({"beta[x]": 0.5, "sigma2": NOISE**2, "sd[tract]": 0.8, "sd[clinic]": 1.0})
    found = fit.summary().loc[truth.index]
    assert_agrees(found["estimate"], found["sd"], truth, what="summary")
    assert (found["sd"] / truth < [0.1, 0.15, 0.2, 0.6]).all()
    assert fit.pips()["pip"]["z1"] > 0.95 > 0.5 > fit.pips()["pip"]["z3"]


def test_subsets_that_cut_across_the_levels_pool_to_the_unsplit_posterior(split):
    assert_same_fit(split, fitted(), DATA[:4].assign(z1=[-1, 0, 1, 2]))
    with pytest.raises(fb.DataError, match=r"they share 'tract'.*pooled"):
        fitted(subsets=3, combine="median")


def test_an_executor_changes_no_draw(split):
    with ThreadPoolExecutor(2) as executor:
        assert_identical(fitted(**SPLIT, executor=executor), split)


def test_a_stopped_fit_resumes_to_the_same_draws(split, tmp_path):
    save, stopped_at = Sampler._save, []

    def save_and_stop(self):
        save(self)
        if self.problem.model.terms and self.state.run.trace is not None:
            stopped_at.append(self.state.iterations)
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sampler, "_save", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            fitted(**SPLIT, checkpoint=tmp_path)
    resumed = fitted(**SPLIT, checkpoint=tmp_path)
    assert stopped_at[0] > 0
    assert any(resumed.diagnostics()["resumed"].values())
    assert_identical(resumed, split)


def test_a_saved_fit_has_the_same_tables(split, tmp_path):
    split.save(tmp_path / "fit.nc")
    loaded = tables(fb.load(tmp_path / "fit.nc"), DATA)
    for name, table in tables(split, DATA).items():
        pd.testing.assert_frame_equal(loaded[name], table, obj=name)
