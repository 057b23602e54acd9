"""A fit's standard tables, each computed once and shared by the CSV files, the terminal and the report."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from fbkmr_jax.families import every_family
from fbkmr_jax.results import prediction
from fbkmr_jax.results.contents import Contents, probabilities
from fbkmr_jax.results.tables import Tables

SCALED = ("overall_effect", "single_exposure_effects")  # these come on each of the family's scales
TIMED = ("survival", "proportional_hazards")
_SCALES = dict.fromkeys(scale.name for family in every_family() for scale in family.scales[1:])
_COMMON = (
    "pips",
    "summary",
    "overall_effect",
    "single_exposure_effects",
    "interaction_effects",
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
    "sensitivity",
)
QUARTILES = (0.25, 0.75)
LEADING_EXPOSURES = 4
SAMPLED_ROWS = 3000


class Digest:
    """The tables with their default arguments, but for `change`. The bivariate response is that of `leading_pairs`."""

    def __init__(self, tables: Tables, change: Sequence[float] = QUARTILES) -> None:
        self.tables, self.contents = tables, tables.contents
        self.change = probabilities("change", change, 2).tolist()
        self.diagnostics = tables.diagnostics()
        self.pairs, self.pairs_note = leading_pairs(self.contents)
        self.scales = [scale.name for scale in self.contents.family.scales[1:]]  # besides the link's
        self.sensitivity: pd.DataFrame | None = None  # it costs a fit, so it is there only if it is asked for
        self._computed: dict[str, pd.DataFrame] = {}

    @property
    def names(self) -> list[str]:
        """Those of TABLES that this fit has."""
        common = [name for name in _COMMON if self.pairs or name != "bivariate_response"]
        scaled = [f"{name}_{scale}" for name in SCALED for scale in self.scales]
        if self.contents.coding.modifier is not None:
            common.append("modifier_effects")
        if self.sensitivity is not None:
            common.append("sensitivity")
        return [*common, *scaled, *(TIMED if self.contents.family.has_times else ())]

    def table(self, name: str, scale: str | None = None) -> pd.DataFrame:
        """One of TABLES. A scale may be given apart from the name."""
        name = f"{name}_{scale}" if scale else name
        if name not in self._computed:
            self._computed[name] = self._compute(name)
        return self._computed[name]

    def residual_sample(self) -> pd.DataFrame:
        """The residuals of `sampled_rows`, without computing the rest."""
        positions = sampled_rows(self.contents, SAMPLED_ROWS)
        if "residuals" in self._computed:
            return self._computed["residuals"].iloc[positions]
        return prediction.residuals(self.contents, positions)

    def _compute(self, name: str) -> pd.DataFrame:
        if name == "sensitivity" and self.sensitivity is not None:
            return self.sensitivity
        if name == "bivariate_response":
            return self.tables.bivariate_response(self.pairs)
        options: dict[str, Any] = {}
        for scale in self.scales:
            if name.endswith(scale):
                name, options["scale"] = name.removesuffix(f"_{scale}"), scale
        if name in ("single_exposure_effects", "interaction_effects", "modifier_effects"):
            options["change"] = self.change
        return getattr(self.tables, name)(**options)


def leading_exposures(contents: Contents, count: int) -> list[int]:
    """The positions of the exposures with the highest PIPs, in the fit's order. The larger r breaks a tie."""
    order = np.lexsort((-np.median(contents.record.draws.r, (0, 1)), -contents.record.inclusion.pip))
    return sorted(order[order < len(contents.coding.exposures)][:count].tolist())


def leading_by(contents: Contents) -> str:
    """What the leading exposures have, in words."""
    return "the highest PIPs" if contents.selects else "the largest r"


def leading_pairs(contents: Contents) -> tuple[list[tuple[str, str]], str]:
    """The pairs among the few leading exposures, and a note that says so if any pair is left out."""
    names = contents.coding.exposures
    chosen = [names[j] for j in leading_exposures(contents, LEADING_EXPOSURES)]
    note = f"Pairs among the {len(chosen)} of {len(names)} exposures with {leading_by(contents)}."
    return list(combinations(chosen, 2)), note * (len(chosen) < len(names))


def sampled_rows(contents: Contents, count: int) -> np.ndarray:
    """The positions of at most `count` rows, at random but the same each time."""
    total = len(contents.rows.outcome)
    return np.sort(np.random.default_rng(0).choice(total, min(count, total), replace=False))
