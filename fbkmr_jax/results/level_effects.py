"""Draws of a grouping's effects where the sampler integrated them out.

Given a draw of everything else the levels are independent, and each depends on its own fitted rows alone.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from fbkmr_jax.errors import DataError
from fbkmr_jax.model.likelihood import Observed
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.numerics.arrays import small_inverse_root
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.intercepts import intercept_quantiles
from fbkmr_jax.results.predictor import Inputs, before_terms
from fbkmr_jax.results.terms import TermsAt, grouping_at
from fbkmr_jax.text.names import quote

BATCH_VALUES = 2**21  # rows times draws held at once, unless one level has more
BLOCK_VALUES = 2**19  # the same, of h
ORDERS = 1024  # of the draws; beyond so many levels, some share one


def integrated(contents: Contents) -> int | None:
    """The position of the term whose effects are to be drawn here, if there is one."""
    each = enumerate(zip(contents.coding.terms, contents.record.draws.terms, strict=True))
    return next((k for k, (term, own) in each if term.has_effects and own.coefficients is None), None)


def rows_behind(contents: Contents, term: int, levels: np.ndarray) -> np.ndarray:
    """The positions of these levels' fitted rows, level by level."""
    codes = grouping_at(contents, term, contents.rows.term_values[term]).codes
    rows = np.flatnonzero(np.isin(codes, levels))
    return rows[np.argsort(codes[rows], kind="stable")]


def level_effects(
    contents: Contents, term: int, levels: np.ndarray, repeats: int = 1
) -> Iterator[tuple[slice, np.ndarray]]:
    """A few of the sorted `levels` at a time: which, and their effects (draws, levels, d, repeats).

    Each effect goes with the same draw of everything else. Over the draws and repeats a level's effects are stratified,
    which takes most of the Monte Carlo error out of their mean and quantiles. They are the same in every call.
    """
    parts = [_Given(part, term, levels) for part in contents.by_imputation()]
    ends = np.max([part.ends for part in parts], axis=0)
    size, start = 1 << max(BATCH_VALUES // contents.record.draws.sigma2.size, 1).bit_length() - 1, 0
    while start < len(levels):
        batch = slice(start, start := max(start + 1, int(np.searchsorted(ends, ends[start] + size, "right")) - 1))
        yield batch, np.vstack([part.effects(batch, repeats) for part in parts])


class _Given:
    """One data set's rows and draws."""

    def __init__(self, contents: Contents, term: int, levels: np.ndarray) -> None:
        rows, self.levels, self.family = rows_behind(contents, term, levels), levels, contents.family
        inputs, self.draws = Inputs.fitted(contents, rows), contents.record.draws.flat()
        self.others = TermsAt.at(contents, inputs.term_values, self.draws)
        self.grouping = grouping_at(contents, term, inputs.term_values[term])
        self.covariance, size = self.draws.terms[term].covariance, self.grouping.loadings.shape[1]
        is_simple = self.family.has_variance or (self.family.has_row_likelihood and size == 1)
        if not is_simple or sum(own.coefficients is None for own in self.draws.terms) > 1:
            raise DataError(
                f"The effects of {quote(contents.coding.terms[term].label)} were integrated out, and in this model "
                "they cannot be drawn level by level afterwards. Its sd is in the summary."
            )
        self.observed = Observed(contents.rows.outcome[rows], contents.weights[rows], None)
        self.ends = np.append(0, np.searchsorted(self.grouping.codes, levels, "right"))
        self.before_terms = before_terms(contents, inputs, np.diff(self.ends).max())
        rng, count = np.random.default_rng([contents.record.diagnostics["seed"], term]), len(self.draws.sigma2)
        self.shifts = rng.random((self.grouping.levels, size))
        self.orders = rng.permuted(np.tile(np.arange(count) / count, (min(self.shifts.size, ORDERS), 1)), axis=1).T

    def effects(self, batch: slice, repeats: int) -> np.ndarray:
        levels, rows = self.levels[batch], slice(self.ends[batch.start], self.ends[batch.stop])
        own = self.grouping.take(rows)
        own = Grouping(np.searchsorted(levels, own.codes), own.loadings, len(levels))
        eta, step = np.empty((len(self.orders), len(own.codes))), max(BLOCK_VALUES // len(self.orders), 512)
        for start in range(0, len(own.codes), step):
            block = slice(rows.start + start, min(rows.start + start + step, rows.stop))
            eta[:, start : start + step] = self.before_terms(block) + self.others.known(block)
        observed = Observed(self.observed.y[rows], self.observed.weight[rows], None)
        probabilities = self._probabilities(levels, repeats)
        if self.family.has_variance:
            return self._normal(observed.y - eta, observed.weight, own, ndtri(probabilities))
        variance, parameters = np.maximum(self.covariance[:, 0, 0], 1e-200), self.draws.of_family
        found = intercept_quantiles(self.family, eta, observed, own, variance, parameters, probabilities[:, :, 0])
        return found[:, :, None]

    def _probabilities(self, levels: np.ndarray, repeats: int) -> np.ndarray:
        """(draws, levels, d, repeats), uniform. Each effect has an even grid, with its own order and shift."""
        size = self.shifts.shape[1]
        even = self.orders[:, (levels[:, None] * size + np.arange(size)) % ORDERS] + self.shifts[levels]
        even = (even - (even >= 1)).clip(1e-12, 1 - 1e-12)
        if size > 1:  # or a level's repeats would be high or low in all its effects at once
            return (even[..., None] + np.outer(1 + np.arange(size), np.arange(repeats)) * 0.618034) % 1
        return (even[..., None] + np.arange(repeats)) / repeats

    def _normal(self, residuals: np.ndarray, weights: np.ndarray, own: Grouping, normals: np.ndarray) -> np.ndarray:
        """All the draws at once. Each level's effects are its draw's root times effects of unit variance."""
        sizes, axes = np.linalg.eigh(self.covariance)
        roots, sigma = axes * np.sqrt(sizes.clip(0))[:, None], np.sqrt(self.draws.sigma2)[:, None, None]
        totals, size = own._replace(loadings=weights[:, None] * own.loadings).sparse().T, normals.shape[2]
        information = (totals @ own.loadings).reshape(own.levels, size, size)
        scores = np.einsum("lis,sij->slj", (totals @ residuals.T).reshape(own.levels, size, -1), roots / sigma)
        inverse = small_inverse_root(np.eye(size) + np.einsum("sji,ljk,skm->slim", roots, information, roots))
        white = np.einsum("slij,slj->sli", inverse, scores)[..., None] + normals
        return np.einsum("slik,slkr->slir", np.einsum("sij,slkj->slik", sigma * roots, inverse), white)
