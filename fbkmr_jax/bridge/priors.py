"""Priors from R: `list(r = fbkmr_prior("Gamma", mean = 1, sd = 2))`."""

import inspect
from typing import Any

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
        return fb.Priors.gamma(**keywords)
    try:
        return build(*map(float, arguments), **{key: float(value) for key, value in keywords.items()})
    except (TypeError, ValueError) as error:
        expected = [key for key in inspect.signature(build).parameters if key != "validate_args"]
        raise fb.DataError(f"Cannot make the prior {name}({', '.join(expected)}): {error}") from None
