"""`fbkmr accelerator`: one simulated fit on the CPU and on the accelerator, timed and compared."""

import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from fbkmr_jax import api
from fbkmr_jax.api.fitted import Fit
from fbkmr_jax.cli.terminal import FAILED, say, show
from fbkmr_jax.errors import DataError
from fbkmr_jax.posterior.convergence import mcse
from fbkmr_jax.simulation import simulate
from fbkmr_jax.system.machine import cores
from fbkmr_jax.text.names import counted

PROFILES = 16
COVARIATES = (3, 39)  # few rows get few, since a rare dummy might then be constant
ERRORS = 4.5  # Monte Carlo errors. Two sound fits are further apart once in 150,000 comparisons
# Each fit chooses its own anchors, and may be off by half this many posterior sds, or by half this much in a PIP.
ALLOWANCE, PIP_ALLOWANCE = 0.1, 0.04
NO_ACCELERATOR = (
    'JAX finds no GPU or TPU here, so there is nothing to time. Install the package with its "cuda" or "tpu" extra. '
    "To try the same code on the CPU, add --on-cpu."
)


class Timed(NamedTuple):
    fit: Fit
    seconds: dict[str, float]


def compare_devices(rows: int, on_cpu: bool) -> None:
    if jax.default_backend() == "cpu" and not on_cpu:
        raise DataError(NO_ACCELERATOR)
    devices = jax.local_devices(backend="cpu")[:1] if on_cpu else jax.local_devices()
    name = "the batched path on the CPU" if on_cpu else f"{len(devices)} x {devices[0].device_kind}"
    data = simulate(rows, design="registry", seed=1, covariates=int(np.clip(rows // 100, *COVARIATES)))
    plain = _timed(data, f"the CPU, with {counted(cores(), 'core')}", device="cpu")
    batched = _timed(data, name, device=devices, precision="float32" if on_cpu else "auto")
    times = pd.DataFrame({"CPU": plain.seconds, "batched" if on_cpu else "accelerator": batched.seconds})
    times["times as fast"] = times.iloc[:, 0] / times.iloc[:, 1]
    show(f"{rows:,} simulated births, on the CPU and on {name}. JAX {jax.__version__}.")
    show(f"\nSeconds\n{times.to_string(float_format='{:.2f}'.format)}")
    if on_cpu:
        show("Both ran on the CPU, so these times say nothing of an accelerator.")
    if redone := sum(stage["redone_in_float64"] for stage in batched.fit.diagnostics()["ran_on"].values()):
        show(f"float32 was too coarse for {counted(redone, 'posterior')}, which ran again in float64.")
    gaps = differences(*(answers(each.fit, data[:PROFILES]) for each in (plain, batched)))
    show(
        f"\nThe largest differences, as shares of what chance allows\n{gaps.to_string(float_format='{:.2f}'.format)}\n"
    )
    if not all(each.fit.diagnostics()["converged"] for each in (plain, batched)):
        show("A fit did not converge, so the answers cannot be compared.")
        sys.exit(FAILED)
    if not (gaps <= 1).all():
        show("The answers DIFFER. Fit with --device cpu, and please report this output.")
        sys.exit(FAILED)
    show("The answers agree.")


def answers(fit: Fit, profiles: pd.DataFrame) -> dict[str, np.ndarray]:
    """Draws (chains, draws, ...) of what a user would report. h is centred, since its level is the intercept's."""
    draws = fit.contents.record.draws
    h = fit.h_draws(profiles).reshape(*draws.sigma2.shape, -1)
    return {
        "h": h - h.mean(-1, keepdims=True),
        "coefficients": draws.beta[..., 1:],
        "sigma2": draws.sigma2[..., None],
        "PIPs": draws.included.astype(float),
    }


def differences(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> pd.Series:
    """For each kind of answer, the largest gap in a posterior mean and in an sd. Above 1, it is more than chance."""
    found = {}
    for name in first:
        (values, errors), (others, other_errors) = _moments(first[name]), _moments(second[name])
        allowance = PIP_ALLOWANCE if name == "PIPs" else ALLOWANCE * np.minimum(values[1], others[1])
        shares = np.abs(values - others) / (ERRORS * np.hypot(errors, other_errors) + allowance)
        found[name] = shares[0].max()
        if name != "PIPs":  # whose sd follows from the mean
            found[f"sd of {name}"] = shares[1].max()
    return pd.Series(found)


def _moments(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and sd (2, columns), and their Monte Carlo errors."""
    mean, sd = draws.mean((0, 1)), draws.std((0, 1))
    return np.array([mean, sd]), np.array([mcse(draws), mcse((draws - mean) ** 2) / (2 * sd + 1e-300)])


def _timed(data: pd.DataFrame, where: str, **options: Any) -> Timed:
    """The second fit has nothing to compile."""
    exposures, covariates = ([name for name in data if name.startswith(letter)] for letter in "zx")
    seconds = {}
    for turn in ("first fit", "second fit"):
        say(f"The {turn} on {where}.")
        began = time.perf_counter()
        fit = api.fit(data, "y", exposures, covariates, progress=sys.stderr.isatty(), **options)
        seconds[turn] = time.perf_counter() - began
    stages = fit.diagnostics()["timings"]
    return Timed(fit, seconds | {f"  its {name}": stages[name] for name in ("subsets", "pooled") if name in stages})
