"""The names that a figure shows."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fbkmr_jax.errors import DataError
from fbkmr_jax.plots import captions
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.text.names import match_names

Labels = Mapping[str, str] | None
_UNDRAWABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Names:
    """A fit, and the display name of each of its columns and groups, and of `also`."""

    def __init__(self, contents: Contents, labels: Labels = None, also: Sequence[str] = ()) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise DataError('labels must map names to display names, such as {"lead": "Blood lead (ug/dL)"}.')
        labels, known = labels or {}, list(dict.fromkeys([*labellable(contents), *also]))
        try:
            positions = match_names([str(name) for name in labels], known, "name")
        except DataError as error:
            raise DataError(f"labels has a name that this fit does not. {error}") from None
        self.contents = contents
        self.labels = contents.coding.labels | {
            known[position]: str(label) for position, label in zip(positions, labels.values(), strict=True)
        }

    def __call__(self, name: object) -> str:
        return drawable(self.labels.get(str(name), str(name)))

    def effect(self, scale: str | None, interaction: bool = False) -> str:
        """The title of an axis of effects."""
        return drawable(captions.effect_name(self.contents, scale, self(self.contents.coding.outcome), interaction))

    def parameter(self, name: str) -> str:
        """`r[lead]` or `beta[race[Black]]`, with the display name inside."""
        kind, bracket, rest = name.partition("[")
        return f"{kind}[{self.covariate(rest[:-1])}]" if bracket else name

    def covariate(self, name: str) -> str:
        """A coded column. The display name of `race` also serves `race[Black]`."""
        column, bracket, level = name.partition("[")
        return self(name) if name in self.labels else self(column) + drawable(bracket + level)

    def levels(self, table: pd.DataFrame) -> list[tuple[int, str, pd.DataFrame]]:
        """A table's blocks, each with its level's code and name."""
        known, blocks = self.contents.coding.modifier.levels, table.groupby(_levels(table).to_numpy(), sort=False)
        return [(known.index(level), drawable(str(level)), block) for level, block in blocks]

    def at_level(self, name: object, level: str | None, pattern: str = "{} ({})") -> str:
        """A display name, with a level if that has a name."""
        return pattern.format(self(name), drawable(level)) if level else self(name)

    def level_title(self, table: pd.DataFrame) -> str:
        """Such as "sex = f", for a table of one level. Empty if that has no name."""
        return self.at_level(self.contents.coding.modifier.name, _levels(table).iloc[0], "{} = {}")

    def two_values(self, exposure: str) -> dict[float, str]:
        """The values of an exposure that has only two, each with its name. Empty for any other."""
        coding = self.contents.coding
        if not self.contents.two_valued[j := coding.exposures.index(exposure)]:
            return {}
        values = np.unique(self.contents.rows.exposures[:, j]).tolist()
        texts = coding.exposure_levels.get(exposure) or [f"{value:.4g}" for value in values]
        return dict(zip(values, map(drawable, texts), strict=True))

    def logged(self, exposure: str) -> bool:
        """Whether the kernel saw this exposure's logarithm."""
        coding = self.contents.coding
        return coding.logged[coding.exposures.index(exposure)]


def labellable(contents: Contents) -> list[str]:
    """The names of a fit that can be given a display name."""
    coding = contents.coding
    columns = [coding.outcome, *coding.kernel_columns, *coding.covariate_columns, *coding.covariates]
    columns += [name for term in coding.terms if term.has_effects for name in (*term.titles, *term.axes)]
    columns += [name for index in coding.indices for name in index.columns]
    columns += [] if coding.time is None else [coding.time]
    return list(dict.fromkeys([*columns, *(contents.record.group_labels or ())]))


def _levels(table: pd.DataFrame) -> pd.Series:
    return table.get("level", pd.Series("", table.index))


def drawable(text: str) -> str:
    """Text with spaces for control characters, which no font has and SVG forbids."""
    return _UNDRAWABLE.sub(" ", text)
