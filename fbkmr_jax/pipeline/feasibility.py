"""Refusing, before any sampling, a fit that cannot be carried out."""

from fbkmr_jax.errors import DataError
from fbkmr_jax.inference.schedule import Schedule
from fbkmr_jax.options.records import RunOptions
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


def check_indices(options: RunOptions, has_design: bool) -> None:
    """Refuse what the sampler of the indices' weights cannot honour."""
    reasons = {
        option(combine=options.combine): options.combine != "pooled" and "each subset would have weights of its own",
        option(solver=options.solver): options.solver not in ("auto", "compressed")
        and "their weights move against an h that is interpolated from anchors",
        option(precision="float32"): options.precision == "float32" and "their chains run in float64",
    }
    for given, reason in reasons.items():
        if reason:
            raise DataError(
                f"{given} does not go with {option('lags')} or {option('indices')}: {reason}. Leave it out."
            )
    if has_design:
        raise DataError(
            f"A survey's design does not go with {option('lags')} or {option('indices')}, since the intervals of their "
            "columns' effects would not allow for it. For clusters, add a term such as (1 | psu) to the covariates. Or "
            "keep the design, and give means over a few windows as plain exposures."
        )


def _check_memory(needed: int, what: str, remedy: str) -> None:
    if needed > (free := free_memory()):
        raise DataError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {remedy}"
        )
