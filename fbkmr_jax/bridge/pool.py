"""The draws that one of R's fits holds: those of one fit or of several, of one chain, or of the rows that are left."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fbkmr_jax as fb


class Pool(NamedTuple):
    """Fits of one model to the same rows."""

    fits: list["fb.Fit"]
    chosen: list[int] | None = None  # positions among their draws laid end to end; None for all

    def h_draws(self, profiles: pd.DataFrame) -> np.ndarray:
        h = np.vstack([fit.h_draws(profiles) for fit in self.fits])
        return h if self.chosen is None else h[self.chosen]


@contextmanager
def unwarned() -> Iterator[None]:
    """For profiles that are of our making, and not the user's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FitWarning)
        yield


def effects(pool: Pool, name: str, keywords: dict[str, Any]) -> pd.DataFrame:
    """One of a fit's three effect tables, with the pool's `estimate` and `sd`."""
    fit = pool.fits[0]
    table = getattr(fit, name)(**keywords)
    if len(pool.fits) > 1 or pool.chosen is not None:
        with unwarned():
            draws = _CONTRASTS[name](pool, table, keywords)
        blank = table["estimate"].isna()
        table = table.assign(estimate=draws.mean(0), sd=draws.std(0, ddof=1))
        table.loc[blank, ["estimate", "sd"]] = np.nan
    return table.drop(columns=["lower", "upper", "mcse"])


def _at_quantiles(pool: Pool, quantiles: Any) -> pd.DataFrame:
    table = pool.fits[0].overall_effect(list(quantiles))
    return table.filter(regex=r"^value\[").rename(columns=lambda label: label[len("value[") : -1])


def _overall(pool: Pool, table: pd.DataFrame, keywords: dict[str, Any]) -> np.ndarray:
    h = pool.h_draws(_at_quantiles(pool, [keywords["reference"], *table["quantile"]]))
    return h[:, 1:] - h[:, :1]


def _moves(pool: Pool, table: pd.DataFrame, held: pd.DataFrame) -> np.ndarray:
    """Draws of each row's move of one exposure, from the same row of `held` or from its only row."""
    moving = table["exposure"].to_numpy()[:, None] == held.columns.to_numpy()
    before, after = (
        pool.h_draws(pd.DataFrame(np.where(moving, table[[end]], held), columns=held.columns))
        for end in ("from_value", "to_value")
    )
    return after - before


def _single(pool: Pool, table: pd.DataFrame, keywords: dict[str, Any]) -> np.ndarray:
    return _moves(pool, table, _at_quantiles(pool, table["others"]))


def _interactions(pool: Pool, table: pd.DataFrame, keywords: dict[str, Any]) -> np.ndarray:
    # The others move as each would alone, which for one with two values is from one to the other.
    moves = pool.fits[0].single_exposure_effects(change=keywords["others"], others=0.5)
    held = moves.set_index("exposure")[["from_value", "to_value"]].T
    return _moves(pool, table, held.iloc[[1]]) - _moves(pool, table, held.iloc[[0]])


_CONTRASTS = {"overall_effect": _overall, "single_exposure_effects": _single, "interaction_effects": _interactions}
