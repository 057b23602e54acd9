"""Scenarios and the pairs' interactions, against known answers, and what they cost."""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import fbkmr_jax as fb
from benchmarks.common import RUNS, quiet_fit, run_batch, run_cases, show
from benchmarks.surveys import DESIGN, SHORT
from fbkmr_jax.simulation import true_h
from tests.reference import survey

REPLICATES, ROWS, HORIZON, BIRTHS = 100, 500, 5, 60_000
MODELS = {
    "continuous": {},
    "logit": {"family": "binomial", "link": "logit"},
    "cox": {"family": "cox", "time": "time"},
    "survey": DESIGN,
}
CHANGES = {"cap": {"z1": "minimum(z1, 0.5)"}, "shift": {"z1": "z1 - 0.5", "z2": "z2 - 0.5"}}


def changed(data: pd.DataFrame, name: str) -> pd.DataFrame:
    if name == "cap":
        return data.assign(z1=data["z1"].clip(upper=0.5))
    return data.assign(z1=data["z1"] - 0.5, z2=data["z2"] - 0.5)


def true_difference(model: str, data: pd.DataFrame, name: str) -> float:
    """That of these rows; for the survey, that of its population."""
    if model == "survey":
        people = survey.survey(5000, seed=10**6)
        before, after = (survey.true_h(rows[survey.EXPOSURES].to_numpy()) for rows in (people, changed(people, name)))
        return (after - before).mean()
    change = true_h(changed(data, name)) - true_h(data)
    mean = {"continuous": lambda eta: eta, "logit": expit, "cox": lambda eta: -np.expm1(-HORIZON * np.exp(eta))}[model]
    eta = data["h_true"] + 0.25 * data["x"]  # x's part cancels for a continuous outcome
    return (mean(eta + change) - mean(eta)).mean()


def replicate(model: str, seed: int) -> list[dict]:
    warnings.simplefilter("ignore", fb.FitWarning)
    data = survey.survey(seed=seed) if model == "survey" else fb.simulate(ROWS, seed=seed, **MODELS[model])
    fit, rows = quiet_fit(data, seed=seed, **SHORT, **MODELS[model]), []
    for name, change in CHANGES.items():
        found = fit.scenario(change, time=HORIZON if model == "cox" else None).loc["difference"]
        rows.append({"change": name, "truth": true_difference(model, data, name), **found})
    return rows


def coverage() -> None:
    cases = [{"model": model, "seed": seed} for model in MODELS for seed in range(REPLICATES)]
    runs = run_batch(replicate, cases, RUNS / "scenarios.jsonl")
    runs = runs.eval("covers = lower <= truth <= upper").eval("error = estimate - truth")
    cells = runs.groupby(["model", "change"], sort=False)
    show(cells[["covers", "truth", "error", "sd"]].mean().assign(sd_of_error=cells["error"].std()))


def births_pairs(seed: int) -> list[dict]:
    data = fb.simulate(BIRTHS, seed=seed, design="births", shared=0, strength=(685_857 / BIRTHS) ** 0.5)
    return quiet_fit(data, "age + smokes", seed=seed, **SHORT).pair_effects().to_dict("records")


def pairs() -> None:
    """Births that hold a registry's evidence, in which only z1 and z3 interact."""
    runs = run_batch(births_pairs, [{"seed": seed} for seed in range(10)], RUNS / "pairs.jsonl")
    runs = runs.eval("flagged = lower > 0 or upper < 0").eval("interacts = exposure1 == 'z1' and exposure2 == 'z3'")
    show(runs.groupby("interacts")["flagged"].agg(["sum", "size", "mean"]))
    show(runs[runs["interacts"] | runs["flagged"]][["seed", "exposure1", "exposure2", "estimate", "sd", "both"]])


def cost() -> None:
    """Default fits. The memory is what the table allocates at its peak, in a second call."""
    jobs = {
        "40 exposures": (fb.simulate(1000, 40), lambda fit: fit.pair_effects()),
        "registry": (fb.simulate(685_857, design="registry"), lambda fit: fit.scenario(CHANGES["cap"])),
    }
    for name, (data, table) in jobs.items():
        times = [time.perf_counter()]
        fit = quiet_fit(data)
        times.append(time.perf_counter())
        table(fit)
        seconds = np.diff([*times, time.perf_counter()])
        tracemalloc.start()
        table(fit)
        peak = tracemalloc.get_traced_memory()[1] / 1e9
        print(f"{name}: fit {seconds[0]:.0f} s, table {seconds[1]:.1f} s and {peak:.2f} GB")
        tracemalloc.stop()


if __name__ == "__main__":
    run_cases(__doc__, coverage, pairs, cost)
