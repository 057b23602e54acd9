"""What the terms add to a row's predictor."""

from collections.abc import Sequence
from itertools import compress
from typing import cast

import numpy as np

from fbkmr_jax.model.terms import Grouping, TermColumns
from fbkmr_jax.numerics.arrays import totals_by
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.results.contents import Contents, Positions


def grouping_at(contents: Contents, term: int, values: np.ndarray) -> Grouping:
    return cast(Grouping, contents.coding.terms[term].columns(values))


class TermsAt:
    """The terms at some rows. Each either has draws of its coefficients there, or is averaged over."""

    def __init__(self, draws: Draws, columns: Sequence[TermColumns]) -> None:
        """`draws` are flat."""
        self.draws, self.columns = draws, columns

    @classmethod
    def at(cls, contents: Contents, values: Sequence[np.ndarray], draws: Draws | None = None) -> "TermsAt":
        """By default, a term that has no effects to report is averaged over, whatever the fit holds of it."""
        terms = contents.coding.terms
        if draws is None:
            each = zip(terms, (draws := contents.record.draws.flat()).terms, strict=True)
            draws = draws._replace(
                terms=tuple(own if term.has_effects else own._replace(coefficients=None) for term, own in each)
            )
        return cls(draws, [term.columns(own) for term, own in zip(terms, values, strict=True)])

    @classmethod
    def fitted(cls, contents: Contents, positions: Positions = slice(None)) -> "TermsAt":
        return cls.at(contents, [values[positions] for values in contents.rows.term_values])

    @classmethod
    def without_effects(cls, contents: Contents, positions: Positions = slice(None)) -> "TermsAt":
        """Only the terms that the fitted rows are always averaged over."""
        return cls._only(contents, positions, [not term.has_effects for term in contents.coding.terms])

    @classmethod
    def without_coefficients(cls, contents: Contents, positions: Positions = slice(None)) -> "TermsAt":
        """Those, and a grouping that was integrated out."""
        each = zip(contents.coding.terms, contents.record.draws.terms, strict=True)
        return cls._only(contents, positions, [own.coefficients is None or not term.has_effects for term, own in each])

    @classmethod
    def _only(cls, contents: Contents, positions: Positions, chosen: list[bool]) -> "TermsAt":
        draws = contents.record.draws.flat()
        each = compress(zip(contents.coding.terms, contents.rows.term_values, strict=True), chosen)
        terms = tuple(own._replace(coefficients=None) for own in compress(draws.terms, chosen))
        return cls(draws._replace(terms=terms), [term.columns(values[positions]) for term, values in each])

    def take(self, rows: Positions) -> "TermsAt":
        return TermsAt(self.draws, [own.take(rows) for own in self.columns])

    def given(self, term: int, levels: np.ndarray, effects: np.ndarray) -> "TermsAt":
        """With a grouping's effects (draws, levels, ...) at these sorted levels, which must hold every row's."""
        terms, columns = list(self.draws.terms), list(self.columns)
        own = cast(Grouping, columns[term])
        terms[term] = terms[term]._replace(coefficients=effects.reshape(len(effects), -1))
        columns[term] = Grouping(np.searchsorted(levels, own.codes), own.loadings, len(levels))
        return TermsAt(self.draws._replace(terms=tuple(terms)), columns)

    def of_mean(self) -> "TermsAt":
        """With one draw, the posterior mean."""
        return TermsAt(self.draws.map(lambda values: values.mean(0, keepdims=True)), self.columns)

    def of_draws(self, chosen: Positions) -> "TermsAt":
        return TermsAt(self.draws.map(lambda values: values[chosen]), self.columns)

    def known(self, block: Positions = slice(None)) -> np.ndarray:
        """(draws, rows), or 0: the sum of those that have coefficients."""
        each = zip(self.columns, self.draws.terms, strict=True)
        parts = (own.take(block).times(term.coefficients) for own, term in each if term.coefficients is not None)
        return sum(parts, np.zeros(()))

    def average(self, weights: np.ndarray) -> np.ndarray:
        """(draws,): `known`, averaged over the rows."""
        total = np.zeros(len(self.draws.sigma2))
        for own, term in zip(self.columns, self.draws.terms, strict=True):
            if term.coefficients is None:
                continue
            if isinstance(own, Grouping):
                sums = totals_by(own.codes, weights[:, None] * own.loadings, own.levels).ravel()
            else:
                sums = np.bincount(own.codes, weights, len(own.table)) @ own.table
            total += term.coefficients @ sums / weights.sum()
        return total

    def variance(self, block: Positions = slice(None)) -> np.ndarray:
        """(draws, rows or 1): that of the others."""
        total = np.zeros((len(self.draws.sigma2), 1))
        for levels, covariance in self._averaged(block):
            loadings = levels.loadings[:1] if (levels.loadings == levels.loadings[:1]).all() else levels.loadings
            total = total + np.einsum("ni,sij,nj->sn", loadings, covariance, loadings)
        return total

    def mean_variance(self) -> np.ndarray:
        """(draws,): `variance`, averaged over the rows."""
        each = (
            (levels.loadings.T @ levels.loadings / len(levels.codes) * own).sum((1, 2))
            for levels, own in self._averaged(slice(None))
        )
        return sum(each, np.zeros(len(self.draws.sigma2)))

    def draw_others(self, rng: np.random.Generator) -> np.ndarray:
        """(draws, rows), or 0: new effects of the others, which the rows of a level share."""
        total = np.zeros(())
        for levels, covariance in self._averaged(slice(None)):
            present, codes = np.unique(levels.codes, return_inverse=True)
            roots = np.linalg.cholesky(covariance + 1e-300 * np.eye(covariance.shape[-1]))
            effects = rng.standard_normal((len(roots), len(present), roots.shape[-1])) @ roots.swapaxes(1, 2)
            total = total + Grouping(codes, levels.loadings, len(present)).times(effects.reshape(len(roots), -1))
        return total

    def clusters(self) -> np.ndarray | None:
        """(rows,) codes of the rows that share an effect which is averaged over, if any do."""
        return next((levels.codes for levels, _ in self._averaged(slice(None)) if levels.loadings.all()), None)

    def _averaged(self, block: Positions) -> list[tuple[Grouping, np.ndarray]]:
        """The groupings' columns where they have no coefficients, each with its covariance in the outcome's units."""
        found = []
        for own, term in zip(self.columns, self.draws.terms, strict=True):
            if isinstance(own, Grouping):
                own = own.take(block)
                if term.coefficients is not None:
                    own = own._replace(loadings=own.loadings * (own.codes < 0)[:, None])
                found += [(own, self.draws.sigma2[:, None, None] * term.covariance)] * bool(own.loadings.any())
        return found
