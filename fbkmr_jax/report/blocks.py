"""The blocks of a report: the figures and the table on each question."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import matplotlib as mpl
import pandas as pd
from matplotlib.backends.backend_svg import FigureCanvasSVG

from fbkmr_jax.plots import (
    checks,
    curves,
    forests,
    heatmaps,
    index_effects,
    pairs,
    scenarios,
    sensitivity,
    survival,
    terms,
)
from fbkmr_jax.plots.canvas import MISSING_GLYPHS, Figure
from fbkmr_jax.plots.choosing import leading_by, leading_exposures, ranked
from fbkmr_jax.plots.naming import Names
from fbkmr_jax.report import formatting, sensitivity_text
from fbkmr_jax.report import scenarios as scenario_text
from fbkmr_jax.report.digest import QUARTILES, Digest
from fbkmr_jax.report.formatting import Grid
from fbkmr_jax.report.topic import Topic
from fbkmr_jax.results.pairs import strongest_first

LEVEL = 0.95  # the tables' default
MOST_CURVES, MOST_PAIRS = 24, 10
PIXELS_AN_INCH = 104


class Image(NamedTuple):
    address: str  # a data URI
    width: int
    height: int
    description: str


class Section(NamedTuple):
    """Figures and a table on one question. Whatever could not be made is named in `failures`."""

    title: str
    images: list[Image]
    grid: Grid | None
    failures: list[str]


class Builder:
    """Makes the report's blocks."""

    def __init__(self, digest: Digest, names: Names) -> None:
        self.digest, self.names = digest, names
        self.failures: list[str] = []
        exposures = digest.contents.coding.exposures
        self.curved = [exposures[j] for j in leading_exposures(digest.contents, MOST_CURVES)]
        note = f"These are the {MOST_CURVES} of {len(exposures)} exposures with {leading_by(digest.contents)}."
        self.curves_note = note if len(exposures) > MOST_CURVES else ""

    def blocks(self) -> dict[str, object]:
        """The blocks, under the names that the template uses. None for one that this fit does not have."""
        digest, names, table = self.digest, self.names, self.digest.table
        scales = [*digest.scales, None]
        several, split = bool(digest.pairs), digest.diagnostics["subsets"] > 1
        return {
            **self.basic_blocks(),
            "topics": [(topic, self._topic(topic)) for topic in digest.topics],
            "overall": [self._overall(scale) for scale in scales],
            "concentrations": self.block(
                "The exposures at each percentile",
                grid=lambda: formatting.concentrations(table("overall_effect"), (0.1, 0.25, 0.5, 0.75, 0.9)),
            ),
            "single": [self._single(scale) for scale in scales],
            "interactions": self._interactions() if several else None,
            "pairs": self._pairs() if several else None,
            "scenarios": [self._scenario(*named) for named in digest.scenarios],
            "surfaces": self.block("Joint response", self._surfaces) if several else None,
            "correlations": self.block(
                "Correlations of the exposures", lambda: [heatmaps.correlations(names, "spearman")]
            )
            if several
            else None,
            "subsets": self.block(
                "Weights and distances of the subsets",
                lambda: [checks.subsets(table("subsets"))],
                lambda: formatting.subsets(table("subsets")),
            )
            if split
            else None,
            "parameters": self.block("Parameters", grid=lambda: formatting.summary(table("summary"))),
            **(self._timed() if digest.contents.family.has_times else {}),
        }

    def basic_blocks(self) -> dict[str, Section]:
        """Those that a mediation's report also has, for each of its fits."""
        digest, names, table = self.digest, self.names, self.digest.table
        return {
            "pips": self.block(
                "Posterior inclusion probabilities",
                lambda: [forests.pips(names, table("pips"))],
                lambda: formatting.pips(ranked(table("pips"))),
            ),
            "curves": self.block("Exposure-response curve", self._curves),
            "trace": self.block("Traces of the chains", lambda: [checks.trace(names, None, None)]),
            "residuals": self.block("Residuals", lambda: [checks.residuals(names, digest.residual_sample())]),
        }

    def sensitivity(self) -> dict[str, Any]:
        """The block of that section, and its words."""
        if (table := self.digest.sensitivity) is None:
            return {"sensitivity": None}
        block = self.block(
            "Effects and PIPs under each model",
            lambda: [sensitivity.figure(self.names, table, self.digest.change, LEVEL, None)],
            lambda: sensitivity_text.grid(table),
        )
        writers = (sensitivity_text.verdict, sensitivity_text.changes, sensitivity_text.models)
        return {"sensitivity": block, "compared": {write.__name__: write(table) for write in writers}}

    def warn_of_failures(self) -> None:
        for failure in self.failures:
            warnings.warn(f"The report is incomplete. {failure}", RuntimeWarning, stacklevel=4)

    def _topic(self, topic: Topic) -> Section:
        names, table = self.names, partial(self.digest.table, topic.table)
        figures = {
            "modifier_effects": lambda: [forests.modifier_effects(names, table(), self.digest.change, LEVEL, None)],
            "lag_effects": lambda: [index_effects.lags(names, table(), self.digest.change, LEVEL, None)],
            "index_effects": lambda: [index_effects.named_rows(names, table(), self.digest.change, LEVEL, None)],
            "terms": lambda: [terms.effects(names, block, LEVEL) for _, block in table().groupby("term", sort=False)],
        }
        return self.block(topic.heading, figures[topic.table], lambda: topic.grid(table()))

    def _timed(self) -> dict[str, Section]:
        table = self.digest.table
        return {
            "survival": self.block(
                "Adjusted survival curves",
                lambda: [survival.curves(self.names, table("survival"), LEVEL, "All exposures at their")],
                lambda: formatting.survival(table("survival")),
            ),
            "hazards": self.block(
                "Proportional hazards", grid=lambda: formatting.proportional_hazards(table("proportional_hazards"))
            ),
        }

    def _overall(self, scale: str | None) -> Section:
        table = self.digest.table
        return self.block(
            f"{self.names.effect(scale)}, all exposures together",
            lambda: [curves.overall_effect(self.names, table("overall_effect", scale), 0.5, None, LEVEL, scale)],
            lambda: formatting.overall_effect(table("overall_effect", scale)),
        )

    def _single(self, scale: str | None) -> Section:
        name, table = "single_exposure_effects", self.digest.table
        return self.block(
            f"{self.names.effect(scale)}, one exposure at a time",
            lambda: [forests.single_exposure_effects(self.names, table(name, scale), self.digest.change, LEVEL, scale)],
            lambda: formatting.exposure_effects(table(name, scale)),
        )

    def _interactions(self) -> Section:
        name, table = "interaction_effects", self.digest.table
        return self.block(
            "Interactions",
            lambda: [forests.interaction_effects(self.names, table(name), self.digest.change, QUARTILES, LEVEL, None)],
            lambda: formatting.exposure_effects(table(name)),
        )

    def _pairs(self) -> Section:
        table = partial(self.digest.table, "pair_effects")
        return self.block(
            "Which pairs interact",
            lambda: [pairs.heat_map(self.names, table(), self.digest.change, LEVEL, None)],
            lambda: formatting.pair_effects(strongest_first(table())[:MOST_PAIRS]),
        )

    def _scenario(self, title: str, table: pd.DataFrame) -> tuple[str, Section]:
        block = self.block(
            title, lambda: [scenarios.figure(self.names, table, LEVEL)], lambda: scenario_text.grid(table)
        )
        return scenario_text.summary(self.digest.contents, table), block

    # Curves and surfaces get an image each, on a common scale, so that they can reflow on a narrow screen.
    def _curves(self) -> Iterator[Figure]:
        table = self.digest.table("univariate_response")
        table = table[table["exposure"].isin(self.curved)]
        values = table[["estimate", "lower", "upper"]]
        for _, curve in table.groupby("exposure", sort=False):
            figure = curves.univariate_response(self.names, curve, None, "")
            figure.axes[0].update_datalim([(0, values.min().min()), (0, values.max().max())], updatex=False)
            figure.axes[0].autoscale_view()
            yield figure

    def _surfaces(self) -> Iterator[Figure]:
        table = self.digest.surfaces()
        for _, pair in curves.by_pair(table):
            yield heatmaps.surfaces(self.names, pair, None, "", heatmaps.colour_scale(table, None))

    def block(
        self, title: str, figures: Callable[[], Iterable[Figure]] = list, grid: Callable[[], Grid] | None = None
    ) -> Section:
        images, table, failures = [], None, []
        try:
            for figure in figures():
                images.append(_image(figure, title))
        except Exception as error:
            failures.append(f'The figure "{title}" could not be drawn ({type(error).__name__}: {error}).')
        try:
            table = grid() if grid else None
        except Exception as error:
            failures.append(f'The table "{title}" could not be made ({type(error).__name__}: {error}).')
        self.failures += failures
        return Section(title, images, table, failures)


def _image(figure: Figure, title: str) -> Image:
    """SVG whose text stays text, so that the browser's fonts draw names in any script."""
    svg = io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fbkmr"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", MISSING_GLYPHS)
        figure.set_dpi(150)
        FigureCanvasSVG(figure).print_svg(svg, metadata={"Date": None})  # savefig would draw it twice
    width, height = (round(PIXELS_AN_INCH * inches) for inches in figure.get_size_inches())
    axes = " by ".join(text for text in (figure.axes[0].get_ylabel(), figure.axes[0].get_xlabel()) if text)
    description = " ".join(f"{title}. {axes}".split())
    return Image(f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}", width, height, description)
