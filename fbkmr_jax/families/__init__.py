"""One file for each kind of outcome. `family` has their interface."""

from collections.abc import Callable, Iterator, Mapping

from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.families.binomial import Logit, Probit
from fbkmr_jax.families.cox import Cox
from fbkmr_jax.families.family import NEEDS_BASELINE, Family
from fbkmr_jax.families.gaussian import Gaussian
from fbkmr_jax.families.negative_binomial import NegativeBinomial
from fbkmr_jax.families.poisson import Poisson
from fbkmr_jax.families.scales import Scale
from fbkmr_jax.families.stratified import ConditionalLogit, ConditionalPoisson, StratifiedCox, StratifiedGaussian
from fbkmr_jax.text.messages import option

# For each family, its links, the default first.
FAMILIES: dict[str, dict[str, Family]] = {
    "gaussian": {"identity": Gaussian()},
    "binomial": {"probit": Probit(), "logit": Logit()},
    "poisson": {"log": Poisson()},
    "negative_binomial": {"log": NegativeBinomial()},
    "cox": {"log": Cox()},
}
# What a family becomes when the formula has strata().
STRATIFIED: dict[Family, Family] = {
    Gaussian(): StratifiedGaussian(),
    Logit(): ConditionalLogit(),
    Poisson(): ConditionalPoisson(),
    Cox(): StratifiedCox(),
}


def every_family() -> Iterator[Family]:
    return (family for links in FAMILIES.values() for family in links.values())


def family_named(name: str, link: str | None = None) -> Family:
    check_choice("family", name, FAMILIES)
    links = FAMILIES[name]
    if link is None:
        return next(iter(links.values()))
    if not isinstance(link, str) or link not in links:
        raise DataError(f"{option(link=link)} does not go with {option(family=name)}, which has: {', '.join(links)}.")
    return links[link]


def stratified(family: Family) -> Family:
    if family not in STRATIFIED:
        raise DataError(
            f"strata() does not go with this {family.title} model, whose baselines cannot be conditioned away. Use "
            f"{toward_strata(family)}. Or, if each stratum has many rows, make it a categorical covariate."
        )
    return STRATIFIED[family]


def toward_strata(family: Family) -> str:
    """The options to change before strata() can be used. Empty if there are none."""
    if family.is_stratified or family in STRATIFIED:
        return ""
    return family.toward_strata or "a Gaussian, logit, Poisson or Cox model"


def check_options(
    family: Family, given: Mapping[str, object], simulating: bool = False, remedies: Mapping[str, str] | None = None
) -> None:
    """Refuse any option, of those that are not None, that belongs to other families."""

    def takes(family: Family) -> tuple[str, ...]:
        return (*family.options, *family.simulation_options)

    for name, value in given.items():
        if value is not None and name not in takes(family):
            shown = option(**{name: value}) if isinstance(value, str | int | float) else option(name)
            raise _elsewhere(shown, family, lambda other: name in takes(other), (remedies or {}).get(name, ""))  # noqa: B023
    if family.has_times and not simulating and given.get("time") is None:
        raise DataError(
            f"{option(family=family.name)} needs {option(time=...)}: when each row had its event or was last seen. "
            "The outcome says whether the event happened."
        )


def scale_named(family: Family, name: str | None) -> Scale:
    if name is not None:
        known = (name for other in every_family() for name in (*(s.name for s in other.scales), *other.link_aliases))
        check_choice("scale", name, dict.fromkeys(known))
    if (scale := family.scale(name)) is None:
        own = f"This fit has the scales: {', '.join(scale.name for scale in family.scales)}."
        if family.is_stratified and family_named(family.name, family.link).scale(name) is not None:
            raise DataError(f"{option(scale=name)} {NEEDS_BASELINE} {own}")
        raise _elsewhere(option(scale=name), family, lambda other: other.scale(name) is not None, own)
    return scale


def _elsewhere(shown: str, family: Family, has: Callable[[Family], bool], remedy: str = "") -> DataError:
    """The error for an option that only other families have."""
    owners, calls = [other for other in every_family() if has(other)], []
    for other in owners:
        every_link = all(map(has, FAMILIES[other.name].values()))
        calls.append(option(family=other.name) + ("" if every_link else f" with {option(link=other.link)}"))
    nouns, ways = (" or ".join(dict.fromkeys(words)) for words in ([other.noun for other in owners], calls))
    remedy = remedy or "Leave it out, or change the family."
    return DataError(f"{shown} applies only to {nouns} ({ways}), not to this {family.title} model. {remedy}")
