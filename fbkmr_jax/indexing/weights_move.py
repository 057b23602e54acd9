"""The move of the included indices' weights, all at once, given h as a function and with beta integrated out.

It is Hamiltonian Monte Carlo with a split energy. The prior and a quadratic guess at the likelihood take many short
steps, which need no rows. What the guess leaves out gives a few kicks, each of which is a pass over the rows. The guess
is made at the guide's reference and owes nothing to the present weights, so the path is reversible and keeps volume.

The likelihood is the narrower in the raw weights, the shorter they are. So their length is drawn afresh beforehand, and
is tethered during the move to a noisy copy of itself, on which the mass may depend.
"""

from collections.abc import Callable
from math import ceil, tan
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from fbkmr_jax.indexing.guide import FOLD, Guide
from fbkmr_jax.indexing.scores import Layout
from fbkmr_jax.numerics.arrays import cholesky, solve_lower

# In radians of the guess's oscillation. Past a quarter turn, a move offsets some of the pull of h towards its start.
TURN = (1.4, 2.1)
SHORT_STEP, MOST_KICKS = 0.12, 6
TETHER = 0.2  # the sd of that noise, in the log
MOMENT_ROWS = 50_000  # enough for the moments of h's slopes
CAUTIOUS = (0.05, 0.2)  # how often the turn is far shorter, lest the guess be badly wrong somewhere; and by what factor


class Fitted(NamedTuple):
    """The rows at some weights."""

    log_likelihood: float
    gradient: np.ndarray  # in the included indices' unit weights
    slopes: np.ndarray  # (included indices, n): those of h
    h: np.ndarray  # (n,)
    beta: np.ndarray  # its mean, given h


class Guess(NamedTuple):
    """The log likelihood, as a quadratic in the unit weights about `reference`."""

    layout: Layout
    reference: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    spread: np.ndarray  # (indices,): from `tethered`

    def remainder(self, raw: np.ndarray, fitted: Fitted) -> np.ndarray:
        """The force on the raw weights that it leaves out."""
        return self._on_raw(raw, lambda unit: fitted.gradient - self._gradient(unit))

    def force(self, raw: np.ndarray) -> np.ndarray:
        """Its own, with the prior's."""
        layout, toward = self.layout, self.layout.variances * self.reference

        def gradient(unit: np.ndarray) -> np.ndarray:
            return self._gradient(unit) + FOLD * expit(-FOLD * layout.totals(unit * toward))[layout.owner] * toward

        squares = layout.covariances(raw, raw)
        pull = np.log(squares / self.spread**2) / (2 * TETHER**2 * squares)
        return self._on_raw(raw, gradient) - raw * (1 + layout.variances * pull[layout.owner])

    def log_prior(self, raw: np.ndarray) -> float:
        layout = self.layout
        stretch = np.log(layout.covariances(raw, raw) / self.spread**2) / (2 * TETHER)
        folded = log_expit(FOLD * layout.covariances(layout.unit(raw), self.reference)).sum()
        return folded - (raw @ raw + stretch @ stretch) / 2

    def mass(self) -> np.ndarray:
        """The energy's curvature at the reference."""
        variances, owner, _ = self.layout
        lengthening = (np.arange(len(self.spread))[:, None] == owner) * variances * self.reference
        jacobian = (np.eye(len(owner)) - self.reference[:, None] * lengthening[owner]) / self.spread[owner]
        tether = lengthening / (TETHER * self.spread[:, None])
        return np.eye(len(owner)) + jacobian.T @ self.information @ jacobian + tether.T @ tether

    def _gradient(self, unit: np.ndarray) -> np.ndarray:
        return self.gradient - self.information @ (unit - self.reference)

    def _on_raw(self, raw: np.ndarray, of_unit: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        layout = self.layout
        sd = np.sqrt(layout.covariances(raw, raw))[layout.owner]
        gradient = of_unit(unit := raw / sd)
        return (gradient - layout.variances * unit * layout.totals(unit * gradient)[layout.owner]) / sd


def tethered(layout: Layout, raw: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The same unit weights at lengths drawn from their prior, and a noisy copy of the sds of their indices."""
    raw = raw * np.sqrt(rng.chisquare(np.bincount(layout.owner)) / layout.totals(raw**2))[layout.owner]
    return raw, np.sqrt(layout.covariances(raw, raw)) * np.exp(TETHER * rng.standard_normal(len(layout.starts)))


def guess_at(
    guide: Guide,
    spread: np.ndarray,
    layout: Layout,
    own: np.ndarray,
    fitted: Fitted,
    weights: np.ndarray,
    sigma2: float,
) -> Guess:
    """For the indices whose coordinates are `own`, from what is fitted at the reference.

    The covariates take up part of a score, but hardly any of its product with the variation in h's slope.
    """
    some = slice(None, None, 1 + len(weights) // MOMENT_ROWS)
    shares, slopes = weights[some] / weights[some].sum(), fitted.slopes[:, some].astype(float)
    mean, block, pairs = slopes @ shares, np.ix_(own, own), np.ix_(layout.owner, layout.owner)
    of_means = np.outer(mean, mean)
    varying = (slopes * shares) @ slopes.T - of_means
    information = (of_means[pairs] * guide.adjusted_gram[block] + varying[pairs] * guide.gram[block]) / sigma2
    return Guess(layout, guide.reference[own], fitted.gradient, information, spread)


def propose(
    guess: Guess,
    fit: Callable[[np.ndarray], Fitted],
    raw: np.ndarray,
    fitted: Fitted,
    stride: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Fitted, float]:
    """New raw weights, what `fit` gives at their units, and the log ratio. `stride` is the most turn between kicks."""
    turn = rng.uniform(*TURN) * (CAUTIOUS[1] if rng.random() < CAUTIOUS[0] else 1)
    kicks = min(ceil(turn / stride), MOST_KICKS)
    turn = min(turn / kicks, stride)
    steps = ceil(turn / SHORT_STEP)
    # The tangent, where leapfrog has its argument, makes the kicks exact for a constant force.
    step, kick, root = turn / steps, tan(turn / 2), cholesky(guess.mass())
    inverse = solve_lower(root, np.eye(len(raw)))
    inverse, momentum = inverse.T @ inverse, root @ rng.standard_normal(len(raw))

    def energy() -> float:
        return momentum @ inverse @ momentum / 2 - guess.log_prior(raw) - fitted.log_likelihood

    before = energy()
    for _ in range(kicks):
        momentum = momentum + kick * guess.remainder(raw, fitted) + step / 2 * guess.force(raw)
        for left in reversed(range(steps)):
            raw = raw + step * (inverse @ momentum)
            momentum = momentum + (step if left else step / 2) * guess.force(raw)
        fitted = fit(guess.layout.unit(raw))
        momentum = momentum + kick * guess.remainder(raw, fitted)
    return raw, fitted, before - energy()
