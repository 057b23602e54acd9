"""What the terms add to a row's predictor."""

from collections.abc import Sequence

import numpy as np

from fbkmr_jax.model.terms import Grouping, TermColumns
from fbkmr_jax.posterior.draws import Draws
from fbkmr_jax.results.contents import Contents


class TermsAt:
    """The terms at some rows. Each either has draws of its coefficients there, or is averaged over."""

    def __init__(self, draws: Draws, columns: Sequence[TermColumns]) -> None:
        """`draws` are flat."""
        self.draws, self.columns = draws, columns

    @classmethod
    def fitted(cls, contents: Contents, positions: np.ndarray | slice = slice(None)) -> "TermsAt":
        each = zip(contents.coding.terms, contents.rows.term_values, strict=True)
        columns = [term.columns(values[positions]) for term, values in each]
        return cls(contents.record.draws.flat(), columns)

    @classmethod
    def new(cls, contents: Contents, values: Sequence[np.ndarray]) -> "TermsAt":
        columns = [term.columns(own) for term, own in zip(contents.coding.terms, values, strict=True)]
        return cls(contents.record.draws.flat(), columns)

    def of_mean(self) -> "TermsAt":
        """With one draw, the posterior mean."""
        return TermsAt(self.draws.map(lambda values: values.mean(0, keepdims=True)), self.columns)

    def of_draws(self, chosen: np.ndarray) -> "TermsAt":
        return TermsAt(self.draws.map(lambda values: values[chosen]), self.columns)

    def known(self, block: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(draws, rows), or 0: the sum of those that have coefficients."""
        each = zip(self.columns, self.draws.terms, strict=True)
        parts = (own.take(block).times(term.coefficients) for own, term in each if term.coefficients is not None)
        return sum(parts, np.zeros(()))

    def variance(self, block: np.ndarray | slice = slice(None)) -> np.ndarray:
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

    def _averaged(self, block: np.ndarray | slice) -> list[tuple[Grouping, np.ndarray]]:
        """The groupings' columns where they have no coefficients, each with its covariance in the outcome's units."""
        found = []
        for own, term in zip(self.columns, self.draws.terms, strict=True):
            if isinstance(own, Grouping):
                own = own.take(block)
                if term.coefficients is not None:
                    own = own._replace(loadings=own.loadings * (own.codes < 0)[:, None])
                found += [(own, self.draws.sigma2[:, None, None] * term.covariance)] * bool(own.loadings.any())
        return found
