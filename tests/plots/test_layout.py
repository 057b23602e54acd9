"""Every figure holds its words, at the most levels and with long names."""

import io
from itertools import pairwise

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import fbkmr_jax as fb
from fbkmr_jax.design.modifier import MOST_LEVELS
from tests.fitting import SHORT, quiet_fit

pytestmark = [
    pytest.mark.filterwarnings("ignore::fbkmr_jax.FitWarning"),
    pytest.mark.filterwarnings("error:constrained_layout"),
]
LONG = "Mono-(2-ethyl-5-carboxypentyl) phthalate in urine, corrected for creatinine"
LABELS = {name: f"{LONG} {name}" for name in ("y", "z1", "z2", "x", "time", "g")}
FIGURES = {
    **{name: {} for name in ("pips", "summary", "overall_effect", "single_exposure_effects", "interaction_effects")},
    **{name: {} for name in ("modifier_effects", "proportional_hazards", "correlations", "trace", "residuals")},
    "survival": {"times": [1, 2, 3]},
    "univariate_response": {"points": 3},
    "bivariate_response": {"points": 3},
    "slices": {"points": 3, "levels": [0.1, 0.25, 0.5, 0.75, 0.9]},
}


@pytest.fixture(scope="module")
def crowded():
    data = fb.simulate(150, 2, family="cox", time="time")
    data["g"] = [f"Non-Hispanic, of more than one race, and born in region {k % MOST_LEVELS}" for k in range(150)]
    return quiet_fit(data, family="cox", time="time", modifier="g", solver="dense", **SHORT)


def assert_holds_its_words(figure):
    FigureCanvasAgg(figure).draw()
    page, words = figure.bbox.padded(1), [*figure.legends, *figure.texts]
    for panel in figure.axes:
        words += [panel.xaxis.label, panel.yaxis.label, *(c for c in panel.get_children() if isinstance(c, Text))]
        assert min(panel.bbox.size) > 0.5 * figure.dpi or panel.get_label() == "<colorbar>"
        for axis in (panel.xaxis, panel.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [t.label1 for t in axis.get_major_ticks() if low <= t.get_loc() <= high and t.label1.get_visible()]
            boxes = [
                tick.get_window_extent().padded(-1) for tick in ticks if tick.get_text() and not tick.get_rotation()
            ]
            assert not any(a.overlaps(b) for a, b in pairwise(boxes)), ticks
            words += ticks
    words = [each for each in words if not isinstance(each, Text) or each.get_text()]
    for each in words:
        box = each.get_window_extent()
        assert page.contains(*box.p0), each
        assert page.contains(*box.p1), each
    for each in words:
        assert not any(each.get_window_extent().overlaps(p.bbox.padded(-1)) for p in figure.axes if p is not each.axes)


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_holds_its_legend_and_labels(crowded, name):
    figure = getattr(crowded.plot, name.replace("slices", "bivariate_response"))(**FIGURES[name], labels=LABELS)
    assert_holds_its_words(figure)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", ["overall_effect", "single_exposure_effects", "interaction_effects", "pips"])
def test_a_figure_resized_to_one_column_loses_nothing(fit, name):
    figure = getattr(fit.plot, name)(labels={"y": "Systolic blood pressure (mmHg)"})
    before = figure.get_supxlabel().split()
    figure.set_size_inches(3.2, 3.2)
    assert_holds_its_words(figure)
    assert figure.get_supxlabel().split() == before
    wrapping = figure.get_supxlabel()
    figure.savefig(io.BytesIO(), format="svg")
    assert figure.get_supxlabel().count("\n") <= wrapping.count("\n") + 1


def test_a_display_name_stands_for_its_event(crowded, binary_fit):
    def title(figure):
        return " ".join(figure.axes[0].get_ylabel().replace("-\n", "-").split())

    labels, profile = {"y": "All-cause mortality"}, {"z1": 0, "z2": 0, "g": crowded.contents.coding.modifier.levels[0]}
    assert title(crowded.plot.survival(profile, labels=labels)) == "Share free of the event (All-cause mortality)"
    assert title(crowded.plot.survival(profile)) == "Share free of the event (y = 1)"
    ratio = crowded.plot.overall_effect([0.25], scale="hazard_ratio", labels=labels)
    assert title(ratio) == "Hazard ratio for All-cause mortality"
    assert title(binary_fit.plot.overall_effect(labels={"ill": "Status"})).endswith("Status = case")
