"""h and the mean outcome, at new rows and at the fitted ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from fbkmr_jax.design.frames import as_frame
from fbkmr_jax.posterior.interpolation import Evaluator
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.estimates import estimate_table, in_blocks
from fbkmr_jax.runtime.workers import one_blas_thread

Blocks = Callable[[slice], np.ndarray]


def h_blocks(contents: Contents, exposures: np.ndarray, mean_only: bool = False) -> Blocks:
    """A function from a block of these profiles (in their own units) to draws of h there."""
    z = contents.coding.kernel_inputs(exposures)
    with one_blas_thread():
        evaluator = Evaluator(contents.record.surface, z, mean_only)
    return lambda block: evaluator.at(z[block])


def h(contents: Contents, profiles: Any, level: float) -> pd.DataFrame:
    exposures = contents.coding.exposure_matrix(profiles)
    return indexed_like(profiles, estimate_table(h_blocks(contents, exposures), len(exposures), level))


def h_draws(contents: Contents, profiles: Any) -> np.ndarray:
    exposures = contents.coding.exposure_matrix(profiles)
    return in_blocks(h_blocks(contents, exposures), len(exposures))


def predict(contents: Contents, data: Any, level: float) -> pd.DataFrame:
    frame = as_frame(data)
    exposures, covariates = contents.coding.exposure_matrix(frame), contents.coding.covariate_matrix(frame)
    return indexed_like(data, estimate_table(_mean_outcome(contents, exposures, covariates), len(exposures), level))


def residuals(contents: Contents, positions: np.ndarray | slice = slice(None)) -> pd.DataFrame:
    """The fitted rows at these positions."""
    outcome, exposures, covariates = (values[positions] for values in contents.rows[:3])
    if contents.binary:
        risk = _mean_outcome(contents, exposures, covariates)
        fitted = in_blocks(lambda block: risk(block).mean(0), len(outcome))
    else:
        fitted = in_blocks(h_blocks(contents, exposures, mean_only=True), len(outcome))[0]
        fitted += covariates @ contents.record.draws.beta.mean((0, 1))
    return pd.DataFrame({"fitted": fitted, "residual": outcome - fitted}, contents.row_labels[positions])


def replicate(contents: Contents, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Posterior predictive draws (draws, rows) of the outcome at some fitted rows, for new subjects."""
    rows, draws = contents.rows, contents.record.draws.flat()
    mean = in_blocks(h_blocks(contents, rows.exposures[positions]), len(positions))
    mean += draws.beta @ rows.covariates[positions].T
    noise = rng.standard_normal(mean.shape)
    if rows.subject is not None:
        subject = np.unique(rows.subject[positions], return_inverse=True)[1]
        noise += np.sqrt(draws.lambda_subject)[:, None] * rng.standard_normal(mean.shape)[:, subject]
    outcome = mean + np.sqrt(draws.sigma2)[:, None] * noise
    return (outcome > 0).astype(int) if contents.binary else outcome


def indexed_like(source: Any, table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(source.index) if isinstance(source, pd.DataFrame) and len(source) == len(table) else table


def _mean_outcome(contents: Contents, exposures: np.ndarray, covariates: np.ndarray) -> Blocks:
    draws, h_at = contents.record.draws.flat(), h_blocks(contents, exposures)

    def mean(block: slice) -> np.ndarray:
        linear = h_at(block) + draws.beta @ covariates[block].T
        return ndtr(linear / np.sqrt(1 + draws.lambda_subject)[:, None]) if contents.binary else linear

    return mean
