"""A newcomer's natural mistakes each get the right remedy, and results that invite misreading say how to read them."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fbkmr_jax as fb
from fbkmr_jax.cli import main
from fbkmr_jax.cli.printing import results_text
from fbkmr_jax.plots import forests, heatmaps
from fbkmr_jax.plots.naming import Names
from fbkmr_jax.report import facts, wording
from fbkmr_jax.report.digest import Digest
from tests.fitting import SHORT

EXPOSURES = ["z1", "z2", "z3", "z4"]
pytestmark = pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning")


@pytest.fixture(scope="module")
def data():
    rows = np.arange(96)
    return fb.simulate(96).assign(zone=rows % 3 + 1, SES=np.where(rows % 2, "low", "high"))


@pytest.fixture(scope="module")
def fit(data):
    return fb.fit(data, "y", EXPOSURES, ["x", "zone", "SES"], **SHORT)


def refusal(*arguments, **options):
    with pytest.raises(fb.DataError) as raised:
        fb.fit(*arguments, **options)
    return str(raised.value)


def test_one_error_has_every_wrong_name_and_no_misleading_hint(data):
    message = refusal(data, "iq", ["z1", "lead"], ["sex", "zones"])
    assert "'iq', 'lead', 'sex', 'zones' (did you mean 'zone'?)" in message


def test_a_category_written_as_in_r_or_in_a_list_gets_the_formula(data):
    assert "Write C(zone)" in refusal(data, "y", EXPOSURES, "x + ordered(zone)")
    assert "'x + C(zone)'" in refusal(data, "y", EXPOSURES, ["x", "C(zone)"])


def test_bkmrs_names_point_to_ours(data):
    message = refusal(data, "y", EXPOSURES, iter=1000, varsel=True)
    assert "warmup and draws" in message
    assert "use selection" in message
    assert "Did you mean" not in message
    with pytest.raises(AttributeError, match="fit_arrays"):
        fb.kmbayes()


def test_the_emptiest_column_is_named_first(data):
    gappy = data.assign(y=data["y"].mask(data.index < 1), x=data["x"].mask(data.index < 30))
    assert ": 'x' in 30 rows, such as data row 1 (index 0); 'y' in 1 row" in refusal(gappy, "y", EXPOSURES, ["x"])


def test_the_exposures_that_can_be_logged_are_named(data):
    assert 'log=["z2", "z4"]' in refusal(data.assign(**np.exp(data[["z2", "z4"]])), "y", EXPOSURES, log=True)


def test_a_list_with_spaces_gets_a_remedy():
    result = CliRunner().invoke(main, ["fit", "a.csv", "--outcome", "y", "--exposures", "z1,", "z2"])
    assert result.exit_code == 2
    assert "commas and no spaces" in result.stderr


def test_the_coding_of_covariates_is_stated(fit):
    coding = facts.covariate_coding(fit.contents)
    assert coding.startswith("zone has 3 values and enters as a slope; if they are codes, write C(zone)")
    assert coding.endswith("SES is a category, with high as its reference.")


def test_intervals_narrowed_by_selection_are_explained(fit):
    pips, note = fit.pips()["pip"], wording.exclusions(fit.contents)
    assert [name in note for name in EXPOSURES] == list(pips < 0.975)
    assert f"z4 {1 - pips['z4']:.0%}" in note
    assert note in " ".join(results_text(Digest(fit)).split())


def test_without_selection_no_pip_is_printed(data):
    text = results_text(Digest(fb.fit(data, "y", EXPOSURES, ["x"], selection=False, **SHORT)))
    assert wording.NO_SELECTION in text
    assert "Posterior inclusion probabilities" not in text
    assert "Selection leaves" not in text


def test_figures_do_not_magnify_noise(fit):
    table = pd.DataFrame({"exposure": ["z3", "z4"], "estimate": [-0.006, 0.001], "sd": 0.15, "lower": 0, "upper": 0})
    figure = forests.interaction_effects(Names(fit.contents), table, (0.25, 0.75), (0.25, 0.75), 0.95, None)
    low, high = figure.axes[0].get_xlim()
    assert low <= -0.15
    assert high >= 0.15
    assert heatmaps.colour_scale(table, None).vmax == pytest.approx(0.3)
