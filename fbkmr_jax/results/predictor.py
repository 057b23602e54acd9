"""The linear predictor at many rows, from the draws that a fit holds, a block of rows at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fbkmr_jax.posterior.interpolation import Evaluator
from fbkmr_jax.results.contents import Contents, Positions
from fbkmr_jax.results.terms import TermsAt
from fbkmr_jax.runtime.workers import one_blas_thread

Blocks = Callable[[Positions], np.ndarray]


class Inputs(NamedTuple):
    """What the predictor reads of some rows."""

    profiles: np.ndarray
    covariates: np.ndarray
    term_values: Sequence[np.ndarray]
    offset: np.ndarray

    @classmethod
    def fitted(cls, contents: Contents, rows: Positions = slice(None)) -> "Inputs":
        values = [own[rows] for own in contents.rows.term_values]
        return cls(contents.profiles(rows), contents.rows.covariates[rows], values, contents.observed.offset[rows])

    @classmethod
    def new(cls, contents: Contents, frame: pd.DataFrame) -> "Inputs":
        coding = contents.coding
        readers = (coding.exposure_matrix, coding.covariate_matrix, coding.term_values, coding.offset_values)
        return cls._make(read(frame) for read in readers)


def h_blocks(contents: Contents, exposures: np.ndarray, mean_only: bool = False, least_sd: float = 0.0) -> Blocks:
    """A function from a block of these profiles (in their own units) to draws of h there."""
    z = contents.coding.kernel_inputs(exposures)
    with one_blas_thread():
        evaluator = Evaluator(contents.record.surface, z, mean_only, least_sd)
    return lambda block: evaluator.at(z[block])


def before_terms(contents: Contents, inputs: Inputs, finest: float = np.inf) -> Blocks:
    """A function from a block of rows to draws of h + x'beta + offset there.

    h is interpolated to well within its posterior sd, or else within the standard error of a mean of `finest` rows.
    """
    draws, family = contents.record.draws.flat(), contents.family
    # A binary row holds less information than 1, and a count about its mean.
    information = 1 / draws.sigma2.mean() if family.has_variance else max(contents.rows.outcome.max(), 1)
    h, beta = h_blocks(contents, inputs.profiles, least_sd=0.5 / np.sqrt(finest * information)), draws.beta
    return lambda block: h(block) + beta @ inputs.covariates[block].T + inputs.offset[block]


def adjustment(contents: Contents, rows: Positions = slice(None)) -> Blocks:
    """A function from some draws' positions to x'beta with the terms, at these fitted rows."""
    x, terms = contents.rows.covariates[rows], TermsAt.fitted(contents, rows)
    # Among the kept rows, a coefficient that they cannot estimate meets only zeros, or cancels against h's level.
    return lambda chosen: np.nan_to_num(terms.draws.beta[chosen]) @ x.T + terms.of_draws(chosen).known()


def mean_adjustment(contents: Contents, rows: Positions = slice(None)) -> np.ndarray:
    """The posterior mean of `adjustment`."""
    terms = TermsAt.fitted(contents, rows).of_mean()
    return (np.nan_to_num(terms.draws.beta) @ contents.rows.covariates[rows].T + terms.known())[0]
