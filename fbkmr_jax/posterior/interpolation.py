"""Evaluating h at very many profiles: exactly at a few hundred of them, and by checked interpolation at the rest."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import cho_solve

from fbkmr_jax.model.model import Scales
from fbkmr_jax.numerics.arrays import solve_lower
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.posterior.surface import Surface
from fbkmr_jax.solvers.basis import Basis, Mixture, Sample, brief_mix, grow_basis, mix, sample_rows

EXACT_WORK = 2e9  # kernel values; a few seconds
AVERAGED_SHARE = 0.1  # of that, where only an average over the draws or the profiles is wanted
RANKS = (64, 128, 256, 512, 1024, 1536)
DRAW_ERROR = 0.1  # a draw that interpolates worse than this, in posterior sds, is evaluated exactly
MEAN_ERROR = 0.02
ROUGH_SHARE = 0.05
QUADRATURE_RANK = 128
FEWEST_MEANS, LEVEL_PROFILES = 100, 128  # draws, whose mean errs by a tenth of an sd; and profiles that fix its level
MANY_PROFILES = 20_000  # their features then cost more than the anchors do, and a basis of few kernels is tried first

KernelTotals = Callable[[Basis, np.ndarray, np.ndarray], np.ndarray]  # counts @ Kbar(z, U), which takes a pass


class Evaluator:
    """h at any of a given set of profiles, as draws or as their mean."""

    def __init__(
        self, surface: Surface, z: np.ndarray, mean_only: bool = False, least_sd: float = 0.0, summed: bool = False
    ) -> None:
        """Errors are judged against the posterior's sd, or against `least_sd` where that is larger.

        `summed` says that the values will only be added up over the profiles.
        """
        self.surface, self.mean_only, self.least_sd = surface, mean_only, least_sd
        self.basis: Basis | None = None
        self.shift = 0.0
        affordable = EXACT_WORK * (AVERAGED_SHARE if mean_only or summed else 1)
        if (work := surface.work() * len(z)) <= affordable or len(z) < 16 * RANKS[0]:
            return
        if surface.parts[0].weights is None:
            self._find_basis(z)
        elif mean_only:
            # Each draw has its own indices, so no anchors serve them all. Some draws give the shape, and all the level.
            draws, some = len(surface.offset), z[evenly(LEVEL_PROFILES, len(z))]
            self.surface = surface.take(evenly(max(int(draws * EXACT_WORK / work), FEWEST_MEANS), draws))
            self.shift = surface.at(some).mean() - self.surface.at(some).mean()

    def at(self, z: np.ndarray) -> np.ndarray:
        """(draws, profiles), or (1, profiles) for the mean."""
        if self.basis is None:
            return self._exact(z)
        features = self._features(self.basis, z)
        values = self.surface_level[:, None] + self.coefficients @ features.T
        if len(self.rough):
            values[self.rough] = self.rough_surface.at(z)
        # Profiles that are further from the anchors than any that was checked are not covered by the check.
        if (far := _left_out(self.basis, features) > self.checked_reach).any():
            values[:, far] = self._exact(z[far])
        return values

    def _exact(self, z: np.ndarray) -> np.ndarray:
        values = self.surface.at(z)
        return values.mean(0, keepdims=True) + self.shift if self.mean_only else values

    def _features(self, basis: Basis, z: np.ndarray) -> np.ndarray:
        return basis.mixture.between(z, basis.anchors) @ self.projection

    def _bases(self, candidates: Sample, profiles: int) -> Iterator[tuple[Basis, np.ndarray]]:
        """Ever more costly ones, each with the draws at its anchors. Those of several posteriors need many kernels."""
        ranks, brief = [rank for rank in RANKS if 4 * rank <= profiles], []
        if profiles > MANY_PROFILES and len(self.surface.parts) == 1:
            brief = [(_mixture(self.surface, brief=True), ranks[:4])]
        for mixture, tried in [*brief, (_mixture(self.surface), ranks)]:
            at_anchors = np.empty((len(self.surface_level), 0))
            for basis, _ in grow_basis(candidates, mixture, tried):
                added = self.surface.at(basis.anchors[at_anchors.shape[1] :]) - self.surface_level[:, None]
                at_anchors = np.hstack([at_anchors, added])
                yield basis, at_anchors

    def _find_basis(self, z: np.ndarray) -> None:
        candidates, checked = sample_rows(z, (6000, 256), np.random.default_rng(0))
        truth = self.surface.at(checked.z)
        # The intercept's uncertainty cancels from every contrast, so it does not count as room for error.
        self.surface_level = truth.mean(1)
        truth -= self.surface_level[:, None]
        sd = np.maximum(truth.std(0), self.least_sd) + 1e-6 * self.surface_level.std() + 1e-300
        for basis, at_anchors in self._bases(candidates, len(z)):
            self.coefficients, self.projection = solve_lower(basis.root, at_anchors.T).T, basis.projection()
            features = self._features(basis, checked.z)
            errors = (self.coefficients @ features.T - truth) / sd
            rough = np.sqrt((errors**2).mean(1)) > DRAW_ERROR
            if self.mean_only:
                rough[:] = False
            if (
                rough.mean() <= ROUGH_SHARE
                and np.sqrt(np.mean((errors[~rough].sum(0) / len(errors)) ** 2)) < MEAN_ERROR
            ):
                self.basis, self.rough = basis, np.flatnonzero(rough)
                self.rough_surface, self.checked_reach = self.surface.take(self.rough), _left_out(basis, features).max()
                if self.mean_only:
                    self.coefficients = self.coefficients.mean(0, keepdims=True)
                    self.surface_level = self.surface_level.mean(keepdims=True)
                return


def mean_over(surface: Surface, z: np.ndarray, counts: np.ndarray, totals: KernelTotals) -> np.ndarray:
    """Each draw's mean (draws,) over these profiles, weighted by `counts`, by a quadrature on a few of them."""
    if len(z) <= QUADRATURE_RANK:
        return surface.at(z) @ counts / counts.sum()
    (sample,) = sample_rows(z, (3000,), np.random.default_rng(0))
    ((basis, _),) = grow_basis(sample, _mixture(surface), [QUADRATURE_RANK])
    weights = cho_solve((basis.root, True), totals(basis, z, counts))
    return surface.at(basis.anchors) @ (weights / weights.sum())


def _mixture(surface: Surface, brief: bool = False) -> Mixture:
    draws = Scales.join([Scales(part.r, part.amplitude**2) for part in surface.parts])
    draws = draws.take(evenly(4000, draws.length))
    return (brief_mix if brief else mix)(surface.parts[0].kernel, draws, draws.take(np.arange(0)))


def _left_out(basis: Basis, features: np.ndarray) -> np.ndarray:
    return basis.mixture.weights.sum() - (features**2).sum(1)
