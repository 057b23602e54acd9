"""BKMR written out as a NumPyro model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

from fbkmr_jax.errors import DataError
from fbkmr_jax.families import check_options, family_named
from fbkmr_jax.families.family import Noise, Source
from fbkmr_jax.model.covariance import diagonal_jitter
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.model.specification import Model, Specification, specify


class ModelInputs(NamedTuple):
    """The arguments of `bkmr_model`, checked."""

    y: np.ndarray  # (n,)
    z: np.ndarray  # (n, exposures)
    x: np.ndarray  # (n, covariates)
    subject: np.ndarray | None  # (n,) codes
    specification: Specification
    observed: Observed


def bkmr_model(
    y: Any,
    Z: Any,
    X: Any = None,
    *,
    family: str = "gaussian",
    selection: Any = "auto",
    groups: Mapping[str, Sequence[str]] | None = None,
    subject: Any = None,
    kernel: str = "ard",
    priors: Priors | str | None = None,
    link: str | None = None,
    offset: Any = None,
    time: Any = None,
    entry: Any = None,
) -> None:
    """The NumPyro model y = X beta + h(Z) + noise, on the arrays as they are: no scaling and no intercept.

    Its sites are `beta`, `precision` (and from it `sigma2`), `lambda`, `slab` and `eta` (and from them `r`),
    `h_raw` (and from it `h`), and with subjects `lambda_subject` and `subject_raw`. Other families have no
    `precision`, and the negative binomial has `dispersion`. The observed site is `y`: for Cox, a factor that holds the
    partial likelihood. Without selection every site is continuous, so NUTS can sample it; `BKMRKernel` samples it in
    every form.

    Parameters
    ----------
    y : (n,)
    Z : (n, exposures)
        Named z1, z2, ... in `selection` and `groups`.
    X : (n, covariates), optional
    family, link, selection, groups, kernel, priors
        As for `fit`.
    subject : (n,) labels, optional
        Gives each subject a random intercept.
    offset, time, entry : (n,), optional
        The values of those columns of `fit`.
    """
    inputs = check_inputs(
        y, Z, X, family=family, selection=selection, groups=groups, subject=subject, kernel=kernel, priors=priors,
        link=link, offset=offset, time=time, entry=entry,
    )  # fmt: skip
    model, (rows, covariates) = inputs.specification.model, inputs.x.shape
    sigma2: Any = 1.0
    if not model.family.has_variance:
        beta_prior = dist.Normal(0, model.beta_sd).expand([covariates]).to_event(1)
    else:
        beta_prior = dist.ImproperUniform(constraints.real, (), (covariates,))
        rate = model.precision_rate * inputs.specification.outcome_scale**2
        precision = numpyro.sample("precision", dist.Gamma(model.precision_shape, rate))
        sigma2 = numpyro.deterministic("sigma2", 1 / precision)
    mean = inputs.x @ numpyro.sample("beta", beta_prior) if covariates else jnp.zeros(rows)

    lambda_ = numpyro.sample("lambda", model.lambda_prior)
    slab = numpyro.sample("slab", model.r_prior.expand([model.slabs]).to_event(1))
    r = numpyro.deterministic("r", _sample_inclusion(model) * slab)
    z = jnp.asarray(inputs.z)
    root = jnp.linalg.cholesky(model.kernel.between(z, z, r) + diagonal_jitter(z, r) * jnp.eye(rows))
    mean += numpyro.deterministic("h", jnp.sqrt(sigma2 * lambda_) * root @ _standard_normal("h_raw", rows))
    if inputs.subject is not None:
        lambda_subject = numpyro.sample("lambda_subject", model.subject_prior)
        intercepts = _standard_normal("subject_raw", int(inputs.subject.max()) + 1)
        mean += jnp.sqrt(sigma2 * lambda_subject) * intercepts[inputs.subject]

    kind, observed = family_named(family, link), inputs.observed
    own = [numpyro.sample(name, dist.ImproperUniform(constraints.positive, (), ())) for name in kind.parameters]
    if own:
        numpyro.factor("parameters", kind.log_prior(jnp.array(own)))
    if kind.has_times:
        numpyro.factor("y", kind.log_likelihood(mean, observed, kind.prepare(observed), jnp.array(own)))
    else:
        numpyro.sample(
            "y", kind.distribution(mean + observed.offset, Noise(sigma2, tuple(own))).to_event(1), obs=inputs.y
        )


def check_inputs(
    y: Any,
    Z: Any,
    X: Any = None,
    *,
    subject: Any = None,
    family: str = "gaussian",
    link: str | None = None,
    **options: Any,
) -> ModelInputs:
    """Check `bkmr_model`'s arrays, and resolve its `options` through `specify`."""
    kind, given = family_named(family, link), {name: options.pop(name, None) for name in ("offset", "time", "entry")}
    check_options(kind, given | {"subject": subject})
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((y, Z, X, subject, given))):
        raise DataError("The data are checked in NumPy, so they cannot be traced. Leave jit_model_args off.")
    y, z = _numbers("y", y), _numbers("Z", Z)
    if y.shape[1] != 1 or not y.size or not z.size:
        raise DataError(f"y must be one column and Z at least one. Their shapes are {y.shape} and {z.shape}.")
    y, x = y[:, 0], np.empty((len(y), 0)) if X is None else _numbers("X", X)
    codes = None if subject is None else _subject_codes(subject)
    columns = {name: _numbers(name, values).ravel() for name, values in given.items() if values is not None}
    for name, array in {"y": y, "Z": z, "X": x, "subject": y if codes is None else codes, **columns}.items():
        if len(array) != len(y):
            raise DataError(f"{name} has {len(array)} rows and y has {len(y)}. They must match.")
        if not np.isfinite(array).all():
            raise DataError(f"{name} holds NaN or infinity. Drop those rows, or use fit(..., missing='drop').")
    names = [f"z{j + 1}" for j in range(z.shape[1])]
    observed = Observed(y, np.ones(len(y)), **{"offset": np.zeros(len(y)), **columns})
    kind.check(observed, Source({"outcome": "y", **{name: name for name in given}}, pd.RangeIndex(len(y))))
    with jax.ensure_compile_time_eval():  # the priors' parameters are read on the host, even inside a jitted sampler
        specification = specify(observed, names, family=kind, has_subject=codes is not None, **options)
    return ModelInputs(y, z, x, codes, specification, observed)


def _numbers(name: str, values: Any) -> np.ndarray:
    """(rows, columns), from one or two dimensions."""
    try:
        array: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a rectangular array of numbers.") from None
    if array.ndim not in (1, 2):
        raise DataError(f"{name} must be an array of one or two dimensions, not of the shape {array.shape}.")
    return np.column_stack([np.asarray(array)])


def _subject_codes(subject: Any) -> np.ndarray:
    labels = np.asarray(subject)
    try:
        if labels.ndim == 1 and (labels == labels).all():
            return np.unique(labels, return_inverse=True)[1]
    except TypeError:  # labels that cannot be compared, such as None among text
        pass
    raise DataError("subject must hold one label a row, with none missing.")


def _standard_normal(name: str, size: int) -> Any:
    return numpyro.sample(name, dist.Normal().expand([size]).to_event(1))


def _sample_inclusion(model: Model) -> Any:
    if not model.selects:
        return jnp.ones(len(model.group))
    eta = numpyro.sample("eta", dist.Bernoulli(0.5).expand([len(model.group)]).to_event(1).mask(False))
    members = model.group == np.arange(model.group.max() + 1)[:, None]
    possible = jnp.all(jnp.asarray(members, float) @ eta <= 1) & jnp.all((eta == 1) | (model.group != ALWAYS))
    numpyro.factor("inclusion", jnp.where(possible, model.log_prior_inclusion(jnp.asarray(eta) == 1), -jnp.inf))
    return eta
