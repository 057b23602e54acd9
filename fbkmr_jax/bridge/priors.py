"""Priors from R: `list(r = fbkmr_prior("Gamma", mean = 1, sd = 2))`."""

import inspect
from typing import Any

import numpy as np

import fbkmr_jax as fb


def collect(parts: dict[str, Any]) -> "fb.Priors":
    """Priors from their parts by name. R needs no underscore after lambda."""
    fields = {name.rstrip("_"): name for name in inspect.signature(fb.Priors).parameters}
    if unknown := [name for name in parts if name.rstrip("_") not in fields]:
        raise fb.DataError(f"There is no prior {unknown[0]!r}. The priors are: {', '.join(fields)}.")
    return fb.Priors(**{fields[name.rstrip("_")]: part for name, part in parts.items()})


def distribution(name: str, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    """InverseUniform, a Gamma by its mean and sd, or one of NumPyro's distributions."""
    import numpyro.distributions as dist

    build = fb.InverseUniform if name == "InverseUniform" else getattr(dist, name, None)
    if not (isinstance(build, type) and issubclass(build, dist.Distribution)):
        raise fb.DataError(
            f"There is no distribution {name!r}. Give InverseUniform or one of NumPyro's, such as Gamma or Beta."
        )
    if name == "Gamma" and keywords.keys() == {"mean", "sd"} and not arguments:
        each = [fb.Priors.gamma(*pair) for pair in np.broadcast(keywords["mean"], keywords["sd"])]
        return each[0] if len(each) == 1 else dist.Gamma(*np.array([(one.concentration, one.rate) for one in each]).T)
    try:
        return build(*map(_numbers, arguments), **{key: _numbers(value) for key, value in keywords.items()})
    except (TypeError, ValueError) as error:
        expected = [key for key in inspect.signature(build).parameters if key != "validate_args"]
        raise fb.DataError(f"Cannot make the prior {name}({', '.join(expected)}): {error}") from None


def _numbers(value: Any) -> Any:
    return np.array(value, float) if isinstance(value, list) else float(value)
