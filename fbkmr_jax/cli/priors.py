"""Reading --priors: `name=Distribution(numbers)`, from a fixed list of each. Nothing is evaluated."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpyro.distributions as dist

from fbkmr_jax.errors import DataError
from fbkmr_jax.model.priors import InverseUniform, Priors
from fbkmr_jax.names import quote

# The arguments have NumPyro's names, so that a prior can be copied from a report.
DISTRIBUTIONS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "Gamma": (dist.Gamma, ("concentration", "rate")),
    "InverseUniform": (InverseUniform, ("low", "high")),
    "Uniform": (dist.Uniform, ("low", "high")),
    "Beta": (dist.Beta, ("concentration1", "concentration0")),
    "InverseGamma": (dist.InverseGamma, ("concentration", "rate")),
    "LogNormal": (dist.LogNormal, ("loc", "scale")),
    "Exponential": (dist.Exponential, ("rate",)),
    "HalfNormal": (dist.HalfNormal, ("scale",)),
    "HalfCauchy": (dist.HalfCauchy, ("scale",)),
}
FIELDS = {field.name.rstrip("_"): field.name for field in fields(Priors)}


def read_priors(texts: Sequence[str]) -> Priors | None:
    """The priors in each use of the flag, separated by semicolons, or by commas outside brackets."""
    found: dict[str, Any] = {}
    for part in (part for text in texts for part in re.findall(r"(?:\([^()]*\)|[^;,])+", text) if part.strip()):
        name, equals, value = (piece.strip() for piece in part.partition("="))
        if not equals or (field := FIELDS.get(name.rstrip("_"))) is None:
            raise DataError(
                f"Cannot read the prior {quote(part.strip())}. Write it as in --priors 'r=InverseUniform(0,100)', "
                f"with one of the names {', '.join(FIELDS)}."
            )
        if field in found:
            raise DataError(f"--priors sets {name} twice. Give it once.")
        found[field] = _number(value, part) if field == "beta_sd" else _distribution(value)
    if texts and not found:
        raise DataError("--priors is empty. Write it as in --priors 'r=InverseUniform(0,100)', or leave it out.")
    return Priors(**found) if found else None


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
        other = ", or Gamma(mean=..., sd=...)" * (family == "Gamma")
        raise DataError(f"Cannot read the prior {quote(text)}. Write {family}({', '.join(expected)}){other}.")
    values = {key: _number(value, text) for key, (_, _, value) in zip(keys, given, strict=True)}
    try:
        return build(**values)
    except (ValueError, ArithmeticError) as error:
        raise DataError(f"The prior {quote(text)} is impossible. {error}") from None


def _number(text: str, where: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise DataError(f"Cannot read the prior {quote(where)}: {quote(text.strip())} is not a finite number.")
    return value
