"""Tables of the parameters, the PIPs and the subsets."""

import numpy as np
import pandas as pd

from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.estimates import COLUMNS, between_share, summarise, tails


def summary(contents: Contents, level: float) -> pd.DataFrame:
    record, mixing = contents.record, contents.record.mixing
    draws = record.draws.columns().reshape(-1, len(record.parameters))
    values = np.vstack([summarise(draws, level), mixing.mcse, mixing.ess_bulk, mixing.r_hat]).T
    heads, of_r = (
        [*COLUMNS, "mcse", "ess_bulk", "r_hat"],
        [j for j, row in enumerate(record.parameters) if row.name == "r"],
    )
    for j in of_r:
        values[j, :5] = _summarise_r(draws[:, j], mixing.ess_bulk[j], level)
    if record.imputations > 1:
        draws[:, of_r] = pd.DataFrame(draws[:, of_r]).rank()  # r has no variance
        values, heads = np.column_stack([values, between_share(draws, record.imputations)]), [*heads, "between"]
    values[: len(record.identified)][~record.identified] = np.nan
    table = pd.DataFrame(values, pd.Index([row.title for row in record.parameters], name="parameter"), heads)
    return table if contents.family.has_variance else table.drop("sigma2")


def _summarise_r(draws: np.ndarray, ess: float, level: float) -> np.ndarray:
    """r has no finite mean, so all of these come from its quantiles given inclusion."""
    included = draws[draws > 0]
    if len(included) < 2:
        return np.array([included[0] if len(included) else np.nan, *[np.nan] * 4])
    margin = min(0.5, 0.5 / np.sqrt(np.nan_to_num(ess, nan=1.0) * len(included) / len(draws)))
    median, first, third, below, above = np.quantile(included, [0.5, 0.25, 0.75, 0.5 - margin, 0.5 + margin])
    return np.array([median, (third - first) / 1.349, *np.quantile(included, tails(level)), (above - below) / 2])


def pips(contents: Contents) -> pd.DataFrame:
    record, inclusion = contents.record, contents.record.inclusion
    table = pd.DataFrame(
        {"pip": inclusion.pip, "mcse": inclusion.mcse, "prior": record.prior_inclusion},
        pd.Index(contents.coding.kernel_columns, name="exposure"),
    )
    if record.group_labels is not None:
        table["group"], table["group_pip"] = record.group_labels, inclusion.group_pip
        table["conditional_pip"] = (table["pip"] / table["group_pip"]).fillna(0.0)
    if len(record.subsets.labels) > 1:
        table["subset_sd"] = record.subsets.draws.included.mean((1, 2)).std(0, ddof=1)
    return table


def subsets(contents: Contents) -> pd.DataFrame:
    record = contents.record.subsets
    names = ("rows", "weight", "distance", "r_hat", "ess_bulk", "median_weight", "rank", "compression_error")
    table = pd.DataFrame({name: getattr(record, name) for name in names}, pd.Index(record.labels, name="subset"))
    return table.assign(dropped=record.weight == 0)
