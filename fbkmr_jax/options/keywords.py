"""Explaining a keyword that `fit` or `mediate` does not have."""

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from typing import Any, ParamSpec, TypeVar

from fbkmr_jax.errors import UnknownOptionError

P = ParamSpec("P")
T = TypeVar("T")
OTHER_ARGUMENTS = {
    "iter": "leave it out, and the chains run until they converge; or give warmup and draws",
    "varsel": "use selection, which is on by default",
    "ztest": "name the exposures in selection",
    "id": "use subject",
    "subset": "to fit some of the rows, name a true/false column in subpopulation; subsets only splits the work",
    "knots": "anchors are chosen automatically",
    "verbose": "use progress",
    "Znew": "call h(profiles) on the fit",
    **dict.fromkeys(("y", "Z", "X"), "for arrays, call fit_arrays(y, Z, X)"),
    **dict.fromkeys(("table", "join", "encoding", "delimiter", "decimal"), "give it to read_table, and pass the frame"),
    "keep_names": "it belongs to fit_arrays",
}


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    """A function's named parameters, and their defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.kind is not each.VAR_KEYWORD}


def known_options_only(function: Callable[P, T]) -> Callable[P, T]:
    """Explain unknown keywords first. For fit(y=, Z=), Python would only say that `data` is missing."""

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_unknown(kwargs, list(defaults_of(function)))
        return function(*args, **kwargs)

    return checked


def refuse_unknown(given: Iterable[str], known: Sequence[str]) -> None:
    if not (unknown := [name for name in given if name not in known]):
        return

    def describe(name: str) -> str:
        if name in OTHER_ARGUMENTS:
            return f"There is no option {name!r}: {OTHER_ARGUMENTS[name]}."
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, known, 1))
        return f"There is no option {name!r}.{hint}"

    raise UnknownOptionError(f"{' '.join(map(describe, unknown))} The options are: {', '.join(known)}.")
