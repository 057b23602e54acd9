"""An effect modifier, as a factor of the kernel: 1 within a level, and rho = exp(-r) between levels."""

from collections.abc import Sequence

import jax
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr

from fbkmr_jax.model.kernels.kernel import Kernel
from fbkmr_jax.model.parameters import Block, Parameter
from fbkmr_jax.model.part import Array, static
from fbkmr_jax.model.selection import FACTOR_INCLUSION
from fbkmr_jax.numerics.arrays import namespace


class _MinusLogRho(Block):
    def constrain(self, theta: Array) -> tuple[Array, Array]:
        """Through the quantiles of rho."""
        return -log_ndtr(-theta), jax.scipy.stats.norm.logpdf(theta)

    def describe_prior(self) -> str:
        return f"Uniform(0, 1) with probability {FACTOR_INCLUSION:g}, and otherwise 1"


class ModifierKernel(Kernel):
    """Its one input is the code of a row's level."""

    levels: int = static()

    def relevance_blocks(self, prior: dist.Distribution) -> tuple[Block, ...]:
        return (_MinusLogRho("rho", dist.Exponential(1.0)),)

    @property
    def exposures(self) -> int:
        return 0

    def typical(self, r: float) -> np.ndarray:
        return np.log([2.0])

    def shown(self, r: np.ndarray) -> np.ndarray:
        return namespace(r).exp(-r)

    def parameters(self, names: Sequence[str]) -> list[Parameter]:
        return [Parameter("rho", names[0], input=0)]

    @property
    def is_product(self) -> bool:
        return True

    def between(self, a: Array, b: Array, r: Array) -> Array:
        xp = namespace(a, b, r)
        return xp.where(a == b[..., None, :, 0], 1, xp.exp(-r[..., None]))

    @property
    def normals(self) -> int:
        return self.levels

    def spectrum(self, normals: np.ndarray) -> tuple[np.ndarray, float]:
        return normals, 1.0

    def angles(self, frequencies: Array, profiles: Array, r: Array) -> Array:
        """Each level shifts a wave's phase by a normal of variance r, which correlates two levels by exp(-r)."""
        return (profiles == np.arange(self.levels)) @ (frequencies * r[..., None] ** 0.5)
