"""Our posteriors against exact ones: the dense solver, an unsplit fit, and NUTS on `bkmr_model`."""

from typing import Any

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_median

import fbkmr_jax as fb
from benchmarks.common import quiet_fit, run_cases, show
from fbkmr_jax.posterior.convergence import mcse

NUTS_DRAWS = 1500


def compare(title: str, data: pd.DataFrame, pooled: "fb.Fit", exact: "fb.Fit") -> None:
    ours, theirs = pooled.h(data[:500]), exact.h(data[:500])
    shift, ratio = (ours["estimate"] - theirs["estimate"]) / theirs["sd"], ours["sd"] / theirs["sd"]
    print(f"{title}: h differs by {np.sqrt(np.mean(shift**2)):.3f} sd (rms), and at most {shift.abs().max():.3f}")
    print("ratio of sds, at the 1st, 50th and 99th percentile:", np.round(ratio.quantile([0.01, 0.5, 0.99]).values, 3))
    show(pooled.pips()[["pip", "mcse"]].join(exact.pips()[["pip", "mcse"]].add_suffix("_exact")))


def gaussian() -> None:
    data = fb.simulate(2000)
    dense = quiet_fit(data, subsets=1, solver="dense", chains=2, warmup=200, draws=300, thin=2, seed=1)
    compare("10 subsets against the dense solver", data, quiet_fit(data, subsets=10), dense)


def probit() -> None:
    data = fb.simulate(2000, family="binomial")
    pooled, exact = (quiet_fit(data, family="binomial", subsets=count) for count in (5, 1))
    compare("probit in 5 subsets against all rows at once", data, pooled, exact)


def against_nuts(title: str, data: pd.DataFrame, **options: Any) -> None:
    """Means and sds, with their differences in Monte Carlo errors. NUTS needs every exposure kept."""
    data = data.assign(x=(data["x"] - data["x"].mean()) / data["x"].std(ddof=0))  # so that beta has one prior in both
    fit = quiet_fit(data, selection=False, standardize=False, intercept=options["family"] == "cox", **options)
    arrays = {name: data[value].to_numpy() for name, value in options.items() if name not in ("family", "link")}
    numpyro.enable_x64()
    kernel = NUTS(fb.bkmr_model, target_accept_prob=0.9, init_strategy=init_to_median, max_tree_depth=7)
    sampler = MCMC(kernel, num_warmup=300, num_samples=NUTS_DRAWS, progress_bar=False)
    z = data.filter(regex="^z")
    sampler.run(jax.random.key(0), data["y"].values, z.values, data["x"].values, selection=False, **options | arrays)
    theirs = {name: np.asarray(values) for name, values in sampler.get_samples(group_by_chain=True).items()}
    ours = {name: values.values for name, values in fit.to_arviz(predictive_rows=0).posterior.items()}
    ours["h"] = fit.h_draws(z).reshape(*ours["lambda"].shape, -1)

    def quantities(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        positive = (name for name in ("lambda", "lambda_subject", "dispersion") if name in draws)
        found = {"beta": draws["beta"][..., 0], "log r1": np.log(draws["r"][..., 0])}
        found |= {f"log {name}": np.log(draws[name]) for name in positive}
        return found | {f"h[{row}] - h[0]": draws["h"][..., row] - draws["h"][..., 0] for row in (10, 20, 30)}

    def moments(draws: dict[str, np.ndarray]) -> np.ndarray:
        values = np.dstack(list(quantities(draws).values()))
        mean, sd = values.mean((0, 1)), values.std((0, 1))
        return np.array([[mean, sd], [mcse(values), mcse((values - mean) ** 2) / (2 * sd)]])

    (own, own_error), (exact, exact_error) = moments(ours), moments(theirs)
    columns = np.vstack([own, exact, (own - exact) / np.hypot(own_error, exact_error)]).T
    found, diverged = fit.diagnostics(), sampler.get_extra_fields()["diverging"].sum()
    print(
        f"{title}: acceptance {found['stand_in_acceptance']:.2f}, {diverged} divergences", *found["warnings"], sep="\n"
    )
    show(pd.DataFrame(columns, list(quantities(ours)), ["mean", "sd", "NUTS mean", "NUTS sd", "z of mean", "z of sd"]))


def few_events() -> None:
    data = fb.simulate(400, 2, family="binomial", link="logit", event_rate=0.15)
    data = pd.concat([data[data["y"] == 1][:20], data[data["y"] == 0][:80]]).sample(frac=1, random_state=0)
    against_nuts("logit, 20 events in 100 rows", data, family="binomial", link="logit")


def few_deaths() -> None:
    options = {"family": "cox", "time": "time", "entry": "entry"}
    data = fb.simulate(400, 2, event_rate=0.25, **options)
    data = pd.concat([data[data["y"] == 1][:20], data[data["y"] == 0][:40]]).sample(frac=1, random_state=0)
    against_nuts("Cox, 20 events in 60 rows, with ties and entry", data.round({"time": 0, "entry": 0}), **options)


def probit_subjects() -> None:
    data = fb.simulate(60, 2, family="binomial", rows_per_subject=3)
    against_nuts("probit, 20 subjects of 3 rows", data, family="binomial", subject="subject")


def poisson_subjects() -> None:
    data = fb.simulate(60, 2, family="poisson", offset="offset", rows_per_subject=3, subject_sd=0.6)
    against_nuts("Poisson, 20 subjects of 3 rows", data, family="poisson", offset="offset", subject="subject")


if __name__ == "__main__":
    run_cases(__doc__, gaussian, probit, few_events, few_deaths, probit_subjects, poisson_subjects)
