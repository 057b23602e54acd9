"""The priors that a user can set."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from fbkmr_jax.errors import DataError, check_choice
from fbkmr_jax.options.choices import PRESETS
from fbkmr_jax.text.messages import prior_option


class InverseUniform(dist.Distribution):
    """The distribution of r when 1/r is Uniform(low, high).

    Parameters
    ----------
    low, high : float
        Bounds on 1/r, with 0 <= low < high.
    """

    arg_constraints = {"low": constraints.nonnegative, "high": constraints.positive}  # noqa: RUF012
    pytree_data_fields = ("low", "high")
    pytree_aux_fields = ("bounded",)

    def __init__(self, low: float = 0.0, high: float = 100.0, *, validate_args: bool | None = None) -> None:
        if not (_are_numbers(low) and _are_numbers(high) and np.all(np.less_equal(0, low) & np.less(low, high))):
            raise DataError(f"InverseUniform needs 0 <= low < high < infinity, not low={low!r} and high={high!r}.")
        low, high = (np.asarray(end, float) if np.ndim(end) else float(end) for end in (low, high))  # type: ignore[assignment]
        self.low, self.high, self.bounded = low, high, bool(np.all(np.greater(low, 0)))
        super().__init__(np.broadcast_shapes(np.shape(low), np.shape(high)), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        if self.bounded:
            return constraints.interval(1 / self.high, 1 / self.low)
        return constraints.greater_than(1 / self.high)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.icdf(jax.random.uniform(key, sample_shape + self.batch_shape))

    @validate_sample
    def log_prob(self, value: Any) -> jax.Array:
        return -2 * jnp.log(value) - jnp.log(self.high - self.low)

    def cdf(self, value: Any) -> jax.Array:
        return jnp.clip((self.high - 1 / jnp.maximum(value, 0)) / (self.high - self.low), 0, 1)

    def icdf(self, q: Any) -> jax.Array:
        return 1 / (self.high - q * (self.high - self.low))


@dataclass(frozen=True)
class Priors:
    """Priors of the model. Each that is left as None takes the preset's. The defaults below are bkmr's.

    Parameters
    ----------
    lambda_ : numpyro distribution on positive numbers
        The variance of h over the variance of the noise. Default: Gamma with mean 10 and sd 10.
    lambda_subject : numpyro distribution on positive numbers
        The same ratio for the random intercept. Default: `lambda_` if that is given, and otherwise bkmr's.
    precision : numpyro Gamma
        On 1/sigma2, in the outcome's own units. Default: Gamma(0.001, 0.001 s^2), s being the outcome's MAD.
    r : numpyro distribution on positive numbers
        An included exposure's r: `InverseUniform`, `Gamma`, `Uniform` or another. Default: InverseUniform(0, 100).
        Its parameters may be arrays, with a value for each exposure.
    inclusion : numpyro Beta
        On the probability that an exposure, or a group, is included. Default: Beta(1, 1).
    isotropic : numpyro Gamma
        On rho^-q for the isotropic kernel, whose r is 1/rho^2. Default: Gamma(1/q, 1) for q exposures.
    beta_sd : float
        Binary outcomes only: the prior sd of the intercept, a dummy, or one sd of a covariate. Default: 5.
    preset : {"bkmr", "flexible"}
        "flexible" lets a weak effect bend: log r is normal about log 0.1 with sd 1.2, and lambda is log-uniform from
        100 / n to 1,000, n being the information in the data. Its other priors are bkmr's.
    sd : numpyro distribution on positive numbers
        The sd of each random effect and smooth in the formula, over that of the noise (1 on a link's scale). A slope's
        is for one sd of its variable. Default: Exponential(1).
    """

    lambda_: dist.Distribution | None = None
    lambda_subject: dist.Distribution | None = None
    precision: dist.Gamma | None = None
    r: dist.Distribution | None = None
    inclusion: dist.Beta | None = None
    isotropic: dist.Gamma | None = None
    beta_sd: float | None = None
    preset: str = "bkmr"
    sd: dist.Distribution | None = None

    def __post_init__(self) -> None:
        check_choice("preset", self.preset, PRESETS)
        families = {"precision": dist.Gamma, "inclusion": dist.Beta, "isotropic": dist.Gamma}
        for name in ("lambda_", "lambda_subject", "r", "sd", *families):
            if (prior := getattr(self, name)) is not None:
                _check_distribution(name, prior, families.get(name, dist.Distribution))
        sd = self.beta_sd
        if sd is not None and not (_is_number(sd) and sd > 0):
            raise DataError(f"{prior_option('beta_sd')} must be a positive number, not {sd!r}.")

    @staticmethod
    def gamma(mean: float, sd: float) -> dist.Gamma:
        """A Gamma distribution given by its mean and sd, as in R's bkmr."""
        if not all(_is_number(value) and value > 0 for value in (mean, sd)):
            raise DataError(f"A Gamma prior needs a positive mean and sd, not mean={mean!r} and sd={sd!r}.")
        return dist.Gamma(mean**2 / sd**2, mean / sd**2)


def log_uniform(low: float, high: float) -> dist.LogUniform:
    """NumPyro's, which takes its logarithms as it is made, and so needs float64 then."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, dist.LogUniform(low, high))


def as_priors(priors: Any) -> Priors:
    """The option `priors`: None, a preset's name, or `Priors`."""
    if isinstance(priors, str):
        check_choice("priors", priors, PRESETS)
        return Priors(preset=priors)
    if priors is not None and not isinstance(priors, Priors):
        raise DataError(f'priors must be "bkmr", "flexible" or an fbkmr_jax.Priors, not {type(priors).__name__}.')
    return priors or Priors()


def describe(prior: dist.Distribution, wrapped: bool = True) -> str:
    """A distribution as text, such as `Gamma(concentration=1, rate=0.1)`, with or without one that it wraps."""
    values = {name: getattr(prior, name, None) for name in prior.arg_constraints}
    shown = [f"{name}={_shown(value)}" for name, value in values.items() if value is not None]
    # A truncated, folded or transformed distribution keeps its parameters in the one that it wraps.
    if wrapped and hasattr(prior, "base_dist") and (values.keys() <= {"low", "high"}):
        transforms = [_describe_transform(transform) for transform in getattr(prior, "transforms", ())]
        shown = [describe(prior.base_dist), *transforms, *shown]
    return f"{type(prior).__name__}({', '.join(shown)})"


def _describe_transform(transform: Any) -> str:
    return f"{type(transform).__name__}({', '.join(f'{float(value):.6g}' for value in jax.tree.leaves(transform))})"


def _shown(value: Any) -> str:
    text = " ".join(f"{float(number):.6g}" for number in np.ravel(value))
    return f"[{text}]" if np.ndim(value) else text


def _are_numbers(value: Any) -> bool:
    return np.ndim(value) <= 1 and all(map(_is_number, np.ravel(value)))


def _is_number(value: Any) -> bool:
    """Whether it is one finite number, from Python, NumPy or JAX."""
    array = np.asarray(value)
    return array.shape == () and array.dtype.kind in "iuf" and bool(np.isfinite(array))


def _check_distribution(name: str, prior: Any, family: type[dist.Distribution]) -> None:
    where = prior_option(name)
    if not isinstance(prior, family):
        raise DataError(f"{where} must be a numpyro.distributions.{family.__name__}, not {type(prior).__name__}.")
    if isinstance(prior, dist.ImproperUniform):
        raise DataError(f"{where} must be a proper distribution, or the posterior would not be one.")
    if prior.event_shape or len(prior.batch_shape) > (name == "r"):
        raise DataError(f"{where} must be a distribution of one number, not of shape {prior.shape()}.")
    for argument, constraint in prior.arg_constraints.items():
        value = getattr(prior, argument, None)
        if value is None:
            continue
        if not (_are_numbers(value) and (constraints.is_dependent(constraint) or constraint(np.asarray(value)).all())):
            raise DataError(f"{where} has an impossible {argument} of {value}.")
    lower, upper = getattr(prior.support, "lower_bound", -math.inf), getattr(prior.support, "upper_bound", math.inf)
    if prior.support.is_discrete or not np.all((lower >= 0) & (lower < upper)):
        raise DataError(f"{where} must be continuous and positive, such as a Gamma; {describe(prior)} is not.")
