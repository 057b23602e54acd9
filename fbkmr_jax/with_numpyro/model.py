"""BKMR written out as a NumPyro model, from the same parts as the sampler's."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from fbkmr_jax.families.family import Family, Noise
from fbkmr_jax.model.model import Model
from fbkmr_jax.model.parameters import Block
from fbkmr_jax.model.part import Array
from fbkmr_jax.model.priors import Priors
from fbkmr_jax.model.selection import ALWAYS
from fbkmr_jax.with_numpyro.inputs import ModelInputs, check_inputs, shown


def bkmr_model(
    y: ArrayLike,
    Z: ArrayLike,
    X: ArrayLike | None = None,
    *,
    family: str = "gaussian",
    selection: bool | str | Sequence[str] = "auto",
    groups: Mapping[str, Sequence[str]] | None = None,
    subject: ArrayLike | None = None,
    kernel: str = "ard",
    priors: Priors | str | None = None,
    link: str | None = None,
    offset: ArrayLike | None = None,
    time: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    modifier: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    terms: str | None = None,
    data: Any = None,
    lags: Mapping[str, Sequence[str]] | None = None,
    indices: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """The NumPyro model y = X beta + terms + h(Z) + noise, on the arrays as they are: no scaling and no intercept.

    Its sites are `beta`, `precision` (and from it `sigma2`), `lambda`, `slab` and `eta` (and from them `r`), and
    `h_raw` (and from it `h`). Any other row of a fit's summary is a site of the same name, such as `lambda_subject`,
    `rho[modifier]`, `sd[tract]` or `dispersion`. A term's coefficients are `u[tract]`. Only a continuous outcome has
    `precision`. The observed site is `y`: for Cox or strata(), a factor with the likelihood. Without selection or a
    modifier every site is continuous, so NUTS can sample it; `BKMRKernel` samples it in every form.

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
    modifier : (n,) labels, optional
        Its inclusion is the last entry of `eta`. Put its levels' dummies in X.
    weights : (n,), optional
        Each multiplies its row's log likelihood. `fit` scales a survey's to add up to its `effective_rows`.
    terms : str, optional
        The terms of a formula, on the columns of the table `data`. What they leave unpenalised is added to X, last.
    lags, indices : dict, optional
        Such as {"pm25": ["z1", "z2", "z3"]}. Those columns of Z become one exposure, in the place of the first: their
        sum under the site `weights[pm25]`, which has an sd of 1. `BKMRKernel` does not sample the weights.
    """
    inputs = check_inputs(**locals())
    model, (rows, covariates) = inputs.specification.model, inputs.x.shape
    sigma2: Array = 1.0
    if not model.family.has_variance:
        beta_prior = dist.Normal(0, model.beta_sd).expand([covariates]).to_event(1)
    else:
        beta_prior = dist.ImproperUniform(constraints.real, (), (covariates,))
        rate = model.precision_rate * inputs.specification.outcome_scale**2
        precision = numpyro.sample("precision", dist.Gamma(model.precision_shape, rate))
        sigma2 = numpyro.deterministic("sigma2", 1 / precision)
    mean = inputs.x @ numpyro.sample("beta", beta_prior) if covariates else jnp.zeros(rows)

    values = jnp.concatenate([_sample_block(*each) for each in zip(model.blocks, inputs.sites, strict=True)])
    scales, z = model.scales_of(values, _sample_inclusion(model)), jnp.asarray(inputs.z)
    for name, j, centred, root in inputs.indices:
        raw = root @ _standard_normal(f"weights_raw[{name}]", len(root))
        z = z.at[:, j].set(centred @ numpyro.deterministic(f"weights[{name}]", raw / jnp.std(centred @ raw, ddof=1)))
    rows_of = (inputs.specification.of_kernel, inputs.specification.of_terms)
    for name, value in shown(model, *rows_of, scales.r, model.term_values(scales.terms), sigma2).items():
        if name not in inputs.sites:
            numpyro.deterministic(name, value)
    root = jnp.linalg.cholesky(model.kernel.between(z, z, scales.r) + model.kernel.jitter(z, scales.r) * jnp.eye(rows))
    mean += numpyro.deterministic("h", jnp.sqrt(sigma2 * scales.lambda_) * root @ _standard_normal("h_raw", rows))
    for label, columns, root in zip(inputs.labels, inputs.columns, model.roots(scales.terms), strict=True):
        raw = _standard_normal(f"{label}_raw", columns.width).reshape(-1, len(root))
        mean += columns.dense() @ numpyro.deterministic(f"u[{label}]", jnp.sqrt(sigma2) * (raw @ root.T).ravel())
    _observe(inputs, mean, sigma2)


def _sample_block(block: Block, site: str) -> Array:
    if block.size == 1 and site != "slab":
        return jnp.asarray(numpyro.sample(site, block.prior))[None]
    return numpyro.sample(site, block.prior.expand([block.size]).to_event(1))


def _sample_inclusion(model: Model) -> Array:
    if not model.selects:
        return np.ones(len(model.group), bool)
    eta = numpyro.sample("eta", dist.Bernoulli(0.5).expand([len(model.group)]).to_event(1).mask(False))
    members = model.group == np.arange(model.group.max() + 1)[:, None]
    possible = jnp.all(jnp.asarray(members, float) @ eta <= 1) & jnp.all((eta == 1) | (model.group != ALWAYS))
    numpyro.factor("inclusion", jnp.where(possible, model.log_prior_inclusion(jnp.asarray(eta) == 1), -jnp.inf))
    return jnp.asarray(eta) == 1


def _standard_normal(name: str, size: int) -> Array:
    return numpyro.sample(name, dist.Normal().expand([size]).to_event(1))


def _observe(inputs: ModelInputs, mean: Array, sigma2: Array) -> None:
    kind, observed = cast(Family, inputs.specification.model.family), inputs.observed
    own = [numpyro.sample(name, dist.ImproperUniform(constraints.positive, (), ())) for name in kind.parameters]
    if own:
        numpyro.factor("parameters", kind.log_prior(jnp.array(own)))
    if not kind.has_level:
        numpyro.factor("y", kind.joint_log_density(mean + observed.offset, observed, Noise(sigma2, tuple(own))))
        return
    rows = kind.distribution(mean + observed.offset, Noise(sigma2, tuple(own)))
    numpyro.sample("y", rows.to_event(1), obs=observed.y)
    if (observed.weight != 1).any():
        numpyro.factor("weights", (observed.weight - 1) @ rows.log_prob(observed.y))
