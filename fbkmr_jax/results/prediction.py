"""h and the mean outcome, at new rows and at the fitted ones."""

from collections.abc import Callable
from typing import cast

import numpy as np
import pandas as pd

from fbkmr_jax.design.coding import Profiles
from fbkmr_jax.design.frames import Data, as_frame
from fbkmr_jax.families.cox import Cox
from fbkmr_jax.families.family import Noise
from fbkmr_jax.posterior.interpolation import Evaluator
from fbkmr_jax.results.contents import Contents, Positions
from fbkmr_jax.results.estimates import estimate_table, in_blocks
from fbkmr_jax.results.terms import TermsAt
from fbkmr_jax.runtime.workers import one_blas_thread

Blocks = Callable[[slice], np.ndarray]


def h_blocks(contents: Contents, exposures: np.ndarray, mean_only: bool = False) -> Blocks:
    """A function from a block of these profiles (in their own units) to draws of h there."""
    z = contents.coding.kernel_inputs(exposures)
    with one_blas_thread():
        evaluator = Evaluator(contents.record.surface, z, mean_only)
    return lambda block: evaluator.at(z[block])


def h(contents: Contents, profiles: Profiles, level: float) -> pd.DataFrame:
    exposures = contents.coding.exposure_matrix(profiles)
    return indexed_like(profiles, estimate_table(_whole_h(contents, exposures), len(exposures), level))


def h_draws(contents: Contents, profiles: Profiles) -> np.ndarray:
    exposures = contents.coding.exposure_matrix(profiles)
    return in_blocks(_whole_h(contents, exposures), len(exposures))


def predict(contents: Contents, data: Data, level: float) -> pd.DataFrame:
    frame = as_frame(data)
    exposures, covariates = contents.coding.exposure_matrix(frame), contents.coding.covariate_matrix(frame)
    terms = TermsAt.new(contents, contents.coding.term_values(frame))
    mean = _mean_outcome(contents, exposures, covariates, terms, contents.coding.offset_values(frame))
    # Without a level, the prediction is a ratio.
    return indexed_like(data, estimate_table(mean, len(exposures), level, median=not contents.family.has_level))


def mean_parts(contents: Contents, positions: Positions = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """The posterior means of h, and of x'beta with the terms, at some fitted rows."""
    exposures, covariates = contents.profiles(positions), contents.rows.covariates[positions]
    h = in_blocks(h_blocks(contents, exposures, mean_only=True), len(exposures))[0]
    terms = TermsAt.fitted(contents, positions).of_mean()
    return h, (terms.draws.beta @ covariates.T + terms.known())[0]


def residuals(contents: Contents, positions: Positions = slice(None)) -> pd.DataFrame:
    """The fitted rows at these positions, averaged over any imputations."""
    if contents.record.imputations > 1:
        tables = [residuals(part, positions) for part in contents.by_imputation()]
        return pd.DataFrame(np.mean(tables, axis=0), tables[0].index, tables[0].columns)
    rows = contents.rows
    outcome, exposures, covariates = rows.outcome[positions], contents.profiles(positions), rows.covariates[positions]
    family, observed, more = contents.family, contents.observed, {}
    if family.has_variance:
        fitted = np.add(*mean_parts(contents, positions))
    elif family.has_times:
        eta = np.add(*mean_parts(contents))
        fitted = cast(Cox, family).expected_events(eta, observed, family.prepare(observed))[positions]
        more["predictor"] = eta[positions] - np.average(eta, weights=observed.weight)
    else:
        mean = _mean_outcome(
            contents, exposures, covariates, TermsAt.fitted(contents, positions), observed.offset[positions]
        )
        fitted = in_blocks(lambda block: mean(block).mean(0), len(outcome))
    return pd.DataFrame({"fitted": fitted, "residual": outcome - fitted, **more}, contents.row_labels[positions])


def predictor_draws(contents: Contents, positions: np.ndarray) -> np.ndarray:
    """Draws (draws, rows) of the linear predictor at some fitted rows, without the terms that are averaged over."""
    rows, beta = contents.rows, contents.record.draws.flat().beta
    h = in_blocks(h_blocks(contents, contents.profiles(positions)), len(positions))
    return (
        h
        + beta @ rows.covariates[positions].T
        + TermsAt.fitted(contents, positions).known()
        + contents.observed.offset[positions]
    )


def replicate(contents: Contents, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Posterior predictive draws (draws, rows) of the outcome at some fitted rows, for new subjects."""
    draws, eta = contents.record.draws.flat(), predictor_draws(contents, positions)
    eta += TermsAt.fitted(contents, positions).draw_others(rng)
    return contents.family.draw(eta, Noise.of(draws), rng)


def indexed_like(source: Profiles, table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis(source.index) if isinstance(source, pd.DataFrame) and len(source) == len(table) else table


def _whole_h(contents: Contents, profiles: np.ndarray) -> Blocks:
    """A level's constant may lie in the kernel's part or in its dummy's coefficient, so h is their sum."""
    blocks, shifts = h_blocks(contents, profiles), contents.level_shifts()
    return lambda block: blocks(block) + shifts[:, contents.coding.modifier.codes_in(profiles[block])]


def _mean_outcome(
    contents: Contents, exposures: np.ndarray, covariates: np.ndarray, terms: TermsAt, offset: np.ndarray
) -> Blocks:
    draws, h_at, family = contents.record.draws.flat(), h_blocks(contents, exposures), contents.family
    origin = 0 if family.has_level else np.average(contents.whole.rows.covariates, 0, contents.whole.weights)

    def mean(block: slice) -> np.ndarray:
        eta = h_at(block) + draws.beta @ (covariates[block] - origin).T + terms.known(block) + offset[block]
        return family.mean(eta, terms.variance(block))

    return mean
