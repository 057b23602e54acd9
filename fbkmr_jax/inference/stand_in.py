"""Fitting the Gaussian stand-in of an outcome, by Newton's method under a basis's own kernel.

The exact test corrects whatever this gets wrong, so its errors cost only acceptance.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve

from fbkmr_jax.arrays import cholesky, pad, solve_lower
from fbkmr_jax.errors import DataError
from fbkmr_jax.inference import passes
from fbkmr_jax.inference.problem import Problem, StandIn
from fbkmr_jax.inference.workbench import Workbench
from fbkmr_jax.sampling.exact import POWER, expand
from fbkmr_jax.solvers.basis import Basis
from fbkmr_jax.solvers.planning import padded_size
from fbkmr_jax.solvers.streaming import blocks, take_rows

MAX_STEPS = 30
SETTLED = 0.3  # the length of a step, in posterior sds; Newton's error is about its square
LONGEST_STEP = 3.0  # of any row's predictor
LONGEST_EXTRA_STEP = 0.15  # as a share of the extra
FIRST_EXTRA, FIRST_MARGIN = 0.5 ** (1 / POWER), 0.05
LOOSEST_EXTRA = 0.25  # its sd
WIDEST_SD = 3.0  # of a row's predictor
RANKS = (64, 256)
VALUES = 2e7  # rows times rank, which sets the rank between those two
BLOCK_ROWS = 2048


def fit_stand_in(problem: Problem, basis: Basis | None, bench: Workbench) -> StandIn:
    """Start from the problem's last stand-in, if it has one. Without a basis, h is left out."""
    rows, last, count = problem.data.rows, problem.stand_in, problem.shape.rows
    x, size = rows.columns[:, :-1], padded_size(count)
    smooth = np.empty((count, 0))
    if basis is not None:
        smooth = passes.features(basis.first(int(np.clip(VALUES // count, *RANKS))), rows.z, bench, np.float32)
    prior = np.diag(np.append(np.ones(smooth.shape[1]), problem.beta_precision[: x.shape[1]]))
    cuts = [(index,) for _, index in blocks(rows, BLOCK_ROWS)]
    predictor, sd = np.full(count, problem.family.level(problem.data.observed)), np.zeros(count)
    low, high = problem.extra_bounds()
    margin = np.minimum((high - low) / 2, FIRST_MARGIN)
    extras = np.clip(FIRST_EXTRA, low + margin, high - margin)
    if last is not None:
        predictor, sd, extras = last.predictor, last.sd, last.centre

    def design(index: np.ndarray) -> np.ndarray:
        return np.hstack([smooth[index], x[index]])

    def sums(index: np.ndarray) -> np.ndarray:
        values = design(index)
        white = take_rows(weighted, index).whiten(np.column_stack([values, predictor[index]]), held)
        return np.hstack([(white.T @ white)[:-1], values.T @ slopes[index]])

    def moments(index: np.ndarray) -> None:
        values = design(index)
        loadings = values @ spread_of_rows
        lines[index], new_sd[index] = values @ directions, np.sqrt(np.einsum("ij,ij->i", loadings, loadings))

    for step in range(MAX_STEPS):
        held = float(extras[-1] ** POWER) if rows.subject is not None else 0.0
        # A survey's intervals lie about the mode. The tempered posterior's mean is far from it for a light group.
        averaged = pad(sd if problem.data.clusters is None else 0 * sd, size)
        found = bench.compute(expand, problem.outcome(held), pad(predictor, size), averaged, extras)
        if not all(np.isfinite(part).all() for part in found):
            raise DataError(
                "The likelihood overflowed, as happens when a covariate or the offset has wild values. Check them; an "
                "offset is on the log scale."
            )
        score, cross, extra_score, extra_information = found[0][:count], found[3][:, :count].T, found[2], found[4]
        # A barrier at a prior's bounds gives the mean and sd of a posterior that is piled against one.
        below, above = extras - low, high - extras
        extra_score, extra_information = (
            extra_score + 1 / below - 1 / above,
            extra_information + np.diag(below**-2 + above**-2),
        )
        weighted = replace(rows, columns=x[:, :0], weights=np.maximum(found[1][:count], 1e-6 * np.abs(score) + 1e-10))
        slopes = np.column_stack([score, cross])
        gram, (pulled, pushed), crossed = _split(sum(bench.each(sums, cuts), np.zeros(())), len(prior))
        root = cholesky(gram + prior)
        directions = cho_solve((root, True), np.column_stack([pulled + pushed, crossed]), check_finite=False)
        precisions, axes = np.linalg.eigh(extra_information - crossed.T @ directions[:, 1:])
        spread = axes / np.sqrt(np.maximum(precisions, LOOSEST_EXTRA**-2))
        shift = spread @ spread.T @ (extra_score + predictor @ cross - crossed.T @ directions[:, 0])
        # The very first step knows nothing of h and beta, and would put their effects down to the extras.
        shift = np.clip(shift, -LONGEST_EXTRA_STEP * extras, LONGEST_EXTRA_STEP * extras) * sd.any()
        shift = np.clip(shift, -below / 2, above / 2)
        lines, new_sd = np.empty((count, directions.shape[1])), np.empty(count)
        spread_of_rows = solve_lower(root, np.eye(len(root))).T
        list(bench.each(moments, cuts))
        move = lines @ np.append(1, -shift) - predictor
        length = np.hypot(
            np.linalg.norm(weighted.whiten(move[:, None], held)), np.linalg.norm(shift / np.linalg.norm(spread, axis=1))
        )
        if (length < SETTLED and sd.any()) or step == MAX_STEPS - 1:
            break
        share = min(1.0, LONGEST_STEP / (np.abs(move).max() + 1e-300))
        # Until the rows are near their mode, their weights give no fair sd.
        new_sd = np.minimum(new_sd, WIDEST_SD if length < 10 else 0.5)
        predictor, extras, sd = (
            predictor + share * move,
            extras + share * shift,
            (sd + 2 * new_sd) / 3 if step > 3 else new_sd,
        )
    response = predictor + score / weighted.weights - lines[:, 1:] @ shift
    if rows.subject is not None:
        response += held * rows.subject_totals(score)
    columns = np.column_stack([lines[:, 1:] @ spread, response])
    return StandIn(predictor, sd, weighted.weights, columns, extras + shift, spread, held)


def _split(sums: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return sums[:, :width], sums[:, width : width + 2].T, sums[:, width + 2 :]
