"""Each row's part in the exposures' slopes, from one cheap pass over a finished fit."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from fbkmr_jax.families.family import Noise
from fbkmr_jax.model.terms import Grouping
from fbkmr_jax.numerics.arrays import totals_by
from fbkmr_jax.numerics.spacing import evenly
from fbkmr_jax.posterior.surface import Surface
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.results.terms import TermsAt
from fbkmr_jax.solvers.noise import GroupedNoise, StratifiedNoise

DRAWS = 8  # their mean stands for the posterior's
EXACT_PROFILES = (128, 4000)  # the least and the most at which h is evaluated
WORK_PER_ROW = 100  # kernel values that this may cost
ANCHORS, BLOCK_ROWS = 48, 2048
NEWTON_STEPS, SETTLED = 10, 0.05


class SlopeScores(NamedTuple):
    """Rows that are independent if the model is right. A slope's error is the total of `residual * exposures`."""

    residual: np.ndarray  # (n,)
    exposures: np.ndarray  # (n, q): what the covariates and the other exposures leave of each


class Pass(NamedTuple):
    rows: np.ndarray  # the fitted rows that have weight, which the other fields describe
    scores: SlopeScores
    h: np.ndarray
    profile: np.ndarray  # codes of the rows with identical exposures


def one_pass(contents: Contents) -> Pass:
    """For one data set: see `Contents.by_imputation`."""
    rows, draws = np.flatnonzero(contents.weights), contents.record.draws.flat()
    kept = slice(None) if len(rows) == len(contents.weights) else rows
    chosen, q = evenly(DRAWS, len(draws.sigma2)), len(contents.coding.exposures)
    coding, covariates, surface = contents.coding, contents.rows.covariates, contents.record.surface.take(chosen)
    z = coding.kernel_inputs(coding.modifier.profiles(contents.rows.exposures, contents.rows.level))
    profile = pd.factorize(sum(column * np.cos(j) for j, column in enumerate(z.T)))[0]
    if coding.indices:  # each draw has its own, so h is no function of z
        blocks = (contents.profiles(slice(first, first + BLOCK_ROWS)) for first in range(0, len(z), BLOCK_ROWS))
        h = np.concatenate([surface.at(coding.kernel_inputs(block)).mean(0) for block in blocks])
    else:
        h = _mean_h(surface, z, profile)
    terms = TermsAt.at(contents, contents.rows.term_values, draws).of_mean()
    eta = h + covariates @ np.nan_to_num(draws.beta[chosen]).mean(0) + np.ravel(terms.known())
    eta += contents.observed.offset
    residual, weights = _working(contents, eta)
    shared = None
    if (strata := contents.rows.strata) is not None:
        vast = StratifiedNoise.of_strata(weights, strata)
        shared = Grouping(vast.codes, vast.loadings @ vast.root, vast.levels).take(kept)
    for columns, term in zip(terms.columns, terms.draws.terms, strict=True):
        if term.coefficients is None:
            levels = cast(Grouping, columns)
            sizes, axes = np.linalg.eigh(term.covariance[0])
            root = axes * np.sqrt(np.maximum(sizes, 0))
            if not contents.family.has_variance:
                residual, weights = _at_effects(contents, eta, levels, root)
            shared = levels._replace(loadings=levels.loadings @ root).take(kept)
    scores = slope_scores(residual[kept], weights[kept], z[kept, :q], covariates[kept], shared)
    return Pass(rows, scores, h[kept], profile[kept])


def slope_scores(
    residual: np.ndarray, weights: np.ndarray, z: np.ndarray, covariates: np.ndarray, shared: Grouping | None = None
) -> SlopeScores:
    """By weighted least squares. The rows also share standard normal effects on the columns of `shared`."""
    q, root = z.shape[1], np.sqrt(weights)[:, None]
    centre = np.hstack([z.mean(0), 0, covariates.mean(0), 0])

    def weighted(rows: slice) -> np.ndarray:
        columns = np.column_stack([z[rows], np.ones_like(root[rows]), covariates[rows], residual[rows]])
        columns -= centre
        columns *= root[rows]
        return columns

    # Independent rows are read twice, a block at a time, which is quicker than holding a copy of them all.
    blocks: Callable[[], Iterable[np.ndarray]]
    if shared is None:
        blocks = partial(map, weighted, [slice(start, start + BLOCK_ROWS) for start in range(0, len(z), BLOCK_ROWS)])
    else:
        _decorrelate(whole := weighted(slice(None)), shared._replace(loadings=root * shared.loadings))
        blocks = partial(iter, [whole])
    gram = sum((columns.T @ columns for columns in blocks()), np.zeros(()))
    norms = np.sqrt(np.diag(gram)[:-1]) + 1e-150
    inverse = np.linalg.pinv(gram[:-1, :-1] / norms / norms[:, None], 1e-10, hermitian=True) / norms / norms[:, None]
    combinations = np.block([[inverse[:, :q], -inverse @ gram[:-1, -1:]], [np.zeros(q), 1]])
    left = np.concatenate([columns @ combinations for columns in blocks()])
    return SlopeScores(root[:, 0] * left[:, q], left[:, :q] / root)


def _decorrelate(values: np.ndarray, shared: Grouping) -> None:
    """Multiply in place by (I + Z Z')^(-1/2).

    Taking off the levels' whole conditional means would also hide any coarser grouping, such as the subjects' clinics.
    """
    codes, loadings = shared.codes, shared.loadings

    def totals(columns: np.ndarray) -> np.ndarray:
        return np.stack([totals_by(codes, own[:, None] * columns, shared.levels) for own in loadings.T], axis=1)

    sizes, axes = np.linalg.eigh(totals(loadings))
    shrinking = axes / (1 + sizes + np.sqrt(1 + sizes))[:, None] @ axes.swapaxes(1, 2)
    effects = np.einsum("gij,gjk->igk", shrinking, totals(values))
    for start in range(0, len(values), BLOCK_ROWS):
        block = slice(start, start + BLOCK_ROWS)
        for loading, own in zip(loadings[block].T, effects, strict=True):
            values[block] -= loading[:, None] * own[codes[block]]


def _mean_h(surface: Surface, z: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """Exact at some of the distinct profiles, and fitted to those at any others."""
    member = np.empty(profile.max() + 1, int)
    member[profile] = np.arange(len(z))
    count = int(np.clip(WORK_PER_ROW * len(z) // max(surface.work(), 1), *EXACT_PROFILES))
    points = z[member[evenly(count, len(member))]]
    exact = surface.at(points).mean(0)
    if len(points) == len(member):
        return exact[profile]
    kernel, anchors = surface.parts[0].kernel, points[evenly(ANCHORS, len(points))]
    r = np.concatenate([part.r for part in surface.parts]).mean(0, keepdims=True)

    def features(at: np.ndarray) -> np.ndarray:
        return kernel.between(at, anchors, r)[0]

    # A ridge of the kernel's own kind keeps the fit tame away from the points.
    known, level = features(points), exact.mean()
    weights = np.linalg.lstsq(known.T @ known + 1e-6 * features(anchors), known.T @ (exact - level), 1e-13)[0]
    blocks = np.split(z[member], range(BLOCK_ROWS, len(member), BLOCK_ROWS))
    return level + np.concatenate([features(block) @ weights for block in blocks])[profile]


def _working(contents: Contents, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals on the link's scale, and their weights."""
    family, observed = contents.family, contents.observed
    if family.has_variance:
        return observed.y - eta, observed.weight
    if not family.has_level:
        mean = family.expected(eta, observed)
        slope = variance = np.maximum(family.variance(mean, Noise(), 0.0), 0) + 1e-10
    else:
        eta, noise = np.clip(eta, -30, 30), Noise.of(contents.record.draws.flat().map(lambda v: v.mean(0)[None]))
        mean = family.inverse_link(eta)
        slope = (family.inverse_link(eta + 1e-4) - mean) / 1e-4 + 1e-10
        variance = np.ravel(family.variance(mean, noise, 0.0)) + 1e-10
    return (observed.y - mean) / slope, observed.weight * slope**2 / variance


def _at_effects(
    contents: Contents, eta: np.ndarray, levels: Grouping, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `_working`, about the levels' most likely effects, which the residuals still hold."""
    effects = np.zeros(len(eta))
    for _ in range(NEWTON_STEPS):
        residual, weights = _working(contents, eta + effects)
        residual += effects
        noise = GroupedNoise.of(weights, levels).replace(root=root)
        step = noise.at_rows(noise.effects(residual[:, None]))[:, 0] - effects
        if np.abs(step).max() < SETTLED:
            break
        effects += np.clip(step, -1, 1)
    return residual, weights
