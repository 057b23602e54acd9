"""Exposures that are also among the covariates, by name or as a copy."""

import numpy as np

from fbkmr_jax.design.matrices import Design
from fbkmr_jax.text.messages import option
from fbkmr_jax.text.names import quote

SAME = 1e-11  # the share of an exposure's variance that a copy of it leaves
BLOCK = 4096


def copies(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Which columns of (n, a) are which of (n, b) but for their units: (a, b) bool."""
    centres = first.mean(0), second.mean(0)
    cross, squares = np.zeros((first.shape[1], second.shape[1])), [np.zeros_like(centre) for centre in centres]
    for start in range(0, len(first), BLOCK):
        a, b = first[start : start + BLOCK] - centres[0], second[start : start + BLOCK] - centres[1]
        cross += a.T @ b
        squares = [squares[0] + (a**2).sum(0), squares[1] + (b**2).sum(0)]
    return np.abs(cross) > (1 - SAME / 2) * np.outer(*map(np.sqrt, squares))


def exposures_among_covariates(design: Design) -> dict[str, str]:
    """Each such exposure, with the name that it has as a covariate."""
    coding = design.coding
    if not coding.covariates:
        return {}
    same = copies(design.exposures, design.covariates)
    if len(logged := np.flatnonzero(coding.logged)):
        same[logged] |= copies(np.log(design.exposures[:, logged]), design.covariates)
    return {
        name: name if name in coding.covariate_columns else coding.covariates[row.argmax()]
        for name, row in zip(coding.exposures, same, strict=True)
        if name in coding.covariate_columns or row.any()
    }


def overlap_cautions(design: Design) -> list[str]:
    return [
        f"The exposure {quote(name)} is also a covariate{'' if twin == name else f', as {quote(twin)}'}. The effect "
        "tables, curves and h hold the covariates fixed, so they leave out the part of its effect that is in its "
        "coefficient, and only the priors divide the effect between the two: report neither as its effect. Its PIP "
        "is for a curve or an interaction beyond that term. Predictions, and the other exposures' effects at each of "
        "its values, keep their meaning. For its whole effect, leave it out of the covariates; for a category that "
        f"modifies the effects, use {option('modifier')}."
        for name, twin in exposures_among_covariates(design).items()
    ]
