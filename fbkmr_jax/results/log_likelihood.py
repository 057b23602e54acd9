"""Each row's log likelihood at each draw, which cross-validation needs."""

import numpy as np

from fbkmr_jax.errors import DataError
from fbkmr_jax.families.family import Noise
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.prediction import predictor_draws
from fbkmr_jax.results.terms import TermsAt
from fbkmr_jax.system.machine import free_memory
from fbkmr_jax.text.messages import option, phrase

COPIES = 5  # of the array, at the peak here and again in az.loo
_INSTEAD = f"To compare models, use {phrase('fit.sensitivity()', r='fit$sensitivity()')}."


def pointwise(contents: Contents) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the rows that the posterior rests on, and their log likelihoods (chains, draws, rows)."""
    if reason := _undefined(contents):
        raise DataError(f"This fit has no log likelihood for each row: {reason}. {_INSTEAD}")
    draws, rows = contents.record.draws, np.flatnonzero(contents.weights)
    if COPIES * (size := 8 * draws.sigma2.size * len(rows)) > (free := free_memory()):
        raise DataError(
            f"The log likelihood of {len(rows):,} rows at {draws.sigma2.size:,} draws would take {size / 1e9:.2g} GB, "
            f"and cross-validation about {COPIES} times that, where {free / 1e9:.2g} GB is free. Fit with fewer "
            f"{option('draws')}, or a sample of the rows. {_INSTEAD}"
        )
    observed = Observed(*(None if values is None else values[rows] for values in contents.observed))
    values = contents.family.row_log_density(predictor_draws(contents, rows), observed, Noise.of(draws.flat()))
    return rows, values.reshape(*draws.sigma2.shape, -1)


def _undefined(contents: Contents) -> str | None:
    """Why leaving out one row's factor would not give the posterior without that row."""
    found = contents.record.diagnostics
    if contents.family.has_times:
        return "Cox's partial likelihood compares each event with all the rows at risk"
    if not contents.has_baseline:
        return "strata() compares each row with the others of its stratum"
    if TermsAt.without_effects(contents).clusters() is not None:
        return "a subject's rows share a random intercept, which is integrated out"
    if "survey" in found:
        return "a survey's draws come from a weighted pseudo-posterior, and its rows are not independent"
    if contents.record.imputations > 1:
        return "its draws come from several completed data sets"
    if found["combine"] not in ("unsplit", "pooled"):
        return f'{option(combine=found["combine"])} is not the posterior of all the rows, as "pooled" is'
    return None
