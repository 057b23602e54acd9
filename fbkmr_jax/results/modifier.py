"""A table for each level of a modifier, and the differences between the levels."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError
from fbkmr_jax.results.contents import Contents, Quantiles
from fbkmr_jax.results.effects import QUARTILES, Effects, blank, within
from fbkmr_jax.results.notes import noted
from fbkmr_jax.results.profiles import ends, tie_note
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import quote


def for_each_level(contents: Contents, table: Callable[[Contents], pd.DataFrame]) -> pd.DataFrame:
    """The table; with a modifier, a block of it for each `level`."""
    blocks = [table(seen) for seen in contents.by_level()]
    if len(blocks) == 1:
        return blocks[0]
    whole = pd.concat(blocks, ignore_index=blocks[0].index.name is None)
    whole.insert(0, "level", np.repeat(contents.coding.modifier.levels, [len(block) for block in blocks]))
    if "outside" in whole:
        whole["outside"] = whole["outside"].fillna("")
    if notes := [note for block in blocks for note in block.attrs.get("notes", ())]:
        whole.attrs["notes"] = list(dict.fromkeys(notes))
    return whole


class LevelDifferences(Effects):
    def table(self, change: Quantiles) -> pd.DataFrame:
        """Each level's overall and single effects, against the reference level's."""
        modifier = self.contents.coding.modifier
        if len(levels := modifier.levels) == 1:
            raise DataError(f"This fit has no modifier. Fit again with {option(modifier=...)}.")
        values, tied = ends(self.contents, "change", change)
        low, high = self._main_changes(values)
        level, row = np.tile(np.arange(1, len(levels)), len(low)), np.repeat(np.arange(len(low)), len(levels) - 1)

        def draws(block: slice) -> np.ndarray:
            own, reference = (
                self._compare(modifier.profiles(high[row[block]], at), modifier.profiles(low[row[block]], at))
                for at in (level[block], 0)
            )
            return self.scale.compare(own, reference)

        labels = {"exposure": np.array(["overall", *self.names], object)[row], "level": np.array(levels, object)[level]}
        effects = blank(self._table(draws, len(row)), np.append(tied.all(), tied)[row])
        profiles = [modifier.profiles(end[row], at) for end in (low, high) for at in (level, 0)]
        table = self._marked(pd.concat([pd.DataFrame(labels), effects], axis=1), profiles, within(QUARTILES, change))
        notes = tie_note(self.contents, "change", change, tied, "those exposures do not move")
        if (pip := self.contents.record.inclusion.pip[-1]) < 0.5:  # the differences look more certain than they are
            notes.append(
                f"The modifier {quote(modifier.name)} has a PIP of {pip:.2f}, so {1 - pip:.0%} of the draws are of the "
                "model without modification, in which the levels' effects are equal on the link's scale. A narrow "
                "interval at no difference comes from that model, and does not show that they are equal. For intervals "
                f"that allow a difference, fit each level on its own, with {option(subpopulation=...)} in place of "
                f"{option(modifier=...)}."
            )
        return noted(table, notes)
