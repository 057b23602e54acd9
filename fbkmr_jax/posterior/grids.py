"""Finding the curves and surfaces among some profiles: those that differ from a common one in one or two inputs."""

from typing import NamedTuple

import numpy as np

FEWEST_PROFILES = 12  # fewer cost less among the others than as a grid of their own
SAMPLED = 64  # profiles that the common one is found from


class Grid(NamedTuple):
    profiles: np.ndarray  # their positions
    inputs: np.ndarray  # (1,) or (2,): those in which they differ from the common profile


def find_grids(z: np.ndarray) -> tuple[np.ndarray, list[Grid]]:
    """The common profile (inputs,), and the grids through it."""
    if len(varied := np.flatnonzero((z != z[0]).any(0))) in (1, 2):
        return z[0], [Grid(np.arange(len(z)), varied)]
    some = z[:: max(1, len(z) // SAMPLED)]
    common = some[(some[:, None] == some).sum(0).argmax(0), np.arange(z.shape[1])]  # each input's commonest value
    moved = z != common
    near = np.flatnonzero(np.isin(moved.sum(1), (1, 2)))
    first, last = moved[near].argmax(1), z.shape[1] - 1 - moved[near, ::-1].argmax(1)
    pairs, which, counts = np.unique(first * z.shape[1] + last, return_inverse=True, return_counts=True)
    return common, [
        Grid(near[which == k], np.unique(divmod(pairs[k], z.shape[1])))
        for k in np.flatnonzero(counts >= FEWEST_PROFILES)
    ]
