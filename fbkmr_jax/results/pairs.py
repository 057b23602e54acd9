"""Each pair's interaction: how much one exposure's effect changes when the other does."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fbkmr_jax.results.contents import Contents, Quantiles
from fbkmr_jax.results.effects import NO_EFFECT, QUARTILES, Effects, blank, within
from fbkmr_jax.results.notes import noted
from fbkmr_jax.results.profiles import ends, tie_note

MOST_WORK, FEWEST_DRAWS = 1e9, 1000  # kernel values, beyond which the draws are thinned, to no fewer than these
CORNERS = np.array([(1, 1), (0, 1), (1, 0), (0, 0)])  # which of the first exposure and the second are high


class PairEffects(Effects):
    def table(self, change: Quantiles, pairs: Sequence[Sequence[str]] | None) -> pd.DataFrame:
        contents, chosen = self.contents, np.array(self._pairs(pairs), int).reshape(-1, 2)
        (values, tied), count = ends(contents, "change", change), len(chosen)
        corners = np.tile(self._held(0.5), (4, count, 1))
        for side, exposure in enumerate(chosen.T):
            corners[:, np.arange(count), exposure] = values[CORNERS[:, [side]], exposure]
        used = contents.record.surface.inputs_used()

        def draws(block: slice) -> np.ndarray:
            h = self._at_corners(corners[:, block], chosen[block], used)
            both, second, first, neither = map(self.scale.response, h)
            return self.scale.compare(self.scale.compare(both, second), self.scale.compare(first, neither))

        labels = pd.DataFrame(self.names[chosen], columns=["exposure1", "exposure2"])
        table = pd.concat([labels, blank(self._table(draws, count), tied[chosen].any(1))], axis=1)
        table["both"] = both_included(contents)[*chosen.T]
        table = self._marked(table, list(corners), within(QUARTILES, change))
        return noted(table, tie_note(contents, "change", change, tied & np.isin(range(len(tied)), chosen), NO_EFFECT))

    def _at_corners(self, corners: np.ndarray, pairs: np.ndarray, used: np.ndarray) -> np.ndarray:
        """h (4, draws, pairs). A draw that lacks either exposure has no interaction, and is left at 0."""
        contents, h = self.contents, np.zeros((4, len(used), len(pairs)))
        rarer = pairs[np.arange(len(pairs)), used.sum(0)[pairs].argmin(1)]
        for exposure in np.unique(rarer):
            own, draws = np.flatnonzero(rarer == exposure), np.flatnonzero(used[:, exposure])
            z = contents.coding.kernel_inputs(
                contents.coding.widened(contents.at_level(np.concatenate(corners[:, own])))
            )
            values = contents.record.surface.take(draws).at(z).reshape(len(draws), 4, len(own))
            h[:, draws[:, None], own] = values.swapaxes(0, 1)
        return h * used[:, pairs].all(2)


def both_included(contents: Contents) -> np.ndarray:
    """(exposures, exposures): the probability of that."""
    included = contents.record.draws.flat().included[:, : len(contents.coding.exposures)].astype(float)
    return included.T @ included / len(included)


def for_pairs(contents: Contents, pairs: Sequence[Sequence[str]] | None) -> Contents:
    """With as many draws as all pairs allow. Named pairs get every draw."""
    surface = contents.record.surface
    shares = np.sort(surface.inputs_used()[:, : len(contents.coding.exposures)].mean(0))[::-1]
    work = 4 * surface.work() * (shares @ np.arange(len(shares))) * len(contents.by_level())
    if pairs is not None or work <= MOST_WORK:
        return contents
    return contents.with_draws(max(int(len(surface.offset) * MOST_WORK / work), FEWEST_DRAWS))


def strongest_first(table: pd.DataFrame) -> pd.DataFrame:
    """A table on the link's scale, by the estimate over its sd, and then by `both`."""
    strength = (table["estimate"].abs() / table["sd"]).fillna(0)
    return table.iloc[np.lexsort((-table["both"], -strength))]
