"""The scales on which a family reports its effects."""

from typing import NamedTuple


class Scale(NamedTuple):
    """A ratio's name ends in "_ratio". Unless it is `averaged`, a ratio is the exponential of a difference in h."""

    name: str
    title: str  # with {outcome}
    of_interaction: str
    averaged: bool = False  # compares mean outcomes, averaged over the observed covariates


def is_ratio(scale: str | None) -> bool:
    return scale is not None and scale.endswith("_ratio")


def ratio(noun: str, averaged: bool = False) -> Scale:
    return Scale(
        f"{noun}_ratio",
        f"{noun.capitalize()} ratio for {{outcome}}",
        f"Ratio of {noun} ratios for {{outcome}}",
        averaged,
    )


def log_of(noun: str) -> Scale:
    """The link's scale, where it is the logarithm of something."""
    return Scale("link", f"Log {noun} ratio for {{outcome}}", f"Difference in log {noun} ratios for {{outcome}}")
