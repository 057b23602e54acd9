"""The questions that a fit answers."""

import copy
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fbkmr_jax.design.changes import Change
from fbkmr_jax.design.coding import Profiles
from fbkmr_jax.design.frames import Data, as_frame
from fbkmr_jax.errors import check_switch
from fbkmr_jax.results import inference_data, parameters, prediction, scenarios, survival
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.effects import Effects
from fbkmr_jax.results.index_effects import ColumnEffects, Windows
from fbkmr_jax.results.modifier import LevelDifferences, for_each_level
from fbkmr_jax.results.notes import noted, outside_note, warn
from fbkmr_jax.results.pairs import PairEffects, for_pairs
from fbkmr_jax.results.populations import By
from fbkmr_jax.results.support import Support
from fbkmr_jax.results.term_effects import term_effects
from fbkmr_jax.text.messages import spell

QUANTILES = tuple(round(0.05 * step, 2) for step in range(2, 19))
WHOLE_RANGE = (0.0, 1.0)


class Tables:
    """A fit's tables, as pandas frames in the data's own units.

    Estimates come as `estimate` (the posterior mean; of a ratio, the median), `sd`, `lower` and `upper`; `level` sets
    the interval. The effect tables add `mcse`, the Monte Carlo error of the estimate.
    Profiles are frames, matched to the exposures by name. `scale` is "link" (the default: a difference in h) or a
    family's own: "odds_ratio" (logit), "rate_ratio" (counts), "hazard_ratio" (Cox), and for a binary outcome
    "risk_difference" and "risk_ratio", whose risks are averaged over the covariates of the rows that the fit kept.

    An exposure with two values changes from one to the other, and is never held between them. Where other ties make
    two quantiles equal, the effect is NaN, with a `FitWarning`.

    A profile or row that lies `outside` the fitted data gets a `FitWarning`. The tables at quantiles then gain the
    column `outside`, which names the exposures; at their default quantiles they do so without a warning.

    With a modifier, profiles need its column, and each effect table has a block for each `level`. With imputations,
    `summary` and the effect tables add `between`, the share of the variance that lies between them.
    """

    def __init__(self, contents: Contents) -> None:
        self.contents = contents

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters, with `mcse`, `ess_bulk` and `r_hat`.

        r is on the kernel's scale and has no finite mean: its estimate is the median given inclusion.
        """
        return parameters.summary(self.contents, level)

    def pips(self) -> pd.DataFrame:
        """Each exposure's posterior inclusion probability `pip`, its `mcse` and its `prior`.

        With groups also `group`, `group_pip` and `conditional_pip`; when split, `subset_sd`.
        """
        return parameters.pips(self.contents)

    def subsets(self) -> pd.DataFrame:
        """Each subset's `rows`, `weight` in the answer, `distance` from the median, `r_hat` and `ess_bulk`.

        Also `median_weight`, `rank`, `compression_error` and `dropped`.
        """
        return parameters.subsets(self.contents)

    def diagnostics(self) -> dict[str, Any]:
        """Convergence, acceptance, solver, compression error, what was dropped, warnings, devices and timings."""
        found = copy.deepcopy(self.contents.record.diagnostics)
        found.setdefault("dependence", None)  # an older release did not look
        if levels := self.contents.coding.exposure_levels:
            found["exposure_levels"] = copy.deepcopy(levels)
        return found | {"warnings": [spell(text) for text in found["warnings"]]}

    def h(self, profiles: Profiles, level: float = 0.95) -> pd.DataFrame:
        """The exposure-response function at each profile, with the intercept: the mean where all covariates are 0.

        It is on the link's scale. With Cox or strata() there is no intercept, and h averages 0 over the fitted rows.
        """
        return noted(prediction.h(self.contents, profiles, level), outside_note(self._located(profiles)))

    def h_draws(self, profiles: Profiles) -> np.ndarray:
        """Joint draws of h, (draws, profiles), in the order of the chains laid end to end."""
        warn([*outside_note(self._located(profiles)), *self.contents.levels_note()])
        return prediction.h_draws(self.contents, profiles)

    def predict(self, data: Data, level: float = 0.95) -> pd.DataFrame:
        """The mean outcome at each row (a probability, if binary).

        A row of a level that was fitted gets that level's effect. One of a new level, or without the grouping's column,
        is averaged over the levels, with a `FitWarning`. `subject=` is always averaged over.

        Where lags were made from a series, those of `data` are too, and its rows without a full history are left out.

        For counts, `data` needs the offset's columns. For Cox it is the hazard ratio against the average of
        all the fitted rows, as if that row had the same baseline hazard.
        Any other fit with strata() has no baseline to predict from, and raises a `DataError`.
        """
        data = as_frame(data) if isinstance(data, str | os.PathLike) else data  # read a file once
        data = prediction.with_full_histories(self.contents, data)
        table = prediction.predict(self.contents, data, level)
        return noted(table, outside_note(self._located(as_frame(data), covariates=True), "row"))

    def outside(self, profiles: Profiles, covariates: bool = False) -> pd.DataFrame:
        """Whether each profile lies `outside` the fitted data: out of range, or a combination that no row is near.

        `distance` is in sds beyond the margin, and 0 inside. `columns` and `reason` say what puts the profile outside.
        With `covariates=True`, rows are judged by the ranges of their covariates and smooths too, as in `predict`.
        """
        check_switch("covariates", covariates)
        return prediction.indexed_like(profiles, self._located(profiles, covariates))

    def residuals(self) -> pd.DataFrame:
        """`fitted` (as in `predict`) and `residual` for the fitted rows, in their original order.

        They are given the formula's random effects and smooths, and averaged over the intercepts of `subject=`.
        For Cox, they are the expected events and the martingale residual, and `predictor` is the log hazard ratio.
        With strata(), `fitted` is given the stratum's total, and `predictor` is h with the covariates and terms.
        """
        return prediction.residuals(self.contents)

    def terms(self, name: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """The effect of each random effect and smooth in the formula, or of the one named, on the link's scale.

        `term` names it as `summary` does: "tract", "id: age" for a slope, or "s(week)". A grouping has a row for each
        `level`. A smooth has its own columns, on a grid over the data; it includes its straight part, and averages 0
        over the fitted rows.
        """
        return term_effects(self.contents, name, level)

    def survival(
        self,
        profiles: Profiles | None = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        strata: Sequence[object] | str | None = None,
    ) -> pd.DataFrame:
        """For Cox: survival to each `time` if all rows had each `profile`, averaged over their covariates.

        `profile` is a frame's index, or a position. By default all exposures are at each quartile, and the times span
        the follow-up. With delayed entry, survival is among those free of the event at the earliest entry.

        With strata() in the formula, each `stratum` has its own curves, averaged over its own rows. `strata` names
        those that are wanted; by default they are the 12 with the most events.
        """
        table = survival.survival(self.contents, profiles, times, level, strata)
        if profiles is None:
            located = self._support.locate(survival.default_profiles(self.contents)[0])
            return noted(table, outside_note(located), quietly=True)
        return noted(table, outside_note(self._located(profiles)))

    def proportional_hazards(self) -> pd.DataFrame:
        """For Cox: whether the effect of h, and of each covariate, changes with time.

        `trend` (with its `sd`) is the change in the term's coefficient from the first event to the last, where h's
        coefficient is 1. `chi2` and `p_value` are a score test of no trend, at the posterior mean. With imputations,
        `df` gives Rubin's degrees of freedom.
        """
        table = survival.proportional_hazards(self.contents)
        notes = survival.hazards_note(table)  # a fit has warned of them already, unless an early release saved it
        return noted(table, notes, quietly=set(notes) <= set(self.contents.record.diagnostics["warnings"]))

    def contrast(self, a: Profiles, b: Profiles, level: float = 0.95, scale: str | None = None) -> pd.DataFrame:
        """h(a) - h(b), row by row. Either may be a single profile."""
        return Effects(self.contents, scale, level, self._support).contrast(a, b)

    def overall_effect(
        self,
        quantiles: Sequence[float] = QUANTILES,
        reference: float = 0.5,
        exposures: Sequence[str] | None = None,
        level: float = 0.95,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """The effect of all exposures (or only `exposures`) at each `quantile`, against all at `reference`.

        The columns `value[name]` give the concentrations behind each quantile. If ties keep some exposures at their
        reference values, the column `unmoved` names them.
        """
        return self._by_level(scale, level, lambda effects: effects.overall(quantiles, reference, exposures))

    def single_exposure_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        others: Sequence[float] | float = (0.25, 0.5, 0.75),
        level: float = 0.95,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """The effect of moving one `exposure` between the quantiles `change`, with the rest at each of `others`.

        `from_value` and `to_value` give the concentrations.
        """
        return self._by_level(scale, level, lambda effects: effects.single(change, others))

    def interaction_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        others: Sequence[float] = (0.25, 0.75),
        level: float = 0.95,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """Each `exposure`'s effect with the rest at the second of `others`, less (or over) that at the first."""
        return self._by_level(scale, level, lambda effects: effects.interactions(change, others))

    def pair_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        pairs: Sequence[Sequence[str]] | None = None,
        level: float = 0.95,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """The interaction of each pair (`exposure1`, `exposure2`), with the other exposures at their medians.

        It is the effect of moving one between the quantiles `change` while the other is at the second of them, less (or
        over) that effect while the other is at the first. `both` is the probability that both are included.
        """
        return for_each_level(
            for_pairs(self.contents, pairs),
            lambda seen: PairEffects(seen, scale, level, self._support).table(change, pairs),
        )

    def scenario(
        self, change: Change, data: Data | None = None, by: By = None, time: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The mean outcome of the fitted rows as they are, and as it would be if their exposures were changed.

        Parameters
        ----------
        change : dict
            Exposures and their new values, as numbers or as expressions in the data's units:
            {"lead": "minimum(lead, 2)", "pm25": "0.8 * pm25"}. Every expression reads the rows as they are.
        data : frame or path, optional
            Another population, with the columns that `predict` needs. It is weighted if it has the fit's weights.
        by : str or Series, optional
            A column to split the rows by, or its values under the rows' index. The table has a block for each `level`.
        time : float
            For Cox only: the outcome is the risk of the event by this time.

        Returns
        -------
        DataFrame
            The rows `before`, `after` and `difference` (after less before). For events and counts also `ratio`, `cases`
            (those avoided, in the rows or the `population` that their weights stand for) and `fraction` (of the cases
            before). Of so many `rows`, `moved` is the share that change, and `outside` that moved beyond the data.
        """
        return scenarios.scenario(self.contents, self._support, change, data, by, time, level)

    def modifier_effects(
        self, change: Sequence[float] = (0.25, 0.75), level: float = 0.95, scale: str | None = None
    ) -> pd.DataFrame:
        """Each `level`'s effect less (or over) that of the modifier's first level.

        `exposure` is "overall", for all exposures moving between the quantiles `change`, or names the one that moves
        while the others stay at their medians. If the modifier's PIP is under 0.5, most draws show no difference at
        all, and a `FitWarning` says so.
        """
        return LevelDifferences(self.contents, scale, level, self._support).table(change)

    def lag_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        windows: Windows = None,
        exposures: Sequence[str] | None = None,
        level: float = 0.95,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """The effect of moving one `lag` of an `exposure` between the quantiles `change`, with all else at the median.

        The quantiles are those of the rows' means over the lags, so an exposure's rows add up to about its
        `single_exposure_effects`. `windows`, such as {"first": range(0, 13)}, moves the lags at those positions
        together, counting from 0, and `lag` then holds the windows' names.
        """
        return self._of_columns(True, change, windows, exposures, level, scale)

    def index_effects(
        self,
        change: Sequence[float] = (0.25, 0.75),
        exposures: Sequence[str] | None = None,
        level: float = 0.95,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """The effect of moving one `column` of an index between its own quantiles, with all else at the median."""
        return self._of_columns(False, change, None, exposures, level, scale)

    def univariate_response(
        self,
        points: int = 50,
        others: float = 0.5,
        exposures: Sequence[str] | None = None,
        span: Sequence[float] = WHOLE_RANGE,
        level: float = 0.95,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """Each `exposure`'s curve over `value`, with the rest at the quantile `others`, against the median profile.

        The curve runs between the quantiles `span`.
        """
        return self._by_level(scale, level, lambda effects: effects.univariate(points, others, exposures, span))

    def bivariate_response(
        self,
        pairs: Sequence[Sequence[str]] | None = None,
        points: int = 25,
        levels: Sequence[float] | None = None,
        others: float = 0.5,
        span: Sequence[float] = WHOLE_RANGE,
        level: float = 0.95,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """The surface of each pair (`exposure1`, `exposure2`) over `value1` and `value2`, against the median profile.

        With `levels`, slices at those quantiles (`quantile2`) of the second exposure. A cell more than half an sd
        from every observation is `masked`, and its estimates are NaN.
        """
        return self._by_level(scale, level, lambda effects: effects.bivariate(pairs, points, levels, others, span))

    def to_arviz(
        self,
        subset: int | str | None = None,
        predictive_rows: int = inference_data.PREDICTIVE_ROWS,
        log_likelihood: bool = False,
    ) -> Any:
        """The final posterior, or one subset's chains: an `InferenceData` on ArviZ 0.23, a `DataTree` on 1.x.

        The final posterior comes with `posterior_predictive` and `observed_data` for `y`, at a random sample of up
        to `predictive_rows` rows; the coordinate `row` gives their positions. A fit with Cox or strata() has neither.

        Those draws, and the log likelihood, are given the effects of the formula's terms.

        `log_likelihood=True` adds each fitted row's log likelihood, for `az.loo` and `az.compare`. It raises a
        `DataError` where rows have none of their own, as under Cox's model or with subjects, or where it would not
        fit in memory. Unless `predictive_rows` is given, the predictive draws are then of the same rows, as
        `az.loo_pit` needs.
        """
        return inference_data.to_arviz(self.contents, subset, predictive_rows, log_likelihood)

    def _by_level(self, scale: str | None, level: float, table: Callable[[Effects], pd.DataFrame]) -> pd.DataFrame:
        return for_each_level(self.contents, lambda seen: table(Effects(seen, scale, level, self._support)))

    def _of_columns(
        self,
        lagged: bool,
        change: Sequence[float],
        windows: Windows,
        exposures: Sequence[str] | None,
        level: float,
        scale: str | None,
    ) -> pd.DataFrame:
        def table(seen: Contents) -> pd.DataFrame:
            return ColumnEffects(seen, scale, level, self._support).table(lagged, change, windows, exposures)

        return for_each_level(self.contents, table)

    def _located(self, profiles: Profiles, covariates: bool = False) -> pd.DataFrame:
        coding = self.contents.coding
        if not covariates:
            return self._support.locate(coding.exposure_matrix(profiles))
        frame = as_frame(profiles)
        return self._support.locate(
            coding.exposure_matrix(frame), coding.covariate_matrix(frame), coding.term_values(frame)
        )

    @cached_property
    def _support(self) -> Support:
        return Support(self.contents)
