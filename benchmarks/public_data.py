"""Fits of public data sets, which are not part of the project: give the folder that holds them.

telomere.csv is the NHANES 2001-2002 sample of Mitro et al. (2016) as Gibson et al. (2019) prepared it, with its
posterior by direct integration in telomere_posterior.json. niehs1.csv is the first simulated set of the NIEHS 2015
mixtures workshop. metals_bp.csv.gz and nhanes_2003_2018.csv.gz are from NHANES (US National Center for Health
Statistics). metals.RData is the well-water sample of R's qgcomp (Keil et al.), and exposome.RData is that of ISGlobal's
Exposome Data Challenge 2021, from the HELIX study. The fits ignore the survey's weights, so they are tests and not
findings.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import show

METALS, COVARIATES = ["lead", "cadmium", "mercury", "cotinine"], ["age", "sex", "race", "bmi"]
GROUPS = {
    "pcbs": [f"PCB{number}" for number in (74, 99, 138, 153, 170, 180, 187, 194)],
    "dioxin_like": ["PCB118", "Dioxin1", "Dioxin2", "Dioxin3", "Furan1", "Furan2", "Furan3", "Furan4"],
    "non_ortho": ["PCB126", "PCB169"],
}


def timed(title: str, *arguments: Any, **options: Any) -> "fb.Fit":
    began = time.perf_counter()
    fit = fb.fit(*arguments, progress=False, **options)
    found = fit.diagnostics()
    print(
        f"{title}: {found['rows']:,} rows, {time.perf_counter() - began:.0f} s, {found['solver']} {found['rank']}, "
        f"compression error {found['compression_error']:.3f}, R-hat {found['max_r_hat']:.3f}, "
        f"{len(found['warnings'])} warnings",
        flush=True,
    )
    return fit


def show_effects(fit: "fb.Fit") -> None:
    show(fit.single_exposure_effects(others=0.5).set_index("exposure")[["estimate", "sd"]].join(fit.pips()["pip"]))


def telomere(folder: Path) -> None:
    data, known = pd.read_csv(folder / "telomere.csv"), json.loads((folder / "telomere_posterior.json").read_text())
    outcome, *names = data.columns
    for seed in range(5):
        options = {"groups": GROUPS, "standardize": False, "intercept": False, "seed": seed}
        pips = timed(f"telomere, seed {seed}", data, outcome, names[:18], names[18:], **options).pips()
        group = (pips["group_pip"] - pips["group"].map(known["group_pip"])).abs().max()
        conditional = (pips["conditional_pip"] - pd.Series(known["conditional_pip"])).abs().max()
        print(f"  largest error of a group PIP {group:.3f}, and of a conditional PIP {conditional:.3f}")


def niehs(folder: Path) -> None:
    fit = timed("niehs1", folder / "niehs1.csv", "Y", [f"X{j}" for j in range(1, 8)], ["Z"])
    show_effects(fit)
    show(fit.overall_effect([0.25, 0.75]).iloc[:, :3])


def metals(folder: Path, log: bool = True) -> None:
    show_effects(timed(f"blood pressure, log={log}", folder / "metals_bp.csv.gz", "sbp", METALS, COVARIATES, log=log))


def hypertension(folder: Path) -> None:
    options = {"family": "binomial", "log": True, "missing": "drop"}
    show_effects(timed("hypertension", folder / "metals_bp.csv.gz", "hypertension", METALS, COVARIATES, **options))


def repeated(folder: Path) -> None:
    exposures, covariates = ["LBXBPB", "LBXBCD", "LBXTHG", "LBXCOT"], ["RIDAGEYR", "RIAGENDR", "BMXBMI"]
    data = pd.read_csv(folder / "nhanes_2003_2018.csv.gz")
    data = data.melt(["SEQN", *exposures, *covariates], [f"BPXSY{k}" for k in range(1, 5)], value_name="sbp").dropna()
    fit = timed("repeated blood pressures", data, "sbp", exposures, covariates, subject="SEQN", log=True)
    show(fit.summary().loc[["sigma2", "lambda_subject"]])
    show_effects(fit)


CASES = {case.__name__: case for case in (telomere, niehs, metals, hypertension, repeated)}
CASES["unlogged"] = lambda folder: metals(folder, log=False)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="+", choices=CASES)
    options = parser.parse_args()
    for name in options.cases:
        CASES[name](options.folder)
