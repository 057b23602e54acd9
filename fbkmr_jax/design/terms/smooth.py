"""Penalised splines, spelt as in mgcv: s(x), s(x, bs="cc") and s(east, north), with k=.

The basis is whitened by its penalty, so that its coefficients are independent. It is cleared of the level and slopes,
which the penalty leaves free and which join the covariates, and scaled to a mean prior variance of 1 over the rows.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from fbkmr_jax.design import limits
from fbkmr_jax.design.covariates import Factor
from fbkmr_jax.design.expressions import date_part, plain_column
from fbkmr_jax.design.frames import Columns
from fbkmr_jax.design.terms.term import Term, not_numbers
from fbkmr_jax.errors import DataError
from fbkmr_jax.model.terms import Table
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.reading.columns import is_category, is_time
from fbkmr_jax.text.names import counted, quote

DEFAULT_K = (20, 50)  # by the number of variables. The penalty does the smoothing, so these can be generous
KNOTS = (200, 400)  # at the least, where the data has so many values: a thin-plate basis is their leading eigenvectors
BLOCK_ROWS = 4096
MAX_K = 1000
UNLIKE_SPREADS = 10  # the ratio of two variables' sds at which their units seem to differ
BASES = ("tp", "cr", "cc")
# The cycles of a date's parts, which the data need not cover.
PERIODS = {"dayofyear": 365.25, "month": 12.0, "quarter": 4.0, "dayofweek": 7.0, "hour": 24.0}
_OTHER_BASES = {
    "re": "Write (1 | group) for a random intercept, or (0 + x | group) for a random slope.",
    "fs": "Write s(x) + (1 + x | group).",
    "sz": "Write group * ns(x, df=4).",
    "mrf": "Write (1 | area) + s(east, north).",
    "cp": "Write bs='cc'.",
}


class Smooth(Term):
    keywords = ("k", "bs", "period")
    may_read_exposures = False
    instead: ClassVar[Mapping[str, str]] = {
        "by": "For a curve in each group, write group * ns({}, df=4).",
        "m": "The penalty is always on curvature. Write s({}).",
        "fx": "For a spline without a penalty, write ns({}, df=4).",
        "df": "Write s({0}), whose smoothness is estimated, or ns({0}, df=4) to fix it.",
        "sp": "Write s({0}), whose smoothness is estimated under the prior on its sd, or ns({0}, df=4) to fix it.",
        "knots": "Write s({}, k=20) for their number, and period= for the length of a cycle.",
    }

    @classmethod
    def written(cls, text: str, available: Sequence[str]) -> list[Self]:
        (term,) = super().written(text, available)
        settings = {key: value for key, value in term.settings.items() if (key, value) != ("k", -1)}  # mgcv's default
        if problem := _problem_with(settings, term.variables):
            raise DataError(f"The term {quote(text)} {problem}")
        settings |= {key: kind(settings[key]) for key, kind in (("k", int), ("period", float)) if key in settings}
        return [replace(term, settings=settings)]

    @classmethod
    def told_apart(cls, terms: Sequence[Self]) -> list[Self]:
        """One variable may have a trend and cycles. The cycles' labels then say which they are."""
        distinct: dict[tuple[frozenset[str], str], Self] = {}
        for term in terms:
            cycle = f"period={term.settings['period']:g}" if "period" in term.settings else "bs=cc" * term.is_cyclic
            if (key := (frozenset(term.variables), cycle)) in distinct:
                raise DataError(f"The smooth {quote(term.label)} is given twice. Give it once.")
            is_shared = sum(other.variables == term.variables for other in terms) > 1
            distinct[key] = replace(term, label=f"s({term.factors[0].label}, {cycle})") if cycle and is_shared else term
        return list(distinct.values())

    @property
    def is_cyclic(self) -> bool:
        return self.settings.get("bs") == "cc"

    @property
    def unpenalised(self) -> list[Factor]:
        return [] if self.is_cyclic else self.factors

    def describe(self) -> str:
        cycle = f", cyclic with a period of {self.settings['period']:g}" if self.is_cyclic else ""
        return f"{self.label}, a penalised spline with k={self.settings['k']}{cycle}"

    def learn(self, columns: Columns) -> tuple[Self, np.ndarray]:
        term, values = Term.learn(self._with_dates_as_years(columns), columns)
        return term._with_basis(values), values

    def cautions(self, values: np.ndarray) -> list[str]:
        narrow, wide = values.std(0).min(), values.std(0).max()
        if wide <= UNLIKE_SPREADS * narrow:
            return []
        return [
            f"The smooth {quote(self.label)} takes a unit of either column to be the same distance, and one has "
            f"{wide / narrow:,.0f} times the other's sd, so it can hardly bend along the other. If their units differ, "
            f"write s({', '.join(f'scale({factor.label})' for factor in self.factors)})."
        ]

    def _with_dates_as_years(self, columns: Columns) -> Self:
        variables, known = list(self.variables), [{"label": factor.label} for factor in self.factors]
        for j, own in enumerate(self.settings.get("factors", known)):
            name = plain_column(variables[j])
            column = None if name is None else columns[name]
            if column is not None and own.get("options") is None and _holds_dates(column):
                if self.is_cyclic:
                    raise DataError(
                        f"The cyclic smooth {quote(self.label)} needs a place in a cycle, not a date. Write "
                        f"s({name}.dt.dayofyear, bs='cc'), or take the date's month, dayofweek or hour."
                    )
                variables[j], known[j] = f"{variables[j]}.dt.decimal_year", {"label": f"{name}.dt.decimal_year"}
            elif own.get("options") is not None or (column is not None and is_category(column)):
                raise not_numbers(self.label, name or own["label"])
        return replace(self, variables=tuple(variables), settings=self.settings | {"factors": known})

    def _period(self, points: np.ndarray) -> float:
        if (part := date_part(self.variables[0])) in PERIODS:
            return PERIODS[part]
        # Whole numbers, such as months, end one step before they begin again.
        is_whole = (points % 1 == 0).all() and np.ptp(points) < 2**53
        return float(np.ptp(points) + (np.gcd.reduce(np.diff(points[:, 0]).astype(np.int64)) if is_whole else 0))

    def _size(self, distinct: int) -> int:
        """k, given the number of distinct values."""
        least = len(self.variables) + 2
        k = self.settings.get("k", min(DEFAULT_K[len(self.variables) - 1], distinct))
        if distinct < max(k, least):
            remedy = (
                f"Use k={distinct} or less, or leave k out."
                if distinct >= least
                else "Make it a plain covariate instead, or leave it out if it is constant."
            )
            raise DataError(
                f"The smooth {quote(self.label)} has {counted(distinct, 'distinct value')}"
                f"{' in its cycle' * self.is_cyclic}, and needs {max(k, least)}. {remedy}"
            )
        return k

    def _with_basis(self, values: np.ndarray) -> Self:
        codes, points = _distinct(values)
        shares, low, high = np.bincount(codes) / len(codes), points.min(0), points.max(0)
        found: dict[str, Any] = self.settings | {"k": self._size(len(points)), "low": low, "high": high}
        if self.is_cyclic:
            found["period"] = found.get("period") or self._period(points)
            phases = np.round((points - low) / found["period"] * 1e9) % 1e9
            found["k"] = self._size(len(np.unique(phases)))
        limits.check_memory(len(points), 3 * found["k"])
        if not self.is_cyclic:
            found["knots"], found["weights"] = _thin_plate(
                (points - low) / (high - low).max(), found["k"], found.get("bs")
            )
        free, raw = replace(self, settings=found)._raw(points)
        found["cleared"] = np.linalg.lstsq(np.sqrt(shares)[:, None] * free, np.sqrt(shares)[:, None] * raw)[0]
        found["scale"] = np.sqrt(shares @ ((raw - free @ found["cleared"]) ** 2).sum(1))
        return replace(self, settings=found)

    def columns(self, values: np.ndarray) -> Table:
        codes, points = _distinct(values)
        free, raw = self._raw(points)
        return Table(codes, (raw - free @ self.settings["cleared"]) / self.settings["scale"])

    def _raw(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns that the penalty leaves free, and the whitened ones."""
        found, ones = self.settings, np.ones((len(points), 1))
        if self.is_cyclic:  # a periodic spline's penalty on curvature has the waves for its eigenvectors
            order = 1 + np.arange(2 * (found["k"] // 2)) // 2
            angles = 2 * np.pi * (points - found["low"]) / found["period"] * order
            return ones, np.cos(angles - np.pi / 2 * (np.arange(len(order)) % 2)) / order**2
        scaled = (points - found["low"]) / (found["high"] - found["low"]).max()
        blocks = np.split(scaled, range(BLOCK_ROWS, len(scaled), BLOCK_ROWS))
        return np.hstack([ones, scaled]), np.vstack(
            [_radial(block, found["knots"]) @ found["weights"] for block in blocks]
        )


def _problem_with(settings: Mapping[str, Any], variables: Sequence[str]) -> str:
    """What is wrong with a smooth as it is written, if anything, and the remedy."""
    basis, least = settings.get("bs", "tp"), len(variables) + 2
    k, period = settings.get("k", least), settings.get("period", 1)
    if basis not in BASES:
        others = "Leave bs out for a thin-plate spline, or write bs='cr' for a cubic one or bs='cc' for a cycle."
        return f"has a basis that is not available. {_OTHER_BASES.get(str(basis), others)}"
    if len(variables) > 2:
        return "has more than two columns. Write a smooth for each, or for each pair: s(east, north) + s(week)."
    if len(variables) == 2 and basis != "tp":
        return f"has two columns, and bs={basis!r} takes one. Leave bs out, or write a smooth for each."
    if len(set(variables)) < len(variables):
        return "has the same column twice. Give it once."
    if type(k) not in (int, float) or not least <= k <= MAX_K or k % 1:
        return f"needs for k one whole number from {least} to {MAX_K:,}, the size of its basis. It may be left out."
    if "period" in settings and basis != "cc":
        return "has a period, which only a cycle takes. Add bs='cc', or leave period out."
    if type(period) not in (int, float) or not 0 < period < 1e100:
        return "needs for period a positive number: the length of one cycle, in the column's units."
    return ""


def _holds_dates(column: pd.Series) -> bool:
    return is_time(column) or bool(
        re.match(r"\s*(\d+[-/. ]\w+[-/. ]+|\d+[A-Za-z]{3}|[A-Za-z]+ \d+, )\d\d?", str(column.iloc[0]))
    )


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and the distinct rows in order."""
    codes, points = pd.factorize(values @ [1, 1j][: values.shape[1]], sort=True)
    return codes, np.column_stack([points.real, points.imag][: values.shape[1]])


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The function whose sums have the least curvature, in one dimension or two."""
    distances = cdist(points, knots)
    return distances**3 if points.shape[1] == 1 else xlogy(distances**2, distances)


def _thin_plate(points: np.ndarray, k: int, kind: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Knots, and the weights on their radial functions that make the smoothest columns of unit penalty (Wood 2003)."""
    dimensions = points.shape[1]
    if kind == "cr":
        knots = np.quantile(points, np.linspace(0, 1, k), axis=0)
    else:
        knots = points[evenly(max(KNOTS[dimensions - 1], 2 * k), len(points))]
        # A regular grid has tied eigenvalues, whose eigenvectors would turn with one machine's rounding.
        knots = knots + 1e-5 * (dimensions - 1) * np.random.RandomState(0).standard_normal(knots.shape)
    allowed = np.linalg.qr(np.column_stack([np.ones(len(knots)), knots]), mode="complete")[0][:, dimensions + 1 :]
    sizes, axes = (
        part[..., : dimensions - k : -1] for part in np.linalg.eigh(allowed.T @ _radial(knots, knots) @ allowed)
    )
    weights = (allowed @ axes / np.sqrt(np.abs(sizes)))[:, sizes > 1e-14 * sizes[0]]
    return knots, weights * np.sign(np.sin(np.arange(1, len(knots) + 1)) @ weights)
