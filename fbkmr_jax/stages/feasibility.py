"""Refusing, before any sampling, a fit that cannot be carried out."""

from fbkmr_jax.errors import DataError
from fbkmr_jax.messages import option
from fbkmr_jax.runtime.devices import free_memory
from fbkmr_jax.runtime.workers import cores
from fbkmr_jax.solvers.planning import LOW_RANK_ROWS, Plan, Shape, dense_plan, memory
from fbkmr_jax.stages.schedule import Schedule

LATENT_ROWS = 50_000
# Up to these many rows, a binary outcome's final chains are exact. Beyond, they use the Gaussian expansion.
EXACT_UNSPLIT_ROWS = 5000
EXACT_POOLED_ROWS = 1000
EXACT_SUBJECT_ROWS = 10_000
EXPANDED_SUBJECTS = 100  # with fewer, their variance is too uncertain for the expansion
USUAL_RANK = 512
DATA_COPIES = 3  # scaled, kept after screening, and made orthonormal


def needs_expansion(rows: int, subjects: int | None, is_split: bool) -> bool:
    """Whether a binary outcome's final chains should use the Gaussian expansion, given a solver that compresses."""
    if subjects is None:
        return rows > (EXACT_POOLED_ROWS if is_split else EXACT_UNSPLIT_ROWS)
    return rows > EXACT_SUBJECT_ROWS and subjects >= EXPANDED_SUBJECTS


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
    if shape.latent and shape.rows > LATENT_ROWS:
        few_subjects = shape.subject_sizes and pooled and solver != "dense"
        remedy = smaller + f", or with under {EXPANDED_SUBJECTS} subjects, enter them as a covariate" * bool(
            few_subjects
        )
        raise DataError(
            f"This binary model is sampled through a latent variable for each row, which takes at most "
            f"{LATENT_ROWS:,} rows at once, not {rows}. Use {remedy}."
        )


def check_storage(shape: Shape, schedule: Schedule, posteriors: int) -> None:
    """Check the room for working copies of the data and for the kept draws."""
    data = 8 * DATA_COPIES * shape.rows * (shape.columns + shape.exposures)
    per_draw = shape.columns + 40 * shape.exposures + 300 + shape.latent * shape.rows // posteriors
    draws = 8 * 2 * schedule.chains * schedule.draws * (per_draw + posteriors * (shape.columns + shape.exposures + 40))
    if draws > data:
        _check_memory(data + draws, "Keeping this many draws", "Use fewer draws or chains, and a larger thin.")
    _check_memory(data + draws, f"Fitting {shape.rows:,} rows", "Use fewer covariates, or a larger machine.")


def _check_memory(needed: int, what: str, remedy: str) -> None:
    if needed > (free := free_memory()):
        raise DataError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {remedy}"
        )
