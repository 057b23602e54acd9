"""Which subsets the pooled posterior leaves out.

On clean data the pooled posterior must be the full data's, so a subset goes only if it lies further from the
median than the spread between subsets explains, and keeping it would also move the answer.
"""

import numpy as np

from fbkmr_jax.combine.atoms import Atoms, masked_median

FEWEST_VOTERS = 5
FAR = 6.0  # in robust sds between subsets
MOVES_ESTIMATE = 1.0  # in sds of the pooled estimate
MOVES_VARIANCE = 0.1  # as a share of the pooled variance
REASONS = {
    "h": "exposure-response surface",
    "level": "mean outcome",
    "beta": "covariate effects",
    "variance": "residual variance",
}


def screen(atoms: Atoms, rows: np.ndarray) -> dict[int, str]:
    """The positions of the subsets to drop, each with what is wrong with it."""
    if len(rows) < FEWEST_VOTERS:
        return {}
    means = np.array([values.mean(0) for values in atoms.values])
    own_sds = np.array([values.std(0) for values in atoms.values])
    votes = atoms.solid & (atoms.solid.sum(0) >= FEWEST_VOTERS)
    deviations = votes * (means - masked_median(means, votes))
    # Posterior sds understate the noise under heavy tails, and a MAD of few subsets can be small by chance.
    size = np.sqrt(rows / np.median(rows))[:, None]
    spread = np.maximum(1.4826 * masked_median(np.abs(deviations) * size, votes), masked_median(own_sds * size, votes))
    floor = 1e-3 * np.median(own_sds[:, atoms.block == "level"])
    yardstick = np.maximum(np.maximum(spread / np.minimum(size, 1), own_sds), floor)
    scores = np.abs(deviations) / (yardstick + 1e-300)

    shares = votes * rows[:, None] / np.maximum((votes * rows[:, None]).sum(0), 1)
    pooled_sd = np.maximum(spread, floor) * np.sqrt((shares**2 / size**2).sum(0)) + 1e-300
    is_variance = atoms.block == "variance"
    pulls = shares * np.where(
        is_variance, np.expm1(np.minimum(deviations, 50)) / MOVES_VARIANCE, deviations / pooled_sd / MOVES_ESTIMATE
    )
    # Subsets that are far in the same direction pull together.
    far = scores > FAR
    together = np.where(pulls > 0, (pulls * far * (pulls > 0)).sum(0), (pulls * far * (pulls < 0)).sum(0))
    guilt = scores * (far & (np.abs(together) > 1))
    worst_first = np.argsort(-guilt.max(1), kind="stable")[: (len(rows) - 1) // 2]
    return {int(k): REASONS[atoms.block[guilt[k].argmax()]] for k in sorted(worst_first) if guilt[k].any()}
