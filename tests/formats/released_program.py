"""A program written for release c468e86, which passes every argument and flag that it had. Never adapt it to a change.

Both halves return the names in what they got: columns, keys and files.
"""

import pkgutil
import shlex
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from click.testing import CliRunner
from numpyro import handlers
from numpyro.infer import MCMC

import fbkmr_jax as fb
from fbkmr_jax.cli import main

EXPOSURES = ["z1", "z2"]
SHORT = {"warmup": 20, "draws": 10, "thin": 1, "chains": 2}
_SHORT = "--warmup 20 --draws 10 --thin 1 --chains 2"
COMMANDS = [
    "--version",
    "fit {folder}/data.csv --encoding cp1251 --delimiter ';' --decimal , --outcome y --exposures z1,z2 "
    "--covariates 'x + I(x**2)' --selection z1,z2 --groups pair=z1,z2 --subject subject --log z2 --no-standardize "
    "--no-intercept --missing drop --priors 'lambda=Gamma(mean=10,sd=10);r=InverseUniform(0,50);inclusion=Beta(1,4)' "
    f"--subsets 2 --no-robust --solver compressed --max-rank 32 {_SHORT} --seed 3 --no-progress "
    "--checkpoint {folder}/steps --scheduler {address} --device cpu --precision float64 --out {folder}/continuous",
    "fit {folder}/data.xlsx --sheet people --outcome ill --family binomial --event case --exposures z1,z2 "
    "--covariates x --kernel isotropic --no-selection --subsets subset --combine median --solver dense "
    f"{_SHORT} --missing drop --out {{folder}}/binary",
    "report {folder}/continuous/fit.nc --tables --out {folder}/again",
    "demo --out {folder}/demo",
]


def people():
    data = fb.simulate(64, 2, rows_per_subject=2, subsets=2)
    ill = np.where(data["y"] > data["y"].median(), "case", "control")
    return data.assign(z2=np.exp(data["z2"]), ill=ill, x=data["x"].mask(data.index == 0))


def in_python(names, folder):
    """`names` is the release's list of its names and their signatures."""
    from fbkmr_jax.data.simulation import true_h

    results, passed = {}, {}

    def call(function, *arguments, **keywords):
        result = function(*arguments, **keywords)
        name = function.__qualname__
        positional = next(
            found["positional"] for path, found in names.items() if f".{path}".endswith(f".{name}") and found
        )
        passed.setdefault(name, set()).update(keywords, (text.split("=")[0] for text in positional[: len(arguments)]))
        if isinstance(result, pd.DataFrame | dict):
            results[name] = sorted({*results.get(name, ()), *map(str, result)})
        return result

    data = people()
    whole = data.dropna()
    call(fb.simulate, 40, 3, 1, correlated=True, rows_per_subject=(1, 3), subject_sd=1.0, subsets=2, shrink=0.5)
    call(fb.simulate, 40, family="binomial", event_rate=0.3, covariates=2, subjects=10)
    call(fb.simulate, 40, design="registry", noise_sd=400.0, noise_df=5.0)
    call(true_h, whole[EXPOSURES], "paper", "gaussian")
    _write_files(folder)
    call(fb.read_table, folder / "data.csv", encoding="cp1251", delimiter=";", decimal=",")
    call(fb.read_table, folder / "data.xlsx", table="people")

    r, gamma = call(fb.InverseUniform, 0.0, 50.0, validate_args=False), call(fb.Priors.gamma, 10, 10)
    call(r.icdf, call(r.cdf, call(r.sample, jax.random.key(0), (2,))))
    call(r.log_prob, 1.0)
    priors = call(fb.Priors, gamma, gamma, dist.Gamma(0.1, 0.1), r, dist.Beta(1, 4))
    with ThreadPoolExecutor(1) as executor:
        continuous = call(
            fb.fit, data, "y", EXPOSURES, "x + I(x**2)", selection=EXPOSURES, groups={"pair": EXPOSURES},
            subject="subject", log=["z2"], standardize=False, intercept=False, missing="drop", priors=priors,
            subsets=2, robust=False, solver="compressed", max_rank=32, seed=3, progress=False,
            checkpoint=folder / "checkpoint", executor=executor, device="cpu", precision="float64", **SHORT,
        )  # fmt: skip
    options = {"family": "binomial", "event": "case", "kernel": "isotropic", "solver": "dense", **SHORT}
    priors = call(fb.Priors, isotropic=dist.Gamma(1.0, 1.0), beta_sd=2.0)
    binary = call(fb.fit, whole, "ill", EXPOSURES, ["x"], priors=priors, subsets="subset", combine="median", **options)
    arrays = [whole[columns].to_numpy() for columns in ("ill", EXPOSURES, ["x"])]
    call(fb.fit_arrays, *arrays, subsets=whole["subset"].to_numpy(), combine="mixture", **options)

    values = {
        **{"profiles": whole[:2], "data": whole[:2], "a": whole[:2], "b": whole[2:3], "exposures": ["z1"]},
        **{"level": 0.9, "quantiles": [0.25, 0.75], "reference": 0.4, "change": (0.2, 0.8), "span": (0.1, 0.9)},
        **{"points": 3, "pairs": [EXPOSURES], "levels": [0.5], "subset": None, "predictive_rows": 5, "rows": 30},
        **{"method": "pearson", "parameters": ["lambda"], "labels": {"z1": "Lead"}},
    }
    for fit, scales in ((continuous, [None]), (binary, ["probit", "risk_difference", "risk_ratio"])):
        for path, found in names.items():
            *_, owner, name = path.split(".")
            if owner in ("Tables", "Plotter"):
                method = getattr(fit if owner == "Tables" else fit.plot, name)
                positional, keyword = (
                    [text.split("=")[0] for text in found[kind]] for kind in ("positional", "keyword")
                )
                values["others"] = 0.4 if name.endswith("response") else (0.3, 0.7)
                for values["scale"] in scales if "scale" in positional and owner == "Tables" else scales[-1:]:
                    call(method, *(values[key] for key in positional), **{key: values[key] for key in keyword})
    continuous.to_arviz(subset=0)
    call(continuous.save, folder / "fit.nc")
    call(call(fb.load, folder / "fit.nc").report, folder / "report.html", {"z1": "Lead"})
    pkgutil.resolve_name("fbkmr_jax.fitted.load")(folder / "fit.nc")
    call(type(binary.plot), call(fb.Fit, binary.contents)).pips()

    median = call(fb.median_posterior, [np.arange(6.0).reshape(3, 2) + shift for shift in (0, 1, 9)], standardize=False)
    results["median_posterior"] = list(median._fields)
    model = {"family": "gaussian", "selection": True, "groups": {"pair": EXPOSURES}, "kernel": "ard"}
    model |= {"subject": whole["subject"].to_numpy(), "priors": fb.Priors(r=r)}
    arrays[0] = whole["y"].to_numpy()
    with jax.enable_x64(True):
        with handlers.seed(rng_seed=0), handlers.substitute(data={"beta": np.zeros(1)}), handlers.trace() as sites:
            call(fb.bkmr_model, *arrays, **model)
        mcmc = MCMC(call(fb.BKMRKernel, fb.bkmr_model), num_warmup=2, num_samples=2, progress_bar=False)
        mcmc.run(jax.random.key(0), *arrays, **model)
    results |= {"sites": sorted(sites), "samples": sorted(mcmc.get_samples())}
    return results | {f"passed to {name}": sorted(given) for name, given in passed.items()}


def in_a_shell(folder):
    from distributed import LocalCluster

    _write_files(folder)
    own = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**own) as cluster, mock.patch.multiple("fbkmr_jax.cli.running", DEMO_ROWS=32, DEMO_DRAWS=10):
        for line in COMMANDS:
            words = [word.format(folder=folder, address=cluster.scheduler_address) for word in shlex.split(line)]
            result = CliRunner().invoke(main, words, catch_exceptions=False)
            assert result.exit_code == 0, result.output
    written = {name: sorted((folder / name).iterdir()) for name in ("continuous", "binary", "again", "demo")}
    tables = {f"binary/{path.name}": list(pd.read_csv(path)) for path in written["binary"] if path.suffix == ".csv"}
    return {name: [path.name for path in paths] for name, paths in written.items()} | tables


def _write_files(folder):
    people().to_csv(folder / "data.csv", sep=";", decimal=",", encoding="cp1251", index=False)
    people().to_excel(folder / "data.xlsx", sheet_name="people", index=False)
