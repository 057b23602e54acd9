"""What R may ask for. Everything goes through the public interface, so a new option or table needs no line here."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import numpy as np

import fbkmr_jax as fb
from fbkmr_jax.bridge import bkmr, chains, latent, pool

DOTS_PER_INCH = 200


def function(name: str, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    """Call one of the package's functions."""
    if name not in fb.__all__ or not inspect.isfunction(getattr(fb, name)):
        functions = [known for known in fb.__all__ if inspect.isfunction(getattr(fb, known))]
        raise fb.DataError(f"There is no function {name!r}. The functions are: {', '.join(functions)}.")
    return _call(getattr(fb, name), arguments, keywords)


def members(fit: Any) -> list[str]:
    """A fit's public names."""
    return [name for name in dir(fit) if not name.startswith("_") and name not in ("contents", "plot")]


def member(fit: Any, name: str) -> dict[str, Any]:
    """Whether a name is a method, and otherwise its value."""
    found = _find(fit, name, "table")
    return {"method": True} if callable(found) else {"method": False, "value": found}


def method(fit: Any, name: str, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    return _call(_find(fit, name, "table"), arguments, keywords)


def figure(fit: Any, name: str, file: str | None, arguments: list[Any], keywords: dict[str, Any]) -> np.ndarray | None:
    """Save a figure, or give its pixels (width, height), each as the four bytes of R's native raster."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    drawn = _call(_find(fit.plot, name, "figure"), arguments, keywords)
    if file is not None:
        try:
            drawn.savefig(file, dpi=DOTS_PER_INCH)
        except (OSError, ValueError) as error:
            raise fb.DataError(f"Cannot write the figure to {file}: {error}") from None
        return None
    drawn.set_dpi(DOTS_PER_INCH)
    canvas = FigureCanvasAgg(drawn)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba()).view("<i4")[..., 0].T


def text(fit: Any) -> str:
    """What Python prints for a fit, with the calls that it suggests spelt for R."""

    def spelt(line: re.Match[str]) -> str:
        steps = re.sub(r" \.plot\.(\w+)\(\)", r" plot(fit, '\1')", line[0])
        return steps.replace(" .", " fit$").replace("='", " = '").replace("'", '"')

    return re.sub(r"(?m)^Next: \..*$", spelt, repr(fit))


def _find(owner: Any, name: str, kind: str) -> Any:
    if name not in members(owner):
        raise fb.DataError(f"The fit has no {kind} {name!r}. It has: {', '.join(members(owner))}.")
    return getattr(owner, name)


def _call(target: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> Any:
    signature = inspect.signature(target)
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        known = ", ".join(signature.parameters) or "none"
        raise fb.DataError(f"{target.__name__}(): {error}. Its arguments are: {known}.") from None
    return target(*arguments, **keywords)


CALLS: dict[str, Callable[..., Any]] = {
    "echo": lambda value: value,  # shows what Python makes of a value
    **{call.__name__: call for call in (function, members, member, method, figure, text)},
    **{call.__name__: call for call in (bkmr.draws, bkmr.h_draws, bkmr.h_estimates, bkmr.moments, bkmr.surface)},
    **{call.__name__: call for call in (pool.effects, chains.diagnose, latent.latent_outcomes)},
}
