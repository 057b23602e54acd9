"""The exposure profiles at the data's quantiles, with care for ties."""

from collections.abc import Sequence

import numpy as np

from fbkmr_jax.errors import DataError
from fbkmr_jax.options.records import check_count
from fbkmr_jax.results.contents import Contents, Quantiles, probabilities
from fbkmr_jax.text.messages import option, phrase, spell
from fbkmr_jax.text.names import listing

WIDER = (0.1, 0.05, 0.01, 0.0)  # tails to suggest where quantiles tie


def ends(contents: Contents, name: str, quantiles: Quantiles) -> tuple[np.ndarray, np.ndarray]:
    """Each exposure before and after a change between two quantiles, (2, exposures), and whether ties leave it put.

    An exposure with two values goes from one to the other, however rare either is.
    """
    first, second = quantiles = probabilities(name, quantiles, 2)
    values = contents.quantiles(quantiles)
    if first != second:
        values = np.where(contents.two_valued, contents.quantiles([0, 1] if first < second else [1, 0]), values)
    return values, (values[0] == values[1]) & (first != second)


def grids(contents: Contents, points: int, span: Quantiles) -> tuple[list[np.ndarray], np.ndarray]:
    """Each exposure's values along a curve, and whether ties shrink them to a point.

    They are evenly spaced as the kernel sees them, so in ratios for a logged exposure.
    """
    points = check_count("points", points, 2)
    values, tied = ends(contents, "span", span)
    each = zip(contents.coding.logged, contents.two_valued, *values, strict=True)
    return [(np.geomspace if logged else np.linspace)(a, b, 2 if two else points) for logged, two, a, b in each], tied


def tie_note(contents: Contents, name: str, quantiles: Quantiles, tied: np.ndarray, consequence: str) -> list[str]:
    """Say which exposures are the same at both quantiles of the argument `name`, and what would move them."""
    if not tied.any():
        return []
    wider = next(
        [tail, 1 - tail] for tail in WIDER if not tail or not ends(contents, name, [tail, 1 - tail])[1][tied].any()
    )
    remedy = option(**{name: wider})
    if name != "change":  # the only one with a flag
        remedy = phrase(spell(remedy, "python"), shell=f"{spell(remedy, 'python')} in Python", r=spell(remedy, "r"))
    low, high = probabilities(name, quantiles, 2)
    return [
        f"The quantiles {low:g} and {high:g} are equal for {listing(np.array(contents.coding.exposures)[tied])}, as "
        f"when many values sit at a detection limit, so {consequence}. Choose quantiles that differ, such as {remedy}."
    ]


def positions(contents: Contents, exposures: Sequence[str] | None) -> list[int]:
    """Where the named exposures are; all of them for None."""
    if exposures is None:
        return list(range(len(contents.coding.exposures)))
    if not (names := [exposures] if isinstance(exposures, str) else list(exposures)):
        raise DataError("exposures is empty. Name at least one, or leave it out for all.")
    return [contents.coding.exposure_position(name) for name in names]
