"""The options of `fit`, as the small records in which they travel inward. `fit` has their meanings and defaults."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from numbers import Integral
from typing import Any, TypeVar

from fbkmr_jax.errors import DataError, check_choice, check_switch, unavailable
from fbkmr_jax.options.choices import COMBINATIONS, PRECISIONS
from fbkmr_jax.text.messages import option

DEFAULT_MAX_RANK = 1536
T = TypeVar("T")


@dataclass(frozen=True)
class ColumnOptions:
    """The columns that any family may have."""

    outcome: str
    exposures: Sequence[str]
    covariates: Sequence[str] | str | None
    subject: str | None
    modifier: str | None
    subsets: int | str

    @property
    def labels(self) -> str | None:
        """The column of the subsets' labels, if `subsets` names one."""
        return self.subsets if isinstance(self.subsets, str) and self.subsets != "auto" else None


@dataclass(frozen=True)
class IndexOptions:
    """The exposures that are several columns."""

    lags: Mapping[str, Any] | None
    indices: Mapping[str, Any] | None
    order: str | None
    series: str | None


@dataclass(frozen=True)
class OutcomeOptions:
    family: str
    link: str | None
    event: object
    offset: str | None
    time: str | None
    entry: str | None


@dataclass(frozen=True)
class CodingOptions:
    log: bool | Sequence[str]
    standardize: bool
    intercept: bool
    missing: str


@dataclass(frozen=True)
class SurveyOptions:
    weights: str | None
    strata: str | None
    psu: str | None
    subpopulation: str | None
    lonely_psu: str


@dataclass(frozen=True)
class DesignOptions:
    """How a table becomes arrays. `build_design` checks them."""

    columns: ColumnOptions
    outcome: OutcomeOptions
    coding: CodingOptions
    survey: SurveyOptions
    indexing: IndexOptions


@dataclass(frozen=True)
class ImputationOptions:
    imputation: str | None
    below_limit: Mapping[str, Any] | None
    imputations: int | None


@dataclass(frozen=True)
class ModelOptions:
    kernel: str
    selection: bool | str | Sequence[str]
    groups: Mapping[str, Sequence[str]] | None
    priors: Any  # a preset's name, Priors or None


@dataclass(frozen=True)
class RunOptions:
    """How the posterior is computed."""

    combine: str
    robust: bool
    solver: str
    max_rank: int | None
    warmup: int | None
    draws: int | None
    thin: int | None
    chains: int | None
    seed: int
    progress: bool
    checkpoint: str | os.PathLike[str] | None
    executor: Any
    device: Any
    precision: str

    def __post_init__(self) -> None:
        check_choice("combine", self.combine, COMBINATIONS)
        check_choice("precision", self.precision, PRECISIONS)
        for name in ("robust", "progress"):
            check_switch(name, getattr(self, name))
        for name, least in {"warmup": 0, "draws": 1, "thin": 1, "chains": 1, "max_rank": 2, "seed": 0}.items():
            if (value := getattr(self, name)) is not None or name == "seed":
                object.__setattr__(self, name, check_count(name, value, least))
        if not self.robust and self.combine != "pooled":
            raise DataError(
                f"{option(robust=False)} applies only to {option(combine='pooled')}: "
                f'"{self.combine}" always weighs the subsets.'
            )
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise DataError(f"checkpoint must be the path of a folder, not {self.checkpoint!r}.")


@dataclass(frozen=True)
class Options:
    design: DesignOptions
    imputing: ImputationOptions
    model: ModelOptions
    run: RunOptions


def gather(record: type[T], arguments: Mapping[str, Any]) -> T:
    """One of these records, with any that it holds, from the arguments that have their fields' names."""
    values = {}
    for field in fields(record):  # type: ignore[arg-type]
        if isinstance(field.type, type) and is_dataclass(field.type):
            values[field.name] = gather(field.type, arguments)
        else:
            values[field.name] = arguments[field.name]
    return record(**values)


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise unavailable(name, value, f"Give a whole number, {least} or more.")
    return int(value)
