"""Diagnostics of chains, under the names that bkmrhat's table has from rstan."""

import warnings

import numpy as np
import pandas as pd

TAILS = (0.05, 0.95)


def diagnose(chains: list[np.ndarray], quantiles: list[float]) -> pd.DataFrame:
    """A row for each column of the chains, which are (draws, parameters) and of one length."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's news, and its 0 / 0 for a parameter that never moves
        return pd.DataFrame([_describe(values, quantiles) for values in np.moveaxis(np.array(chains), -1, 0)])


def _describe(values: np.ndarray, quantiles: list[float]) -> dict[str, float]:
    import arviz as az

    # ArviZ has no R-hat for one chain.
    compared = values if len(values) > 1 else values[0, : values.size // 2 * 2].reshape(2, -1)
    found = {
        "mean": values.mean(),
        "se_mean": az.mcse(values, method="mean"),
        "sd": values.std(ddof=1),
        **{f"{100 * q:g}%": np.quantile(values, q) for q in quantiles},
        "n_eff": np.round(az.ess(values, method="mean")),
        "Rhat": az.rhat(compared),
        "valid": np.isfinite(values).all(),
        **{f"Q{100 * q:g}": np.quantile(values, q) for q in sorted((*TAILS, 0.5))},
        **{f"MCSE_Q{100 * q:g}": az.mcse(values, method="quantile", prob=q) for q in quantiles},
        "MCSE_SD": az.mcse(values, method="sd"),
        "Bulk_ESS": np.round(az.ess(values, method="bulk")),
        "Tail_ESS": np.round(np.min([az.ess(values, method="quantile", prob=q) for q in TAILS])),
    }
    return {name: np.asarray(value, float).item() for name, value in found.items()}
