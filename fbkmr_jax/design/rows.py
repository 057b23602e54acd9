"""Which of a table's rows are fitted."""

import numpy as np
import pandas as pd

from fbkmr_jax.design import limits
from fbkmr_jax.design.frames import Columns, find_gaps, take_rows
from fbkmr_jax.design.problems import Problems
from fbkmr_jax.design.survey import SampledRows
from fbkmr_jax.errors import DataError
from fbkmr_jax.text.messages import option


class KeptRows:
    """The sample's eligible rows, less those with gaps.

    Gaps that may not be dropped are noted in `problems`, and their rows stay, so that the other checks can go on.
    """

    def __init__(
        self,
        columns: Columns,
        index: pd.Index,
        sample: SampledRows,
        missing: str,
        problems: Problems,
        without_history: np.ndarray | None = None,
    ) -> None:
        self.columns, self.index, self._positions = columns, index, np.arange(len(index))
        self.cautions: list[str] = []
        if len(sample.eligible) < len(index):
            self._keep(sample.eligible)
        if without_history is not None:
            self._keep(np.flatnonzero(~without_history[self._positions]))
        self.without_history = len(sample.eligible) - len(self.index)
        checked = {name: self.columns[name] for name in sample.without_design(columns)}
        self._incomplete, self.dropped_by_column, described = find_gaps(checked)
        if self._incomplete is not None:
            with problems.noted():
                self.cautions.append(_dropping(self._incomplete, described, missing))
                limits.check_memory(len(index), len(columns))
                self._keep(np.flatnonzero(~self._incomplete))
                self._incomplete = None
        if self._incomplete is not None and self._incomplete.all():
            problems.refuse_any()
        self.dropped = len(sample.eligible) - self.without_history - len(self.index)

    @property
    def complete(self) -> np.ndarray:
        """The positions in the table of those without a gap."""
        return self._positions if self._incomplete is None else self._positions[~self._incomplete]

    def present(self, wanted: list[str]) -> Columns:
        """Some columns without their gaps, so that those hide no other problem."""
        some = {name: self.columns[name] for name in wanted}
        absent = None if self._incomplete is None else find_gaps(some)[0]
        return some if absent is None else take_rows(some, np.flatnonzero(~absent))

    def _keep(self, kept: np.ndarray) -> None:
        self.columns = take_rows(self.columns, kept)
        self.index, self._positions = self.index[kept], self._positions[kept]


def _dropping(incomplete: np.ndarray, described: str, missing: str) -> str:
    """Refuse rows with gaps, or say what is dropped."""
    count, total = int(incomplete.sum()), len(incomplete)
    if count == total:
        raise DataError(
            f"No row is complete. Values are missing or infinite: {described}. Leave out the emptiest columns."
        )
    if missing == "error":
        raise DataError(
            f"Values are missing (NaN) or infinite: {described}. Fill them in, or pass {option(missing='drop')} to "
            f"leave out {count:,} of the {total:,} rows."
        )
    return f"Dropped {count:,} of {total:,} rows ({count / total:.1%}) with missing or infinite values: {described}."
