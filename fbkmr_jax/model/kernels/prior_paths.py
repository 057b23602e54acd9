"""Random Fourier features: prior draws of h that can be evaluated anywhere.

A posterior draw of h is exact at its anchors. Between and beyond them it needs the kernel's conditional
variance as well, and takes it from one of these. Every draw has waves of its own, so the covariance
over draws is the kernel's, however few waves there are.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fbkmr_jax.model.kernels.kernel import Kernel
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import namespace

WAVES = 32


class Waves(NamedTuple):
    frequencies: Array  # (..., `Kernel.frequencies`, waves)
    phases: Array  # (..., waves)
    amplitudes: Array  # (..., waves)


def draw_waves(seed: int, draws: int, kernel: Kernel) -> Waves:
    """Waves for `draws` draws; the first k do not depend on `draws`.

    Saved fits hold only the seed, so this uses the one generator whose stream NumPy has frozen.
    """
    # Rounded up, so that the pieces of a run share one array. A median of subsets goes round many small ones.
    remembered, step = (_few_waves, 128) if draws <= 512 else (_many_waves, 2048)
    return Waves(*(part[:draws] for part in remembered(seed, -(-draws // step) * step, kernel)))


def _waves(seed: int, draws: int, kernel: Kernel) -> Waves:
    normal = np.random.RandomState(seed).standard_normal((draws, 2 + kernel.normals, WAVES))
    cosine, sine, (frequencies, weights) = normal[:, 0], normal[:, 1], kernel.spectrum(normal[:, 2:])
    return Waves(frequencies, np.arctan2(sine, cosine), np.hypot(cosine, sine) / np.sqrt(WAVES / weights))


_few_waves, _many_waves = lru_cache(64)(_waves), lru_cache(2)(_waves)


def prior_path(kernel: Kernel, waves: Waves, profiles: Array, r: Array) -> Array:
    """A unit-variance prior draw (..., rows) at profiles (rows, inputs), for r (..., size)."""
    xp, angles = namespace(profiles, r), kernel.angles(waves.frequencies, profiles, r) + waves.phases[..., None, :]
    # NumPy vectorises only the float32 cosine, and 1e-7 of a prior sd is far below any posterior sd.
    cosines = np.cos(angles.astype(np.float32)) if xp is np else xp.cos(angles)
    return (cosines @ waves.amplitudes[..., None])[..., 0]


def prior_plane(kernel: Kernel, waves: Waves, lines: tuple[Array, Array], r: tuple[Array, Array]) -> np.ndarray:
    """`prior_path` (..., rows, columns) of a product, whose angles are sums of those on two lines, each with its r."""
    first, second = (kernel.angles(waves.frequencies, *each) for each in zip(lines, r, strict=True))
    first, second = (first + waves.phases[..., None, :]).astype(np.float32), second.astype(np.float32).swapaxes(-1, -2)
    amplitudes = waves.amplitudes[..., None, :]
    return (amplitudes * np.cos(first)) @ np.cos(second) - (amplitudes * np.sin(first)) @ np.sin(second)
