"""The analyses that are timed, on real data where there is any. `benchmarks.public_data` credits the files."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import fbkmr_jax as fb
from benchmarks.public_data import COVARIATES, GROUPS, METALS

REGISTRY = 685_857
WELL_WATER = [
    *("arsenic", "barium", "cadmium", "calcium", "chromium", "copper", "iron", "lead", "magnesium", "manganese"),
    *("mercury", "selenium", "silver", "sodium", "zinc"),
]


class Sources(NamedTuple):
    folder: Path
    registry: Path | None = None  # a Python file with registry(), in place of `fb.simulate`


class Job(NamedTuple):
    data: pd.DataFrame
    options: dict[str, Any]
    cores: int | None = None
    report: bool = False  # whether the report is written too, and timed apart
    long: bool = False  # compiling is a small part of it, so it is run only with an empty cache


def by_initial(data: pd.DataFrame, outcome: str, exposures: str, covariates: str) -> Job:
    names = {"exposures": list(data.filter(regex=exposures)), "covariates": list(data.filter(regex=covariates))}
    return Job(data, {"outcome": outcome, **names})


def everyday_job(folder: Path, cycle: int | None) -> Job:
    data = pd.read_csv(folder / "nhanes_adults.csv.gz")
    options = {"outcome": "bmi", "exposures": list(data.filter(regex="^u_(?!.*_below)")), "log": True}
    options |= {"covariates": "age + sex + race + income + log(creatinine)", "missing": "drop"}
    return Job(data if cycle is None else data[data["cycle"] == cycle], options)


def telomere(sources: Sources) -> Job:
    outcome, *names = data = pd.read_csv(sources.folder / "telomere.csv")
    options = {"outcome": outcome, "exposures": names[:18], "covariates": names[18:], "groups": GROUPS}
    return Job(data, options | {"standardize": False, "intercept": False})


def blood_metals(sources: Sources, **options: Any) -> Job:
    roles = {"outcome": "sbp", "exposures": METALS, "covariates": COVARIATES}
    return Job(pd.read_csv(sources.folder / "metals_bp.csv.gz"), roles | options, long=True)


def well_water(sources: Sources) -> Job:
    roles = {"outcome": "disease_state", "time": "disease_time", "exposures": WELL_WATER, "covariates": ["mage35"]}
    return Job(fb.read_table(sources.folder / "metals.RData"), roles | {"family": "cox"}, cores=1, long=True)


def exposome(sources: Sources) -> Job:
    """Child BMI on the postnatal chemicals, indoor air and green space: 54 exposures in 9 families."""
    path = sources.folder / "exposome.RData"
    book = fb.read_table(path, table="codebook").astype(str).query("period == 'Postnatal' and var_type == 'numeric'")
    chemical = (book["domain"] == "Chemicals") & book["variable_name"].str.endswith("_Log2")
    book = book[chemical | book["family"].isin(["Indoor air", "Natural Spaces"])]
    data = fb.read_table(path, table=["exposome", "phenotype", "covariates"], join="ID")
    options = {
        "outcome": "hs_zbmi_who",
        "exposures": list(book["variable_name"]),
        "groups": {family: list(names) for family, names in book.groupby("family")["variable_name"]},
        "covariates": ["h_cohort", "e3_sex_None", "h_mbmi_None", "h_age_None", "h_edumc_None", "hs_child_age_None"],
    }
    return Job(data, options, cores=1, report=True, long=True)


def deaths(sources: Sources) -> Job:
    roles = {"outcome": "died", "time": "months", "exposures": METALS, "covariates": ["age", "sex", "race"]}
    data = pd.read_csv(sources.folder / "nhanes_adults.csv.gz").dropna(subset=["died", "months", *METALS])
    return Job(data.query("months > 0")[:5000], roles | {"family": "cox", "log": True}, cores=1, report=True)


def registry(sources: Sources) -> Job:
    own = sources.registry and runpy.run_path(str(sources.registry))["registry"]
    return by_initial(own() if own else fb.simulate(REGISTRY, design="registry"), "y", "^z", "^x")


JOBS: dict[str, Callable[[Sources], Job]] = {
    "first_call": lambda _: by_initial(fb.simulate(1000, seed=1), "y", "^z", "^x"),
    "one_cycle": lambda sources: everyday_job(sources.folder, 10),
    "all_cycles": lambda sources: everyday_job(sources.folder, None),
    "telomere": telomere,
    "niehs1": lambda sources: by_initial(pd.read_csv(sources.folder / "niehs1.csv"), "Y", "^X", "^Z"),
    "niehs2": lambda sources: by_initial(fb.read_table(sources.folder / "niehs2.xls"), "y", "^x", "^z"),
    "deaths": deaths,
    "registry": registry,
    "median": lambda sources: blood_metals(sources, log=True, combine="median")._replace(report=True),
    "unlogged": blood_metals,
    "well_water": well_water,
    "exposome": exposome,
}
