"""What the subsets are compared on: joint draws of h, the mean outcome, beta and the noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fbkmr_jax.combine.median import typical_sd
from fbkmr_jax.posterior.draws import Draws

IDENTIFIED = 1e-6  # the largest share of a direction that may lie in a subset's null space


class SubsetPosterior(NamedTuple):
    """A subset's posterior, in the sampler's units."""

    rows: int
    draws: Draws
    h: np.ndarray  # (draws, profiles) at profiles common to all subsets, without the intercept
    null_space: np.ndarray  # (columns, directions): what the subset does not identify of beta
    sparse: np.ndarray  # (columns,) bool: coefficients that rest on a handful of rows

    def identifies(self, directions: np.ndarray) -> np.ndarray:
        """Whether the subset identifies each of directions @ beta."""
        return np.linalg.norm(directions @ self.null_space, axis=1) <= IDENTIFIED * np.linalg.norm(directions, axis=1)


class Atoms(NamedTuple):
    values: list[np.ndarray]  # for each subset, (draws, coordinates)
    known: np.ndarray  # (subsets, coordinates) bool: whether the subset identifies the coordinate
    solid: np.ndarray  # the same, and on more than a handful of rows
    block: np.ndarray  # (coordinates,): "h", "level", "beta" or "variance"


def make_atoms(
    subsets: Sequence[SubsetPosterior], column_means: np.ndarray, intercept: bool, has_level: bool = True
) -> Atoms:
    """Atoms that do not depend on any variable's origin. `column_means` are the whole data's, for X."""
    slopes = np.eye(len(column_means))[int(intercept) :]
    beta = np.stack([subset.draws.flat().beta.mean(0) for subset in subsets])
    has_say = np.stack([subset.identifies(np.eye(len(column_means))) for subset in subsets])
    consensus = np.array([np.median(b[say]) if say.any() else 0.0 for b, say in zip(beta.T, has_say.T, strict=True)])
    values, known, solid = [], [], []
    for subset in subsets:
        draws, level = subset.draws.flat(), subset.h.mean(1, keepdims=True)
        # A level that the subset lacks still counts toward the mean outcome, at the other subsets' estimate.
        lacking = np.linalg.norm(subset.null_space, axis=1) > 1 - IDENTIFIED
        direction = column_means * ~(lacking & has_say.any(0))
        mean_outcome = level[:, 0] + draws.beta @ direction + consensus @ (column_means - direction)
        variances = [
            draws.sigma2,
            *(draws.sigma2 * term.covariance[:, 0, 0] for term in draws.terms),
            *draws.of_family.T,
        ]
        noise = [np.log(variance) for variance in variances if variance.all()]
        values.append(np.column_stack([subset.h - level, mean_outcome, draws.beta @ slopes.T, *noise]))
        h_known, noise_known = np.ones(subset.h.shape[1], bool), np.ones(len(noise), bool)
        level_known, beta_known = subset.identifies(direction[None]) & has_level, subset.identifies(slopes)
        known.append(np.concatenate([h_known, level_known, beta_known, noise_known]))
        solid.append(np.concatenate([h_known, level_known, beta_known & ~subset.sparse[int(intercept) :], noise_known]))
    block = np.repeat(["h", "level", "beta", "variance"], [len(h_known), 1, len(slopes), len(noise)])
    return Atoms(values, np.array(known), np.array(solid), block)


def standardise(atoms: Atoms, rng: np.random.Generator) -> list[np.ndarray]:
    """Scale each coordinate by its sd within a subset, and each block by the root of its size."""
    means = np.array([values.mean(0) for values in atoms.values])
    sds = np.array([values.std(0) for values in atoms.values])
    # An sd that is rounding error, as of h where no exposure was ever included, is no yardstick.
    sds = np.where(atoms.known & (sds > 1e-5 * np.median(sds[:, atoms.block == "level"])), sds, 0)
    used = sds.any(0) if sds.any() else atoms.known.any(0)
    centre = masked_median(means[:, used], atoms.known[:, used])
    block = atoms.block[used]
    scale, block_root = typical_sd(sds[:, used]), np.sqrt((block[:, None] == block).sum(1))
    # Where a subset has no say, it is given the typical subset's draws.
    return [
        np.where(known[used], (values[:, used] - centre) / scale, rng.standard_normal((len(values), used.sum())))
        / block_root
        for values, known in zip(atoms.values, atoms.known, strict=True)
    ]


def masked_median(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The median of each column over the rows where `mask` holds; 0 where there is none."""
    return np.ma.median(np.ma.masked_array(values, ~mask), axis=0).filled(0.0)
