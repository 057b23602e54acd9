"""Ways to factorise the outcome's covariance: one file each, and one line below. `solver` has their interface."""

from fbkmr_jax.errors import check_choice
from fbkmr_jax.solvers.compressed import CompressedSolver
from fbkmr_jax.solvers.dense import DenseSolver
from fbkmr_jax.solvers.low_rank import LowRankSolver
from fbkmr_jax.solvers.solver import Solver

SOLVERS: dict[str, type[Solver]] = {solver.name: solver for solver in (DenseSolver, CompressedSolver, LowRankSolver)}


def solver_named(name: str) -> type[Solver] | None:
    """None for "auto"."""
    check_choice("solver", name, ["auto", *SOLVERS])
    return SOLVERS.get(name)
