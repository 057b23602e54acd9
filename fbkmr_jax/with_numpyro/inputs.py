"""The arguments of `bkmr_model`, checked and resolved into the model's parts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fbkmr_jax.design.covariates import factor_values
from fbkmr_jax.design.frames import as_frame, column_names, complete_columns
from fbkmr_jax.design.terms import Strata, Subject, Term
from fbkmr_jax.design.terms.writing import split_terms
from fbkmr_jax.errors import DataError
from fbkmr_jax.families import check_options, family_named, stratified
from fbkmr_jax.families.family import Source
from fbkmr_jax.model.elimination import Elimination
from fbkmr_jax.model.indices import weights_root
from fbkmr_jax.model.kernels import ModifierKernel
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.model import Model
from fbkmr_jax.model.parameters import Parameter
from fbkmr_jax.model.part import Array
from fbkmr_jax.model.specification import Specification, specify
from fbkmr_jax.model.strata import within
from fbkmr_jax.model.terms import TermColumns
from fbkmr_jax.text.names import match_names, name_list


class IndexInputs(NamedTuple):
    name: str
    input: int  # of the kernel
    centred: np.ndarray  # (n, columns)
    root: np.ndarray  # of its weights' prior


class ModelInputs(NamedTuple):
    observed: Observed
    z: np.ndarray  # (n, inputs)
    x: np.ndarray  # (n, covariates)
    labels: list[str]  # of the terms, and
    columns: list[TermColumns]
    specification: Specification
    indices: Sequence[IndexInputs] = ()

    @property
    def sites(self) -> list[str]:
        """That of each block. One that a summary shows otherwise is `raw`."""
        model, titles = self.specification.model, {row.title for rows in self.specification.of_terms for row in rows}
        of_terms = [
            block.name if block.name in titles else f"{block.name}_raw[{label}, {k}]"
            for term, label in zip(model.terms, self.labels, strict=True)
            for k, block in enumerate(term.blocks)
        ]
        first, *factors = (block.name for block in model.relevances)
        return ["lambda", first, *(f"{name}_raw" for name in factors), *(block.name for block in model.own), *of_terms]


def shown(
    model: Model,
    of_kernel: Sequence[Parameter],
    of_terms: Sequence[Sequence[Parameter]],
    r: Array,
    term_values: Sequence[Array],
    sigma2: Array,
) -> dict[str, Array]:
    """r, and the kernel's other parameters and the terms' as a fit's summary has them."""
    each = (term.shown(own) for term, own in zip(model.terms, term_values, strict=True) if term.size)
    values, count = jnp.concatenate([model.kernel.shown(r), *each]), model.kernel.exposures
    others = zip([*of_kernel[count:], *(row for rows in of_terms for row in rows)], values[count:], strict=True)
    return {"r": values[:count]} | {row.title: value * sigma2 ** (row.in_outcome_units / 2) for row, value in others}


def check_inputs(
    y: ArrayLike,
    Z: ArrayLike,
    X: ArrayLike | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    subject: ArrayLike | None = None,
    modifier: ArrayLike | None = None,
    terms: str | None = None,
    data: Any = None,
    **options: Any,
) -> ModelInputs:
    """Check `bkmr_model`'s arrays, and resolve its other `options` through `specify`."""
    kind, given = family_named(family, link), {name: options.pop(name, None) for name in ("offset", "time", "entry")}
    check_options(kind, given | {"subject": subject})
    given["weights"] = options.pop("weights", None)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((y, Z, X, subject, modifier, given))):
        raise DataError("The data are checked in NumPy, so they cannot be traced. Leave jit_model_args off.")
    y, z = _numbers("y", y), _numbers("Z", Z)
    if y.shape[1] != 1 or not y.size or not z.size:
        raise DataError(f"y must be one column and Z at least one. Their shapes are {y.shape} and {z.shape}.")
    y, x = y[:, 0], np.empty((len(y), 0)) if X is None else _numbers("X", X)
    labels = {"subject": subject, "modifier": modifier}
    codes = {name: _codes(name, values) for name, values in labels.items() if values is not None}
    columns = {name: _numbers(name, values).ravel() for name, values in given.items() if values is not None}
    learnt, unpenalised, strata = _terms(terms, data)
    of_data = {"data": learnt[0][1]} if learnt else {} if strata is None else {"data": strata}
    if strata is not None and subject is not None:
        raise DataError("subject does not go with strata(). Write its intercept in terms, as in (1 | id).")
    kind = kind if strata is None else stratified(kind)
    for name, array in {"y": y, "Z": z, "X": x, **codes, **columns, **of_data}.items():
        if len(array) != len(y):
            raise DataError(f"{name} has {len(array)} rows and y has {len(y)}. They must match.")
        if not np.isfinite(array).all():
            raise DataError(f"{name} holds NaN or infinity. Drop those rows, or use fit(..., missing='drop').")
    if ((weights := columns.pop("weights", np.ones(len(y)))) <= 0).any():
        raise DataError("weights must be positive. Leave out the rows that have none.")
    (z, names, indices), factors = _indexed(z, options.pop("lags", None), options.pop("indices", None)), {}
    if modifier is not None:
        z, factors = np.c_[z, codes["modifier"]], {"modifier": ModifierKernel(1, int(codes["modifier"].max()) + 1)}
    if subject is not None:
        learnt.insert(0, (Subject.of("subject", int(codes["subject"].max()) + 1), codes["subject"][:, None]))
    observed = Observed(y, weights, **{"offset": np.zeros(len(y)), **columns}, strata=strata)
    if kind.weighs_whole_strata and within(weights, weights, strata).any():
        raise DataError("weights must be the same for all the rows of a matched set.")
    kind.check(observed, Source({"outcome": "y", **{name: name for name in given}}, pd.RangeIndex(len(y))))
    own, of_terms = [term for term, _ in learnt], [term.columns(values) for term, values in learnt]
    elimination = Elimination() if subject is None else Elimination(0, integrated=not kind.has_variance)
    with jax.ensure_compile_time_eval():  # the priors' parameters are read on the host, even inside a jitted sampler
        specification = specify(
            observed, names, family=kind, factors=factors, terms=own, elimination=elimination, **options
        )
    return ModelInputs(
        observed, z, np.hstack([x, *unpenalised]), [term.label for term in own], of_terms, specification, indices
    )


def _indexed(z: np.ndarray, lags: Any, indices: Any) -> tuple[np.ndarray, list[str], list[IndexInputs]]:
    """The exposures, of which an index has its first column for now; their names; and the indices."""
    columns, owners, found = [f"z{j + 1}" for j in range(z.shape[1])], dict[int, str](), {}
    if not all(isinstance(given or {}, Mapping) for given in (lags, indices)):
        raise DataError('lags and indices map names to columns of Z, as in {"pm25": ["z1", "z2", "z3"]}.')
    for given, is_lagged in ((lags, True), (indices, False)):
        for name, own in (given or {}).items():
            places = match_names(name_list(own, "An index"), columns)
            if not places or name in found or len({*owners, *places}) < len(owners) + len(places):
                raise DataError(f"Give the index {name!r} once, with columns of Z that no other index has.")
            if not (sds := z[:, places].std(0, ddof=1)).all():
                raise DataError(f"A column of the index {name!r} is constant. Leave it out.")
            owners |= dict.fromkeys(places, name)
            found[name] = (places[0], z[:, places] - z[:, places].mean(0), weights_root(sds, is_lagged))
    kept = [j for j in range(len(columns)) if j not in owners or found[owners[j]][0] == j]
    made = [IndexInputs(name, kept.index(first), *parts) for name, (first, *parts) in found.items()]
    return z[:, kept], [owners.get(j, columns[j]) for j in kept], made


def _terms(formula: str | None, data: Any) -> tuple[list[tuple[Term, np.ndarray]], list[np.ndarray], np.ndarray | None]:
    """Each term with its values, the columns that they leave unpenalised, and the codes of any strata."""
    if (formula is None) != (data is None):
        raise DataError("terms and data go together: the first is a formula on the columns of the second.")
    if formula is None:
        return [], [], None
    frame = as_frame(data)
    others, terms = split_terms(formula, column_names(frame))
    if others:
        raise DataError(f"terms holds other covariates too, in {others!r}. Give those in X.")
    columns = complete_columns(frame, list(dict.fromkeys(name for term in terms for name in term.reads)))
    strata, terms = Strata.among(terms)
    learnt, codes = [term.learn(columns) for term in terms], None if strata is None else strata.learn(columns)[1]
    free = {factor.expression: factor for term, _ in learnt for factor in term.unpenalised}
    return learnt, [factor_values(factor, columns) for factor in free.values()], codes


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    """(rows, columns), from one or two dimensions."""
    try:
        array: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a rectangular array of numbers.") from None
    if array.ndim not in (1, 2):
        raise DataError(f"{name} must be an array of one or two dimensions, not of the shape {array.shape}.")
    return np.column_stack([np.asarray(array)])


def _codes(name: str, values: ArrayLike) -> np.ndarray:
    labels = np.asarray(values)
    try:
        if labels.ndim == 1 and (labels == labels).all():
            return np.unique(labels, return_inverse=True)[1]
    except TypeError:  # labels that cannot be compared, such as None among text
        pass
    raise DataError(f"{name} must hold one label a row, with none missing.")
