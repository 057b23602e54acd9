"""Effects of the exposures: contrasts of h between profiles at the whole data's quantiles."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from fbkmr_jax.errors import DataError
from fbkmr_jax.options import check_count
from fbkmr_jax.results.contents import Contents, probabilities
from fbkmr_jax.results.estimates import COLUMNS, estimate_table
from fbkmr_jax.results.prediction import indexed_like
from fbkmr_jax.results.risk import EffectScale

MASK_DISTANCE = 0.5  # from the nearest observation, in sds


class Effects:
    """Effect tables on one scale and at one level. Profiles are (profiles, exposures), in their own units."""

    def __init__(self, contents: Contents, scale: str | None, level: float) -> None:
        self.contents, self.scale, self.level = contents, EffectScale(contents, scale), level
        self.names = np.array(contents.coding.exposures, object)

    def contrast(self, a: Any, b: Any) -> pd.DataFrame:
        first, second = (self.contents.coding.exposure_matrix(profiles) for profiles in (a, b))
        if len(first) != len(second) and 1 not in (len(first), len(second)):
            raise DataError(f"Cannot contrast {len(first)} profiles with {len(second)}. Give as many of each, or one.")
        return indexed_like(a if len(first) >= len(second) else b, self._between(first, second))

    def overall(self, quantiles: Any, reference: float, exposures: Sequence[str] | None) -> pd.DataFrame:
        quantiles = probabilities("quantiles", quantiles)
        base = self.contents.quantiles(probabilities("reference", reference, 1))
        moved = np.isin(np.arange(len(self.names)), self._positions(exposures))
        profiles = np.where(moved, self.contents.quantiles(quantiles), base)
        values = pd.DataFrame(profiles, columns=[f"value[{name}]" for name in self.names])
        return pd.concat([pd.DataFrame({"quantile": quantiles}), self._between(profiles, base), values], axis=1)

    def single(self, change: Any, others: Any) -> pd.DataFrame:
        others = probabilities("others", others)
        low, high = self._changed(change, others)
        labels = pd.DataFrame(
            {"exposure": np.repeat(self.names, len(others)), "others": np.tile(others, len(self.names))}
        )
        return pd.concat([labels, self._between(high, low), self._ends(change, len(others))], axis=1)

    def interactions(self, change: Any, others: Any) -> pd.DataFrame:
        low, high = self._changed(change, probabilities("others", others, 2))

        def draws(block: slice) -> np.ndarray:
            first, second = (self._compare(high[k::2][block], low[k::2][block]) for k in (0, 1))
            return self.scale.compare(second, first)

        table = estimate_table(draws, len(self.names), self.level)
        return pd.concat([pd.DataFrame({"exposure": self.names}), table, self._ends(change, 1)], axis=1)

    def univariate(self, points: int, others: float, exposures: Sequence[str] | None, span: Any) -> pd.DataFrame:
        grids, positions = self._grids(points, span), self._positions(exposures)
        moving = np.repeat(positions, len(grids))
        profiles = self._held(others, len(moving))
        profiles[np.arange(len(moving)), moving] = values = grids[:, positions].T.ravel()
        labels = pd.DataFrame({"exposure": self.names[moving], "value": values})
        return pd.concat([labels, self._between(profiles, self.contents.quantiles([0.5]))], axis=1)

    def bivariate(self, pairs: Any, points: int, levels: Any, others: float, span: Any) -> pd.DataFrame:
        grids, positions = self._grids(points, span), self._pairs(pairs)
        second = grids if levels is None else self.contents.quantiles(levels := probabilities("levels", levels))
        cells, profiles = [], []
        observed = self.contents.coding.kernel_inputs(self.contents.rows.exposures)
        held = self._held(others, len(grids) * len(second))
        for i, j in positions:
            pair = held.copy()
            pair[:, i], pair[:, j] = np.tile(grids[:, i], len(second)), np.repeat(second[:, j], len(grids))
            cell = {"exposure1": self.names[i], "exposure2": self.names[j], "value1": pair[:, i], "value2": pair[:, j]}
            if levels is not None:
                cell["quantile2"] = np.repeat(levels, len(grids))
            far = _far_from(observed[:, [i, j]], self.contents.coding.kernel_inputs(pair)[:, [i, j]])
            cells.append(pd.DataFrame({**cell, **dict.fromkeys(COLUMNS, np.nan), "masked": far}))
            profiles.append(pair[~far])
        table = pd.concat(cells, ignore_index=True)
        table.loc[~table["masked"], COLUMNS] = self._between(np.vstack(profiles), self.contents.quantiles([0.5])).values
        return table

    def _response(self, profiles: np.ndarray) -> np.ndarray:
        return self.scale.response(self.contents.record.surface.at(self.contents.coding.kernel_inputs(profiles)))

    def _compare(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.scale.compare(self._response(a), self._response(b))

    def _between(self, a: np.ndarray, b: np.ndarray) -> pd.DataFrame:
        """The effect of moving from b to a. Either may be a single profile."""
        fixed = [self._response(profiles) if len(profiles) == 1 else None for profiles in (a, b)]

        def draws(block: slice) -> np.ndarray:
            first, second = (self._response(p[block]) if f is None else f for p, f in zip((a, b), fixed, strict=True))
            # A profile against itself is no effect, whatever the rounding.
            same = ((a if len(a) == 1 else a[block]) == (b if len(b) == 1 else b[block])).all(1)
            return self.scale.compare(np.where(same, second, first), second)

        return estimate_table(draws, np.broadcast_shapes(len(a), len(b))[0], self.level)

    def _changed(self, change: Any, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each exposure and then each quantile of the others, the profiles before and after the change."""
        moving = np.repeat(np.eye(len(self.names), dtype=bool), len(others), axis=0)
        held = np.tile(self.contents.quantiles(others), (len(self.names), 1))
        low, high = self.contents.quantiles(probabilities("change", change, 2))
        return np.where(moving, low, held), np.where(moving, high, held)

    def _ends(self, change: Any, repeats: int) -> pd.DataFrame:
        ends = np.repeat(self.contents.quantiles(change).T, repeats, axis=0)
        return pd.DataFrame(ends, columns=["from_value", "to_value"])

    def _held(self, others: float, count: int) -> np.ndarray:
        return np.repeat(self.contents.quantiles(probabilities("others", others, 1)), count, axis=0)

    def _grids(self, points: int, span: Any) -> np.ndarray:
        """(points, exposures): evenly spaced as the kernel sees them, so in ratios for a logged exposure."""
        points = check_count("points", points, 2)
        ends = zip(self.contents.coding.logged, *self.contents.quantiles(probabilities("span", span, 2)), strict=True)
        return np.column_stack([(np.geomspace if logged else np.linspace)(a, b, points) for logged, a, b in ends])

    def _positions(self, exposures: Sequence[str] | None) -> list[int]:
        if exposures is None:
            return list(range(len(self.names)))
        if not (names := [exposures] if isinstance(exposures, str) else list(exposures)):
            raise DataError("exposures is empty. Name at least one, or leave it out for all.")
        return [self.contents.coding.exposure_position(name) for name in names]

    def _pairs(self, pairs: Any) -> list[Any]:
        if len(self.names) < 2:
            raise DataError("A bivariate response needs two exposures, and this fit has one.")
        if pairs is None:
            return list(combinations(range(len(self.names)), 2))
        pairs = [pairs] if all(isinstance(name, str) for name in pairs) else pairs
        positions = [self._positions(pair) for pair in pairs]
        if any(len(pair) != 2 or pair[0] == pair[1] for pair in positions):
            raise DataError('pairs must list pairs of different exposures, such as [("pm25", "ozone")].')
        return positions


def _far_from(observed: np.ndarray, cells: np.ndarray) -> np.ndarray:
    sd = observed.std(0, ddof=1)
    tree = KDTree(observed / sd, balanced_tree=False, compact_nodes=False)
    return np.isinf(tree.query(cells / sd, distance_upper_bound=MASK_DISTANCE)[0])
