"""From the options of `mediate` to those of its two fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.analyses.completed import Completed, naming_imputation
from fbkmr_jax.design.build import build_design
from fbkmr_jax.design.frames import take_columns
from fbkmr_jax.design.overlap import exposures_among_covariates
from fbkmr_jax.errors import DataError, unavailable
from fbkmr_jax.families.events import two_valued
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.options.records import DesignOptions, check_count
from fbkmr_jax.reading.columns import categories
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import fold, listing, name_list, quote


class FitOptions(NamedTuple):
    outcome: dict[str, Any]
    mediator: dict[str, Any]


def options_of_fits(exposures: Sequence[str], mediator: object, options: Mapping[str, Any]) -> FitOptions:
    """The mediator is always in the outcome's kernel, and is never logged."""
    if not isinstance(mediator, str):
        raise unavailable("mediator", mediator, "Name one column.")
    if (family := options.get("family", "gaussian")) != "gaussian":
        raise unavailable("family", family, "Mediation needs a continuous outcome.")
    if fold(mediator) in map(fold, exposures):
        raise DataError(f"Column {quote(mediator)} is given both as an exposure and as the mediator. Choose one role.")
    outcome = dict(options)
    for name, default in (("log", False), ("selection", "auto")):
        value = options.get(name, default)
        if isinstance(value, list | tuple | set | str) and fold(mediator) in map(fold, name_list(value, name)):
            remedy = "Give a column of its logarithms as the mediator." if name == "log" else "It is always kept."
            raise DataError(f"{option(name)} names the mediator {quote(mediator)}. {remedy}")
        selects = name == "selection" and isinstance(value, str) and value == "auto"
        if (isinstance(value, bool | np.bool_) and value) or (selects and options.get("kernel") != "isotropic"):
            outcome[name] = list(exposures)
    own = dict(options, seed=check_count("seed", options.get("seed", 0), 0) + 2**32)
    if isinstance(priors := options.get("priors"), Priors):
        own["priors"] = replace(priors, precision=None)  # that one is in the outcome's units
    if isinstance(folder := options.get("checkpoint"), str | Path):
        outcome["checkpoint"], own["checkpoint"] = Path(folder) / "outcome", Path(folder) / "mediator"
    return FitOptions(outcome, own)


def check_mediator(completed: Completed, outcome: str, mediator: str) -> None:
    """Refuse a mediator or an outcome that is no measurement."""
    frame = next(iter(completed.tables.values())).frame
    for role, name in (("mediator", mediator), ("outcome", outcome)):
        if len(categories(take_columns(frame, [str(name)])[str(name)])[1]) == 2:
            raise _not_continuous(role, name, "")


def check_outcome_design(completed: Completed, options: DesignOptions) -> None:
    """Refuse what shows only in the fitted rows. The effects are contrasts of h, so none may lie in a coefficient."""
    number, table = next(iter(completed.tables.items()))
    with naming_imputation(number, len(completed.tables)):
        design = build_design(table, options)
    if design.coding.strata is not None:
        raise DataError(
            f"Mediation needs the mediator's own level in each row, and {quote(design.coding.strata.label)} conditions "
            "that away. Use a categorical covariate, or a random intercept such as (1 | group)."
        )
    if both := exposures_among_covariates(design):
        raise DataError(
            f"The covariates hold {listing(both)}, and mediation needs the whole effect of each exposure and of the "
            "mediator. Give each column one role."
        )
    for role, name, values in (
        ("mediator", design.coding.exposures[-1], design.exposures[:, -1]),
        ("outcome", design.coding.outcome, design.outcome),
    ):
        if two_valued(values):
            raise _not_continuous(role, name, " in the rows to be fitted")


def rows_with_outcome(completed: Completed, outcome: str) -> Completed:
    """So that the mediator's fit drops the rows that the outcome's does."""
    tables = {number: replace(table, required=(outcome,)) for number, table in completed.tables.items()}
    return replace(completed, tables=tables)


def _not_continuous(role: str, name: str, where: str) -> DataError:
    return DataError(f"The {role} {quote(name)} has only two values{where}. Mediation needs a continuous {role}.")
