"""The sampler's units, and the way back to the data's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbkmr_jax.design.matrices import Design
from fbkmr_jax.inference.clusters import Clusters
from fbkmr_jax.inference.problem import Data
from fbkmr_jax.model.parameters import Parameter
from fbkmr_jax.model.specification import Specification
from fbkmr_jax.numerics.ranges import column_ranges
from fbkmr_jax.posterior.draws import Draws, TermDraws
from fbkmr_jax.posterior.surface import Surface
from fbkmr_jax.solvers.rows import rows_with_terms

BLOCK_ROWS = 2048  # which stay in a core's cache


class Scaling(NamedTuple):
    """The sampler sees (value - origin) / unit for each of [X y]. An intercept is X's first column."""

    intercept: bool
    origin: np.ndarray  # (covariates + 1,)
    unit: np.ndarray  # (covariates + 1,)
    dummies: np.ndarray  # (columns of X,) bool: those that hold only 0 and 1, and some 0
    has_level: bool

    def restore_draws(self, draws: Draws, specification: Specification) -> Draws:
        """Draws in the data's units, without the intercept, which is reported as part of h."""
        unit, sigma2 = self.unit[-1], draws.sigma2 * self.unit[-1] ** 2

        def restored(values: np.ndarray, rows: Sequence[Parameter]) -> np.ndarray:
            return values * np.where([row.in_outcome_units for row in rows], np.sqrt(sigma2)[..., None], 1)

        terms = tuple(
            TermDraws(restored(values, rows), covariance, None if coefficients is None else unit * coefficients)
            for (values, covariance, coefficients), rows in zip(draws.terms, specification.of_terms, strict=False)
        )
        return draws._replace(
            beta=draws.beta[..., int(self.intercept) :] * unit / self.unit[:-1],
            sigma2=sigma2,
            terms=terms,
            of_kernel=restored(draws.of_kernel, specification.of_kernel[draws.r.shape[-1] :]),
        )

    def restore_surface(self, surface: Surface, beta: np.ndarray) -> Surface:
        """h in the outcome's units, with the intercept of the sampler's beta (draws, columns) added in."""
        offset = surface.offset
        if self.intercept:
            offset = offset + beta[:, 0]
        if self.intercept and self.has_level:
            offset = offset - beta[:, 1:] @ (self.origin / self.unit)[:-1]
        parts = tuple(part.times(self.unit[-1]) for part in surface.parts)
        return Surface(parts, self.origin[-1] + self.unit[-1] * offset)


def scale_rows(design: Design, specification: Specification) -> tuple[Data, Scaling]:
    """The design as the sampler sees it: a two-valued covariate as 0 and 1, and any other in sds."""
    x, family = design.covariates, specification.model.family
    intercept = (
        design.coding.intercept or not family.has_level
    )  # the approximation needs one, though the model has none
    rows, count = x.shape
    (low, high), mean = column_ranges(x), x.mean(0)
    two_valued, squares = np.ones(count, bool), np.zeros(count)
    blocks = [slice(start, start + BLOCK_ROWS) for start in range(0, rows, BLOCK_ROWS)]
    for block in (x[some] for some in blocks):
        two_valued &= ((block == low) | (block == high)).all(0)
        squares += ((block - mean) ** 2).sum(0)
    unit = np.where(two_valued, high - low, np.sqrt(squares / rows))
    unit = np.append(np.where(unit > 0, unit, np.abs(high)), specification.outcome_scale)
    observed = design.observed
    centre = np.median(design.outcome) if family.has_variance and family.has_level else family.origin(observed)
    origin = intercept * np.append(np.where(two_valued, low, mean), centre)

    columns = np.empty((rows, intercept + count + 1))
    for some in blocks:
        columns[some, : int(intercept)] = 1
        columns[some, int(intercept) :] = (np.column_stack([x[some], design.outcome[some]]) - origin) / unit
    z = np.ascontiguousarray(design.kernel_inputs())
    dummies = np.append(np.zeros(int(intercept), bool), two_valued & (high > low) & (intercept | (low == 0)))
    scaled_rows = rows_with_terms(
        z, columns, observed.weight, design.term_columns, design.elimination.term, design.strata
    )
    data = Data(scaled_rows, observed._replace(offset=observed.offset + origin[-1]))
    if (survey := design.survey) is not None:
        data = data._replace(clusters=Clusters(survey.psu, survey.stratum, survey.degrees_of_freedom))
    return data, Scaling(intercept, origin, unit, dummies, family.has_level)
