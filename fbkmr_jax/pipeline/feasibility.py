"""Refusing, before any sampling, a fit that cannot be carried out."""

from fbkmr_jax.errors import DataError
from fbkmr_jax.inference.schedule import Schedule
from fbkmr_jax.messages import option
from fbkmr_jax.runtime.devices import free_memory
from fbkmr_jax.runtime.workers import cores
from fbkmr_jax.solvers.planning import LOW_RANK_ROWS, Plan, Shape, dense_plan, memory

USUAL_RANK = 512
DATA_COPIES = 3  # scaled, kept after screening, and made orthonormal


def check_posterior(shape: Shape, solver: str, side_by_side: int, pooled: bool) -> None:
    """Check the largest posterior of a stage, of which up to `side_by_side` chains run at once."""
    rows = f"{shape.rows:,} rows"
    smaller = option(combine="median") if pooled else "more subsets"
    if solver == "dense":
        needed = memory(dense_plan(shape.rows), shape) * min(side_by_side, cores())
        _check_memory(
            needed, f"The dense solver on {rows}", f"Use {option(solver='auto')}, which compresses them, or {smaller}."
        )
    elif shape.subject_sizes and solver != "low_rank":
        needed = memory(Plan("compressed", USUAL_RANK, None, USUAL_RANK), shape) * min(side_by_side, cores())
        what = f"Compression with subjects of {shape.subject_sizes:,} different sizes"
        _check_memory(needed, what, f"Enter large clusters as a covariate, or use {smaller}.")
    if solver == "low_rank" and shape.rows > LOW_RANK_ROWS:
        raise DataError(
            f"The low_rank solver reads every row for each likelihood, so it takes at most {LOW_RANK_ROWS:,} rows at "
            f"once, not {rows}. Use {option(solver='auto')}, or {smaller}."
        )


def check_storage(shape: Shape, schedule: Schedule, posteriors: int) -> None:
    """Check the room for working copies of the data and for the kept draws."""
    data = 8 * DATA_COPIES * shape.rows * (shape.columns + shape.exposures)
    per_draw = shape.columns + 40 * shape.exposures + 300
    draws = 8 * 2 * schedule.chains * schedule.draws * (per_draw + posteriors * (shape.columns + shape.exposures + 40))
    if draws > data:
        _check_memory(data + draws, "Keeping this many draws", "Use fewer draws or chains, and a larger thin.")
    _check_memory(data + draws, f"Fitting {shape.rows:,} rows", "Use fewer covariates, or a larger machine.")


def _check_memory(needed: int, what: str, remedy: str) -> None:
    if needed > (free := free_memory()):
        raise DataError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {remedy}"
        )
