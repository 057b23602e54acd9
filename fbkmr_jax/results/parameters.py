"""Tables of the parameters, the PIPs and the subsets."""

import numpy as np
import pandas as pd

from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.estimates import COLUMNS, between_share, summarise, summarise_effect, tails


def summary(contents: Contents, level: float) -> pd.DataFrame:
    coding, record = contents.coding, contents.record
    betas, rs = [f"beta[{name}]" for name in coding.covariates], [f"r[{name}]" for name in coding.exposures]
    columns = record.draws.columns()
    draws = columns.reshape(-1, columns.shape[-1])
    values = np.vstack([summarise(draws, level), record.mixing.mcse, record.mixing.ess_bulk, record.mixing.r_hat]).T
    family = contents.family
    for row in range(len(betas) + 3, len(betas) + 3 + len(rs)):
        values[row, :5] = _summarise_r(draws[:, row], record.mixing.ess_bulk[row], level)
    heads, spread = [*COLUMNS, "mcse", "ess_bulk", "r_hat"], draws.copy()
    if coding.modifier is not None:
        row, rs = len(betas) + 3 + len(rs), [*rs, f"rho[{coding.modifier}]"]
        spread[:, row] = np.exp(-draws[:, row])
        values[row, :5] = summarise_effect(spread[:, [row]], level, record, median=False)[:5, 0]
    if record.imputations > 1:
        of_r = slice(len(betas) + 3, len(betas) + 3 + len(coding.exposures))
        spread[:, of_r] = pd.DataFrame(draws[:, of_r]).rank()  # r has no variance
        values, heads = np.column_stack([values, between_share(spread, record.imputations)]), [*heads, "between"]
    values[: len(betas)][~record.identified] = np.nan
    index = pd.Index([*betas, "sigma2", "lambda", "lambda_subject", *rs, *family.parameters], name="parameter")
    absent = [] if family.has_variance else ["sigma2"]
    if coding.subject is None:
        absent.append("lambda_subject")
    return pd.DataFrame(values, index, heads).drop(absent)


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
        table["subset_sd"] = record.subsets.draws.eta.mean((1, 2)).std(0, ddof=1)
    return table


def subsets(contents: Contents) -> pd.DataFrame:
    record = contents.record.subsets
    names = ("rows", "weight", "distance", "r_hat", "ess_bulk", "median_weight", "rank", "compression_error")
    table = pd.DataFrame({name: getattr(record, name) for name in names}, pd.Index(record.labels, name="subset"))
    return table.assign(dropped=record.weight == 0)
