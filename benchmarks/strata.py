"""Matched sets, daily series and stratified Cox.

    python -m benchmarks.strata coverage   # 100 studies of 300 pairs, whose matching confounds the exposures
    python -m benchmarks.strata size       # time and memory up to 100,000 sets of four, beside an unmatched fit
    python -m benchmarks.strata infert     # beside clogit, on R's own example; needs R
    python -m benchmarks.strata london FILE   # ozone and deaths, from londondataset2002_2006.dta; needs R

The first two resume from their logs in benchmarks/runs.
"""

import argparse
import io
import subprocess
import warnings

import numpy as np
import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import RUNS, in_new_process, quiet_fit, run_batch, show, watched_memory

LOGIT = {"family": "binomial", "link": "logit"}
SLOPES, OF_X = np.array([0.5, -0.3, 0, 0]), 0.4
SIZES = ((100_000, False), (100_000, True), (25_000, True), (50_000, True))


def matched_study(sets: int, size: int, seed: int, strength: float = 1.0) -> pd.DataFrame:
    """One case in each set. What a set was matched on raises every exposure, and is half of its variance."""
    rng, codes = np.random.default_rng(seed), np.repeat(np.arange(sets), size)
    columns = (rng.standard_normal(sets)[codes, None] + rng.standard_normal((len(codes), len(SLOPES) + 1))) / 2**0.5
    utility = (columns @ np.append(strength * SLOPES, OF_X) + rng.gumbel(size=len(codes))).reshape(sets, size)
    data = pd.DataFrame(columns, columns=[*(f"z{j + 1}" for j in range(len(SLOPES))), "x"])
    return data.assign(set=codes, y=1 * (utility == utility.max(1, keepdims=True)).ravel())


def replicate(seed: int) -> list[dict]:
    data = matched_study(300, 2, seed, strength=2)
    fit = quiet_fit(data, "x + strata(set)", seed=seed, chains=2, **LOGIT)
    effects, pips = fit.single_exposure_effects(others=0.5), fit.pips()["pip"].to_numpy()
    truths = [*(2 * SLOPES * (effects["to_value"] - effects["from_value"])), OF_X]
    table = pd.concat([effects.set_index("exposure"), fit.summary().loc[["beta[x]"]]])
    return [
        {"effect": name, "truth": truth, "estimate": row["estimate"], "sd": row["sd"], "pip": pip}
        | {
            "covered": float(row["lower"] <= truth <= row["upper"]),
            "warned": float(bool(fit.diagnostics()["warnings"])),
        }
        for (name, row), truth, pip in zip(table.iterrows(), truths, [*pips, np.nan], strict=True)
    ]


def coverage(seeds: int) -> None:
    found = run_batch(replicate, [{"seed": seed} for seed in range(1, seeds + 1)], RUNS / "strata_coverage.log")
    show(found.drop(columns="seed").groupby("effect").mean())


def timed(sets: int, matched: bool) -> dict:
    data = matched_study(sets, 4, 1, strength=0.2)
    with watched_memory() as seen:
        fit = quiet_fit(data, "x + strata(set)" if matched else "x", **LOGIT)
    found, effect = fit.diagnostics(), fit.single_exposure_effects(others=0.5).iloc[0]
    return {
        "seconds": found["timings"]["total"],
        "gigabytes": max(seen),
        "ess": found["min_ess_bulk"],
        "warnings": len(found["warnings"]),
        "slope": effect["estimate"] / (effect["to_value"] - effect["from_value"]),
    }


def size(count: int) -> None:
    """Each in a new process, with every core."""
    log = RUNS / "strata_size.csv"
    log.parent.mkdir(exist_ok=True)
    done = pd.read_csv(log).to_dict("records") if log.exists() else []
    for sets, matched in SIZES[len(done) : count]:
        done.append({"sets": sets, "matched": matched} | in_new_process(timed, sets, matched))
        pd.DataFrame(done).to_csv(log, index=False)
    show(pd.DataFrame(done))


def _from_r(table: str, data: pd.DataFrame | None = None) -> pd.DataFrame:
    given = "" if data is None else data.to_csv()
    code = "library(survival);" + (given and "d <- read.csv(file('stdin'));") + f"write.csv({table})"
    done = subprocess.run(["Rscript", "-e", code], input=given, capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(done.stdout), index_col=0)


def infert() -> None:
    data, formula = _from_r("infert").rename(columns={"case": "y"}), "spontaneous + induced + strata(stratum)"
    data[["z1", "z2"]] = np.random.default_rng(1).standard_normal((len(data), 2))
    fit = quiet_fit(data, formula, **LOGIT)
    theirs = _from_r(f"coef(summary(clogit(case ~ {formula}, infert)))")[["coef", "se(coef)"]]
    show(fit.summary().iloc[:2, [0, 1, 4]].set_axis(theirs.index).join(theirs))
    show(fit.pips())


def london(path: str) -> None:
    """The percentage more deaths for 10 units of ozone: over each stretch, and between its quartiles."""
    data = pd.read_stata(path).dropna(subset=["ozone", "temperature", "numdeaths"])
    data["set"] = data["date"].dt.strftime("%Y-%m-%a")
    linear = "glm(numdeaths ~ I(ozone / 10) + temperature + set, poisson, d)"
    show(100 * np.expm1(_from_r(f"cbind(coef(m <- {linear}), confint.default(m))[2:3, ]", data)))
    cuts = data["ozone"].quantile([0.01, 0.25, 0.5, 0.75, 0.9, 0.99]).to_numpy()
    spans, rows = [(1, 3), (0, 5), (0, 1), (1, 2), (2, 3), (3, 4), (4, 5)], {}
    models = {
        "straight temperature": ("temperature", {}),
        "that, with psu": ("temperature", {"psu": "set"}),
        "smooth temperature, with psu": ("s(temperature)", {"psu": "set"}),
    }
    for name, (temperature, options) in models.items():
        formula = f"{temperature} + strata(date.dt.year, date.dt.month, date.dt.dayofweek)"
        fit = fb.fit(
            data, "numdeaths", ["ozone"], formula, family="poisson", selection=False, progress=False, **options
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fb.FitWarning)
            h, at_rows = fit.h_draws(pd.DataFrame({"ozone": cuts})), fit.h_draws(data)
        slopes = {f"{cuts[a]:.0f} to {cuts[b]:.0f}": (h[:, b] - h[:, a]) / (cuts[b] - cuts[a]) for a, b in spans}
        # What the linear model estimates: the curve's slope within the strata, beside the temperature's.
        x = data[["ozone", "temperature"]] - data.groupby("set")[["ozone", "temperature"]].transform("mean")
        slopes["nearest line"] = np.linalg.lstsq(x.to_numpy(float), at_rows.T)[0][0]
        rows |= {
            (name, span): np.quantile(100 * np.expm1(10 * own), [0.5, 0.025, 0.975]) for span, own in slopes.items()
        }
    show(pd.DataFrame(rows, ["percent", "lower", "upper"]).T)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["coverage", "size", "infert", "london"])
    parser.add_argument("file", nargs="?")
    parser.add_argument("--count", type=int, help="The first so many studies or sizes.")
    asked = parser.parse_args()
    {
        "coverage": lambda: coverage(asked.count or 100),
        "size": lambda: size(asked.count or len(SIZES)),
        "infert": infert,
        "london": lambda: london(asked.file),
    }[asked.part]()
