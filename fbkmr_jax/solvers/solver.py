"""What the sampler and the planner ask of a solver, which alone knows how V = N + lambda K_r is factorised."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from fbkmr_jax.model.kernels import Kernel
from fbkmr_jax.model.kernels.prior_paths import Waves
from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array, Part
from fbkmr_jax.solvers.basis import Basis, RunEach, Sample
from fbkmr_jax.solvers.grams import Grams
from fbkmr_jax.solvers.planning import Needs, Plan, Shape
from fbkmr_jax.solvers.rows import Rows


class Factorisation(NamedTuple):
    """All that the likelihood needs of V."""

    log_det: Array  # log |V|, up to a constant; NaN where V cannot be factorised
    gram: Array  # C' V^-1 C, for the rows' columns C
    parts: tuple  # the solver's own, for drawing h


class SurfaceDraw(NamedTuple):
    """One draw of h / sigma: h(z) = K_r(z, anchors[index]) @ coefficients + sqrt(lambda) * prior_path(z)."""

    coefficients: Array  # (rank,)
    index: Array  # (rank,), or None for all the anchors
    values: Array  # at the rows; or the coefficients of the features of `Solver.basis`, which give those


# From standard normals, the `residual` for which C @ residual is (y - X beta) / sigma, and the prior path's waves.
DrawSurface = Callable[[Array, Array, Waves | None], SurfaceDraw]


class Ingredients(Protocol):
    """What a solver is made from."""

    @property
    def rows(self) -> Rows: ...

    @property
    def kernel(self) -> Kernel: ...

    def grams(self, basis: Basis) -> Grams:
        """Those of [the basis's features, the columns], which take a pass over the rows."""

    def algebra(self, function: Callable[..., Array], *arguments: Array) -> Array:
        """Call a function that runs in NumPy and in JAX, wherever such work is done."""


class Solver(Part):
    """An instance factorises. Its class says what that costs, how far it errs, and how an instance is made.

    A new one that is exact needs `name`, `make`, `seconds`, `normals`, `factorise` and `drawing`, and an entry in
    `SOLVERS`. For surveys it also needs `normals_for`.
    """

    name: ClassVar[str]
    is_exact: ClassVar[bool] = False  # it has no rank to choose
    rounds: ClassVar[bool] = False  # `rounded` can save time

    # Planning
    @classmethod
    def competes(cls, shape: Shape) -> bool:
        """Whether solver="auto" considers it as a rival to compression."""
        return False

    @classmethod
    def is_obvious(cls, shape: Shape) -> bool:
        """Whether solver="auto" takes it without a look at the others."""
        return False

    @classmethod
    def refusal(cls, shape: Shape) -> str | None:
        """Why it cannot take so many rows, apart from memory."""
        return None

    @classmethod
    def cheapest(cls, shape: Shape) -> Plan:
        """The least that its plan could cost."""
        return Plan(cls, shape.padded_rows, None, shape.rows)

    @classmethod
    def plan(cls, kernel: Kernel, sample: Sample, needs: Needs, shape: Shape, max_rank: int) -> tuple[Plan, bool]:
        """Its cheapest plan that is accurate, or else its most accurate; and whether that is."""
        return cls.cheapest(shape), True

    @classmethod
    def seconds(cls, plan: Plan, shape: Shape) -> float:
        """A rough cost of `factorise` on one core. Never timed, so that a seed always gives the same fit."""
        raise NotImplementedError

    @classmethod
    def memory(cls, plan: Plan, shape: Shape) -> int:
        """The bytes that one running chain needs."""
        return 8 * (int(8 + 3 * shape.gram_parts) * (plan.rank + shape.columns) ** 2 + 2**18)

    @classmethod
    def basis(cls, plan: Plan) -> Basis | None:
        """The one from whose anchors it interpolates h; None if it draws h at the rows."""
        return None

    @classmethod
    def lost_variance(cls, plan: Plan, kernel: Kernel, sample: Sample, at: Scales, run_each: RunEach) -> np.ndarray:
        """At each draw, the prior variance of h that it leaves out, summed over the rows, over the noise's."""
        return np.zeros(at.length)

    @classmethod
    def make(cls, plan: Plan, source: Ingredients) -> Self:
        raise NotImplementedError

    # Solving
    @property
    def normals(self) -> int:
        """How many standard normals a draw of h takes."""
        raise NotImplementedError

    def factorise(self, scales: Scales) -> Factorisation:
        raise NotImplementedError

    def rounded(self, error: float) -> "Solver":
        """One that may be quicker, cannot draw, and rounds the log likelihood by no more than about `error`."""
        return self

    def drawing(self, scales: Scales, factor: Factorisation) -> DrawSurface:
        """Draws of h at these scales. With the normals at zero, that is its mean."""
        raise NotImplementedError

    def mean_values(self, scales: Scales, factor: Factorisation, residual: Array) -> Array:
        return self.drawing(scales, factor)(np.zeros(self.normals), residual, None).values

    def normals_for(self, scales: Scales, factor: Factorisation, prior: Array, score: Array) -> Array:
        """The normals whose draw of h is its mode, once the prior's centre and the likelihood's slope have moved.

        The centre moves to a draw made of the standard normals `prior`, and `score` adds to the slope in
        `SurfaceDraw.values`. Only for independent rows, or strata.
        """
        raise NotImplementedError
