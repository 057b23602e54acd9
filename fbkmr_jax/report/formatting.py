"""Tables as text cells, rounded to the digits that their uncertainty supports."""

import math
import statistics
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from fbkmr_jax.plots.captions import percentile

ESTIMATE_HEADS = ["estimate", "sd", "95% interval"]
EFFECT_HEADS = [*ESTIMATE_HEADS, "MC error"]
ABSENT = "-"
TABLED_TIMES = 4


class Grid(NamedTuple):
    """A table ready to show. The first `names` columns are words, and the rest numbers."""

    heads: list[str]
    rows: list[list[str]]
    names: int = 1
    notes: Sequence[str] = ()  # what a reader must know of its blanks

    def as_text(self) -> str:
        """Aligned columns, for a terminal."""
        lines = [self.heads, *([" ".join(cell.split()) for cell in row] for row in self.rows)]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]

        def padded(position: int, cell: str) -> str:
            gap = " " * (widths[position] - _width(cell))
            return cell + gap if position < self.names else gap + cell

        return "\n".join("  " + "  ".join(padded(*cell) for cell in enumerate(line)).rstrip() for line in lines)


def fixed(value: float, decimals: int) -> str:
    """A number with this many decimals, and no minus sign on a zero."""
    return ABSENT if math.isnan(value) else f"{value:z,.{decimals}f}"


def significant(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, with an exponent only if it is tiny or vast."""
    if math.isnan(value):
        return ABSENT
    return fixed(value, 0) if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:z.{digits}g}"


def pips(table: pd.DataFrame) -> Grid:
    """`Fit.pips`."""
    heads = {
        "pip": "PIP",
        "group_pip": "group PIP",
        "conditional_pip": "conditional PIP",
        "mcse": "MC error",
        "prior": "prior",
        "subset_sd": "sd over subsets",
    }
    words = ["group"] if "group" in table else []
    numbers = [name for name in heads if name in table]
    rows = [
        [str(name), *(row[word] for word in words), *(fixed(row[number], 3) for number in numbers)]
        for name, row in table.iterrows()
    ]
    return Grid(["exposure", *words, *(heads[number] for number in numbers)], rows, 1 + len(words))


def summary(table: pd.DataFrame) -> Grid:
    """`Fit.summary`. Each parameter has its own units, and so its own rounding."""
    rows = [
        [str(name), *estimate_cells(row, [row["sd"]]), fixed(row["ess_bulk"], 0), fixed(row["r_hat"], 3)]
        for name, row in table.iterrows()
    ]
    return extended(Grid(["parameter", *ESTIMATE_HEADS, "ESS", "R-hat"], rows), table)


def overall_effect(table: pd.DataFrame) -> Grid:
    """`Fit.overall_effect`."""
    unmoved = ["unmoved"] if "unmoved" in table else []
    rows = [[percentile(row["quantile"]), *_effect(row, table), *row[unmoved]] for _, row in table.iterrows()]
    return extended(Grid(["percentile", *EFFECT_HEADS, *unmoved], rows), table)


def concentrations(table: pd.DataFrame, quantiles: Iterable[float]) -> Grid:
    """The exposures' values behind some quantiles of `Fit.overall_effect`."""
    values = table.drop_duplicates("quantile").set_index("quantile").loc[list(quantiles)].filter(regex=r"^value\[")
    rows = [[str(name)[len("value[") : -1], *map(significant, column)] for name, column in values.items()]
    return Grid(["exposure", *map(percentile, values.index)], rows)


def exposure_effects(table: pd.DataFrame) -> Grid:
    """`Fit.single_exposure_effects` or `Fit.interaction_effects`."""
    others = ["others at"] if "others" in table else []
    rows = [
        [
            row["exposure"],
            *(percentile(row["others"]) for _ in others),
            *_effect(row, table),
            significant(row["from_value"]),
            significant(row["to_value"]),
        ]
        for _, row in table.iterrows()
    ]
    return extended(Grid(["exposure", *others, *EFFECT_HEADS, "from", "to"], rows, 1 + len(others)), table)


def named_effects(table: pd.DataFrame, column: str) -> Grid:
    """`Fit.modifier_effects` or `Mediation.effects`, whose rows are named in this column."""
    rows = [[row[column], *_effect(row, table)] for _, row in table.iterrows()]
    return extended(Grid([column, *EFFECT_HEADS], rows), table)


def pair_effects(table: pd.DataFrame) -> Grid:
    """Some rows of `Fit.pair_effects`."""
    names = ["exposure1", "exposure2"]
    rows = [[*row[names], *_effect(row, table), fixed(row["both"], 2)] for _, row in table.iterrows()]
    return extended(Grid(["exposure", "with", *EFFECT_HEADS, "both"], rows, 2), table)


def subsets(table: pd.DataFrame) -> Grid:
    """`Fit.subsets`."""
    rows = [
        [
            f"{label} (dropped)" if row["dropped"] else str(label),
            fixed(row["rows"], 0),
            significant(row["weight"]),
            significant(row["distance"]),
            fixed(row["ess_bulk"], 0),
            fixed(row["r_hat"], 3),
        ]
        for label, row in table.iterrows()
    ]
    return Grid(["subset", "rows", "weight", "distance", "ESS", "R-hat"], rows)


def survival(table: pd.DataFrame) -> Grid:
    """`Fit.survival`, at a few of its times."""
    times = table["time"].unique()
    shown = table[table["time"].isin(times[:: max(1, len(times) // TABLED_TIMES)][1:])].dropna(subset="estimate")
    by = ["stratum"] * ("stratum" in table)
    rows = [
        [
            *(str(row[name]) for name in [*by, "profile"]),
            significant(row["time"]),
            *(fixed(row[name], 3) for name in ("estimate", "sd")),
            f"{fixed(row['lower'], 3)} to {fixed(row['upper'], 3)}",
        ]
        for _, row in shown.iterrows()
    ]
    return Grid([*by, "all exposures at", "time", *ESTIMATE_HEADS], rows, 1 + len(by), table.attrs.get("notes", ()))


def proportional_hazards(table: pd.DataFrame) -> Grid:
    """`Fit.proportional_hazards`."""
    shown = table[["trend", "sd", "chi2", "p_value"]]
    rows = [[str(term), *(significant(value, 2) for value in row)] for term, row in shown.iterrows()]
    return Grid(["term", "trend", "sd", "chi-squared", "p"], rows, notes=table.attrs.get("notes", ()))


def interval_text(row: pd.Series, sds: Iterable[float]) -> str:
    """Such as "0.12 (0.03 to 0.20)"."""
    estimate, _, interval = estimate_cells(row, sds)
    return ABSENT if interval == ABSENT else f"{estimate} ({interval})"


def extended(grid: Grid, table: pd.DataFrame) -> Grid:
    """With the table's notes, and the columns that a modifier, imputations and profiles outside the data add."""
    heads, rows, names = grid.heads, grid.rows, grid.names
    if "level" in table:
        heads, names = ["level", *heads], names + 1
        rows = [[level, *row] for level, row in zip(table["level"], rows, strict=True)]
    if "between" in table:
        heads = [*heads, "between"]
        rows = [[*row, fixed(share, 2)] for share, row in zip(table["between"], rows, strict=True)]
    if "outside" in table:
        heads, rows = [*heads, "outside"], [[*row, far] for far, row in zip(table["outside"], rows, strict=True)]
    return Grid(heads, rows, names, table.attrs.get("notes", ()))


def _effect(row: pd.Series, table: pd.DataFrame) -> list[str]:
    return [*estimate_cells(row, table["sd"]), significant(row["mcse"], 1)]


def estimate_cells(row: pd.Series, sds: Iterable[float]) -> list[str]:
    """The estimate, sd and interval, to the place of the second digit of the median of these sds."""
    usable = [sd for sd in sds if 0 < sd < math.inf]
    decimals = max(0, 1 - math.floor(math.log10(statistics.median(usable)))) if usable else None
    estimate, spread, lower, upper = (
        significant(value) if decimals is None or decimals > 6 or abs(value) >= 1e9 else fixed(value, decimals)
        for value in (row["estimate"], row["sd"], row["lower"], row["upper"])
    )
    return [estimate, spread, ABSENT if lower == ABSENT else f"{lower} to {upper}"]


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(bool(unicodedata.combining(character)) for character in text)
