"""One file for each kind of outcome."""

from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.families.binomial import Logit, Probit
from fbkmr_jax.families.cox import Cox
from fbkmr_jax.families.gaussian import Gaussian
from fbkmr_jax.families.negative_binomial import NegativeBinomial
from fbkmr_jax.families.poisson import Poisson
from fbkmr_jax.messages import option
from fbkmr_jax.model.likelihood import Likelihood

# For each family, its links, the default first.
FAMILIES: dict[str, dict[str, Likelihood]] = {
    "gaussian": {"identity": Gaussian()},
    "binomial": {"probit": Probit(), "logit": Logit()},
    "poisson": {"log": Poisson()},
    "negative_binomial": {"log": NegativeBinomial()},
    "cox": {"log": Cox()},
}


def family_named(name: str, link: str | None = None) -> Likelihood:
    check_choice("family", name, FAMILIES)
    links = FAMILIES[name]
    if link is None:
        return next(iter(links.values()))
    if not isinstance(link, str) or link not in links:
        raise DataError(f"{option(link=link)} does not go with {option(family=name)}, which has: {', '.join(links)}.")
    return links[link]
