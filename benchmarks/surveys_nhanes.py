"""NHANES with its design, against R's survey package, which must be installed. The models differ only in h.

The argument is a CSV file of NHANES adults (National Center for Health Statistics) with the columns stratum, psu,
weight, age, sex, race, income, sbp, months, died, lead, cadmium, mercury and cotinine.
"""

import argparse
import io
import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd

import fbkmr_jax as fb
from benchmarks.common import show

EXPOSURES = ["lead", "cadmium", "mercury", "cotinine"]
COVARIATES = ["age", "male", "black", "mexican", "income"]
OUTCOMES = {"gaussian": {"outcome": "sbp"}, "cox": {"outcome": "died", "time": "months"}}
# For each case: its family, its rows and its covariates. The second empties many PSUs.
CASES = {
    "gaussian": ("gaussian", "age > 0", COVARIATES),
    "subpopulation": ("gaussian", "mexican == 1 and age >= 50", ["age", "male", "income"]),
    "cox": ("cox", "age > 0", COVARIATES),
}


def in_r(data: pd.DataFrame, family: str, covariates: list[str]) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        script = Path(__file__).parent / "peer_chains" / "survey_fit.R"
        command = ["Rscript", str(script), str(path), family, ",".join(covariates), ",".join(EXPOSURES)]
        return pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)), index_col="term")


def compare(data: pd.DataFrame, family: str, rows: str, covariates: list[str]) -> None:
    used = [*OUTCOMES[family].values(), *EXPOSURES, *covariates]
    data = data.assign(fitted=(data.eval(rows) & data[used].notna().all(axis=1) & (data["weight"] > 0)) * 1)
    began = time.process_time()
    fit = fb.fit(
        data, exposures=EXPOSURES, covariates=covariates, family=family, log=True, weights="weight", strata="stratum",
        psu="psu", subpopulation="fitted", progress=False, **OUTCOMES[family],
    )  # fmt: skip
    found, keys = fit.diagnostics(), ("rows", "psus", "degrees_of_freedom", "design_effect", "rank", "converged")
    print(family, rows, {key: found[key] for key in keys}, f"{time.process_time() - began:.0f} CPU seconds")
    table = fit.summary().rename(lambda name: name.removeprefix("beta[").removesuffix("]"))[["estimate", "sd"]]
    table = in_r(data[[*used, "stratum", "psu", "weight", "fitted"]], family, covariates).join(table)
    show(table.eval("ses_apart = (estimate - r_estimate) / r_se").eval("sd_ratio = sd / r_se"))
    show(fit.single_exposure_effects(others=0.5).set_index("exposure")[["estimate", "sd"]].join(fit.pips()["pip"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    adults = pd.read_csv(arguments.file)
    adults["male"] = (adults["sex"] == "male") * 1
    adults["black"], adults["mexican"] = ((adults["race"] == race) * 1 for race in ("black", "mexican american"))
    for case in arguments.cases:
        compare(adults, *CASES[case])
