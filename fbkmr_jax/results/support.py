"""How far a profile or a row lies outside the fitted data.

In many dimensions every point is far from every other, so the data is looked at in views of one or two dimensions:
each column's range, each exposure given all the others, and each pair's plane. A profile's distance is the most by
which it passes a view's margin. It depends on the rows alone, and not on the posterior.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
import scipy

from fbkmr_jax.numerics.ranges import column_ranges
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.text.names import quote

# In sds. Combinations are many, and their space is emptier, so a new row of the same population needs more room there.
MARGIN, JOINT_MARGIN = 0.5, 1.0
SMOOTH_MARGIN = 0.05
ORDINARY_RESIDUAL = 3.0  # in sds: no surprise, even where a few rows happen not to reach it
SMALLEST_SPREAD = 0.1  # of an exposure given the others, in its own sds
RIDGE = 1e-3  # on the correlations, which may be singular
MOST_PAIRS = 200  # the most correlated
CELL, THINNED_FROM = 0.05, 20_000  # from so many rows, one stands for all in its cell of a plane

# Each profile's distance beyond the view's margin, the columns, and what it means in words.
View = tuple[np.ndarray, tuple[str, ...], str]


class Support:
    """Where the rows that a fit rests on lie: with a modifier, those of each level. It is slow only on first use."""

    def __init__(self, contents: Contents) -> None:
        self.coding, self._rows, self._kept = contents.coding, contents.whole.rows, contents.whole.weights > 0

    def locate(
        self, profiles: np.ndarray, covariates: np.ndarray | None = None, term_values: Sequence[np.ndarray] = ()
    ) -> pd.DataFrame:
        """For each profile: its `distance` (0 inside), and the `columns` and the `reason` that put it `outside`.

        Profiles are as `Coding.exposure_matrix` gives them, and `covariates` and `term_values` as its other methods do.
        """
        distance, cause, causes = np.zeros(len(profiles)), np.zeros(len(profiles), int), [("", "")]
        plain = np.zeros(len(profiles), bool)
        for rows, (beyond, columns, reason) in chain(self._views(profiles, covariates), self._term_views(term_values)):
            # A value out of range is far in every view that holds it, and is the plainest thing to say.
            alone = len(columns) == 1
            named = rows[(beyond > 0) & np.where(plain[rows] == alone, beyond > distance[rows], alone)]
            cause[named], plain[named] = len(causes), alone
            distance[rows] = np.maximum(distance[rows], beyond)
            causes.append((", ".join(columns), reason))
        names, reasons = np.array(causes, object)[cause].T
        return pd.DataFrame({"distance": distance, "outside": distance > 0, "columns": names, "reason": reasons})

    def empty_cells(self, profiles: np.ndarray, pair: tuple[int, int], level: int | None) -> np.ndarray:
        """Which profiles have no row within the narrower margin, in the plane of two exposures."""
        return self._clouds[level or 0].gaps(self._scaled(profiles), *pair) > MARGIN

    def _views(self, profiles: np.ndarray, covariates: np.ndarray | None) -> Iterator[tuple[np.ndarray, View]]:
        z, codes = self._scaled(profiles), self.coding.modifier.codes_in(profiles)
        for code in np.unique(codes).tolist():
            rows, where = np.flatnonzero(codes == code), self.coding.modifier.where(code)
            for view in self._exposure_views(self._clouds[code], np.asfortranarray(z[rows]), where):
                yield rows, view
        if profiles.shape[1] > len(self.coding.kernel_columns):
            for view in self._column_views(profiles):
                yield np.arange(len(z)), view
        if covariates is not None:
            for view in self._covariate_views(covariates):
                yield np.arange(len(z)), view

    def _exposure_views(self, cloud: "_Cloud", z: np.ndarray, where: str) -> Iterator[View]:
        names = self.coding.exposures
        for name, beyond, (low, high) in zip(names, _beyond(z, cloud.range).T, cloud.raw_range.T, strict=True):
            yield beyond, (name,), f"{quote(name)} is beyond its range{where}, {low:.4g} to {high:.4g}"
        if len(names) == 1:
            return
        to_residuals, ends = cloud.regressions
        partners = np.abs(to_residuals - np.diag(np.diag(to_residuals))).argmax(0)
        for j, beyond in enumerate(_beyond((z - cloud.centre) @ to_residuals, ends, JOINT_MARGIN).T):
            first, second = (names[k] for k in sorted((j, partners[j])))
            yield beyond, (first, second), f"no row{where} is near this combination of {_both(first, second)}"
        for i, j in cloud.pairs:
            beyond = cloud.gaps(z, i, j) - JOINT_MARGIN
            yield beyond, (names[i], names[j]), f"no row{where} is near this combination of {_both(names[i], names[j])}"

    def _column_views(self, wide: np.ndarray) -> Iterator[View]:
        """One lag can be far out though the mean of them all is not."""
        for (index, j, own), (sd, ends) in zip(self.coding.index_places, self._index_columns, strict=True):
            with np.errstate(all="ignore"):  # what is not positive is refused where h is evaluated
                values = np.log(wide[:, own]) if self.coding.logged[j] else wide[:, own]
            beyond = np.nan_to_num(_beyond(values / sd, ends / sd).max(1))
            yield beyond, (index.name,), f"{index.role} is beyond its range"

    def _covariate_views(self, covariates: np.ndarray) -> Iterator[View]:
        """The coded columns, since those of a spline or a polynomial leave their ranges as its variable does."""
        for name, values, (sd, ends) in zip(self.coding.covariates, covariates.T, self._covariates, strict=True):
            term = re.sub(r"(?<=\))\[\d+\]", "", name)  # all the columns of a basis have one name
            yield _beyond(values / sd, ends / sd), (term,), f"the covariate {quote(term)} is beyond its range"

    def _term_views(self, term_values: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, View]]:
        """A smooth runs on straight from the end of its data, however it bent before, so its margin is slight."""
        for term, values, fitted in zip(self.coding.terms, term_values, self._rows.term_values, strict=False):
            if not term.has_effects or term.is_cyclic or not (names := term.axes):
                continue
            rows, fitted, of_term = np.arange(len(values)), fitted[self._kept], f"of {term.label}"
            sd, ends = _spread(fitted), column_ranges(fitted)
            for name, beyond, (low, high) in zip(
                names, _beyond(values / sd, ends / sd, SMOOTH_MARGIN).T, ends.T, strict=True
            ):
                yield rows, (beyond, (name,), f"{quote(name)} is beyond the range {of_term}, {low:.6g} to {high:.6g}")
            if len(names) == 2:
                beyond = _Cloud(fitted / sd, fitted).gaps(values / sd, 0, 1) - MARGIN
                yield rows, (beyond, tuple(names), f"no row is near this place {of_term}")

    def _scaled(self, profiles: np.ndarray) -> np.ndarray:
        return self.coding.kernel_inputs(profiles[:, : len(self.coding.exposures)]) / self._sd

    @cached_property
    def _sd(self) -> np.ndarray:
        return _spread(self.coding.kernel_inputs(self._rows.exposures[self._kept]))

    @cached_property
    def _clouds(self) -> list["_Cloud"]:
        levels = [self._kept & (self._rows.level == k) for k in range(len(self.coding.modifier.levels))]
        own = (self._rows.exposures[rows if rows.any() else self._kept] for rows in levels)
        return [_Cloud(self._scaled(exposures), exposures) for exposures in own]

    @cached_property
    def _index_columns(self) -> list[tuple[np.ndarray, np.ndarray]]:
        held, first, found = self._rows.index_columns, len(self.coding.exposures), []
        assert held is not None
        for _, j, own in self.coding.index_places:
            values = held[:, own.start - first : own.stop - first][self._kept]
            values = np.log(values) if self.coding.logged[j] else values
            found.append((_spread(values), column_ranges(values)))
        return found

    @cached_property
    def _covariates(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(_spread(x), column_ranges(x)) for x in (column[self._kept] for column in self._rows.covariates.T)]


class _Cloud:
    """Some rows' exposures z (n, q), in the sds of all the rows."""

    def __init__(self, z: np.ndarray, raw: np.ndarray) -> None:
        self.z, self.centre = np.asfortranarray(z), z.mean(0)
        self.range, self.raw_range = column_ranges(z), column_ranges(raw)
        centred = z - self.centre
        self.covariance = centred.T @ centred / len(z) + RIDGE * np.eye(z.shape[1])
        first, second = np.triu_indices(z.shape[1], 1)
        order = np.argsort(-np.abs(self.covariance[first, second]), kind="stable")[:MOST_PAIRS]
        self.pairs = list(zip(first[order].tolist(), second[order].tolist(), strict=True))
        self._trees: dict[tuple[int, int], scipy.spatial.KDTree] = {}

    @cached_property
    def regressions(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix that takes centred profiles to each exposure's residual given the rest, in sds; their range.

        A row's residual is from the regression without it, as a new profile's is.
        """
        centred, precision, count = self.z - self.centre, np.linalg.inv(self.covariance), len(self.z)
        scaled, diagonal = centred @ precision, np.diag(precision)
        leverage = (1 + (scaled * centred).sum(1, keepdims=True) - scaled**2 / diagonal) / count
        residuals = scaled / diagonal / np.maximum(1 - leverage, 1e-6)
        sd = np.maximum(residuals.std(0), SMALLEST_SPREAD)
        low, high = column_ranges(residuals) / sd
        return precision / diagonal / sd, np.array([low.clip(max=-ORDINARY_RESIDUAL), high.clip(min=ORDINARY_RESIDUAL)])

    def gaps(self, z: np.ndarray, i: int, j: int) -> np.ndarray:
        """Each profile's distance from the nearest row, in the plane of two exposures."""
        i, j = sorted((i, j))
        if (i, j) not in self._trees:
            points = self.z[:, [i, j]]
            self._trees[i, j] = scipy.spatial.KDTree(points[_thinned(points)[0]], balanced_tree=False)
        chosen, stands_for = _thinned(points := z[:, [i, j]])
        return self._trees[i, j].query(points[chosen])[0][stands_for]


def _thinned(points: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray | slice]:
    """One of the points (n, 2) in each cell, and which of those stands for each point. Of a few points, all."""
    if len(points) < THINNED_FROM:
        return slice(None), slice(None)
    cells = np.floor(np.clip(points / CELL, -1e9, 1e9)).astype(np.int64)
    codes, distinct = pd.factorize(cells[:, 0] * 2**32 + cells[:, 1])
    chosen = np.empty(len(distinct), int)
    chosen[codes] = np.arange(len(points))
    return chosen, codes


def _beyond(values: np.ndarray, ends: np.ndarray, margin: float = MARGIN) -> np.ndarray:
    return np.maximum(ends[0] - values, values - ends[1]) - margin


def _spread(values: np.ndarray) -> np.ndarray:
    """The sd; 1 for a column that is constant in the kept rows."""
    return np.where(np.ptp(values, axis=0) > 0, values.std(0, ddof=1), 1)


def _both(first: str, second: str) -> str:
    return f"{quote(first)} and {quote(second)}"
