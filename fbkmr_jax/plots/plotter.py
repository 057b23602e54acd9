"""`fit.plot`: a figure for each table."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from fbkmr_jax.design.changes import Change
from fbkmr_jax.design.coding import Profiles
from fbkmr_jax.design.frames import Data
from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.options.records import check_count
from fbkmr_jax.plots import (
    captions,
    checks,
    choosing,
    curves,
    forests,
    heatmaps,
    index_effects,
    scenarios,
    sensitivity,
    survival,
    terms,
)
from fbkmr_jax.plots.canvas import Figure
from fbkmr_jax.plots.naming import Labels, Names
from fbkmr_jax.plots.pairs import heat_map
from fbkmr_jax.results.index_effects import Windows
from fbkmr_jax.results.populations import By
from fbkmr_jax.results.tables import QUANTILES, WHOLE_RANGE, Tables
from fbkmr_jax.text.names import match_names, name_list


class Plotter:
    """A fit's figures.

    Each method takes the arguments of the table of the same name, and `labels`, which maps the names of columns and
    groups to display names: ``labels={"lead": "Blood lead (ug/dL)"}``. Names are drawn as they are, never as TeX.

    Each returns a matplotlib figure that pyplot does not know of. Save it with ``figure.savefig("effects.pdf")``, or
    leave it as the last value of a notebook's cell. ``figure.supxlabel("")`` removes the note under it.
    """

    def __init__(self, tables: Tables) -> None:
        self._tables, self._contents = tables, tables.contents

    def pips(self, *, labels: Labels = None) -> Figure:
        """The PIPs, highest first, with their Monte Carlo errors and priors, and those of any groups."""
        return forests.pips(Names(self._contents, labels), self._tables.pips())

    def summary(self, level: float = 0.95, *, parameters: Sequence[str] | None = None, labels: Labels = None) -> Figure:
        """The covariates' coefficients (every parameter, if there is none), or the rows `parameters` of the table."""
        names, table = Names(self._contents, labels), self._tables.summary(level)
        if chosen := _parameters(parameters):
            table = table.iloc[match_names(chosen, list(table.index), "parameter")]
        elif count := len(self._contents.coding.covariates):
            table = table.iloc[:count]
        return forests.summary(names, table, level)

    def overall_effect(
        self,
        quantiles: Sequence[float] = QUANTILES,
        reference: float = 0.5,
        exposures: Sequence[str] | None = None,
        level: float = 0.95,
        scale: str | None = None,
        *,
        labels: Labels = None,
    ) -> Figure:
        """The effect of all exposures (or only `exposures`) at each quantile, against all at `reference`."""
        names, coding = Names(self._contents, labels), self._contents.coding
        table = self._tables.overall_effect(quantiles, reference, exposures, level, scale)
        if exposures is not None:
            exposures = [coding.exposures[coding.exposure_position(name)] for name in name_list(exposures, "exposures")]
        return curves.overall_effect(names, table, reference, exposures, level, scale)

    def single_exposure_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        others: Sequence[float] | float = (0.25, 0.5, 0.75),
        level: float = 0.95,
        scale: str | None = None,
        *,
        labels: Labels = None,
    ) -> Figure:
        """The effect of moving each exposure between the quantiles `change`, with the rest at each of `others`."""
        names = Names(self._contents, labels)
        table = self._tables.single_exposure_effects(change, others, level, scale)
        return forests.single_exposure_effects(names, table, list(change), level, scale)

    def sensitivity(
        self,
        models: Any = None,
        change: Sequence[float] = (0.25, 0.75),
        level: float = 0.95,
        scale: str | None = None,
        *,
        labels: Labels = None,
        **options: Any,
    ) -> Figure:
        """The overall and single effects and the PIPs, with a marker for each model."""
        names = Names(self._contents, labels)
        table = self._tables.sensitivity(models, change, level, scale, **options)  # type: ignore[attr-defined]
        return sensitivity.figure(names, table, list(change), level, scale)

    def interaction_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        others: Sequence[float] = (0.25, 0.75),
        level: float = 0.95,
        scale: str | None = None,
        *,
        labels: Labels = None,
    ) -> Figure:
        """Each exposure's effect with the rest at the second of `others`, against that at the first."""
        names = Names(self._contents, labels)
        table = self._tables.interaction_effects(change, others, level, scale)
        return forests.interaction_effects(names, table, list(change), list(others), level, scale)

    def pair_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        pairs: Sequence[Sequence[str]] | None = None,
        level: float = 0.95,
        scale: str | None = None,
        *,
        labels: Labels = None,
    ) -> Figure:
        """A heat map of the pairs' interactions, with a dot where the interval shows one."""
        names, table = Names(self._contents, labels), self._tables.pair_effects(change, pairs, level, scale)
        return heat_map(names, table, list(change), level, scale)

    def scenario(
        self,
        change: Change,
        data: Data | None = None,
        by: By = None,
        time: float | None = None,
        level: float = 0.95,
        *,
        labels: Labels = None,
    ) -> Figure:
        """The mean outcome before and after the change, their difference, and any cases avoided."""
        names = Names(self._contents, labels, also=[by] if isinstance(by, str) else [])
        return scenarios.figure(names, self._tables.scenario(change, data, by, time, level), level)

    def modifier_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        level: float = 0.95,
        scale: str | None = None,
        *,
        labels: Labels = None,
    ) -> Figure:
        """Each level's overall and single effects, against those of the modifier's first level."""
        names, table = Names(self._contents, labels), self._tables.modifier_effects(change, level, scale)
        return forests.modifier_effects(names, table, list(change), level, scale)

    def lag_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        windows: Windows = None,
        exposures: Sequence[str] | None = None,
        level: float = 0.95,
        scale: str | None = None,
        *,
        labels: Labels = None,
    ) -> Figure:
        """Each exposure's effect along its lags, in its band; with `windows`, a row for each."""
        names, table = Names(self._contents, labels), self._tables.lag_effects(change, windows, exposures, level, scale)
        draw = index_effects.lags if windows is None else index_effects.named_rows
        return draw(names, table, list(change), level, scale)

    def index_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        exposures: Sequence[str] | None = None,
        level: float = 0.95,
        scale: str | None = None,
        *,
        labels: Labels = None,
    ) -> Figure:
        """The effect of each column of each index."""
        names, table = Names(self._contents, labels), self._tables.index_effects(change, exposures, level, scale)
        return index_effects.named_rows(names, table, list(change), level, scale)

    def univariate_response(
        self,
        points: int = 50,
        others: float = 0.5,
        exposures: Sequence[str] | None = None,
        span: Sequence[float] = WHOLE_RANGE,
        level: float = 0.95,
        scale: str | None = None,
        *,
        labels: Labels = None,
    ) -> Figure:
        """Each exposure's curve with its band and a rug, in its own units; on a log axis if it was logged."""
        names = Names(self._contents, labels)
        table = self._tables.univariate_response(points, others, exposures, span, level, scale)
        note = f"{captions.held_at(others)} Bands: {100 * level:g}% credible intervals. Rug: the observed values."
        return curves.univariate_response(
            names, table[~table.filter(["level", "exposure", "value"]).duplicated()], scale, note
        )

    def bivariate_response(
        self,
        pairs: Sequence[Sequence[str]] | None = None,
        points: int = 25,
        levels: Sequence[float] | None = None,
        others: float = 0.5,
        span: Sequence[float] = WHOLE_RANGE,
        level: float = 0.95,
        scale: str | None = None,
        *,
        labels: Labels = None,
    ) -> Figure:
        """Each pair's surface, masked away from the data; with `levels`, slices at those quantiles of the second.

        Without `pairs`, those among the four exposures with the highest PIPs are drawn, and the figure says so.
        """
        names, chosen = Names(self._contents, labels), ""
        if pairs is None:
            pairs, chosen = choosing.leading_pairs(self._contents)
        table = self._tables.bivariate_response(pairs, points, levels, others, span, level, scale)
        note = f"{chosen} {captions.held_at(others)}".strip()
        if levels is None:
            return heatmaps.surfaces(names, table, scale, f"{note} Grey: far from any observation.")
        note += f" Bands: {100 * level:g}% credible intervals. Curves stop far from any observation."
        return curves.slices(names, table, scale, note)

    def terms(self, name: str | None = None, level: float = 0.95, *, labels: Labels = None) -> Figure:
        """Each smooth as a curve in its band, or a map for two columns; each grouping's levels, in order."""
        return terms.effects(Names(self._contents, labels), self._tables.terms(name, level), level)

    def survival(
        self,
        profiles: Profiles | None = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        strata: Sequence[object] | str | None = None,
        *,
        labels: Labels = None,
    ) -> Figure:
        """For Cox: each profile's survival curve, averaged over the observed covariates. A panel for each stratum."""
        names, table = Names(self._contents, labels), self._tables.survival(profiles, times, level, strata)
        return survival.curves(names, table, level, "All exposures at their" if profiles is None else "Profile")

    def proportional_hazards(self, *, labels: Labels = None) -> Figure:
        """For Cox: each term's trend over time, in standard errors."""
        return survival.trends(Names(self._contents, labels), self._tables.proportional_hazards())

    def correlations(self, method: str = "spearman", *, labels: Labels = None) -> Figure:
        """The exposures' correlations: "spearman", or "pearson" (of the logs, for logged exposures)."""
        check_choice("method", method, ("spearman", "pearson"))
        return heatmaps.correlations(Names(self._contents, labels), method)

    def trace(
        self, parameters: Sequence[str] | None = None, subset: int | str | None = None, *, labels: Labels = None
    ) -> Figure:
        """The chains' draws.

        Parameters
        ----------
        parameters : list of str, optional
            Named as in `summary`. Default: sigma2, the lambdas, and r of the four exposures with the highest PIPs.
        subset : optional
            The label of a subset, to show its own chains. "median" and "mixture" have no other chains, and by
            default show the subset with the most weight.
        """
        return checks.trace(Names(self._contents, labels), _parameters(parameters), subset)

    def subsets(self, *, labels: Labels = None) -> Figure:
        """Each subset's weight and its distance from the median, with the dropped ones marked.

        `labels` may rename subsets here, as well as columns.
        """
        table = self._tables.subsets().rename(index=str)
        return checks.subsets(table.rename(index=Names(self._contents, labels, also=list(table.index))))

    def residuals(self, rows: int = choosing.SAMPLED_ROWS, *, labels: Labels = None) -> Figure:
        """The residuals of a random sample of at most `rows` rows; binned, unless the outcome is continuous."""
        names = Names(self._contents, labels)
        return checks.residuals(names, choosing.sampled_residuals(self._contents, check_count("rows", rows, 2)))


def _parameters(parameters: Sequence[str] | None) -> list[str] | None:
    chosen = None if parameters is None else name_list(parameters, "parameters")
    if chosen == []:
        raise DataError("parameters is empty. Name at least one row of the summary, or leave it out.")
    return chosen
