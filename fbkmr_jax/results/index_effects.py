"""The effect of each lag of a history, or each column of an index, or of several together."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.design.indices import Index
from fbkmr_jax.errors import DataError
from fbkmr_jax.results.contents import Quantiles
from fbkmr_jax.results.effects import NO_EFFECT, QUARTILES, Effects, blank, within
from fbkmr_jax.results.notes import noted
from fbkmr_jax.results.profiles import ends, positions, tie_note
from fbkmr_jax.text.messages import option, phrase
from fbkmr_jax.text.names import counted, listing, quote

Windows = Mapping[str, Sequence[int]] | None
_EXAMPLE = phrase('{"first": range(0, 13), "second": range(13, 26)}', r="list(first = 0:12, second = 13:25)")


class ColumnEffects(Effects):
    def table(self, lagged: bool, change: Quantiles, windows: Windows, exposures: Sequence[str] | None) -> pd.DataFrame:
        """Of the lagged exposures, or else of the other indices."""
        contents, coding, (values, tied) = self.contents, self.contents.coding, ends(self.contents, "change", change)
        held, values, labels, profiles = coding.widened(self._held(0.5))[0], coding.widened(values), [], []
        for index, j, wide in (chosen := self._chosen(lagged, exposures)):
            for label, moving in _moving(index, windows).items():
                columns, pair = wide.start + np.array(moving), np.array([held, held])
                pair[:, columns] = values[:, columns]
                pair[:, j] = index.value_of(pair[:, wide], coding.logged[j])
                labels.append((index.name, label, *values[:, columns[0]]))
                profiles.append(pair)
        low, high = np.swapaxes(profiles, 0, 1)
        named = pd.DataFrame(labels, columns=["exposure", "lag" if lagged else "column", "from_value", "to_value"])
        stuck = (named["from_value"] == named["to_value"]).to_numpy() & (np.ptp(change) > 0)
        table = pd.concat([named.iloc[:, :2], blank(self._between(high, low), stuck), named.iloc[:, 2:]], axis=1)
        tied &= np.isin(np.arange(len(tied)), [j for _, j, _ in chosen])
        notes = tie_note(contents, "change", change, tied, NO_EFFECT)
        if stuck.any() and not notes:
            notes = [f"The two quantiles are equal for {listing(named.iloc[stuck, 1])}, so {NO_EFFECT}."]
        return noted(self._marked(table, [low, high], within(QUARTILES, change)), notes)

    def _chosen(self, lagged: bool, exposures: Sequence[str] | None) -> list[tuple[Index, int, slice]]:
        kind = option("lags" if lagged else "indices")
        own = {place[1]: place for place in self.contents.coding.index_places if place[0].is_lagged == lagged}
        if not own:
            raise DataError(f"No exposure of this fit was given in {kind}. Fit again with that option.")
        asked = list(own) if exposures is None else positions(self.contents, exposures)
        if others := [self.names[j] for j in asked if j not in own]:
            raise DataError(f"Only {listing(self.names[list(own)])} had {kind} in this fit, and not {listing(others)}.")
        return [own[j] for j in asked]


def _moving(index: Index, windows: Any) -> dict[Any, list[int]]:
    """The positions that move in each of an index's rows."""
    if windows is None:
        return {label: [position] for position, label in enumerate(index.labels)}
    if not isinstance(windows, Mapping) or not windows:
        raise DataError(f"windows must map names to the positions of lags, as in {_EXAMPLE}.")
    found = {name: list(own) if hasattr(own, "__iter__") else [own] for name, own in windows.items()}
    for name, own in found.items():
        whole = all(isinstance(k, Integral | float) and not isinstance(k, bool) and k % 1 == 0 for k in own)
        if not (own and whole and 0 <= min(own) <= max(own) < len(index.columns)):
            raise DataError(
                f"The window {quote(name)} must hold positions from 0 to {len(index.columns) - 1}, since "
                f"{quote(index.name)} has {counted(len(index.columns), 'lag')}, as in {_EXAMPLE}. Where histories "
                "differ in length, name some in exposures."
            )
    return {str(name): list(map(int, own)) for name, own in found.items()}
