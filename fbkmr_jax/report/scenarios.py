"""What is said of a scenario, in the report and in the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from fbkmr_jax.design.changes import Change, names_its_exposure
from fbkmr_jax.errors import DataError
from fbkmr_jax.plots.captions import mean_name
from fbkmr_jax.report import formatting
from fbkmr_jax.report.formatting import Grid
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.tables import Tables
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import counted, listing, quote

# One change; a list of them; or their titles, each with a change or with the arguments of `scenario`.
Scenarios = Change | Mapping[str, Any] | Sequence[Mapping[str, Any]]

ARGUMENTS = ("change", "data", "by", "time")
CAUSAL = (
    "This is what the change would cause only if the covariates hold every confounder, the exposures came before the "
    "outcome and were well measured, the changed values lie within the data, and the way in which the change is made "
    "has no effect of its own. The intervals allow for none of those doubts."
)


def named_tables(tables: Tables, scenarios: Scenarios) -> list[tuple[str, pd.DataFrame]]:
    """Each scenario's title and table."""
    named: list[tuple[str, Any]] = [("", scenarios)]
    if isinstance(scenarios, Mapping) and not _is_one(scenarios):
        named = [(str(title), own) for title, own in scenarios.items()]
    elif isinstance(scenarios, list | tuple):
        named = [("", own) for own in scenarios]
    found = []
    for title, own in named:
        arguments = own if _is_arguments(own) else {"change": own}
        if unknown := [name for name in arguments if name not in ARGUMENTS]:
            raise DataError(f"One of {option('scenarios')} may give {listing(ARGUMENTS)}, and not {quote(unknown[0])}.")
        table = tables.scenario(**arguments)
        found.append((title or table.attrs["scenario"]["change"], table))
    return found


def _is_arguments(given: object) -> bool:
    """An exposure may be called "change" too, and then its value is an expression."""
    return isinstance(given, Mapping) and "change" in given and not _is_expression(given["change"])


def _is_expression(given: object) -> bool:
    if isinstance(given, str):
        return not names_its_exposure(given)
    return not isinstance(given, Mapping | list | tuple)


def _is_one(given: Mapping[str, Any]) -> bool:
    return _is_arguments(given) or any(map(_is_expression, given.values()))


def summary(contents: Contents, table: pd.DataFrame) -> str:
    """What was changed, in whom, and how to read the rows."""
    asked, groups = table.attrs["scenario"], table.loc[["difference"]]
    rows, people = int(groups["rows"].sum()), groups.get("population", pd.Series()).sum()
    text = (
        f"The change: {asked['change']}. It moves {round(groups['moved'] @ groups['rows']):,} of {counted(rows, 'row')}"
    )
    text += f", whose weights add up to {people:,.0f}. " if people else ". "
    mean = mean_name(contents, asked["time"])
    text += f"Before and after give the {mean[0].lower()}{mean[1:]}, and the difference is after less before."
    if "cases" in table.index:
        text += " The cases are those avoided, and the fraction is their share of the cases before."
    return text


def grid(table: pd.DataFrame) -> Grid:
    """`Fit.scenario`. Each quantity has its own units, and so its own rounding."""
    rows = [[str(name), *formatting.estimate_cells(row, table.loc[[name], "sd"])] for name, row in table.iterrows()]
    found = formatting.extended(Grid(["quantity", *formatting.ESTIMATE_HEADS], rows), table.drop(columns="outside"))
    return found._replace(heads=[table.attrs["scenario"]["by"] if head == "level" else head for head in found.heads])
