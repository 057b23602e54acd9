"""Effects of the exposures: contrasts of h between profiles at the whole data's quantiles."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from fbkmr_jax.design.coding import Profiles
from fbkmr_jax.errors import DataError
from fbkmr_jax.results.contents import Contents, Quantiles, probabilities
from fbkmr_jax.results.estimates import between_share, effect_columns, in_blocks, summarise_effect, tails
from fbkmr_jax.results.notes import furthest, noted, outside_note
from fbkmr_jax.results.prediction import indexed_like
from fbkmr_jax.results.profiles import ends, grids, positions, tie_note
from fbkmr_jax.results.risk import EffectScale
from fbkmr_jax.results.support import Support
from fbkmr_jax.text.names import quote

QUARTILES, DECILES = (0.25, 0.75), (0.1, 0.9)  # what the default tables span
NOTABLE_TIE = 0.2  # of the rows, between two equal quantiles
NO_EFFECT = "no effect is given"


class Effects:
    """Effect tables on one scale and at one level. Profiles are (profiles, exposures), in their own units.

    Either the contents are seen from one level, or the profiles end in the codes of their levels.
    """

    def __init__(self, contents: Contents, scale: str | None, level: float, support: Support | None = None) -> None:
        self.support = support or Support(contents)
        self.contents, self.level, self.columns = contents, level, effect_columns(contents.record)
        self.scales = [EffectScale(seen, scale) for seen in contents.by_level()]
        self.scale = self.scales[0]
        self.names = np.array(contents.coding.exposures, object)

    def contrast(self, a: Profiles, b: Profiles) -> pd.DataFrame:
        first, second = (self.contents.coding.exposure_matrix(profiles) for profiles in (a, b))
        if len(first) != len(second) and 1 not in (len(first), len(second)):
            raise DataError(f"Cannot contrast {len(first)} profiles with {len(second)}. Give as many of each, or one.")
        codes = self.contents.coding.modifier.codes_in
        if (notes := self.contents.levels_note()) and (codes(first) != codes(second)).any():
            raise DataError(notes[0])
        table = indexed_like(a if len(first) >= len(second) else b, self._between(first, second))
        return noted(table, outside_note(self.support.locate(np.vstack([first, second]))))

    def overall(self, quantiles: Quantiles, reference: float, exposures: Sequence[str] | None) -> pd.DataFrame:
        quantiles, at = probabilities("quantiles", quantiles), probabilities("reference", reference, 1)
        base = self.contents.quantiles(at)
        moved = np.isin(np.arange(len(self.names)), positions(self.contents, exposures))
        profiles = np.where(moved, self.contents.quantiles(quantiles), base)
        values = pd.DataFrame(profiles, columns=[f"value[{name}]" for name in self.names])
        stuck = (profiles == base) & moved & (quantiles != at)[:, None]
        effects = blank(self._between(profiles, base), stuck[:, moved].all(1))
        table = pd.concat([pd.DataFrame({"quantile": quantiles}), effects, values], axis=1)
        if stuck.any():
            table["unmoved"] = [", ".join(self.names[row]) for row in stuck]
        usual = within(DECILES if moved.all() else QUARTILES, quantiles, at)
        return noted(self._marked(table, [profiles, base], usual), self._unmoved_note(quantiles, at[0], stuck, moved))

    def single(self, change: Quantiles, others: Quantiles) -> pd.DataFrame:
        others = probabilities("others", others)
        values, tied = ends(self.contents, "change", change)
        low, high = self._changed(values, self.contents.quantiles(others))
        labels = pd.DataFrame(
            {"exposure": np.repeat(self.names, len(others)), "others": np.tile(others, len(self.names))}
        )
        effects = blank(self._between(high, low), np.repeat(tied, len(others)))
        table = pd.concat([labels, effects, _from_and_to(values, len(others))], axis=1)
        table = self._marked(table, [low, high], within(QUARTILES, change, others))
        return noted(table, tie_note(self.contents, "change", change, tied, NO_EFFECT))

    def interactions(self, change: Quantiles, others: Quantiles) -> pd.DataFrame:
        (values, tied), (held, stuck) = ends(self.contents, "change", change), ends(self.contents, "others", others)
        low, high = self._changed(values, held)

        def draws(block: slice) -> np.ndarray:
            first, second = (self._compare(high[k::2][block], low[k::2][block]) for k in (0, 1))
            return self.scale.compare(second, first)

        alone = (stuck.sum() - stuck == len(stuck) - 1) & stuck.any()  # none of the others moves
        effects = blank(self._table(draws, len(self.names)), tied | alone)
        table = pd.concat([pd.DataFrame({"exposure": self.names}), effects, _from_and_to(values, 1)], axis=1)
        table = self._marked(table, [low[::2], low[1::2], high[::2], high[1::2]], within(QUARTILES, change, others))
        notes = tie_note(self.contents, "change", change, tied, NO_EFFECT)
        notes += tie_note(self.contents, "others", others, stuck, "no interaction with such an exposure is measured")
        return noted(table, notes)

    def univariate(self, points: int, others: float, exposures: Sequence[str] | None, span: Quantiles) -> pd.DataFrame:
        (grid, tied), chosen = grids(self.contents, points, span), positions(self.contents, exposures)
        moving = np.repeat(chosen, [len(grid[j]) for j in chosen])
        profiles = np.repeat(self._held(others), len(moving), axis=0)
        profiles[np.arange(len(moving)), moving] = values = np.concatenate([grid[j] for j in chosen])
        labels = pd.DataFrame({"exposure": self.names[moving], "value": values})
        effects = blank(self._between(profiles, self.contents.quantiles([0.5])), tied[moving])
        table = self._marked(pd.concat([labels, effects], axis=1), [profiles], within(QUARTILES, others))
        return noted(table, self._span_note(span, tied, chosen))

    def bivariate(
        self,
        pairs: Sequence[Sequence[str]] | None,
        points: int,
        levels: Quantiles | None,
        others: float,
        span: Quantiles,
    ) -> pd.DataFrame:
        (grid, tied), chosen = grids(self.contents, points, span), self._pairs(pairs)
        second = grid if levels is None else list(self.contents.quantiles(levels := probabilities("levels", levels)).T)
        cells, profiles, held = [], [], self._held(others)
        for i, j in chosen:
            pair = np.repeat(held, len(grid[i]) * len(second[j]), axis=0)
            pair[:, i], pair[:, j] = np.tile(grid[i], len(second[j])), np.repeat(second[j], len(grid[i]))
            cell = {"exposure1": self.names[i], "exposure2": self.names[j], "value1": pair[:, i], "value2": pair[:, j]}
            if levels is not None:
                cell["quantile2"] = np.repeat(levels, len(grid[i]))
            far = self.support.empty_cells(pair, (i, j), self.contents.level)
            cells.append(pd.DataFrame({**cell, **dict.fromkeys(self.columns, np.nan), "masked": far}))
            profiles.append(pair)
        table = pd.concat(cells, ignore_index=True)
        # Pair by pair, since h costs far less on one plane than at as many scattered profiles.
        medians, each = self.contents.quantiles([0.5]), zip(profiles, cells, strict=True)
        effects = [self._between(pair[~cell["masked"]], medians) for pair, cell in each]
        table.loc[~table["masked"], self.columns] = np.vstack(effects)
        table = self._marked(table, [np.vstack(profiles)], within(QUARTILES, others))
        return noted(table, self._span_note(span, tied, [pair if levels is None else pair[:1] for pair in chosen]))

    def between_imputations(self) -> np.ndarray:
        """`between` for the overall and then the single effects, from quartile to quartile."""
        low, high = self._main_changes(ends(self.contents, "change", (0.25, 0.75))[0])
        effects = np.where((low == high).all(1), 0, self._compare(high, low))
        return between_share(effects, self.contents.record.imputations)

    def _main_changes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The profiles before and after all exposures change, and then each with the others at their medians."""
        low, high = self._changed(values, self._held(0.5))
        return np.vstack([values[0], low]), np.vstack([values[1], high])

    def _table(self, draws: Callable[[slice], np.ndarray], count: int) -> pd.DataFrame:
        tails(self.level)
        record, median = self.contents.record, self.scale.is_ratio
        columns = in_blocks(lambda block: summarise_effect(draws(block), self.level, record, median), count)
        return pd.DataFrame(columns.T, columns=self.columns)

    def _marked(self, table: pd.DataFrame, profiles: list[np.ndarray], usual: bool) -> pd.DataFrame:
        """With the column `outside`, if an estimate rests on a profile outside the data. Each set has one for each row.

        The `usual` quantiles are the field's convention and no choice of the user's, so there it is only noted.
        """
        stacked = np.vstack([np.broadcast_to(each, (len(table), each.shape[1])) for each in profiles])
        located = furthest(self.support.locate(self.contents.at_level(stacked)), len(table))
        estimated = table["estimate"].notna().to_numpy()
        if notes := outside_note(located[estimated], "estimate", "The table's column 'outside' marks each one."):
            table["outside"] = np.where(estimated, located["columns"], "")
        return noted(table, notes, quietly=usual)

    def _unmoved_note(self, quantiles: np.ndarray, at: float, stuck: np.ndarray, moved: np.ndarray) -> list[str]:
        # Rounded values often tie between neighbouring quantiles, which only the column `unmoved` mentions.
        empty = stuck[:, moved].all(1)
        notable = stuck[(np.abs(quantiles - at) >= NOTABLE_TIE) | empty].any(0)
        notable |= stuck[quantiles != at].all(0) & stuck.any(0)
        if not notable.any():
            return []
        spans = [
            f"{quote(name)} from quantile {min(at, *quantiles[rows]):g} to {max(at, *quantiles[rows]):g}"
            for name, rows in zip(self.names[notable], stuck.T[notable], strict=True)
        ]
        gaps = " Where no exposure moves, no effect is given." if empty.any() else ""
        return [
            "In the overall effect, some exposures do not move, because their quantiles are equal: "
            f"{'; '.join(spans)}. There, the effect is that of the other exposures alone.{gaps}"
        ]

    def _span_note(self, span: Quantiles, tied: np.ndarray, shown: Sequence[int] | Sequence[list[int]]) -> list[str]:
        return tie_note(self.contents, "span", span, tied & np.isin(np.arange(len(tied)), shown), "there is no curve")

    def _response(self, profiles: np.ndarray) -> np.ndarray:
        h = self.contents.surface_at(profiles)
        if len(self.scales) == 1:
            return self.scale.response(h)
        for code, scale in enumerate(self.scales):
            own = self.contents.coding.modifier.codes_in(profiles) == code
            h[:, own] = scale.response(h[:, own])
        return h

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

        return self._table(draws, np.broadcast_shapes(len(a), len(b))[0])

    def _changed(self, values: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each exposure and then each profile `held` of the others, the profiles at its two `values`."""
        moving = np.repeat(np.eye(len(self.names), dtype=bool), len(held), axis=0)
        held = np.tile(held, (len(self.names), 1))
        return np.where(moving, values[0], held), np.where(moving, values[1], held)

    def _held(self, others: float) -> np.ndarray:
        return self.contents.quantiles(probabilities("others", others, 1))

    def _pairs(self, pairs: Sequence[Sequence[str]] | None) -> list[list[int]]:
        if len(self.names) < 2:
            raise DataError("A bivariate response needs two exposures, and this fit has one.")
        if pairs is None:
            return list(map(list, combinations(range(len(self.names)), 2)))
        names = [name for name in pairs if isinstance(name, str)]  # one pair may stand alone
        chosen = [positions(self.contents, pair) for pair in ([names] if len(names) == len(pairs) else pairs)]
        if any(len(pair) != 2 or pair[0] == pair[1] for pair in chosen):
            raise DataError('pairs must list pairs of different exposures, such as [("pm25", "ozone")].')
        return chosen


def within(span: tuple[float, float], *quantiles: Quantiles) -> bool:
    """Whether all these quantiles lie in the span."""
    asked = np.hstack(quantiles).astype(float).round(9)
    return bool(span[0] <= asked.min() and asked.max() <= span[1])


def _from_and_to(values: np.ndarray, repeats: int) -> pd.DataFrame:
    return pd.DataFrame(np.repeat(values.T, repeats, axis=0), columns=["from_value", "to_value"])


def blank(effects: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """No number where nothing was changed: a zero would pass for a finding."""
    effects.loc[rows] = np.nan
    return effects
