"""Effect modifiers, imputations, detection limits and mediation, on simulated data with known answers."""

import time
import warnings

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import RUNS, quiet_fit, run_batch, run_cases, show

ROWS = 300
QUARTILE = 0.6745
# Short chains of fixed lengths, for one fit and for each of ten imputations.
LENGTHS = {"chains": 1, "warmup": 400, "draws": 400, "thin": 4}
IMPUTED_LENGTHS = {"chains": 1, "warmup": 150, "draws": 60, "thin": 4}


def exposures(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """Three standard normal exposures, correlated at 0.4, and a covariate."""
    z = np.sqrt(0.4) * rng.standard_normal((rows, 1)) + np.sqrt(0.6) * rng.standard_normal((rows, 3))
    return pd.DataFrame(z, columns=["z1", "z2", "z3"]).assign(x=rng.standard_normal(rows))


def scored(row: pd.Series, truth: float) -> dict:
    return {"error": row["estimate"] - truth, "sd": row["sd"], "covered": float(row["lower"] <= truth <= row["upper"])}


def scores(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    return table.groupby(by, sort=False).agg(
        replicates=("error", "size"),
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        sd_of_errors=("error", "std"),
        mean_sd=("sd", "mean"),
        coverage=("covered", "mean"),
    )


def modifier_replicate(seed: int) -> list[dict]:
    rng = np.random.default_rng((1, seed))
    data = exposures(rng, ROWS).assign(sex=rng.choice(["f", "m"], ROWS))
    data["y"] = 0.6 * data.z1 + 0.4 * np.tanh(2 * data.z2) + data.x + (data.sex == "m") + rng.standard_normal(ROWS)
    return [{"pip": quiet_fit(data, modifier="sex", seed=seed, **LENGTHS).pips().loc["sex", "pip"]}]


def modifier() -> None:
    """The modifier's PIP, whose prior is 0.5, when the levels differ by a constant."""
    table = run_batch(modifier_replicate, [{"seed": seed} for seed in range(20)], RUNS / "modifier.jsonl")
    show(table[["pip"]].agg(["size", "mean", "sem", "max"]))


def imputation_time() -> None:
    """Ten imputations against one default fit, both with their programs compiled."""
    rng, data = np.random.default_rng(0), fb.simulate(1000, seed=1)
    gaps = rng.random((len(data), 2)) < 0.15
    noisy = [
        data.assign(z1=data.z1 + 0.3 * gaps[:, 0] * a, x=data.x + 0.3 * gaps[:, 1] * b).assign(imputation=k + 1)
        for k, (a, b) in enumerate(rng.standard_normal((10, 2, len(data))))
    ]
    cases = {"one fit": (noisy[0], {}), "ten imputations": (pd.concat(noisy), {"imputation": "imputation"})}
    rows = []
    for seed in range(3):
        for name, (table, options) in cases.items():
            began = time.perf_counter(), time.process_time()
            found = quiet_fit(table, seed=seed, **options).diagnostics()
            seconds = {"seconds": time.perf_counter() - began[0], "cpu_seconds": time.process_time() - began[1]}
            rows.append({"seed": seed, "case": name, **seconds, "ess": found["min_ess_bulk"]})
    table = pd.DataFrame(rows).query("seed > 0").drop(columns="seed").groupby("case").mean()
    table.loc["ratio"] = table.loc["ten imputations"] / table.loc["one fit"]
    show(table)


def detection_replicate(shape: str, seed: int) -> list[dict]:
    rng = np.random.default_rng((2, seed))
    data, curve = exposures(rng, ROWS), {"straight": lambda u: 0.5 * u, "curved": lambda u: 0.3 * (u + 0.5) ** 2}[shape]
    data["y"] = curve(data.z1) + 0.4 * data.z2 + data.x + rng.standard_normal(ROWS)
    data[["z1", "z2", "z3"]] = np.exp(data[["z1", "z2", "z3"]])
    limit = np.exp(-0.2533)  # the 40th percentile
    below = data.z1 < limit
    flagged = data.assign(z1=data.z1.mask(below), below=below)
    fits = {
        "uncensored": (data, {}),
        "limit / sqrt(2)": (data.assign(z1=data.z1.mask(below, limit / np.sqrt(2))), {}),
        "below_limit": (flagged, {"below_limit": {"z1": ("below", limit)}, **IMPUTED_LENGTHS}),
    }
    # The population's quartiles, so that every method is asked the same question.
    high, low = ({"z1": np.exp(u), "z2": 1.0, "z3": 1.0} for u in (QUARTILE, -QUARTILE))
    truth, rows = curve(QUARTILE) - curve(-QUARTILE), []
    for method, (table, options) in fits.items():
        fit = quiet_fit(table, log=True, seed=seed, **(options or LENGTHS))
        rows.append({"method": method, "truth": truth, **scored(fit.contrast(high, low).iloc[0], truth)})
    return rows


def detection() -> None:
    """An exposure's effect between its quartiles, with 40% of it under a detection limit."""
    cases = [{"shape": shape, "seed": seed} for shape in ("straight", "curved") for seed in range(40)]
    show(scores(run_batch(detection_replicate, cases, RUNS / "detection.jsonl"), ["shape", "truth", "method"]))


def mediation_data(rng: np.random.Generator, rows: int, interaction: float) -> pd.DataFrame:
    data = exposures(rng, rows)
    data["m"] = 0.6 * data.z1 + 0.3 * data.z2 + 0.5 * data.x + 0.8 * rng.standard_normal(rows)
    data["y"] = 0.4 * data.z1 + (0.5 + interaction * data.z1) * data.m + 0.5 * data.x + rng.standard_normal(rows)
    return data


def mediation_truth(data: pd.DataFrame, interaction: float) -> dict[str, float]:
    """Between the sample's quartiles, and over its covariates."""
    before, after = (data[["z1", "z2"]].quantile(quantile) for quantile in (0.25, 0.75))
    start, end = (0.6 * at.z1 + 0.3 * at.z2 + 0.5 * data.x.mean() for at in (before, after))
    direct, indirect = (0.4 + interaction * start) * (after - before).z1, (0.5 + interaction * after.z1) * (end - start)
    controlled = (0.4 + interaction * data.m.median()) * (after - before).z1
    return {"direct": direct, "indirect": indirect, "total": direct + indirect, "controlled_direct": controlled}


def mediation_replicate(interaction: float, seed: int) -> list[dict]:
    data = mediation_data(np.random.default_rng((3, seed, int(10 * interaction))), ROWS, interaction)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FitWarning)
        fitted = fb.mediate(data, "y", ["z1", "z2", "z3"], ["x"], mediator="m", seed=seed, progress=False, **LENGTHS)
    table = fitted.effects()
    return [{"effect": k, **scored(table.loc[k], truth)} for k, truth in mediation_truth(data, interaction).items()]


def mediation() -> None:
    """Direct and indirect effects, without and with an interaction of an exposure and the mediator."""
    cases = [{"interaction": interaction, "seed": seed} for seed in range(30) for interaction in (0.0, 0.3)]
    table = run_batch(mediation_replicate, cases, RUNS / "mediation.jsonl")
    show(scores(table, ["interaction", "effect"]))
    print(f"Direct and indirect together cover {table[table.effect.isin(['direct', 'indirect'])].covered.mean():.3f}")


if __name__ == "__main__":
    run_cases(__doc__, mediation, modifier, detection, imputation_time)
