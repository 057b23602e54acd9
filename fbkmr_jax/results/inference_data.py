"""A fit as ArviZ sees it."""

import warnings
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from fbkmr_jax.errors import DataError, check_switch
from fbkmr_jax.options.records import check_count
from fbkmr_jax.results.contents import AFFORDABLE, Contents
from fbkmr_jax.results.level_effects import integrated
from fbkmr_jax.results.log_likelihood import pointwise
from fbkmr_jax.results.notes import warn
from fbkmr_jax.results.prediction import replicate
from fbkmr_jax.results.terms import grouping_at
from fbkmr_jax.text.messages import option

SAMPLE = ("chain", "draw")


class _Default(int):
    """A number that the caller did not give."""


PREDICTIVE_ROWS = _Default(500)


@cache
def arviz() -> ModuleType:
    """ArviZ, which takes seconds to import and announces its own future when it does."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ", FutureWarning)
        import arviz

    return arviz


def posterior_dataset(contents: Contents, subset: int | str | None = None) -> Any:
    import xarray as xr  # slow to import, and a fit does not need it

    coding, record = contents.coding, contents.record
    draws = record.draws._replace(beta=np.where(record.identified, record.draws.beta, np.nan))
    if subset is not None:
        labels = [str(label) for label in record.subsets.labels]
        if str(subset) not in labels:
            raise DataError(f"There is no subset {subset!r}. The index of fit.subsets() lists the labels.")
        draws = record.subsets.draws.map(lambda values: values[labels.index(str(subset))])
    columns, coordinates = draws.columns(), dict[str, Any](zip(SAMPLE, map(np.arange, draws.sigma2.shape), strict=True))
    variables: dict[str, Any] = {}
    for name, dimension in dict.fromkeys((row.name, row.dimension) for row in record.parameters):
        own = [j for j, row in enumerate(record.parameters) if row.name == name]
        variables[name] = (
            (SAMPLE, columns[..., own[0]]) if dimension is None else ((*SAMPLE, dimension), columns[..., own])
        )
        if dimension is not None:
            coordinates[dimension] = np.array([record.parameters[j].label for j in own], str)
    variables["eta"] = ((*SAMPLE, "exposure"), draws.included[..., : len(coding.exposures)].astype(np.int64))
    if record.imputations > 1:
        chains = len(draws.sigma2)
        coordinates["imputation"] = ("chain", 1 + np.arange(chains) * record.imputations // chains)
    return xr.Dataset(variables, coordinates, {"inference_library": "fbkmr_jax"}).copy(deep=True)


def to_arviz(contents: Contents, subset: int | str | None, predictive_rows: int, log_likelihood: bool = False) -> Any:
    import xarray as xr

    groups = {"posterior": posterior_dataset(contents, subset)}
    coordinates = {name: groups["posterior"][name] for name in SAMPLE}
    check_switch("log_likelihood", log_likelihood)
    if log_likelihood and subset is not None:
        raise DataError("The log likelihood is that of the final posterior. Leave subset or log_likelihood out.")
    if log_likelihood:
        scored, values = pointwise(contents)
        groups["log_likelihood"] = xr.Dataset({"y": ((*SAMPLE, "row"), values)}, coordinates | {"row": scored})
    if check_count("predictive_rows", predictive_rows, 0) and subset is None and contents.family.has_level:
        rng = np.random.default_rng(contents.record.diagnostics["seed"])
        rows = _sampled_rows(contents, predictive_rows, rng)
        if log_likelihood and (predictive_rows is PREDICTIVE_ROWS or predictive_rows >= len(scored)):
            rows = scored
        elif log_likelihood:
            remedy = f"For az.loo_pit, which needs the same rows in both, leave {option('predictive_rows')} out."
            warn(
                [f"The predictive draws are of {len(rows):,} rows, and the log likelihood of {len(scored):,}. {remedy}"]
            )
        replicated = np.vstack([replicate(part, rows, rng) for part in contents.by_imputation()])
        replicated = replicated.reshape(*contents.record.draws.sigma2.shape, -1)
        observed = contents.rows.outcome[rows].astype(replicated.dtype)
        groups["posterior_predictive"] = xr.Dataset({"y": ((*SAMPLE, "row"), replicated)}, coordinates | {"row": rows})
        groups["observed_data"] = xr.Dataset({"y": ("row", observed)}, {"row": rows})
    return arviz().InferenceData(**groups) if arviz().__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def _sampled_rows(contents: Contents, count: int, rng: np.random.Generator) -> np.ndarray:
    """A level's effect is drawn from all its rows, so where those are very many, the rows are of some random levels."""
    rows = np.arange(len(contents.row_labels))
    if (term := integrated(contents)) is not None:
        grouping = grouping_at(contents, term, contents.rows.term_values[term])
        shuffled = rng.permutation(grouping.levels)[grouping.codes]
        enough = min(max(count, AFFORDABLE // contents.record.draws.sigma2.size), len(rows))
        rows = rows[shuffled <= np.sort(shuffled)[enough - 1]]
    return np.sort(rng.choice(rows, min(count, len(rows)), replace=False))
