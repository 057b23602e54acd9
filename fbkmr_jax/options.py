"""The options of a fit that concern how it is computed."""

import os
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from fbkmr_jax.choices import COMBINATIONS, PRECISIONS, SOLVERS
from fbkmr_jax.errors import DataError, check_choice, check_switch, unavailable
from fbkmr_jax.messages import option

DEFAULT_MAX_RANK = 1536


@dataclass(frozen=True)
class RunOptions:
    """See `fit` for their meaning."""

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
        check_choice("solver", self.solver, SOLVERS)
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
        if self.max_rank is not None and self.solver == "dense":
            raise DataError(f"{option('max_rank')} does not apply to {option(solver='dense')}. Leave one of them out.")
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise DataError(f"checkpoint must be the path of a folder, not {self.checkpoint!r}.")


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise unavailable(name, value, f"Give a whole number, {least} or more.")
    return int(value)
