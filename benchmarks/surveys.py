"""Stratified cluster samples with known truth: coverage and PIPs with and without the design, and its cost."""

import time

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import log_ndtr

from benchmarks.common import RUNS, quiet_fit, run_batch, run_cases, show
from tests.reference.survey import EXPOSURES, survey

DESIGN = {"weights": "weight", "strata": "stratum", "psu": "psu"}
SHORT = {"chains": 2, "warmup": 300, "draws": 200, "thin": 4, "subsets": 1}
REPLICATES, STRATA, FAMILIES = 50, (15, 60), ("gaussian", "binomial")
QUANTITIES = ["z1", "z2", "overall", "x"]
QUARTILE = 0.675  # of every exposure, whose median is 0


def sample(strata: int, family: str, seed: int) -> pd.DataFrame:
    data = survey(strata, seed=seed)
    return data if family == "gaussian" else data.assign(y=(data["y"] > 0) * 1)


def terms(z: np.ndarray) -> np.ndarray:
    """Enough polynomials in the two active exposures to hold the population's surface, on either scale."""
    a, b = np.tanh(z[:, 0] / 3) * 3, np.tanh(z[:, 1])
    return np.column_stack([a**i * b**j for i in range(6) for j in range(4) if i + j < 6])


def population(family: str) -> list[float]:
    """The coefficients of x and `terms`: the weighted fit to 3 million rows."""
    data = sample(50_000, family, seed=10**6)
    x, y, weights = (
        np.column_stack([data["x"], terms(data[EXPOSURES].to_numpy())]),
        data["y"].to_numpy(),
        data["weight"],
    )
    weights = weights.to_numpy() / weights.sum()
    root = np.linalg.inv(np.linalg.cholesky(x.T @ (weights[:, None] * x))).T
    x = x @ root
    if family == "gaussian":
        return (root @ (weights * y @ x)).tolist()

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        signed = (2 * y - 1) * (x @ beta)
        log_risk = log_ndtr(signed)
        slope = np.exp(-(signed**2) / 2 - log_risk) / np.sqrt(2 * np.pi)
        return -weights @ log_risk, -(weights * slope * (2 * y - 1)) @ x

    return (root @ minimize(loss, np.zeros(len(root)), jac=True).x).tolist()


def replicate(strata: int, family: str, design: bool, seed: int, priors: str = "bkmr") -> list[dict]:
    began, options = time.process_time(), SHORT | (DESIGN if design else {})
    fit = quiet_fit(sample(strata, family, seed), family=family, seed=seed, priors=priors, **options)
    found, pips = fit.diagnostics(), fit.pips()["pip"]
    shared = {
        "seconds": time.process_time() - began,
        "inert_pip": pips[["z3", "z4"]].mean(),
        "design_effect": found.get("design_effect", 1.0),
        "curve_warning": any("still hold a curve" in warning for warning in found["warnings"]),
        "restarts": found["restarts"],
    }
    moves = QUARTILE * np.vstack([np.eye(4)[:2], np.ones(4)])
    effects = fit.contrast(*(pd.DataFrame(sign * moves, columns=EXPOSURES) for sign in (1, -1)))
    table = pd.concat([effects, fit.summary().loc[["beta[x]"]]])[["estimate", "lower", "upper"]]
    return [{"quantity": name, **row, **shared} for name, row in zip(QUANTITIES, table.to_dict("records"), strict=True)]


def coverage() -> None:
    """Effects run between the population's quartiles, with the other exposures at their medians."""
    cases = [
        {"strata": strata, "family": family, "design": design, "seed": seed}
        for seed in range(REPLICATES)
        for strata in STRATA
        for family in FAMILIES
        for design in (True, False)
    ]
    cases += [case | {"priors": "flexible"} for case in cases if case["design"] and case["family"] == "gaussian"]
    runs = run_batch(replicate, cases, RUNS / "surveys.jsonl").fillna({"priors": "bkmr"})
    moves, truths = QUARTILE * np.vstack([np.eye(4)[:2], np.ones(4)]), {}
    for family in FAMILIES:
        slope, *surface = population(family)
        truths[family] = dict(zip(QUANTITIES, [*(terms(moves) - terms(-moves)) @ surface, slope], strict=True))
    truth = np.array([truths[family][name] for family, name in zip(runs["family"], runs["quantity"], strict=True)])
    runs["covers"], runs["bias"] = (runs["lower"] <= truth) & (truth <= runs["upper"]), runs["estimate"] - truth
    cells = ["priors", "design", "family", "strata"]
    show(pd.DataFrame(truths))
    show(runs.pivot_table("bias", cells, "quantity"))
    for by in (cells, cells[:2]):
        others = runs.groupby(by)[["inert_pip", "design_effect", "curve_warning", "restarts", "seconds"]].mean()
        show(runs.pivot_table("covers", by, "quantity").join(others))


def cost() -> None:
    """Default chains, both unsplit, in CPU seconds once compiled."""
    rows = []
    for family in FAMILIES:
        data = sample(60, family, seed=0)
        for design in (True, False) * 2:
            began = time.process_time()
            quiet_fit(data, family=family, subsets=1, **(DESIGN if design else {}))
            rows.append({"family": family, "design": design, "seconds": time.process_time() - began})
    table = pd.DataFrame(rows).pivot_table("seconds", "family", "design", "last")
    show(table.assign(ratio=table[True] / table[False]))


if __name__ == "__main__":
    run_cases(__doc__, coverage, cost)
