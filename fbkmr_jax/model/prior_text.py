"""Reading a prior from text, as `describe` and the user write it. The list is fixed, and nothing is evaluated."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist

from fbkmr_jax.errors import DataError
from fbkmr_jax.model.priors import InverseUniform, Priors, log_uniform
from fbkmr_jax.text.names import quote

# The arguments have NumPyro's names, so that a prior can be copied from a report.
DISTRIBUTIONS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "Gamma": (dist.Gamma, ("concentration", "rate")),
    "InverseUniform": (InverseUniform, ("low", "high")),
    "Uniform": (dist.Uniform, ("low", "high")),
    "Beta": (dist.Beta, ("concentration1", "concentration0")),
    "InverseGamma": (dist.InverseGamma, ("concentration", "rate")),
    "LogNormal": (dist.LogNormal, ("loc", "scale")),
    "LogUniform": (log_uniform, ("low", "high")),
    "Exponential": (dist.Exponential, ("rate",)),
    "HalfNormal": (dist.HalfNormal, ("scale",)),
    "HalfCauchy": (dist.HalfCauchy, ("scale",)),
}


def read_prior(name: str, text: str) -> Any:
    """The value of this field of `Priors`."""
    return _number(text, f"{name}={text}") if name == "beta_sd" else _distribution(text)


def _distribution(text: str) -> Any:
    call = re.fullmatch(r"(\w+)\s*\(([^()]*)\)", text)
    family = call and {name.lower(): name for name in DISTRIBUTIONS}.get(call[1].lower().replace("_", ""))
    if not call or not family:
        raise DataError(
            f"Cannot read the prior {quote(text)}. Give one of {', '.join(DISTRIBUTIONS)}, with numbers in brackets."
        )
    build, expected = DISTRIBUTIONS[family]
    given = [argument.rpartition("=") for argument in call[2].split(",") if argument.strip()]
    keys = [key.strip() for key, _, _ in given]
    if family == "Gamma" and sorted(keys) == ["mean", "sd"]:
        build, expected = Priors.gamma, ("mean", "sd")
    keys = [key or default for key, default in zip(keys, expected, strict=False)]
    if len(given) != len(expected) or set(keys) != set(expected):
        other = ", or Gamma(mean=..., sd=...)" if family == "Gamma" else ""
        raise DataError(f"Cannot read the prior {quote(text)}. Write {family}({', '.join(expected)}){other}.")
    values = {key: _numbers(value, text) for key, (_, _, value) in zip(keys, given, strict=True)}
    try:
        return build(**values)
    except (ValueError, ArithmeticError) as error:
        raise DataError(f"The prior {quote(text)} is impossible. {error}") from None


def _numbers(text: str, where: str) -> float | np.ndarray:
    """One number, or one for each exposure, as in [0.1 0.2]."""
    if listed := re.fullmatch(r"\s*\[(.+)\]\s*", text):
        return np.array([_number(each, where) for each in listed[1].split()])
    return _number(text, where)


def _number(text: str, where: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise DataError(f"Cannot read the prior {quote(where)}: {quote(text.strip())} is not a finite number.")
    return value
