"""A fit's standard tables, each computed once and shared by the CSV files, the terminal and the report."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from fbkmr_jax.families import every_family
from fbkmr_jax.plots.choosing import SAMPLED_ROWS, leading_pairs, sampled_residuals, sampled_rows
from fbkmr_jax.report import indices, modifier, terms
from fbkmr_jax.results.contents import probabilities
from fbkmr_jax.results.pairs import strongest_first
from fbkmr_jax.results.tables import Tables

SCALED = ("overall_effect", "single_exposure_effects")  # these come on each of the family's scales
OF_PAIRS = ("pair_effects", "bivariate_response")
TIMED = ("survival", "proportional_hazards")
_SCALES = dict.fromkeys(scale.name for family in every_family() for scale in family.scales[1:])
_COMMON = (
    "pips",
    "summary",
    "overall_effect",
    "single_exposure_effects",
    "interaction_effects",
    "pair_effects",
    "univariate_response",
    "bivariate_response",
    "subsets",
    "residuals",
)
TABLES = (
    *_COMMON,
    *(f"{name}_{scale}" for name in SCALED for scale in _SCALES),
    *TIMED,
    "modifier_effects",
    "lag_effects",
    "index_effects",
    "terms",
    "sensitivity",
)
QUARTILES = (0.25, 0.75)
SURFACES = 6


class Digest:
    """The tables with their default arguments, but for `change`. The bivariate response is that of `leading_pairs`."""

    def __init__(self, tables: Tables, change: Sequence[float] = QUARTILES) -> None:
        self.tables, self.contents = tables, tables.contents
        self.change = probabilities("change", change, 2).tolist()
        self.diagnostics = tables.diagnostics()
        self.pairs, self.pairs_note = leading_pairs(self.contents)
        self.scales = [scale.name for scale in self.contents.family.scales[1:]]  # besides the link's
        self.topics = [*modifier.topics(self.contents, self.change), *terms.topics(self.contents)]
        self.topics[:0] = indices.topics(self.contents, self.change)
        self.sensitivity: pd.DataFrame | None = None  # it costs a fit, so it is there only if it is asked for
        self.scenarios: list[tuple[str, pd.DataFrame]] = []  # with their titles
        self._computed: dict[str, pd.DataFrame] = {}

    @property
    def names(self) -> list[str]:
        """Those of TABLES that this fit has."""
        common = [name for name in _COMMON if self.pairs or name not in OF_PAIRS]
        scaled = [f"{name}_{scale}" for name in SCALED for scale in self.scales]
        common += [topic.table for topic in self.topics]
        if self.sensitivity is not None:
            common.append("sensitivity")
        return [*common, *scaled, *(TIMED if self.contents.family.has_times else ())]

    def table(self, name: str, scale: str | None = None) -> pd.DataFrame:
        """One of TABLES. A scale may be given apart from the name."""
        name = f"{name}_{scale}" if scale else name
        if name not in self._computed:
            self._computed[name] = self._compute(name)
        return self._computed[name]

    def surfaces(self) -> pd.DataFrame:
        """The bivariate response of the few pairs with the clearest interactions."""
        ranked = strongest_first(self.table("pair_effects"))
        pairs = list(dict.fromkeys(zip(ranked["exposure1"], ranked["exposure2"], strict=True)))[:SURFACES]
        return (
            self.table("bivariate_response") if set(pairs) == set(self.pairs) else self.tables.bivariate_response(pairs)
        )

    def residual_sample(self) -> pd.DataFrame:
        """The residuals of `sampled_rows`, without computing the rest."""
        if "residuals" in self._computed:
            return self._computed["residuals"].iloc[sampled_rows(self.contents, SAMPLED_ROWS)]
        return sampled_residuals(self.contents, SAMPLED_ROWS)

    def _compute(self, name: str) -> pd.DataFrame:
        if name == "sensitivity" and self.sensitivity is not None:
            return self.sensitivity
        if name == "bivariate_response":
            return self.tables.bivariate_response(self.pairs)
        options: dict[str, Any] = {}
        for scale in self.scales:
            if name.endswith(scale):
                name, options["scale"] = name.removesuffix(f"_{scale}"), scale
        if name.endswith("_effects"):
            options["change"] = self.change
        return getattr(self.tables, name)(**options)
