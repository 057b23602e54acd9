"""What the warm-up learns of the weights, mostly from a linear model. It steers proposals, and changes no answer.

An index and its negative are one model, since the kernel is symmetric. So that the anchors need cover only one of the
two, the prior is multiplied by 2 expit(FOLD * c), where c is the index's correlation with a reference. That factor's
values at an index and at its negative add to 2, so every effect keeps its posterior.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from fbkmr_jax.indexing.scores import Scores

FOLD = 8.0
FROM_PRIOR = 0.15  # the pseudo-prior's share that is the prior itself, in case the effect is far from linear
SIZES = 160  # of the linear effect, that the pseudo-prior mixes
ROUNDS = 3  # in which each index's size is fitted, given the others'
FEWEST_INCLUDED, GUESSES = 8, 48  # draws that give a reference; and those of the pseudo-prior that stand in for them


class PseudoPrior(NamedTuple):
    """The posterior of one index's raw weights, if they and a size multiply its scores in a linear model."""

    axes: np.ndarray  # (columns, columns): along these, the likelihood has independent coordinates
    information: np.ndarray  # (columns,)
    score: np.ndarray  # (columns,)
    sizes: np.ndarray  # (SIZES,), with a uniform prior
    log_evidence: np.ndarray  # (SIZES,)

    @classmethod
    def of(cls, information: np.ndarray, score: np.ndarray) -> "PseudoPrior":
        values, axes = np.linalg.eigh(information)
        values = np.maximum(values, 0) + 1e-9 * max(values.max(), 1e-9)
        score = score @ axes
        sizes = np.geomspace(0.3, 30 + 10 * np.sqrt((score**2 / values).sum()), SIZES) / np.sqrt(values.max())
        gains = sizes[:, None] ** 2 * values
        return cls(axes, values, score, sizes, (gains / (1 + gains) * score**2 / values - np.log1p(gains)).sum(1) / 2)

    def draw(self, rng: np.random.Generator, from_prior: float = FROM_PRIOR) -> np.ndarray:
        """Of either sign."""
        totals = np.cumsum(softmax(self.log_evidence + np.log(self.sizes)))
        size = self.sizes[np.searchsorted(totals[:-1], rng.random())] * (rng.random() >= from_prior)
        precision = 1 + size**2 * self.information
        return self.axes @ ((size * self.score + np.sqrt(precision) * rng.standard_normal(len(precision))) / precision)

    def log_ratio(self, raw: np.ndarray) -> float:
        """Its density over the prior's."""
        turned, prior = raw @ self.axes, np.log(self.sizes)
        gain, loss = self.sizes * (turned @ self.score), self.sizes**2 * (turned**2 @ self.information) / 2
        likelihood = np.logaddexp.reduce(prior + np.logaddexp(gain, -gain) - loss) - np.log(2)
        ratio = likelihood - np.logaddexp.reduce(prior + self.log_evidence)
        return float(np.logaddexp(np.log(FROM_PRIOR), np.log1p(-FROM_PRIOR) + ratio))


class Guide(NamedTuple):
    reference: np.ndarray  # (columns,): typical unit weights
    pseudo_priors: tuple[PseudoPrior, ...]
    gram: np.ndarray  # (columns, columns): the scores' weighted products
    adjusted_gram: np.ndarray  # the same, of what the covariates and the terms leave of them

    def redrawn(
        self,
        scores: Scores,
        raw: np.ndarray,
        which: np.ndarray,
        rng: np.random.Generator,
        from_prior: float = FROM_PRIOR,
    ) -> np.ndarray:
        """With the weights of `which` (indices,) bool drawn from their pseudo-priors, folded as the prior is."""
        raw, layout = raw.copy(), scores.layout
        for k in np.flatnonzero(which):
            raw[scores.places[k]] = self.pseudo_priors[k].draw(rng, from_prior)
        stays = rng.random(len(which)) < expit(FOLD * layout.covariances(layout.unit(raw), self.reference))
        return raw * np.where(which & ~stays, -1, 1)[layout.owner]

    def log_odds(self, scores: Scores, raw: np.ndarray, inputs: int) -> np.ndarray:
        """As `GivenWeights` has them."""
        odds, each = np.zeros(inputs), zip(self.pseudo_priors, scores.places, strict=True)
        odds[scores.inputs] = [-own.log_ratio(raw[place]) for own, place in each]
        return odds

    def aligned(self, scores: Scores, raw: np.ndarray) -> np.ndarray:
        """Weights (..., columns) with the reference's signs."""
        return raw * np.where(scores.layout.covariances(raw, self.reference) < 0, -1, 1)[..., scores.layout.owner]


def pseudo_priors(scores: Scores, information: np.ndarray, score: np.ndarray, rivals: np.ndarray) -> list[PseudoPrior]:
    """From the likelihood of a linear model in all the scores. An index is not adjusted for its `rivals` in a group."""
    owner, found = scores.layout.owner, list[PseudoPrior]()
    sizes = np.zeros(len(scores.places))
    for _ in range(ROUNDS):
        found = []
        for k, own in enumerate(scores.places):
            others = np.flatnonzero(~rivals[k, owner] & (sizes[owner] > 0))
            among = information[np.ix_(others, others)] + np.diag(sizes[owner[others]] ** -2)
            shares = np.linalg.solve(among, information[others, own])
            left = information[own, own] - shares.T @ information[others, own]
            found.append(PseudoPrior.of(left, score[own] - score[others] @ shares))
            sizes[k] = found[k].sizes[found[k].log_evidence.argmax()]
    return found


def typical_weights(
    scores: Scores, priors: list[PseudoPrior], raw: np.ndarray, included: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`Guide.reference`, from draws (draws, columns) and their inclusion (draws, indices)."""
    references = []
    for prior, own, used in zip(priors, scores.places, included.T, strict=True):
        draws = raw[used, own]
        if len(draws) < FEWEST_INCLUDED:
            draws = np.array([prior.draw(rng, 0) for _ in range(GUESSES)])
        white = draws * np.sqrt(scores.layout.variances[own])
        sds = np.linalg.norm(white, axis=1)
        along = np.linalg.svd(white / sds[:, None], full_matrices=False)[0][:, 0]
        mean = (np.sign(along) / sds) @ draws
        references.append(mean if (scores.root[own, own] @ mean).sum() > 0 else -mean)
    return scores.layout.unit(np.concatenate(references))
