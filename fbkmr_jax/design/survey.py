"""Reading a survey's design: which rows it lets be fitted, their weights, and their PSUs within strata."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.design.frames import Columns, Prepared
from fbkmr_jax.design.problems import Problems
from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.options.choices import LONELY_PSU
from fbkmr_jax.options.records import ColumnOptions, SurveyOptions
from fbkmr_jax.reading.columns import categories, gaps, numbers, row_name
from fbkmr_jax.reading.file_tables import LOST_ROWS
from fbkmr_jax.reading.joining import unmatched_columns
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted, fold, listing, quote

UNITS = ("strata", "psu")
DESIGN = ("weights", *UNITS)
SAMPLING = ("design", "outside_subpopulation", "zero_weight_rows", "rows_without_history")  # `Design.sampling`'s keys
FEW_DEGREES = 8
UNEVEN = 5.0  # Kish's factor; it is passed whenever a twentieth of the rows hold half the weight
_MEMBERSHIP = {"1": True, "1.0": True, "true": True, "yes": True, "0": False, "0.0": False, "false": False, "no": False}


class Survey(NamedTuple):
    """The design at the fitted rows. Codes are in order of appearance, so that labels do not bear on the draws."""

    weights: np.ndarray  # (n,), with a mean of 1
    psu: np.ndarray  # (n,) codes
    stratum: np.ndarray  # (PSUs,) codes, for every PSU of a stratum that has fitted rows
    design_effect: float = 1.0
    population: float | None = None  # the total of the weights as they were given; None in an older saved fit

    @property
    def tempered(self) -> np.ndarray:
        """The weights of the rows' log likelihoods, which add up to the effective rows."""
        return self.weights / self.design_effect

    @property
    def strata(self) -> int:
        return int(self.stratum.max()) + 1

    @property
    def psus(self) -> int:
        """Those that hold fitted rows."""
        return int(np.count_nonzero(np.bincount(self.psu)))

    @property
    def degrees_of_freedom(self) -> int:
        return self.psus - self.strata


def check_design(survey: SurveyOptions, columns: ColumnOptions) -> None:
    """Refuse options that do not go with a survey's design."""
    check_choice("lonely_psu", survey.lonely_psu, LONELY_PSU)
    if survey.lonely_psu != "error" and survey.strata is None:
        raise DataError(f"{option(lonely_psu=survey.lonely_psu)} applies only with {option(strata=...)}. Leave it out.")
    if survey.weights is None and survey.strata is None and survey.psu is None:
        return
    if columns.subject is not None:
        raise DataError(
            f"A survey design does not go with {option('subject')}: a random intercept would need weights at each "
            "level, and the design's intervals already allow for any correlation within a PSU. Leave it out; if the "
            f"subjects are the sampled units, give their column as {option('psu')}."
        )
    if columns.labels is not None:
        raise unsplit_only()


def unsplit_only() -> DataError:
    return DataError(
        "A survey design is fitted unsplit: its variance comes from comparing whole PSUs, which subsets would cut or "
        f"leave out. Leave {option('subsets')} out. To fit only some rows, use {option('subpopulation')}."
    )


def lost_in_join(table: Prepared, named: dict[str, str]) -> list[str]:
    """A caution for a frame from `read_table`, which no longer holds the rows that its join left out."""
    if table.unmatched or not table.frame.attrs.get(LOST_ROWS) or not named.keys() & UNITS:
        return []
    return [
        "The join that made this table left rows out. If whole PSUs went with them, the design's variances are wrong. "
        "Merge the tables from the left onto the one that holds the design, and choose the rows with "
        f"{option('subpopulation')} or {option(missing='drop')}."
    ]


class SampledRows:
    """The design's columns, over all of a table's rows."""

    def __init__(
        self, columns: Columns, named: dict[str, str], lonely_psu: str, unmatched: Sequence[pd.DataFrame] = ()
    ) -> None:
        """`named` has the column of each option that was given. A join's `unmatched` rows stay in the design."""
        self.named = {key: named[key] for key in (*DESIGN, "subpopulation") if key in named}
        self.columns, self.lonely_psu = {key: columns[name] for key, name in self.named.items()}, lonely_psu
        self.rows = len(next(iter(columns.values())))
        self.weights = read_weights(self.columns["weights"]) if "weights" in named else np.ones(self.rows)
        outside = read_outside(self.columns["subpopulation"]) if "subpopulation" in named else np.zeros(self.rows, bool)
        weightless = (self.weights == 0) & ~outside
        self.eligible = np.flatnonzero(~outside & ~weightless)
        self.units, self.sampled = {key: self.columns[key] for key in UNITS if key in named}, self.rows
        if unmatched and self.units:
            rest = unmatched_columns(unmatched, [named[key] for key in self.units])
            self.units = {key: pd.concat([own.astype(object), rest[own.name]]) for key, own in self.units.items()}
            self.sampled += len(rest)
        beyond = int(outside.sum()) + self.sampled - self.rows
        self.left_out = {"outside_subpopulation": beyond, "zero_weight_rows": int(weightless.sum())}
        if self.rows and weightless.any() and not len(self.eligible):
            raise DataError(f"Column {quote(named['weights'])} is zero in every row to be fitted. Use another weight.")

    @property
    def described(self) -> dict[str, Any]:
        """For the diagnostics; empty if no option was given."""
        return {"design": self.named | {"lonely_psu": self.lonely_psu}, **self.left_out} if self.named else {}

    def without_design(self, columns: Columns) -> list[str]:
        """The columns whose gaps may be dropped. A gap in the design would change the population in silence."""
        return [name for name in columns if name not in map(self.named.get, DESIGN)]

    def at(self, fitted: np.ndarray) -> tuple[Survey | None, list[str]]:
        """The design at these positions, if there is one, and what deserves a look."""
        if not self.columns.keys() & DESIGN:
            return None, []
        self._refuse_gaps(fitted)
        stratum, names = categories(self.units["strata"]) if "strata" in self.units else (0, [""])
        stratum = np.broadcast_to(stratum, self.sampled)
        within = categories(self.units["psu"])[0] if "psu" in self.units else np.arange(self.sampled)
        # Rows that are not fitted come last, and add only the PSUs that would otherwise be empty.
        others = np.flatnonzero(np.isin(stratum, stratum[fitted]) & (within >= 0))
        rows = np.append(fitted, others)
        psu, units = pd.factorize(stratum[rows] * self.sampled + within[rows])
        of_psu, labels = pd.factorize(units // self.sampled)
        self._refuse_lonely([names[label] for label in labels[np.bincount(of_psu) == 1]])
        weights = self.weights[fitted] / self.weights[fitted].max()
        # Rounded, so that the weights' unit leaves no trace in the last digits.
        weights = np.maximum(weights / weights.mean(), 1e-30).astype(np.float32).astype(np.float64)
        survey = Survey(weights, psu[: len(fitted)], of_psu, population=float(self.weights[fitted].sum()))
        if not survey.degrees_of_freedom:
            raise DataError(
                "The design has no degrees of freedom: no stratum has fitted rows in more than one PSU. Check "
                f"{option('strata')} and {option('psu')}, merge strata, or fit a wider subpopulation."
            )
        return survey, self._cautions(survey, fitted)

    def _refuse_gaps(self, fitted: np.ndarray) -> None:
        problems = Problems()
        for key in DESIGN:
            if key in self.columns and len(absent := fitted[gaps(self.columns[key])[fitted]]):
                column = self.columns[key]
                problems.add(
                    f"Column {quote(column.name)}, given as {option(key)}, is missing or infinite in "
                    f"{counted(len(absent), 'row')} that would be fitted, such as {row_name(column.index, absent[0])}. "
                    "Fill it in. If those rows are not part of the sample, give them a weight of 0, or leave them out "
                    f"with {option(subpopulation=...)}."
                )
        problems.refuse_any()

    def _refuse_lonely(self, lonely: list[str]) -> None:
        if lonely and "strata" not in self.columns:
            raise DataError(
                f"Column {quote(self.named.get('psu'))} has only one PSU, so no variance can be estimated. Name the "
                f"column that numbers the clusters, or leave out {option('psu')}."
            )
        if lonely and self.lonely_psu == "error":
            raise DataError(
                f"Column {quote(self.named['strata'])} has only one PSU in "
                f"{'the stratum' if len(lonely) == 1 else 'each of the strata'} {listing(lonely)}, which leaves no "
                "variance to estimate there. If rows were removed beforehand, give the whole sample and choose the "
                f"rows with {option(subpopulation=...)}. Otherwise merge it with a like stratum, or pass "
                f"{option(lonely_psu='adjust')} to centre it on the grand mean."
            )

    def _cautions(self, survey: Survey, fitted: np.ndarray) -> list[str]:
        found, weights = [], survey.weights
        if zeros := self.left_out["zero_weight_rows"]:
            found.append(f"Left out {counted(zeros, 'row')} whose weight in {quote(self.named['weights'])} is zero.")
        if survey.degrees_of_freedom < FEW_DEGREES:
            found.append(
                f"The design has only {counted(survey.degrees_of_freedom, 'degree')} of freedom (PSUs with fitted "
                f"rows, {survey.psus}, less strata, {survey.strata}), so its variances are unreliable and the "
                "intervals wide. Pool more cycles, or fit a wider subpopulation."
            )
        if (kish := np.mean(weights**2)) > UNEVEN:
            order, index = np.argsort(-weights), self.columns["weights"].index
            few = 1 + int(np.searchsorted(np.cumsum(weights[order]), len(weights) / 2))
            found.append(
                f"A few rows have most of the weight in {quote(self.named['weights'])}: half of it is in {few:,} of "
                f"{len(weights):,}, and {weights.max() / len(weights):.1%} in {row_name(index, fitted[order[0]])}. "
                f"That leaves the worth of {len(weights) / kish:,.0f} rows, and intervals may be too narrow. Check "
                "the weights, or trim the largest."
            )
        return found


def read_weights(column: pd.Series) -> np.ndarray:
    values = numbers(column)
    if len(negative := np.flatnonzero(values < 0)):
        raise DataError(
            f"Column {quote(column.name)} has a negative weight in {counted(len(negative), 'row')}, such as "
            f"{values[negative[0]]:g} in {row_name(column.index, negative[0])}. Correct it; a weight of 0 leaves a "
            "row out."
        )
    return values


def read_outside(column: pd.Series) -> np.ndarray:
    """(n,) bool. A gap is not known to be outside, and is left to the rule for missing values."""
    codes, levels = categories(column)
    if strange := [level for level in levels if fold(level) not in _MEMBERSHIP]:
        raise DataError(
            f"The subpopulation column {quote(column.name)} must hold true/false, yes/no or 1/0, but has "
            f"{listing(strange, 4)}. Make a column that is true for the rows to fit."
        )
    inside = [_MEMBERSHIP[fold(level)] for level in levels]
    if not any(inside):
        raise DataError(
            f"The subpopulation column {quote(column.name)} is true in no row. Make it true for those to use."
        )
    return ~np.array([*inside, True])[codes]
