"""What the rest of the package asks of a covariance function."""

from collections.abc import Sequence

import numpy as np
import numpyro.distributions as dist

from fbkmr_jax.model.parameters import Block, Parameter, size_of
from fbkmr_jax.model.part import Array, Part, static


class Kernel(Part):
    """K_r(z, z'), of unit variance, on profiles z that have a column for each of its `inputs`.

    Its parameters are one vector r. That holds a relevance for each input, which is zero where the input is excluded,
    and then the values of any `own_blocks`. Methods run in JAX on traced arrays, and in NumPy on plain ones.

    A new kernel needs `between` and `spectrum`, and an entry in `KERNELS`.
    """

    inputs: int = static()

    # Parameters
    def relevance_blocks(self, prior: dist.Distribution) -> tuple[Block, ...]:
        """`prior` is that of an included exposure's r."""
        return (Block("slab", prior, self.inputs),)

    def own_blocks(self) -> tuple[Block, ...]:
        return ()

    @property
    def size(self) -> int:
        """The length of r."""
        return self.inputs + size_of(self.own_blocks())

    @property
    def exposures(self) -> int:
        """How many of the inputs are exposures. They come first."""
        return self.inputs

    def typical(self, r: float) -> np.ndarray:
        """Each input's relevance when it has just been included, given an exposure's."""
        return np.full(self.inputs, r)

    def shown(self, r: np.ndarray) -> np.ndarray:
        """Draws of r (..., size) as the summary has them."""
        return r

    def parameters(self, names: Sequence[str]) -> list[Parameter]:
        """The rows of `shown`, for inputs with these names."""
        own = [row for block in self.own_blocks() for row in block.parameters()]
        return [*(Parameter("r", name, "exposure", j) for j, name in enumerate(names)), *own]

    # Values
    @property
    def is_product(self) -> bool:
        """Whether it is a product of a factor for each input, with no other parameters. Surfaces then cost less."""
        return False

    def between(self, a: Array, b: Array, r: Array) -> Array:
        """(..., rows, columns), between profiles (..., rows, inputs) and (..., columns, inputs), for r (..., size)."""
        raise NotImplementedError

    def to_one(self, by_input: Array, profile: Array, r: Array) -> Array:
        """(..., rows), between the profiles (inputs, rows) and one more."""
        return self.between(by_input.T, profile[None], r)[..., 0]

    def is_computable(self, profiles: Array, r: Array) -> Array:
        """Whether r is small enough that rounding in the exponent leaves K_r meaningful."""
        return self._largest_norm(profiles, r) < float(np.finfo(profiles.dtype).eps) ** -0.6

    def jitter(self, profiles: Array, r: Array) -> Array:
        """What to add to K_r's diagonal so that rounding cannot spoil its Cholesky factor."""
        rounding = max(1e-9, 4 * len(profiles) * float(np.finfo(profiles.dtype).eps))
        return rounding * (1 + self._largest_norm(profiles, r) / 10)

    # Random waves, of which `prior_paths` makes draws of h. Saved fits rely on these never changing.
    @property
    def normals(self) -> int:
        """How many standard normals make one wave."""
        return self.inputs

    def spectrum(self, normals: np.ndarray) -> tuple[np.ndarray, Array]:
        """The frequencies (draws, any number, waves) and weights (draws, waves), from (draws, `normals`, waves)."""
        raise NotImplementedError

    @property
    def frequencies(self) -> int:
        """How many a wave has."""
        return self.spectrum(np.ones((1, self.normals, 1)))[0].shape[1]

    def angles(self, frequencies: Array, profiles: Array, r: Array) -> Array:
        """(..., rows, waves). K_r(z, z') is the expectation of a wave's weight times cos(angle at z - angle at z')."""
        return profiles @ (frequencies * r[..., : self.inputs, None] ** 0.5)

    def _largest_norm(self, profiles: Array, r: Array) -> Array:
        return (profiles**2 * r[: self.inputs]).sum(1).max()
