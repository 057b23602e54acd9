"""Each figure shows its table's numbers, under the user's own names."""

import inspect
import io
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fbkmr_jax as fb
from fbkmr_jax.plots import canvas, checks
from fbkmr_jax.plots.plotter import Plotter

pytestmark = [pytest.mark.filterwarnings("ignore:Glyph"), pytest.mark.filterwarnings("error:constrained_layout")]
TABLES = ["overall_effect", "single_exposure_effects", "interaction_effects", "univariate_response", "summary"]


def drawn_text(figure):
    """The text of the figure as it is really drawn."""
    svg = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg", dpi=40)
    return [node.text for node in ElementTree.fromstring(svg.getvalue()).findall(".//{*}text")]


def note(figure):
    return " ".join(figure.get_supxlabel().split())


def markers(panel):
    return [line for line in panel.lines if line.get_marker() in canvas.MARKERS]


@pytest.mark.parametrize("name", [*TABLES, "bivariate_response", "pips", "subsets"])
def test_a_figure_takes_its_tables_arguments(name):
    table, figure = (inspect.signature(getattr(owner, name)).parameters for owner in (fb.Fit, Plotter))
    assert [(p.name, p.default) for p in figure.values()][: len(table)] == [(p.name, p.default) for p in table.values()]
    assert "labels" in figure


@pytest.mark.parametrize("name", ["pips", "single_exposure_effects", "univariate_response", "correlations"])
def test_names_are_drawn_as_they_are(fit, awkward, name):
    with mpl.rc_context({"text.usetex": True}):
        figure = getattr(fit.plot, name)()
    assert set(awkward) <= set(drawn_text(figure))


def test_labels_replace_names_and_a_misspelt_one_is_refused(fit):
    figure = fit.plot.interaction_effects(labels={"_LEAD": "Lead ($/dL, $)", "y": "weight (g)"})
    assert {"Lead ($/dL, $)", "Difference in the effect on weight (g)"} <= set(drawn_text(figure))
    with pytest.raises(fb.DataError, match="did you mean '_lead'"):
        fit.plot.pips(labels={"_laed": "Lead"})


def test_pips_show_each_exposure_and_group(fit):
    panel, table = fit.plot.pips().axes[0], fit.pips()
    labels = [tick.get_text() for tick in panel.get_yticklabels()]
    bars = {labels[round(bar.get_center()[1])]: bar.get_width() for bar in panel.patches}
    assert bars == pytest.approx({**table["pip"], "_<b>": table["group_pip"].iloc[-1]})


def test_effects_show_their_estimates_and_intervals(fit):
    options = {"quantiles": [0.2, 0.7], "reference": 0.25, "level": 0.8}
    figure, table = fit.plot.overall_effect(**options), fit.overall_effect(**options)
    assert_allclose(markers(figure.axes[0])[0].get_xydata(), np.c_[[20, 70], table["estimate"]])
    assert_allclose(np.array(figure.axes[0].collections[0].get_segments())[..., 1], table[["lower", "upper"]])
    assert "25th percentile. Bars: 80%" in note(figure)

    table = fit.single_exposure_effects(others=(0.1, 0.9))
    low, high = markers(fit.plot.single_exposure_effects(others=(0.1, 0.9)).axes[0])
    assert low.get_marker() != high.get_marker()
    assert_allclose(high.get_xdata(), table.loc[table["others"] == 0.9, "estimate"])
    assert_allclose(markers(fit.plot.summary().axes[0])[0].get_xdata(), fit.summary().loc["beta[x]", "estimate"])


def test_a_logged_exposure_has_a_log_axis_in_its_own_units(fit):
    panels = fit.plot.univariate_response().axes
    assert [panel.get_xscale() for panel in panels] == ["linear", "linear", "log", "linear", "linear"]
    _, curve, rug = panels[2].lines
    assert_allclose(curve.get_xydata(), fit.univariate_response(exposures=["_lead"])[["value", "estimate"]], atol=1e-9)
    assert_allclose(rug.get_xdata(), np.sort(fit.contents.rows.exposures[:, 2]))
    assert "100" in [tick.get_text() for tick in panels[2].get_xticklabels()]


def test_surfaces_are_masked_and_default_to_the_leading_exposures(fit, awkward):
    figure = fit.plot.bivariate_response(points=6)
    assert len(figure.axes) == 6 + 1
    assert "4 of 5 exposures with the highest PIPs" in note(figure)
    shown = {label for panel in figure.axes[:6] for label in (panel.get_xlabel(), panel.get_ylabel())}
    pips = fit.pips()["pip"]
    assert pips.drop(list(shown)).item() == pips.min()

    pair = [(awkward[0], "_lead")]
    table, mesh = fit.bivariate_response(pair), fit.plot.bivariate_response(pair).axes[0].collections[0]
    assert table["masked"].any()
    assert_allclose(mesh.get_array().filled(np.nan).ravel(), table["estimate"])
    assert mesh.norm(0) == 0.5


def test_slices_differ_in_more_than_colour(fit, awkward):
    figure = fit.plot.bivariate_response([awkward[:2]], levels=[0.1, 0.5, 0.9])
    assert {"10th", "50th", "90th", "By <script>x</script>"} <= set(drawn_text(figure))
    assert len({line.get_linestyle() for line in figure.axes[0].lines[1:4]}) == 3


def test_correlations_are_those_of_the_data(fit):
    image = fit.plot.correlations().axes[0].images[0].get_array()
    assert_allclose(image.filled(0), np.tril(pd.DataFrame(fit.contents.rows.exposures).corr("spearman")))


def test_traces_show_each_chain(fit, binary_fit):
    panel = fit.plot.trace(["beta[x]"]).axes[0]
    chains = [line.get_ydata() for line in panel.lines if line.get_label() == "chain"]
    assert_allclose(chains, fit.contents.record.draws.beta[..., 0])
    assert "which has the most weight" in note(binary_fit.plot.trace())
    with pytest.raises(fb.DataError, match="no subset '7'"):
        binary_fit.plot.trace(subset=7)
    with pytest.raises(fb.DataError, match="Missing parameter"):
        binary_fit.plot.trace(["sigma2"])


def test_hundreds_of_subsets_stay_legible():
    dropped = np.arange(686) % 300 == 5
    figure = checks.subsets(pd.DataFrame({"weight": ~dropped / 683, "distance": 1.0 + dropped, "dropped": dropped}))
    assert len(drawn_text(figure)) < 40
    assert list(figure.axes[1].lines[1].get_xdata()) == [5, 305, 605]
    assert "Dropped 3 of 686" in note(figure)


def test_subsets_can_be_renamed(binary_fit):
    figure = binary_fit.plot.subsets(labels={binary_fit.subsets().index[0]: "North"})
    assert "North" in drawn_text(figure)
    assert figure.axes[0].get_position().height > 0.25


def test_residuals_are_sampled_or_binned(fit, binary_fit):
    assert_allclose(markers(fit.plot.residuals().axes[0])[0].get_xydata(), fit.residuals(), atol=1e-6)
    assert "30 of 100 rows" in note(fit.plot.residuals(rows=30))
    observed = markers(binary_fit.plot.residuals().axes[1])[0].get_ydata()
    assert len(observed) == 5
    assert observed.mean() == pytest.approx(binary_fit.contents.rows.outcome.mean())


def test_a_risk_ratio_names_the_event_and_is_set_against_one(binary_fit):
    panel = binary_fit.plot.overall_effect(scale="risk_ratio").axes[0]
    assert (panel.get_ylabel(), panel.get_yscale()) == ("Risk ratio for ill = case", "log")
    assert list(panel.lines[0].get_ydata()) == [1, 1]
    with pytest.raises(fb.DataError, match="needs two exposures"):
        binary_fit.plot.bivariate_response()


def test_a_figure_shows_in_a_notebook_and_leaves_the_settings_alone(fit):
    before = dict(dict.items(mpl.rcParams))
    figure, pdf = fit.plot.overall_effect(), io.BytesIO()
    assert figure._repr_png_().startswith(b"\x89PNG")
    figure.savefig(pdf, format="pdf")
    assert b"/Type3" not in pdf.getvalue()
    assert figure.canvas.manager is None
    assert dict(dict.items(mpl.rcParams)) == before


def test_matplotlib_is_imported_late_and_pyplot_never():
    code = (
        "import sys, fbkmr_jax.api.fitted; assert 'matplotlib' not in sys.modules;"
        "import fbkmr_jax.plots.plotter, fbkmr_jax.report.page; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
