"""The phrases under figures and on their axes. The report uses them too."""

from collections.abc import Sequence

from fbkmr_jax.families import scale_named
from fbkmr_jax.results.contents import Contents

ALWAYS_INCLUDED = 0.975  # with a higher PIP, exclusion alone cannot end a 95% interval
EFFECT_NAMES = {
    "direct": "Natural direct",
    "indirect": "Natural indirect",
    "total": "Total",
    "controlled_direct": "Controlled direct",
}


def outcome_name(contents: Contents, outcome: str | None = None) -> str:
    """The outcome (or its display name `outcome`), with its event if it has one.

    A display name such as "All-cause mortality" is the event itself, where that is only a 1 or a yes.
    """
    column, event = contents.coding.outcome, contents.coding.event
    outcome = column if outcome is None else outcome
    is_plain = event is None or (outcome != column and event.lower() in ("1", "true", "yes"))
    return outcome if is_plain else f"{outcome} = {event}"


def effect_name(contents: Contents, scale: str | None, outcome: str | None = None, interaction: bool = False) -> str:
    """What an effect measures, such as "Difference in sbp". `outcome` is the outcome's display name."""
    chosen = scale_named(contents.family, scale)
    return (chosen.of_interaction if interaction else chosen.title).format(outcome=outcome_name(contents, outcome))


def mean_name(contents: Contents, time: float | None, outcome: str | None = None) -> str:
    """What a scenario averages, such as "Mean of sbp". `outcome` is the outcome's display name."""
    if time is not None:
        return f"Risk of {outcome_name(contents, outcome)} by {contents.coding.time} = {time:g}"
    return f"{contents.family.mean_words.capitalize()} of {outcome_name(contents, outcome)}"


def percentile(quantile: float) -> str:
    """0.25 as "25th"."""
    number = f"{100 * quantile:.4g}"
    regular = "." in number or number[-2:] in ("11", "12", "13")
    return number + ("th" if regular else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th"))


def from_to(contents: Contents, change: Sequence[float]) -> str:
    """The change behind a single exposure's effect."""
    text = f"from its {percentile(change[0])} to its {percentile(change[1])} percentile"
    return f"{text} (or, if it has two values, from one to the other)" if contents.two_valued.any() else text


def held_at(others: float) -> str:
    """The reference of a response curve or surface."""
    return f"Other exposures are at their {percentile(others)} percentile; the reference is all at their medians."


def moved(change: Sequence[float], exposures: Sequence[str] | None = None) -> str:
    """The change behind a mediation's effects."""
    span = f"from the {percentile(change[0])} to the {percentile(change[1])} percentile"
    return f"All exposures {span}" if exposures is None else f"{', '.join(exposures)} {span}, the others at the median"


def doubtful_exposures(contents: Contents) -> dict[str, float]:
    """The PIPs of the exposures whose intervals exclusion can end, highest first."""
    pips = zip(contents.coding.exposures, contents.record.inclusion.pip, strict=False)
    return {name: pip for name, pip in sorted(pips, key=lambda pair: -pair[1]) if pip < ALWAYS_INCLUDED}


def exclusion_note(contents: Contents) -> str:
    """Why an interval may end at no effect, to follow a figure's note. Empty if none can."""
    return " An interval that ends at no effect includes it: see the PIPs." if doubtful_exposures(contents) else ""
