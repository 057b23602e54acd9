"""What is said of the random effects and smooths."""

from collections.abc import Iterator
from math import floor, log10

import pandas as pd

from fbkmr_jax.report import formatting
from fbkmr_jax.report.formatting import Grid
from fbkmr_jax.report.topic import Topic
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.estimates import COLUMNS

_PARAMETERS = {
    "sd": "A row named sd is how much a grouping's levels differ, or the typical size of a smooth's departure from a "
    "straight line, {units}. A random slope's sd is per unit of its variable. A smooth's straight part is its "
    "variable's beta, which says little alone.",
    "cor": "cor is the correlation, over the levels, between two of a level's effects.",
}


def topics(contents: Contents) -> Iterator[Topic]:
    if any(term.has_effects for term in contents.coding.terms):
        link, present = contents.family.link_words, {row.name for row in contents.record.parameters}
        units = f"on the {link} scale" if link else "in the outcome's units"
        yield Topic(
            "terms",
            "Terms",
            "Random effects and smooths",
            f"Each term at its lowest and its highest, {units}",
            "The exposures' effects are adjusted for these terms. A level's effect is its departure from the average "
            "level, and is shrunk towards zero where it has few rows. A smooth's is its departure from its average "
            "over the fitted rows. Among many levels some intervals exclude zero by chance, and the "
            "ranks are uncertain.",
            " ".join(text.format(units=units) for name, text in _PARAMETERS.items() if name in present),
            extremes,
        )


def priors(contents: Contents) -> dict[str, str]:
    """Those that no option sets."""
    correlated = any(row.name == "cor" for row in contents.record.parameters)
    return {"cor (correlations of a level's effects)": "LKJ(2)"} if correlated else {}


def extremes(table: pd.DataFrame) -> Grid:
    """`Fit.terms`, which may have a row for each of very many levels."""
    rows = []
    for title, block in table.groupby("term", sort=False):
        for which, label in (("lowest", block["estimate"].idxmin()), ("highest", block["estimate"].idxmax())):
            row = block.loc[label]
            place = (
                value if isinstance(value, str) else f"{name} = {_rounded(value, block[name])}"
                for name, value in row.drop(["term", *COLUMNS]).dropna().items()
            )
            rows.append([str(title), which, ", ".join(place), *formatting.estimate_cells(row, [row["sd"]])])
    return Grid(["term", "effect", "at", *formatting.ESTIMATE_HEADS], rows, 3, table.attrs.get("notes", ()))


def _rounded(value: float, among: pd.Series) -> str:
    """To three digits of their range."""
    return f"{round(value, 2 - floor(log10(among.max() - among.min()))):z.12g}"
