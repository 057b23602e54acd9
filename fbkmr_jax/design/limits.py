"""The largest problems that are accepted, and quick refusals beyond them."""

from fbkmr_jax.errors import DataError
from fbkmr_jax.system.machine import free_memory
from fbkmr_jax.text.names import counted

MAX_ROWS = 200_000_000
MAX_EXPOSURES = 500
MAX_INDEX_COLUMNS = 1_500  # of all the lags and indices together
MAX_COVARIATES = 1_000  # coded columns, so each level of a category counts
MAX_TERM_COLUMNS = 3_000  # of the smooths, and of the groupings but for one that is eliminated
MAX_SUBSETS = 20_000
SPARE_ROWS = 3  # beyond the coefficients; with fewer, the residual variance has no posterior mean


def check_limit(what: str, count: int, limit: int, remedy: str) -> None:
    """Refuse a count above its limit."""
    if count > limit:
        raise DataError(f"There are {count:,} {what}, and the limit is {limit:,}. {remedy}")


def check_rows(rows: int, coefficients: int) -> None:
    """Refuse too few rows for the coefficients."""
    if rows < coefficients + SPARE_ROWS:
        raise DataError(
            f"The data has {counted(rows, 'usable row')}, too few: a model with {counted(coefficients, 'coefficient')} "
            f"needs at least {coefficients + SPARE_ROWS}. Use more rows or fewer covariates."
        )


def check_memory(rows: int, columns: int) -> None:
    """Refuse a float64 matrix of this shape if it would not fit in the memory now free."""
    needed, free = 8 * rows * columns, free_memory()
    if needed > 0.9 * free:
        raise DataError(
            f"{rows:,} rows of {columns:,} coded columns need {needed / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. Merge rare levels, use fewer covariates, or use a larger machine."
        )
