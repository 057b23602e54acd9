"""Factorising in float32, which takes half the time, at the scales where that is accurate enough.

Rounding moves each entry of V by about eps times its size, and the log likelihood by about those errors times V^-1,
which N^-1 bounds. That is known before factorising, so the choice of precision depends on the scales alone. The
error grows beyond that bound only with the misfit, at scales that the data reject anyway.
"""

import jax
import jax.numpy as jnp
import numpy as np

from fbkmr_jax.model.model import Scales
from fbkmr_jax.model.part import Array
from fbkmr_jax.numerics.arrays import solve_lower
from fbkmr_jax.solvers.anchored import AnchoredSolver, root_and_kernel
from fbkmr_jax.solvers.solver import Factorisation, Solver

ROUNDING = float(np.finfo(np.float32).eps)


class RoundedSolver(Solver):
    solver: AnchoredSolver  # of fixed noise
    shared: Array  # (m,): N is the solver's noise plus the square of this, which would swamp the rest of it
    of_noise: Array  # the error that is foreseen, over what is allowed, is this + lambda * (of_lambda + of_r @ r)
    of_lambda: Array
    of_r: Array

    @classmethod
    def of(
        cls, solver: AnchoredSolver, shared: np.ndarray, variances: np.ndarray, precisions: np.ndarray, error: float
    ) -> "RoundedSolver | None":
        """From the diagonals of the solver's noise and of its inverse. None if float32 would never do."""
        anchors, mask = solver.anchor_set()
        shares = ROUNDING * precisions * mask / error
        found = cls(solver, shared, shares @ variances, shares.sum(), shares @ anchors**2)
        return found if found.of_noise < 1 else None

    def excess(self, scales: Scales) -> Array:
        return self.of_noise + scales.lambda_ * (self.of_lambda + self.of_r @ scales.r[: len(self.of_r)])

    def factorise(self, scales: Scales) -> Factorisation:
        solver, pseudo, (anchors, mask) = self.solver, self.solver.pseudo_rows(scales), self.solver.anchor_set()
        columns = jnp.column_stack([pseudo.columns, self.shared])

        def solve(dtype: type) -> tuple[Array, Array]:
            given = (jnp.asarray(values, dtype) for values in (anchors, mask, pseudo.noise, scales.r, scales.lambda_))
            root = root_and_kernel(solver.kernel, *given)[0]
            return root.diagonal().astype(float), solve_lower(root, columns.astype(dtype)).astype(float)

        pivots, whitened = jax.lax.cond(self.excess(scales) <= 1, lambda: solve(np.float32), lambda: solve(np.float64))
        whitened, shared = whitened[:, :-1], whitened[:, -1]
        inflation = jnp.sqrt(1 + shared @ shared)
        whitened -= shared[:, None] * (shared @ whitened) / (inflation * (1 + inflation))
        total = 2 * (jnp.log(pivots).sum() + jnp.log(inflation))
        return Factorisation(*solver.sums(scales, pseudo, total, whitened), ())
