"""The posteriors in tests/reference that are not bkmr's, computed again with none of the package's models.

Inclusion, r, lambda and a dispersion are drawn from their priors. Given those, a continuous outcome has beta, h and
sigma2 integrated out in closed form, and any other has beta and h drawn from a t distribution about their mode.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln, logsumexp, softmax
from scipy.stats import median_abs_deviation, multivariate_t
from threadpoolctl import threadpool_limits

from benchmarks.common import show

FOLDER = Path(__file__).parents[1] / "tests" / "reference"
CONTINUOUS, OTHERS = ("weak", "modifier"), ("logit", "poisson", "negative_binomial", "cox")
BETA_SD, INNER_DRAWS, TAIL_DEGREES = 5.0, 40, 30

# A draw's log weight, and the first two moments of each quantity given that draw.
Weighed = tuple[float, dict[str, tuple[float, float]]]
# The log likelihood of predictors (..., rows); and its gradient and curvature at one (rows,).
Likelihood = tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]]


def prior_kernel(z: pd.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, tuple[float, float]]]:
    included = rng.random(z.shape[1]) < rng.random()
    scaled = z.to_numpy() * np.sqrt(included / rng.uniform(0, 100, len(included)))
    kernel = rng.exponential(10) * np.exp(-((scaled[:, None] - scaled) ** 2).sum(-1))
    return kernel, {f"pip {name}": (float(one), float(one)) for name, one in zip(z, included, strict=True)}


def continuous(data: pd.DataFrame, z: pd.DataFrame, rng: np.random.Generator) -> Weighed:
    """`z` has the rows, and then both quartiles for each sex."""
    (kernel, found), x, y, n = prior_kernel(z, rng), data[["x1"]].to_numpy(), data["y"].to_numpy(), len(data)
    if "sex" in data:
        male, modifies = np.append(data["sex"] == "m", [0, 0, 1, 1]), float(rng.random() < 0.5)
        kernel *= np.where(male[:, None] == male, 1, rng.random() if modifies else 1)
        x, found["pip sex"] = np.column_stack([x, np.ones(n), male[:n]]), (modifies, modifies)
    covariance = np.eye(n) + kernel[:n, :n]
    inverse = np.linalg.inv(covariance)
    information = x.T @ inverse @ x
    projection = inverse - inverse @ x @ np.linalg.solve(information, x.T @ inverse)
    shape, rate = 0.001 + (n - x.shape[1]) / 2, 0.001 * median_abs_deviation(y, scale="normal") ** 2
    rate += y @ projection @ y / 2
    contrasts = {"f": [-1, 1, 0, 0], "m": [0, 0, -1, 1], "m - f": [1, -1, -1, 1]} if "sex" in data else {}
    for name, signs in contrasts.items():
        cross = signs @ kernel[n:, :n]
        mean, variance = cross @ projection @ y, signs @ kernel[n:, n:] @ signs - cross @ projection @ cross
        found[f"overall_25_to_75 {name}"] = (mean, mean**2 + variance * rate / (shape - 1))
    return -(np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]) / 2 - shape * np.log(rate), found


def likelihood(name: str, data: pd.DataFrame, dispersion: float) -> Likelihood:
    y, size = data["y"].to_numpy(), 1 / dispersion
    if name == "logit":
        return (
            lambda eta: (y * eta - np.logaddexp(0, eta)).sum(-1),
            lambda eta: (y - expit(eta), np.diag(expit(eta) * expit(-eta))),
        )
    if name == "cox":  # these times have no ties
        at_risk = (data["time"].to_numpy() >= data["time"].to_numpy()[y == 1, None]) * 1.0

        def slopes(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shares = at_risk * np.exp(eta) / (at_risk @ np.exp(eta))[:, None]
            return y - shares.sum(0), np.diag(shares.sum(0)) - shares.T @ shares

        return lambda eta: eta @ y - np.log(np.exp(eta) @ at_risk.T).sum(-1), slopes
    base = data["years"].to_numpy() * y.sum() / data["years"].sum()  # so that the intercept's prior is centred at 0
    if name == "poisson":
        return (
            lambda eta: (y * eta - base * np.exp(eta)).sum(-1),
            lambda eta: (y - base * np.exp(eta), np.diag(base * np.exp(eta))),
        )
    constant, shift = (gammaln(y + size) - gammaln(size)).sum(), np.log(base * dispersion)
    return (
        lambda eta: constant + (y * (eta + shift) - (y + size) * np.logaddexp(0, eta + shift)).sum(-1),
        lambda eta: (
            y - (y + size) * expit(eta + shift),
            np.diag((y + size) * expit(eta + shift) * expit(-eta - shift)),
        ),
    )


def other(name: str, data: pd.DataFrame, z: pd.DataFrame, rng: np.random.Generator) -> Weighed:
    """`z` has the rows, and then the three quartiles."""
    (kernel, found), x, dispersion = prior_kernel(z, rng), data["x1"].to_numpy(), rng.exponential() ** 2
    variances, axes = np.linalg.eigh(kernel)
    features = (axes * np.sqrt(np.abs(variances)))[:, variances > 1e-5]
    # Every coefficient is standard normal under the prior. Cox's likelihood ignores the intercept.
    design = np.column_stack([BETA_SD * (x - x.mean()) / x.std(), np.full(len(x), BETA_SD), features[: len(x)]])
    (value, slopes), mode = likelihood(name, data, dispersion), np.zeros(design.shape[1])
    for _ in range(20):
        score, curvature = slopes(design @ mode)
        spread = np.linalg.inv(design.T @ curvature @ design + np.eye(len(mode)))
        step = spread @ (design.T @ score - mode)
        mode = mode + step / max(1, longest := np.abs(design @ step).max())
        if longest < 0.01:
            break
    proposal = multivariate_t(mode, (spread + spread.T) / 2, TAIL_DEGREES)
    draws = proposal.rvs(INNER_DRAWS, rng)
    weights = value(draws @ design.T) - (draws**2 + np.log(2 * np.pi)).sum(1) / 2 - proposal.logpdf(draws)
    low, middle, high = features[len(x) :] @ draws[:, 2:].T
    quantities = {
        "beta x1": BETA_SD * draws[:, 0] / x.std(),
        "overall 0.25": low - middle,
        "overall 0.75": high - middle,
    }
    found |= {what: (softmax(weights) @ values, softmax(weights) @ values**2) for what, values in quantities.items()}
    return logsumexp(weights), found | {"dispersion": (dispersion, dispersion**2)}


def recorded(name: str) -> pd.DataFrame:
    known = json.loads((FOLDER / f"{name}.json").read_text())
    rows = {f"overall {row['quantile']}": {"mean": row["est"], "sd": row["sd"]} for row in known.get("overall", ())}
    for part in ("pip", "beta", "overall_25_to_75"):
        rows |= {f"{part} {what}": row for what, row in known.get(part, {}).items()}
    if "dispersion" in known:
        rows["dispersion"] = known["dispersion"]
    table = pd.DataFrame(rows).T.reindex(columns=["mean", "sd", "mcse"])
    return table.fillna({"mcse": table["sd"] / np.sqrt(known.get("effective_samples", np.nan))})


def recompute(name: str, draws: int, rng: np.random.Generator) -> pd.DataFrame:
    data = pd.read_csv(FOLDER / f"{name}.csv")
    z = data.filter(regex="^z")
    z = pd.concat([z, z.quantile([0.25, 0.75] * 2 if name in CONTINUOUS else [0.25, 0.5, 0.75])])
    runs = [continuous(data, z, rng) if name in CONTINUOUS else other(name, data, z, rng) for _ in range(draws)]
    weights, moments = softmax([run[0] for run in runs]), np.array([list(run[1].values()) for run in runs])
    mean, square = np.tensordot(weights, moments, 1).T
    error = np.sqrt(weights**2 @ (moments[..., 0] - mean) ** 2)
    print(f"{name}: {1 / (weights @ weights):.0f} effective samples")
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(np.abs(square - mean**2)), "mcse": error}, list(runs[0][1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", choices=CONTINUOUS + OTHERS, default=CONTINUOUS + OTHERS)
    parser.add_argument("--draws", type=int, default=20_000, help="from the prior")
    arguments = parser.parse_args()
    for name in arguments.names:
        with threadpool_limits(1):
            found = recompute(name, arguments.draws, np.random.default_rng(0))
        table = recorded(name).join(found.add_suffix(" now"))
        # The files round to four places.
        error = np.hypot(table["mcse"], table["mcse now"]) + 5e-5
        show(table.assign(z=(table["mean now"] - table["mean"]) / error))


if __name__ == "__main__":
    main()
