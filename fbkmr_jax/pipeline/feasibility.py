"""Refusing, before any sampling, a fit that cannot be carried out."""

from fbkmr_jax.errors import DataError
from fbkmr_jax.inference.schedule import Schedule
from fbkmr_jax.runtime.devices import free_memory
from fbkmr_jax.runtime.workers import cores
from fbkmr_jax.solvers.compressed import CompressedSolver
from fbkmr_jax.solvers.planning import Shape
from fbkmr_jax.solvers.solver import Solver
from fbkmr_jax.text.messages import option

DATA_COPIES = 3  # scaled, kept after screening, and made orthonormal


def check_posterior(shape: Shape, solver: type[Solver] | None, side_by_side: int, pooled: bool) -> None:
    """Check the largest posterior of a stage, of which up to `side_by_side` chains run at once."""
    smaller = option(combine="median") if pooled else "more subsets"
    remedy = f"Use {option(solver='auto')}, which compresses them, or {smaller}."
    solver = solver or CompressedSolver
    if reason := solver.refusal(shape):
        raise DataError(f"The {solver.name} solver {reason}. {remedy}")
    needed, compressed = (own.memory(own.cheapest(shape), shape) for own in (solver, CompressedSolver))
    if needed <= compressed:
        remedy = f"Use fewer covariates or smaller terms, or {smaller}."
    _check_memory(needed * min(side_by_side, cores()), f"The {solver.name} solver on {shape.rows:,} rows", remedy)


def check_storage(shape: Shape, schedule: Schedule, posteriors: int) -> None:
    """Check the room for working copies of the data and for the kept draws."""
    data = 8 * DATA_COPIES * shape.rows * (shape.columns - shape.term_columns + shape.inputs)
    per_draw = shape.columns + 40 * shape.inputs + 300
    draws = (
        8
        * 2
        * schedule.chains
        * schedule.draws
        * (per_draw + posteriors * (shape.columns - shape.term_columns + shape.inputs + 40))
    )
    if draws > data:
        _check_memory(data + draws, "Keeping this many draws", "Use fewer draws or chains, and a larger thin.")
    _check_memory(data + draws, f"Fitting {shape.rows:,} rows", "Use fewer covariates, or a larger machine.")


def _check_memory(needed: int, what: str, remedy: str) -> None:
    if needed > (free := free_memory()):
        raise DataError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {remedy}"
        )
