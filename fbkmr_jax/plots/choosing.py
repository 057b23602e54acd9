"""Which exposures, pairs and rows a figure shows when there are too many, and in what order."""

from itertools import combinations

import numpy as np
import pandas as pd

from fbkmr_jax.results import prediction
from fbkmr_jax.results.contents import Contents

LEADING_EXPOSURES = 4
SAMPLED_ROWS = 3000
RESIDUAL_DRAWS = 256  # their mean is within a sixteenth of a posterior sd of all the draws', which no figure could show


def leading_exposures(contents: Contents, count: int) -> list[int]:
    """The positions of the exposures with the highest PIPs, in the fit's order. The larger r breaks a tie."""
    order = np.lexsort((-(r := np.median(contents.record.draws.r, (0, 1))), -contents.record.inclusion.pip[: len(r)]))
    return sorted(order[order < len(contents.coding.exposures)][:count].tolist())


def leading_by(contents: Contents) -> str:
    """What the leading exposures have, in words."""
    return "the highest PIPs" if contents.selects else "the largest r"


def leading_pairs(contents: Contents) -> tuple[list[tuple[str, str]], str]:
    """The pairs among the few leading exposures, and a note that says so if any pair is left out."""
    names = contents.coding.exposures
    chosen = [names[j] for j in leading_exposures(contents, LEADING_EXPOSURES)]
    note = f"Pairs among the {len(chosen)} of {len(names)} exposures with {leading_by(contents)}."
    return list(combinations(chosen, 2)), note if len(chosen) < len(names) else ""


def sampled_rows(contents: Contents, count: int) -> np.ndarray:
    """The positions of at most `count` rows, at random but the same each time."""
    total = len(contents.rows.outcome)
    return np.sort(np.random.default_rng(0).choice(total, min(count, total), replace=False))


def sampled_residuals(contents: Contents, count: int) -> pd.DataFrame:
    """Those of `sampled_rows`, for a figure."""
    return prediction.residuals(contents.with_draws(RESIDUAL_DRAWS), sampled_rows(contents, count))


def ranked(pips: pd.DataFrame) -> pd.DataFrame:
    """`Fit.pips` from the highest down, with each group's members together."""
    if "group" not in pips:
        return pips.sort_values("pip", ascending=False, kind="stable")
    return pips.sort_values(["group_pip", "group", "pip"], ascending=[False, True, False])
