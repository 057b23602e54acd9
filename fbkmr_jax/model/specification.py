"""The model's options and priors, checked and resolved into its parts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import numpyro.distributions as dist

from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.model.elimination import Elimination
from fbkmr_jax.model.kernels import KERNELS, Kernel
from fbkmr_jax.model.kernels.product import product_of
from fbkmr_jax.model.likelihood import Likelihood, Observed
from fbkmr_jax.model.model import Model
from fbkmr_jax.model.parameters import Block, Parameter
from fbkmr_jax.model.presets import isotropic_r, preset_named
from fbkmr_jax.model.priors import Priors, as_priors, describe
from fbkmr_jax.model.selection import Selection, resolve_selection
from fbkmr_jax.model.strata import within
from fbkmr_jax.model.terms import Covariance
from fbkmr_jax.text.messages import option, prior_option


class TermOfDesign(Protocol):
    """What is needed here of a `design.terms.Term`."""

    def covariance(self, priors: Priors) -> Covariance: ...

    def parameters(self, covariance: Covariance) -> list[Parameter]: ...


class Specification(NamedTuple):
    model: Model
    selection: Selection
    priors: dict[str, str]  # each prior in use, as text
    outcome_scale: float
    kernel: str  # the option's value
    of_terms: tuple[tuple[Parameter, ...], ...]
    of_kernel: tuple[Parameter, ...]

    def parameters(self, covariates: Sequence[str]) -> tuple[Parameter, ...]:
        return summary_rows(covariates, self.of_terms, self.of_kernel, self.model.family)


def summary_rows(
    covariates: Sequence[str],
    of_terms: Sequence[Sequence[Parameter]],
    of_kernel: Sequence[Parameter],
    family: Likelihood,
) -> tuple[Parameter, ...]:
    """The columns of `Draws.columns`."""
    return (
        *(Parameter("beta", name, "covariate") for name in covariates),
        *map(Parameter, ("sigma2", "lambda")),
        *(row for rows in of_terms for row in rows),
        *of_kernel,
        *map(Parameter, family.parameters),
    )


def robust_scale(values: np.ndarray) -> float:
    """The MAD, scaled to a normal sd. Where over half the values tie, the median of the nonzero deviations."""
    deviations = np.abs(values - np.median(values))
    if not deviations.any():
        return 1.0
    return 1.4826 * float(np.median(deviations) or np.median(deviations[deviations > 0]))


def _uniform_inclusion() -> dist.Beta:
    """Beta(1, 1), of which only the parameters are read. Its constructor would compile for a quarter of a second."""
    prior = object.__new__(dist.Beta)
    prior.concentration1 = prior.concentration0 = 1.0
    return prior


def specify(
    outcome: Observed | np.ndarray,
    exposures: Sequence[str],
    *,
    family: Likelihood,
    kernel: str = "ard",
    selection: bool | str | Sequence[str] = "auto",
    groups: Mapping[str, Sequence[str]] | None = None,
    priors: Priors | str | None = None,
    factors: Mapping[str, Kernel] | None = None,
    terms: Sequence[TermOfDesign] = (),
    elimination: Elimination | None = None,
) -> Specification:
    """Check the model's options against one another and fill in the default priors.

    `factors` multiply the exposures' kernel. Each has one input, whose name is its key.
    """
    check_choice("kernel", kernel, KERNELS)
    priors, isotropic, factors = as_priors(priors), kernel == "isotropic", factors or {}
    if not isinstance(outcome, Observed):
        outcome = Observed(outcome, np.ones(len(outcome)), np.zeros(len(outcome)))
    chosen = resolve_selection(exposures, selection, groups, isotropic)
    if isotropic and factors:
        raise DataError(f"{option('modifier')} needs an r for each exposure. Use {option(kernel='ard')}.")
    scale = robust_scale(within(outcome.y, outcome.weight, outcome.strata)) if family.has_variance else 1.0
    covariances = tuple(term.covariance(priors).on_host() for term in terms)
    of_terms = {block.name: block for covariance in covariances for block in covariance.blocks}
    preset = preset_named(priors.preset, family, outcome, len(exposures))
    on_rho = isotropic and (priors.isotropic or preset.isotropic) is not None

    def of_term(name: str, needs: str) -> tuple[dist.Distribution | None, bool, str]:
        return getattr(of_terms.get(name), "prior", None), name in of_terms, needs

    # Each field of `Priors`: its default, whether it applies, and what it needs if it does not.
    candidates = {
        "lambda_": (preset.lambda_, True, ""),
        "lambda_subject": of_term("lambda_subject", "a subject column"),
        "precision": (dist.Gamma(0.001, 0.001 * scale**2), family.has_variance, option(family="gaussian")),
        "r": (preset.r, not on_rho, option(kernel="ard")),
        "isotropic": (preset.isotropic, on_rho, option(kernel="isotropic")),
        "inclusion": (_uniform_inclusion(), chosen.selects, "selection"),
        "beta_sd": (5.0, not family.has_variance, "an outcome that is not continuous"),
        "sd": of_term("sd", "a random effect or a smooth in the covariate formula"),
    }
    prior: dict[str, Any] = {}
    described = {}
    for name, (default, applies, needs) in candidates.items():
        given = getattr(priors, name)
        if given is not None and not applies:
            raise DataError(f"{prior_option(name)} applies only with {needs}. Leave it out, or change the model.")
        prior[name] = default if given is None else given
        if applies:
            described[name] = f"{prior[name]:g}" if name == "beta_sd" else describe(prior[name], given is not None)

    whole, chosen = product_of(KERNELS[kernel](len(exposures)), *factors.values()), chosen.with_factors(list(factors))
    r_prior = isotropic_r(prior["isotropic"], len(exposures)) if on_rho else prior["r"]
    if r_prior.batch_shape not in ((), (1 if isotropic else len(exposures),)):
        raise DataError(f"{prior_option('r')} needs one value of each parameter, or one for each exposure's r.")
    first, *others = whole.relevance_blocks(r_prior)
    for block in (*others, *whole.own_blocks(), *of_terms.values()):
        described.setdefault(block.name, block.describe_prior())
    model = Model(
        family=family,
        kernel=whole,
        lambda_=Block("lambda", prior["lambda_"]).on_host(),
        relevances=tuple(block.on_host() for block in (first.replace(size=1) if isotropic else first, *others)),
        own=tuple(block.on_host() for block in whole.own_blocks()),
        terms=covariances,
        elimination=elimination or Elimination(),
        precision_shape=np.float64(prior["precision"].concentration),
        precision_rate=np.float64(prior["precision"].rate) / scale**2,
        beta_sd=np.float64(prior["beta_sd"]),
        inclusion=np.array([prior["inclusion"].concentration1, prior["inclusion"].concentration0], float),
        group=np.array(chosen.group, np.int32),
        selects=chosen.selects,
    )
    rows = tuple(tuple(term.parameters(own)) for own, term in zip(covariances, terms, strict=True))
    return Specification(model, chosen, described, scale, kernel, rows, tuple(whole.parameters([*exposures, *factors])))
