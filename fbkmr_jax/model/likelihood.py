"""What the sampler asks of a kind of outcome. The kinds themselves are in `families`."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Observed(NamedTuple):
    """What is known of each row's outcome. Every array is (n,)."""

    y: Any
    weight: Any  # multiplies the row's log likelihood; 0 for padding
    offset: Any  # adds to the linear predictor
    time: Any = None
    entry: Any = None
    strata: Any = None  # codes


@dataclass(frozen=True)
class Likelihood:
    """The distribution of the outcome, given a linear predictor eta and any `parameters` of its own (positive)."""

    name: ClassVar[str]
    has_variance: ClassVar[bool] = False  # y is eta plus normal noise of variance sigma2, and needs no approximation
    has_level: ClassVar[bool] = True  # False where adding a constant to eta changes nothing
    is_stratified: ClassVar[bool] = False  # each stratum has a baseline of its own, which is conditioned away
    parameters: ClassVar[tuple[str, ...]] = ()

    @property
    def has_flat_intercept(self) -> bool:
        """Whether its approximation needs an intercept that the likelihood ignores. Strata have theirs in the noise."""
        return not self.has_level and not self.is_stratified

    @property
    def has_row_likelihood(self) -> bool:
        """Whether it is a product over the rows."""
        return type(self).row_log_likelihood is not Likelihood.row_log_likelihood

    def row_log_likelihood(self, eta: jax.Array, y: jax.Array, parameters: jax.Array) -> jax.Array:
        """Elementwise, and concave in eta. Terms in y alone may be left out."""
        raise TypeError(f"The {self.name} likelihood is not a product over the rows.")

    def log_prior(self, parameters: jax.Array) -> jax.Array:
        return jnp.zeros(())

    def level(self, observed: Observed) -> float:
        """Roughly the constant eta, before the offset, that fits best."""
        return 0.0

    def origin(self, observed: Observed) -> float:
        """The centre of the intercept's prior."""
        return 0.0

    def informative(self, y: np.ndarray) -> list[np.ndarray]:
        """Kinds of rows, each (n,) bool. A level of a covariate needs one of every kind to fix its coefficient."""
        return [np.ones(len(y), bool)]

    def telling(self, observed: Observed) -> np.ndarray:
        """(n,) bool: all the rows, but for those of a stratum that carries no information."""
        return np.ones(len(observed.y), bool)

    def row_cost(self, prepared: Any) -> int:
        """That of `log_likelihood`, against a plain row's."""
        return 1

    def prepare(self, observed: Observed) -> Any:
        """Arrays that the next two methods are given as `prepared`, computed once."""
        return None

    def log_likelihood(self, eta: jax.Array, observed: Observed, prepared: Any, parameters: jax.Array) -> jax.Array:
        return observed.weight @ self.row_log_likelihood(eta, observed.y, parameters)

    def information(self, eta: jax.Array, observed: Observed, prepared: Any, parameters: jax.Array) -> jax.Array:
        """Each row's weight (n,) in the Gaussian approximation: minus its second derivative."""
        score = jax.grad(lambda eta: self.log_likelihood(eta, observed, prepared, parameters))
        return -jax.jvp(score, (eta,), (jnp.ones_like(eta),))[1]
