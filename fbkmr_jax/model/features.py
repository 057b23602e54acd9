"""Random Fourier features: prior draws of h that can be evaluated anywhere.

A posterior draw of h is exact at its anchors. Between and beyond them it needs the kernel's conditional
variance as well, and takes it from one of these. Every draw has frequencies of its own, so the covariance
over draws is the kernel's, however few features there are.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fbkmr_jax.arrays import namespace
from fbkmr_jax.model.covariance import Kernel
from fbkmr_jax.model.shapes import SHAPES

FEATURES = 32


class Features(NamedTuple):
    frequencies: Any  # (..., exposures, features), for r = 1; a modifier has a row for each level
    phases: Any  # (..., features)
    amplitudes: Any  # (..., features)


def draw_features(seed: int, draws: int, exposures: int, kernel: Kernel) -> Features:
    """Features for `draws` draws; the first k do not depend on `draws`.

    Saved fits hold only the seed, so this uses the one generator whose stream NumPy has frozen.
    """
    # Rounded up, so that the pieces of a run share one array. A median of subsets goes round many small ones.
    remembered, step = (_few_features, 128) if draws <= 512 else (_many_features, 2048)
    return Features(*(part[:draws] for part in remembered(seed, -(-draws // step) * step, exposures, kernel)))


def _features(seed: int, draws: int, exposures: int, kernel: Kernel) -> Features:
    shape = SHAPES[kernel.shape]
    own = shape.normals_needed(exposures - bool(kernel.levels)) + 2
    normal = np.random.RandomState(seed).standard_normal((draws, own + kernel.levels, FEATURES))
    cosine, sine, (frequencies, weights) = normal[:, 0], normal[:, 1], shape.spectrum(normal[:, 2:own])
    # Each level shifts a wave's phase by a normal of variance r, which correlates two levels by exp(-r).
    frequencies = np.concatenate([frequencies, normal[:, own:]], axis=1)
    return Features(frequencies, np.arctan2(sine, cosine), np.hypot(cosine, sine) / np.sqrt(FEATURES / weights))


_few_features, _many_features = lru_cache(64)(_features), lru_cache(2)(_features)


def prior_path(features: Features, profiles: Any, r: Any) -> Any:
    """A unit-variance prior draw at (rows, exposures) profiles, for r of shape (..., exposures): (..., rows)."""
    xp, last = namespace(profiles, r), profiles.shape[-1] - 1
    if (levels := features.frequencies.shape[-2] - last) > 1:
        profiles = xp.concatenate([profiles[..., :last], profiles[..., last:] == np.arange(levels)], axis=-1)
        r = r[..., np.minimum(np.arange(last + levels), last)]
    angles = profiles @ (features.frequencies * xp.sqrt(r)[..., None]) + features.phases[..., None, :]
    # NumPy vectorises only the float32 cosine, and 1e-7 of a prior sd is far below any posterior sd.
    waves = np.cos(angles.astype(np.float32)) if xp is np else xp.cos(angles)
    return (waves @ features.amplitudes[..., None])[..., 0]
