"""The model's options and priors, resolved into the arrays that the sampler works with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, ndtr
from numpyro.distributions.transforms import biject_to

from fbkmr_jax.choices import KERNELS
from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.messages import option, prior_option
from fbkmr_jax.model.covariance import Kernel
from fbkmr_jax.model.likelihood import Likelihood, Observed
from fbkmr_jax.model.presets import bkmr_lambda, isotropic_r, preset_named
from fbkmr_jax.model.priors import InverseUniform, Priors, as_priors, describe
from fbkmr_jax.model.selection import ALWAYS, Selection, resolve_selection
from fbkmr_jax.model.shapes import SHAPES

MODIFIER_INCLUSION = 0.5  # its prior probability. When it is included, rho is uniform


class Position(NamedTuple):
    """Where a chain is. `theta` holds lambda, each r and then lambda_subject, mapped to the real line."""

    theta: Any  # (coordinates,)
    eta: Any  # (exposures,) bool


class Scales(NamedTuple):
    """The parameters of the outcome's covariance."""

    r: Any  # (exposures,), zero where excluded
    lambda_: Any
    lambda_subject: Any  # zero without a random intercept


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """The priors, for an outcome that has been divided by `outcome_scale`."""

    lambda_prior: dist.Distribution
    r_prior: dist.Distribution
    subject_prior: dist.Distribution | None
    precision_shape: Any
    precision_rate: Any
    inclusion: Any  # (2,), the Beta prior's parameters
    beta_sd: Any
    group: Any  # (exposures,), ALWAYS for an exposure that is always kept
    family: Likelihood = field(metadata={"static": True})
    kernel: Kernel = field(metadata={"static": True})
    isotropic: bool = field(metadata={"static": True})
    selects: bool = field(metadata={"static": True})
    held_subject: Any = 0.0  # lambda_subject, where it is no coordinate

    @property
    def slabs(self) -> int:
        """How many distinct r there are."""
        return 1 if self.isotropic else len(self.group)

    @property
    def is_exposure(self) -> np.ndarray:
        """Which columns of z are exposures: all but a modifier's, which is the last."""
        return np.arange(len(self.group)) < len(self.group) - bool(self.kernel.levels)

    @property
    def coordinates(self) -> int:
        return 1 + self.slabs + (self.subject_prior is not None)

    def constrain(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Map theta (..., coordinates) to the parameters' values, and give each coordinate's log prior density."""
        of_r = theta[..., 1 : 1 + self.slabs]
        blocks = [
            _from_real_line(self.lambda_prior, theta[..., :1]),
            _from_real_line(self.r_prior, self.kernel.exposures(of_r)),
        ]
        if self.kernel.levels:  # r = -log rho, through the quantiles of rho
            blocks.append((-log_ndtr(-of_r[..., -1:]), jax.scipy.stats.norm.logpdf(of_r[..., -1:])))
        if self.subject_prior is not None:
            blocks.append(_from_real_line(self.subject_prior, theta[..., -1:]))
        values, densities = zip(*blocks, strict=True)
        return jnp.concatenate(values, -1), jnp.concatenate(densities, -1)

    def scales(self, position: Position) -> Scales:
        values, _ = self.constrain(position.theta)
        lambda_subject = self.held_subject if self.subject_prior is None else values[-1]
        return Scales(jnp.where(position.eta, values[1 : 1 + self.slabs], 0), values[0], lambda_subject)

    def active(self, eta: jax.Array) -> jax.Array:
        """Which coordinates of theta are part of the model that eta describes."""
        return jnp.ones(self.coordinates, bool).at[1 : 1 + self.slabs].set(eta[: self.slabs])

    def log_prior(self, position: Position) -> jax.Array:
        _, densities = self.constrain(position.theta)
        return jnp.where(self.active(position.eta), densities, 0).sum() + self.log_prior_inclusion(position.eta)

    def log_prior_inclusion(self, eta: jax.Array) -> jax.Array:
        """The log probability of eta, with the groups' common inclusion probability integrated out."""
        if not self.selects:
            return jnp.zeros(())
        # A modifier is as likely in as out, whatever the exposures do, so it adds only a constant.
        eta, group = self.kernel.exposures(eta), self.kernel.exposures(self.group)
        chosen = eta & (group != ALWAYS)
        sizes = (group[:, None] == group).sum(1)
        groups, included = group.max() + 1, chosen.sum()
        a, b = self.inclusion
        # The ratio of Beta functions, as draws from Polya's urn: JAX's betaln would be a third of a chain's program.
        drawn = jnp.arange(len(eta))
        chances = jnp.where(drawn < included, a + drawn, b + drawn - included) / (a + b + drawn)
        return jnp.log(jnp.where(drawn < groups, chances, 1) / jnp.where(chosen, sizes, 1)).sum()


class Specification(NamedTuple):
    model: Model
    selection: Selection
    priors: dict[str, str]  # each prior in use, as text
    outcome_scale: float
    kernel: str  # the option's value


def robust_scale(values: np.ndarray) -> float:
    """The MAD, scaled to a normal sd. Where over half the values tie, the median of the nonzero deviations."""
    deviations = np.abs(values - np.median(values))
    if not deviations.any():
        return 1.0
    return 1.4826 * float(np.median(deviations) or np.median(deviations[deviations > 0]))


def specify(
    outcome: Observed | np.ndarray,
    exposures: Sequence[str],
    *,
    family: Likelihood,
    kernel: str = "ard",
    selection: Any = "auto",
    groups: Mapping[str, Sequence[str]] | None = None,
    has_subject: bool = False,
    priors: Priors | str | None = None,
    modifier: str | None = None,
    levels: int = 0,
) -> Specification:
    """Check the model's options against one another and fill in the default priors. `levels` are the modifier's."""
    check_choice("kernel", kernel, KERNELS)
    priors, isotropic = as_priors(priors), kernel == "isotropic"
    if not isinstance(outcome, Observed):
        outcome = Observed(outcome, np.ones(len(outcome)), np.zeros(len(outcome)))
    chosen = resolve_selection(exposures, selection, groups, isotropic)
    scale = robust_scale(outcome.y) if family.has_variance else 1.0
    preset = preset_named(priors.preset, family, outcome, len(exposures))
    on_rho = isotropic and (priors.isotropic or preset.isotropic) is not None
    candidates = {
        "lambda_": (preset.lambda_, True, ""),
        "lambda_subject": (priors.lambda_ or bkmr_lambda(), has_subject, "a subject column"),
        "precision": (dist.Gamma(0.001, 0.001 * scale**2), family.has_variance, option(family="gaussian")),
        "r": (preset.r, not on_rho, option(kernel="ard")),
        "isotropic": (preset.isotropic, on_rho, option(kernel="isotropic")),
        "inclusion": (dist.Beta(1.0, 1.0), chosen.selects, "selection"),
        "beta_sd": (5.0, not family.has_variance, "an outcome that is not continuous"),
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
    r_prior = isotropic_r(prior["isotropic"], len(exposures)) if on_rho else prior["r"]
    if modifier is not None:
        if isotropic:
            raise DataError(f"{option('modifier')} needs an r for each exposure. Use {option(kernel='ard')}.")
        chosen = chosen.with_modifier(modifier)
        described["rho"] = f"Uniform(0, 1) with probability {MODIFIER_INCLUSION:g}, and otherwise 1"
    model = Model(
        lambda_prior=_on_host(prior["lambda_"]),
        r_prior=_on_host(r_prior),
        subject_prior=_on_host(prior["lambda_subject"]) if has_subject else None,
        precision_shape=np.float64(prior["precision"].concentration),
        precision_rate=np.float64(prior["precision"].rate) / scale**2,
        inclusion=np.array([prior["inclusion"].concentration1, prior["inclusion"].concentration0], float),
        beta_sd=np.float64(prior["beta_sd"]),
        group=np.array(chosen.group, np.int32),
        family=family,
        kernel=Kernel(kernel if kernel in SHAPES else "gaussian", levels),
        isotropic=isotropic,
        selects=chosen.selects,
    )
    return Specification(model, chosen, described, scale, kernel)


def _from_real_line(prior: dist.Distribution, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    if isinstance(prior, InverseUniform):
        # r piles up against its lower bound, which a logarithm would stretch into a tail that chains stick in.
        # Through its quantiles, the prior is a standard normal.
        return 1 / (prior.low + (prior.high - prior.low) * ndtr(-theta)), jax.scipy.stats.norm.logpdf(theta)
    transform = biject_to(prior.support)
    value = transform(theta)
    return value, prior.log_prob(value) + transform.log_abs_det_jacobian(theta, value)


def _on_host(prior: dist.Distribution) -> dist.Distribution:
    # JAX arrays would lose their precision on the way to a worker.
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), prior)
