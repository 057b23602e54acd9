"""The check that each smooth has columns enough."""

from collections.abc import Iterator

import numpy as np

from fbkmr_jax.analyses.dependence import formula_name
from fbkmr_jax.design.expressions import plain_column
from fbkmr_jax.design.terms.smooth import MAX_K, Smooth
from fbkmr_jax.results.contents import Contents
from fbkmr_jax.text.names import quote

FULL = 0.9  # the share of its columns that a smooth may use
ROOM = 1.5  # times k: the distinct values that a larger one needs
ROWS_PER_COLUMN = 4


def stiff_smooths(contents: Contents) -> Iterator[str]:
    """Where the penalty holds nothing back, it is k that limits the curve."""
    part = contents.by_imputation()[0]
    draws = part.record.draws.flat()
    for term, values, own in zip(part.coding.terms, part.rows.term_values, draws.terms, strict=True):
        if not isinstance(term, Smooth) or own.coefficients is None:
            continue
        used = effective_degrees(own.coefficients, draws.sigma2 * own.covariance[:, 0, 0])
        k, columns = term.settings["k"], own.coefficients.shape[1]
        if used < FULL * columns:
            continue
        room = min(len(term.columns(values).table), len(values) // ROWS_PER_COLUMN, MAX_K)
        if room >= ROOM * k:
            yield (
                f"The smooth {quote(term.label)} may be too stiff: it uses {used:.1f} of the {columns} degrees of "
                f"freedom that k={k} lets it bend with. What it cannot follow may be taken for an effect of the "
                f"exposures. Write {_with_k(term, min(2 * k, room))}, and see whether the effects change."
            )


def effective_degrees(coefficients: np.ndarray, prior_variance: np.ndarray) -> float:
    """The shares of their prior variance (draws,) that the data took from the coefficients (draws, width), summed."""
    return float((1 - coefficients.var(0) / prior_variance.mean()).sum())


def _with_k(term: Smooth, k: int) -> str:
    variables = [own if (name := plain_column(own)) is None else formula_name(name) for own in term.variables]
    settings = [f"{key}={value!r}" for key, value in (term.settings | {"k": k}).items() if key in term.keywords]
    return f"s({', '.join([*variables, *settings])})"
